"""What a run found, as plain data. `Result` adds the questions that can be put to it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri
from torch import nn

from ebm_torch.errors import CodedWarning
from ebm_torch.model.statement import Statement
from ebm_torch.results.answers.design_points import DesignPoint
from ebm_torch.results.answers.predictions import Predictions
from ebm_torch.results.answers.sample import Sample
from ebm_torch.results.curve import Curve
from ebm_torch.results.failures import FailureSamples
from ebm_torch.results.fields import FieldSummary
from ebm_torch.results.names import by_column
from ebm_torch.results.trace import EmulatorCheck, Trace


@dataclass(frozen=True, kw_only=True, repr=False)
class Findings:
    """The attributes of a `Result`.

    Attributes:
        probability: The estimate.
        interval: Its 95 % interval; None if the method has no error bar.
        cov: Its standard error over its value; None if the method has no error bar.
        calls: The number of model calls made.
        warnings: Reasons to doubt the estimate, each with what to do about it. They are strings
            with a `code`, which is "unknown" for one that was given as a plain string.
        method, seed, threshold, event, has_data, on_failure: How the run was set up.
        problem_name: The name of the problem, or else of its function.
        statement: The question in words: the names, units and inputs. Older files have no inputs.
        settings: What else repeats the run: its `budgets`, the method's `options`, `target_cov`,
            and the `versions` of ebm_torch and torch. Empty in older files.
        route: How the default method ran: "direct", "emulated" or "local". None for the others.
        emulator_check: The emulator against calls that it was not fitted to, if one was used.
        log_evidence: With data, the log of the likelihood's prior mean, if the method gives it.
        gradient_calls: The number of model calls that came with their gradients.
        failed_calls: The number of model calls that failed.
        failed_probability: The probability of the inputs on which the model fails. It is 0 only
            if no call failed, and None if no failed call has a weight to estimate it from.
        first_failure: Why the first of those calls failed.
        importance: For each random input, its share in driving the event. Empty without draws in
            the event. The name of a field or another vector gives an array over its cells.
        fields: For each random field, its points, its number of modes and the variance left out.
        failure_samples: Weighted inputs in the event; None if the method keeps no draws.
        posterior_samples: With data, weighted inputs from the posterior, in the same form.
        predictions: With a `GaussianLikelihood`, the posterior's predictions of the observations.
        margin_shares: For a system, P(margin j is met | event) for each of its margins.
        details: Figures particular to the method. They may change between releases.
        trace: The course of training; None for methods that do not train.
        potential: The trained potential. It is not saved; `trace.potential` holds its values.

    Two results are equal if their figures are; arrays and the potential are not compared.
    """

    probability: float
    interval: tuple[float, float] | None
    cov: float | None
    calls: int
    warnings: list[CodedWarning]
    method: str
    seed: int
    threshold: float
    event: str
    has_data: bool = False
    on_failure: str = "raise"
    problem_name: str | None = field(default=None, compare=False)
    statement: Statement = field(default_factory=Statement, compare=False)
    settings: dict[str, Any] = field(default_factory=dict, compare=False)
    route: str | None = None
    emulator_check: EmulatorCheck | None = field(default=None, compare=False)
    log_evidence: float | None = None
    failed_calls: int = 0
    failed_probability: float | None = 0.0
    first_failure: str | None = field(default=None, compare=False)
    importance: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, FieldSummary] = field(default_factory=dict, compare=False)
    gradient_calls: int = 0
    failure_samples: FailureSamples | None = field(default=None, compare=False)
    posterior_samples: FailureSamples | None = field(default=None, compare=False)
    predictions: Predictions | None = field(default=None, compare=False)
    margin_shares: np.ndarray | None = field(default=None, compare=False)
    details: dict[str, float | int | str] = field(default_factory=dict, compare=False)
    trace: Trace | None = field(default=None, compare=False)
    potential: nn.Module | None = field(default=None, compare=False)
    _curve: Curve | None = field(default=None, compare=False)
    _sample: Sample | None = field(default=None, compare=False)
    _design_points: list[DesignPoint] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", [CodedWarning(text) for text in self.warnings])
        names = () if self.failure_samples is None else self.failure_samples.names
        object.__setattr__(self, "importance", by_column(self.importance, names))

    @property
    def reliable(self) -> bool:
        """Whether the run ended without a warning."""
        return not self.warnings

    @property
    def reliability_index(self) -> float:
        """The generalised reliability index β = −Φ⁻¹(probability)."""
        return float(-ndtri(self.probability))
