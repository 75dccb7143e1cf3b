"""The `ebm-torch` command, for use from a checkout."""

from ebm_torch.cli import main

if __name__ == "__main__":
    main()
