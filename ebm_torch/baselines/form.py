"""The first-order reliability method, with second-order corrections."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from scipy import linalg, special

from ebm_torch.checks import real_number
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.results import diagnostics
from ebm_torch.results.answers.design_points import DesignPoint
from ebm_torch.results.result import Result
from ebm_torch.results.summary import summarise

_LONGEST_MOVE = 3.0  # a tangent says little further off, and the model may not run there
_FURTHEST = 12.0  # Φ(−12) is 2e-33
_ON_SURFACE, _ALIGNED = 1e-4, 1e-2  # distances in u; β errs by the first and the second's square
_MOST_MOVES, _MOST_HALVINGS, _MOST_RESTARTS = 100, 8, 5
_CURVATURE_STEP = 0.1  # second differences need a long step, as they divide by its square
_MOST_CURVED_INPUTS = 200  # the curvatures take about d² calls
_LARGEST_CORRECTION = 2.0  # a factor between first and second order
_CAVEAT = (
    "It takes the limit state for a plane through one design point, and cannot see other ways of "
    'failing: check it with method="default".'
)


@dataclass(frozen=True)
class Form:
    """FORM: p ≈ Φ(−β), where β is the distance from the origin to the limit state in u.

    The design point is found by the Hasofer-Lind-Rackwitz-Fiessler iteration with a line search
    (Zhang and Der Kiureghian, 1995). From the principal curvatures κ there, the result's `details`
    get Breitung's (1984) correction Φ(−β)·∏(1 + βκ)^(−½), and that of Hohenbichler and Rackwitz
    (1988), which has φ(β)/Φ(−β) in place of β, as "sorm_probability".

    Args:
        step: Of the finite differences, in standard deviations. Raise it for a noisy model.

    Example:
        >>> from scipy import stats
        >>> from ebm_torch import Problem, estimate
        >>> problem = Problem([stats.norm()] * 2, lambda x: 3 * x[:, 0] + 4 * x[:, 1], 15)
        >>> round(estimate(problem, method=Form()).reliability_index, 3)
        3.0
    """

    step: float = 1e-3
    name: ClassVar[str] = "form"

    def __post_init__(self) -> None:
        real_number("step", self.step, 1e-9, 1)

    def run(
        self,
        evaluator: Evaluator,
        seed: int,
        device: torch.device | str = "cpu",
        target_cov: float | None = None,
    ) -> Result:
        problem = evaluator.problem
        _check_suits(evaluator, target_cov)
        search = _Search(evaluator, self.step, device)
        trouble = search.run(np.random.default_rng(seed))
        beta, alpha = search.beta, search.alpha
        probability = float(special.ndtr(-beta))
        details: dict[str, float | int | str] = {"first_order_calls": evaluator.calls}
        warnings = [diagnostics.with_advice(diagnostics.no_error_bar(self.name), _CAVEAT)]
        if trouble:
            warnings.append(diagnostics.no_design_point(trouble))
        else:
            corrections, doubt = _second_order(beta, search.curvatures())
            details |= corrections
            warnings += [doubt] if doubt else []
        result = summarise(
            evaluator,
            method=self.name,
            seed=seed,
            probability=probability,
            cov=None,
            interval=None,
            warnings=warnings,
            details=details,
        )
        if trouble:
            return replace(result, _design_points=[])
        u = torch.as_tensor(np.stack([search.u, alpha]), device=device)
        x = dict(zip(problem.names, problem.to_physical(u[:1])[0].tolist(), strict=True))
        squares = problem.to_normal_scores(u[1:])[0].square()
        shares = dict(zip(problem.random_names, (squares / squares.sum()).tolist(), strict=True))
        return replace(result, importance=shares, _design_points=[DesignPoint(x, beta, 1.0)])


def _check_suits(evaluator: Evaluator, target_cov: float | None) -> None:
    problem = evaluator.problem
    discrete = [n for n, d in zip(problem.random_names, problem.prior.discrete, strict=True) if d]
    needed = 2 * (problem.dim + 1)
    refusals = {
        "cannot take data into account": problem.has_data,
        f"needs gradients, which the discrete inputs {discrete[:3]} do not have": bool(discrete),
        "has no error bar for target_cov to bound": target_cov is not None,
        f"needs a budget of {needed:,} calls or more for these inputs": evaluator.budget < needed,
    }
    for reason, applies in refusals.items():
        if applies:
            raise ValueError(f'method="form" {reason}. Use method="default".')


class _Search:
    """The walk to the design point. The margin is score − level, so it is ≥ 0 in the event."""

    def __init__(self, evaluator: Evaluator, step: float, device: torch.device | str) -> None:
        self.evaluator, self.step, self.device = evaluator, step, device
        self.u = np.zeros(evaluator.problem.dim)
        self.value = float(self._margins(self.u[None])[0])
        # Until there is a gradient, all that is known is on which side the origin lies.
        self.beta, self.alpha, self.slope = (
            (-math.inf if self.value >= 0 else math.inf),
            self.u,
            0.0,
        )

    def run(self, generator: np.random.Generator) -> str | None:
        """Walk until the point is found, or else say why it was not."""
        dim, restarts = len(self.u), 0
        for _ in range(_MOST_MOVES):
            if self._left <= dim:
                return "the budget ran out. Raise it."
            with np.errstate(invalid="ignore"):
                rises = self._margins(self.u + self.step * np.eye(dim)) - self.value
            if not np.isfinite(rises).all():
                return "the model failed, or gave an infinite value, on the way. Mend it there."
            if rises.any():
                self.slope = math.hypot(*rises) / self.step
                self.alpha = rises / self.step / self.slope
                self.beta = float(self.alpha @ self.u - self.value / self.slope)
                sideways = np.linalg.norm(self.u - self.alpha * (self.alpha @ self.u))
                if abs(self.value) < _ON_SURFACE * self.slope and sideways < _ALIGNED:
                    return None
                if self._move():
                    continue
            if restarts == _MOST_RESTARTS or self._left == 0:
                break
            restarts += 1  # a flat spot or a kink, as symmetry puts one at the origin
            self.u = generator.standard_normal(dim) / math.sqrt(dim)
            self.value = float(self._margins(self.u[None])[0])
        return (
            "the quantity is flat, kinked or noisy, or does not reach the threshold within "
            f"{_FURTHEST:g} standard deviations. For a noisy model, raise Form(step=...)."
        )

    def curvatures(self) -> np.ndarray | None:
        """The limit state's principal curvatures, positive where it bends into the event."""
        count = len(self.u) - 1
        if count == 0:
            return np.empty(0)
        if count * (count + 1) > self._left or count >= _MOST_CURVED_INPUTS:
            return None
        tangents = linalg.null_space(self.alpha[None]).T
        first, second = np.triu_indices(count)
        steps = _CURVATURE_STEP * (tangents[first] + tangents[second]) / 2
        ahead, behind = np.split(self._margins(self.u + np.concatenate([steps, -steps])), 2)
        if not np.isfinite([ahead, behind]).all():
            return None
        along = np.zeros((count, count))  # (Hᵢᵢ + 2Hᵢⱼ + Hⱼⱼ) / 4
        along[first, second] = (ahead + behind - 2 * self.value) / _CURVATURE_STEP**2
        hessian = 2 * along - (along.diagonal() + along.diagonal()[:, None]) / 2
        return np.linalg.eigvalsh(-hessian / self.slope, UPLO="U")

    def _move(self) -> bool:
        """Go toward the tangent's design point, as far as lowers ½|u|² + c·|margin|."""
        move = np.clip(self.beta, -_FURTHEST, _FURTHEST) * self.alpha - self.u
        move *= _LONGEST_MOVE / max(float(np.linalg.norm(move)), _LONGEST_MOVE)
        penalty = 2 * (max(np.linalg.norm(self.u), np.linalg.norm(self.u + move)) + 1) / self.slope
        merit = self.u @ self.u / 2 + penalty * abs(self.value)
        for halvings in range(min(_MOST_HALVINGS, self._left)):
            u = self.u + move / 2**halvings
            value = float(self._margins(u[None])[0])
            if u @ u / 2 + penalty * abs(value) < merit - 1e-3 * (move @ move) / 2**halvings:
                self.u, self.value = u, value
                return True
        return False

    @property
    def _left(self) -> int:
        return self.evaluator.budget - self.evaluator.calls

    def _margins(self, u: np.ndarray) -> np.ndarray:
        score = self.evaluator(torch.as_tensor(u, device=self.device)).score
        return score.numpy(force=True) - self.evaluator.problem.level


def _second_order(
    beta: float, curvatures: np.ndarray | None
) -> tuple[dict[str, float | int | str], str | None]:
    """The corrected probabilities, and any warning that they give cause for."""
    if curvatures is None:
        return {}, diagnostics.no_second_order(_MOST_CURVED_INPUTS)
    # With the origin in the event, the formulas hold for the safe side.
    distance, curvatures = abs(beta), curvatures if beta >= 0 else -curvatures
    log_tail = special.log_ndtr(-distance)
    hazard = math.exp(-(distance**2) / 2 - log_tail) / math.sqrt(2 * math.pi)
    if (1 + hazard * curvatures <= 0).any():
        return {}, diagnostics.curved_limit_state(None)
    logs = [-np.log1p(size * curvatures).sum() / 2 for size in (hazard, distance)]
    tails = np.exp(np.minimum(log_tail + np.array(logs), 0))
    sorm, breitung = (tails if beta >= 0 else 1 - tails).tolist()
    doubt = None
    if abs(logs[0]) > math.log(_LARGEST_CORRECTION):
        doubt = diagnostics.curved_limit_state(sorm)
    return {"sorm_probability": sorm, "sorm_breitung": breitung}, doubt
