"""The answer of one run, and everything else that its model calls tell."""

from dataclasses import dataclass, field, fields, is_dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from torch import nn

from ebm_torch.results import display, storage
from ebm_torch.results.curve import Curve
from ebm_torch.results.failures import FailureSamples
from ebm_torch.results.trace import Trace

Values = Any  # a float for a scalar argument, else an array of the argument's shape


class Exceedance(NamedTuple):
    """A probability and the ends of its 95 % interval, which are NaN if there is no error bar."""

    probability: Values
    low: Values
    high: Values

    @property
    def interval(self) -> tuple[Values, Values]:
        return self.low, self.high


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """An estimate of P(event | data). Nothing here calls the model again.

    Attributes:
        probability: The estimate.
        interval: Its 95 % interval; None if the method has no error bar.
        cov: Its standard error over its value; None if the method has no error bar.
        calls: The number of model calls made.
        warnings: Reasons to doubt the estimate, each with what to do about it.
        method, seed, threshold, event, has_data, on_failure: How the run was set up.
        log_evidence: With data, the log of the likelihood's prior mean, if the method gives it.
        failed_calls: The number of model calls that failed.
        failed_probability: The probability of the inputs on which the model fails, if known.
        first_failure: Why the first of those calls failed.
        importance: For each random input, its share in driving the event. Empty without draws in
            the event.
        failure_samples: Weighted inputs in the event; None if the method keeps no draws.
        details: Figures particular to the method. They may change between releases.
        trace: The course of training; None for methods that do not train.
        potential: The trained potential. It is not saved; `trace.potential` holds its values.

    Two results are equal if their figures are; arrays and the potential are not compared.
    """

    probability: float
    interval: tuple[float, float] | None
    cov: float | None
    calls: int
    warnings: list[str]
    method: str
    seed: int
    threshold: float
    event: str
    has_data: bool = False
    on_failure: str = "raise"
    log_evidence: float | None = None
    failed_calls: int = 0
    failed_probability: float | None = 0.0
    first_failure: str | None = field(default=None, compare=False)
    importance: dict[str, float] = field(default_factory=dict)
    failure_samples: FailureSamples | None = field(default=None, compare=False)
    details: dict[str, float | int | str] = field(default_factory=dict, compare=False)
    trace: Trace | None = field(default=None, compare=False)
    potential: nn.Module | None = field(default=None, compare=False)
    _curve: Curve | None = field(default=None, compare=False)

    @property
    def reliable(self) -> bool:
        """Whether the run ended without a warning."""
        return not self.warnings

    @property
    def reliability_index(self) -> float:
        """The generalised reliability index β = −Φ⁻¹(probability)."""
        return float(-ndtri(self.probability))

    def exceedance(self, t: ArrayLike) -> Exceedance:
        """The probability of the event with its threshold moved to `t`, and its 95 % interval.

        That is P(R ≥ t), or P(R ≤ t) if the event is "<=". Beyond the values that were sampled the
        estimate is 0 and the interval reaches up to the last bound that the draws support.
        """
        score = self._score(t)
        probability, low, high = self._known_curve().exceedance(score)
        level = self._sign * self.threshold
        # An event that was never reached has only the method's own bound, which also holds beyond.
        pinned = score >= level if self.probability == 0 else score == level
        own = (self.probability, *(self.interval or (np.nan, np.nan)))
        pairs = zip(own, (probability, low, high), strict=True)
        return Exceedance(*(_unwrap(np.where(pinned, *pair)) for pair in pairs))

    def quantile(self, p: ArrayLike) -> Values:
        """The threshold at which the event has probability `p`: the inverse of `exceedance`.

        `p` counts from the event's side, so `quantile(1e-6)` is the one-in-a-million value for
        either kind of event. A `p` too small for the run to resolve is refused.
        """
        return _unwrap(self._sign * self._known_curve().quantile(self._resolved(p)))

    def quantile_interval(self, p: ArrayLike) -> tuple[Values, Values]:
        """The 95 % interval of `quantile(p)`. An end that the run cannot bound is infinite."""
        ends = self._sign * np.stack(self._known_curve().quantile_interval(self._resolved(p)))
        return _unwrap(ends.min(axis=0)), _unwrap(ends.max(axis=0))

    def density(self, r: ArrayLike) -> Values:
        """The density of the quantity at `r`; NaN at an atom and where there are too few draws."""
        return _unwrap(np.exp(-self.free_energy(r)))

    def free_energy(self, r: ArrayLike) -> Values:
        """F(r) = −log density(r)."""
        return _unwrap(-self._known_curve().log_density_at(self._score(r)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything but the `potential` module to one .npz file, without pickle."""
        stored = {item.name: getattr(self, item.name) for item in fields(self)}
        del stored["potential"]
        storage.write_fields(
            path,
            {
                name.lstrip("_"): vars(value) if is_dataclass(value) else value
                for name, value in stored.items()
            },
        )

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Result":
        """Read a file that `save` wrote. No code in the file can run."""
        stored = storage.read_fields(path)
        try:
            interval, curve, trace, samples = (
                stored.pop(name) for name in ("interval", "curve", "trace", "failure_samples")
            )
            return cls(
                **stored,
                interval=interval and tuple(interval),
                _curve=curve and Curve(**curve),
                trace=trace and Trace(**trace),
                failure_samples=samples
                and FailureSamples(**samples | {"names": tuple(samples["names"])}),
            )
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: {error!r}") from error

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    @property
    def _sign(self) -> int:
        return 1 if self.event == ">=" else -1

    def _known_curve(self) -> Curve:
        if self._curve is None:
            raise ValueError("This run ended without an estimate of the quantity's distribution.")
        return self._curve

    def _score(self, value: ArrayLike) -> np.ndarray:
        score = np.asarray(self._sign * np.asarray(value, dtype=float))
        if np.isnan(score).any():
            raise ValueError("The value of the quantity must be a number, not NaN.")
        return score

    def _resolved(self, p: ArrayLike) -> np.ndarray:
        probability = np.asarray(p, dtype=float)
        if not np.all((probability > 0) & (probability < 1)):
            raise ValueError(f"p must lie strictly between 0 and 1, but got {probability}.")
        smallest = self._known_curve().smallest
        if np.any(probability < smallest * (1 - 1e-12)):
            raise ValueError(
                f"This run resolves probabilities down to {smallest:.3g}, not "
                f"{probability.min():.3g}. Run again with a more extreme threshold or more calls."
            )
        return probability


def _unwrap(values: np.ndarray) -> Values:
    return float(values) if np.ndim(values) == 0 else values
