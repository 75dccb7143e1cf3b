"""The answer of one run, and everything else that its model calls tell."""

from dataclasses import fields, is_dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ebm_torch.results import display, storage
from ebm_torch.results.curve import Curve
from ebm_torch.results.failures import FailureSamples
from ebm_torch.results.findings import Findings
from ebm_torch.results.trace import EmulatorCheck, Trace

Values = Any  # a float for a scalar argument, else an array of the argument's shape
_PARTS = {
    "_curve": Curve,
    "trace": Trace,
    "failure_samples": FailureSamples,
    "emulator_check": EmulatorCheck,
}


class Exceedance(NamedTuple):
    """A probability and the ends of its 95 % interval, which are NaN if there is no error bar."""

    probability: Values
    low: Values
    high: Values

    @property
    def interval(self) -> tuple[Values, Values]:
        return self.low, self.high


class Result(Findings):
    """An estimate of P(event | data), with the attributes of `Findings`.

    Nothing here calls the model again.
    """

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
            for name, kind in _PARTS.items():
                part = stored.pop(name.lstrip("_"), None)
                stored[name] = part and kind(**part)
            return cls(**stored | {"interval": stored["interval"] and tuple(stored["interval"])})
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
