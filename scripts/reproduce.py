"""Run the paper's experiments again. See docs/reproduction.md."""

from ebm_torch.reproduction.command import main

if __name__ == "__main__":
    main()
