"""From Hydra configs and YAML problem files to the library's objects."""

from ebm_torch.config.checks import ConfigError
from ebm_torch.config.composition import compose
from ebm_torch.config.problem_file import load_problem

__all__ = ["ConfigError", "compose", "load_problem"]
