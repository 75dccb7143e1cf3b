"""What failure looks like: samples of it, and the inputs that drive it."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from ebm_torch.frames import data_frame
from ebm_torch.results.names import columns_of
from ebm_torch.results.text import write_csv
from ebm_torch.sampling import weights

MAX_SAMPLES = 2_000
MOST_SORTED, FEWEST_SORTED = 10_000_000, 500  # values and draws that an importance compares
# The squared Wasserstein distance between a normal law and n draws from it is about this over n.
NOISE_PER_DRAW = 2.5


@dataclass(frozen=True, eq=False)
class FailureSamples:
    """Weighted inputs from their distribution given the event, the data or both.

    Attributes:
        names: One name for each column of `x`.
        x: (n, columns) inputs in physical units.
        quantity: (n,) what the model returned for them.
        weights: (n,) weights that sum to one.
    """

    names: tuple[str, ...]
    x: np.ndarray
    quantity: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names))  # a stored file gives a list

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, name: str) -> np.ndarray:
        """The column of one input, or (n, cells) for a field or another vector."""
        if name in self.names:
            return self.x[:, self.names.index(name)]
        if not (columns := columns_of(self.names, name)):
            raise KeyError(f"There is no input {name!r}; the inputs are {list(self.names)!s:.500}.")
        return self.x[:, columns]

    def __repr__(self) -> str:
        return f"FailureSamples({len(self)} weighted samples of {len(self.names)} inputs)"

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each sample: the inputs, then `quantity` and `weight`."""
        return data_frame(self.names, self.x, {"quantity": self.quantity, "weight": self.weights})

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write one row for each sample: the inputs, then the quantity and the weight."""
        rows = np.column_stack([self.x, self.quantity, self.weights]).tolist()
        write_csv(path, [[*self.names, "quantity", "weight"], *rows])


def normalised(log_weight: np.ndarray) -> np.ndarray:
    weight = np.exp(log_weight - log_weight.max(initial=-np.inf))
    return weight / weight.sum()


def effective(weight: np.ndarray) -> float:
    """The effective number of draws with these normalised weights; 0 if there are none."""
    return float(weights.effective_count(torch.from_numpy(weight))) if weight.any() else 0.0


def resample(log_weight: np.ndarray, count: int) -> np.ndarray:
    """Indices of `count` equally weighted draws, the same ones every time."""
    generator = torch.Generator().manual_seed(0)
    return weights.resample(torch.from_numpy(log_weight), count, generator).numpy()


def thin(log_weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices and normalised weights of at most `count` draws that stand for all of them."""
    if len(log_weight) <= count:
        return np.arange(len(log_weight)), normalised(log_weight)
    generator = torch.Generator().manual_seed(0)
    kept, weight = weights.thin(torch.from_numpy(log_weight), count, generator)
    return kept.numpy(), weight.numpy()


def importance(
    scale: Callable[[np.ndarray], np.ndarray],
    log_weight: np.ndarray,
    in_event: np.ndarray,
    has_data: bool,
    variance_factor: float,
) -> list[float]:
    """`importance_shares` of weighted draws, whose scores `scale` gives by their rows."""
    groups = [np.flatnonzero(in_event), np.arange(len(log_weight))][: 1 + has_data]
    count = int(np.clip(MOST_SORTED // scale(groups[0][:1]).size, FEWEST_SORTED, MAX_SAMPLES))
    failing, *overall = (scale(g[resample(log_weight[g], count)]) for g in groups)
    variance = variance_factor * sum(1 / effective(normalised(log_weight[g])) for g in groups)
    return importance_shares(failing, overall[0] if overall else None, 1 / variance).tolist()


def importance_shares(failing: np.ndarray, overall: np.ndarray | None, draws: float) -> np.ndarray:
    """Each input's share of how far failure moves the inputs' distributions.

    The distance is the squared 2-Wasserstein distance between an input's distribution given
    failure and its distribution overall, in units of its overall variance. It sees a change of
    spread or shape as well as a shift, and for a linear limit state it is close to FORM's α².

    Args:
        failing: (k, d) equally weighted normal scores of the inputs, given failure.
        overall: The same for the posterior, or None for the prior, where they are standard normal.
        draws: The effective number of draws behind the comparison.
    """
    count = len(failing)
    if overall is None:
        overall = ndtri((np.arange(count) + 0.5) / count)[:, None]
    shift = np.sort(failing, axis=0) - np.sort(overall, axis=0)
    distance = np.mean(shift**2, axis=0) / np.maximum(overall.var(axis=0), 1e-100)
    noise = NOISE_PER_DRAW * (1 / draws + 1 / count)
    if distance.max() < 6 * noise:  # shares of nothing but noise would look like findings
        return np.zeros_like(distance)
    signal = np.maximum(distance - noise, 0)
    return signal / signal.sum()
