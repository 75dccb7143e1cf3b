"""The `ebm-torch` command."""

from ebm_torch.cli.command import main

__all__ = ["main"]
