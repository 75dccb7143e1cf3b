"""The answer of one run, and everything else that its model calls tell."""

from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ebm_torch.errors import CodedWarning
from ebm_torch.model.statement import Statement
from ebm_torch.results import diagnostics, display, storage
from ebm_torch.results.answers.design_points import DesignPoint
from ebm_torch.results.answers.fragility import Fragility, fragility
from ebm_torch.results.answers.predictions import Predictions
from ebm_torch.results.answers.sample import Sample
from ebm_torch.results.answers.sensitivities import Sensitivity, sensitivities
from ebm_torch.results.answers.what_if import what_if
from ebm_torch.results.curve import Curve
from ebm_torch.results.failures import FailureSamples
from ebm_torch.results.fields import FieldSummary
from ebm_torch.results.findings import Findings
from ebm_torch.results.trace import EmulatorCheck, Trace

Values = Any  # a float for a scalar argument, else an array of the argument's shape
_PARTS = {
    "_curve": Curve,
    "trace": Trace,
    "failure_samples": FailureSamples,
    "posterior_samples": FailureSamples,
    "predictions": Predictions,
    "_sample": Sample,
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

    Example:
        >>> from scipy import stats
        >>> from ebm_torch import Problem, estimate
        >>> problem = Problem({"load": stats.norm(10, 2)}, lambda x: x[:, 0], threshold=14)
        >>> result = estimate(problem, budget=50_000, method="monte_carlo")
        >>> round(result.reliability_index, 1), round(result.design_points[0].x["load"], 1)
        (2.0, 14.0)
        >>> round(result.what_if({"load": stats.norm(9, 2)}).reliability_index, 1)
        2.5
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

    @property
    def design_points(self) -> list[DesignPoint]:
        """The most likely point of each way of failing, likeliest first."""
        if self._design_points is None:
            raise ValueError(f"This result has no design points: {self._why_no_draws()}.")
        return self._design_points

    @cached_property
    def sensitivities(self) -> dict[str, dict[str, Sensitivity]]:
        """By input name, the derivatives of log(probability) by its "mean" and by its "std".

        The name of a field gives those for all its cells at once, and one by its "length".
        """
        return sensitivities(self._known_sample(), self.probability)

    def fragility(self, name: str, at: ArrayLike | None = None) -> Fragility:
        """The event's probability given one input's value, with a 95 % band.

        The values are `at`, or else those across which the run saw failures.
        """
        values = None if at is None else np.asarray(at, dtype=float).ravel()
        if values is not None and not np.isfinite(values).all():
            raise ValueError(f"The values of {name!r} must be finite numbers, but got {values}.")
        cov = np.inf if self.cov is None else self.cov
        return fragility(self._known_sample(), name, values, self.probability, cov)

    def what_if(self, changes: Mapping[str, Any]) -> "Result":
        """The result if the named inputs had these distributions, with the copula unchanged.

        A field also takes a dict with a new "mean", "std" or "length".

        It has its own interval, and a warning if this run's draws cannot support it. It has no
        samples, design points or trace.
        """
        interval, cov = self.interval or (0.0, 1.0), np.inf if self.cov is None else self.cov
        new = what_if(self._known_sample(), changes, self.probability, cov, interval)
        kept = "calls method seed threshold event has_data on_failure route problem_name settings"
        evidence = None if self.log_evidence is None else self.log_evidence + new.log_evidence_gain
        return Result(
            **{name: getattr(self, name) for name in kept.split()},
            statement=self.statement.changed(changes),
            probability=new.probability,
            interval=new.interval,
            cov=new.cov,
            warnings=[*self.warnings, *map(CodedWarning, new.warnings)],
            log_evidence=evidence,
            failed_calls=self.failed_calls,
            failed_probability=None if self.failed_calls else 0.0,
            importance=new.importance(),
            details={"what_if": ", ".join(changes)},
            _curve=new.curve(),
            _sample=new.sample,
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything but the `potential` module to one .npz file, without pickle."""
        storage.write_fields(path, self._stored(), storage.FORMAT, storage.FORMAT_VERSION)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Result":
        """Read a file that `save` wrote. No code in the file can run."""
        stored = storage.read_fields(path)
        try:
            return cls._of(stored)
        except storage.DAMAGE as error:
            raise ValueError(f"{path} is damaged: {error!r}") from error

    def _stored(self) -> dict[str, Any]:
        stored = {item.name: getattr(self, item.name) for item in fields(self)}
        del stored["potential"]
        stored["fields"] = list(self.fields.values())  # a name may not be fit for an array's path
        stored["warning_codes"] = [CodedWarning(text).code for text in self.warnings]
        return {name.lstrip("_"): value for name, value in stored.items()}

    @classmethod
    def _of(cls, stored: dict[str, Any]) -> "Result":
        for name, kind in _PARTS.items():
            part = stored.pop(name.lstrip("_"), None)
            stored[name] = part and kind(**part)
        stored["statement"] = Statement(**stored.get("statement", {}))
        points = stored.pop("design_points", None)
        stored["_design_points"] = points and [DesignPoint(**point) for point in points]
        stored["fields"] = {f["name"]: FieldSummary(**f) for f in stored.get("fields", ())}
        stored["interval"] = stored["interval"] and tuple(stored["interval"])
        texts = stored["warnings"]
        codes = stored.pop("warning_codes", None) or map(diagnostics.stored_code, texts)
        stored["warnings"] = [CodedWarning(*pair) for pair in zip(texts, codes, strict=True)]
        return cls(**stored)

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

    def _known_sample(self) -> Sample:
        if self._sample is None:
            raise ValueError(f"This needs the run's draws, but {self._why_no_draws()}.")
        if not self._sample.in_event.any():
            raise ValueError("This needs draws in the event, and the run has none.")
        return self._sample

    def _why_no_draws(self) -> str:
        if "what_if" in self.details:
            return "it comes from what_if. Ask the run's own result"
        if self.failure_samples is None:
            return f"this run of method={self.method!r} kept no draws"
        return "it was saved in format version 1, which kept too little. Run the problem again"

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
