"""The cheapest design on a surrogate, at no model call.

A design meets a target if the margin that is exceeded with that probability lies below zero. That
quantile is nearly straight in the decisions, even where the probability itself is 0 or 1 (Tu, Choi
and Park, 1999). Chains find where it comes from, and draws around them measure it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from scipy import special
from scipy.optimize import brentq, minimize
from torch import Tensor
from torch.nn.functional import normalize
from torch.special import log_ndtr

from ebm_torch.emulators.fit import LEAST_ERROR
from ebm_torch.emulators.surrogate import BLOCK, Surrogate, Values, worst
from ebm_torch.methods.default.emulated.discrete import switched, with_states
from ebm_torch.methods.default.emulated.informed import fit_informed, informed_frame, tangent_planes
from ebm_torch.optimisation.brief import Brief
from ebm_torch.optimisation.space import Space
from ebm_torch.proposals.mixture import Frame, Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.annealing import Stage, anneal
from ebm_torch.sampling.hamiltonian import slope_at
from ebm_torch.sampling.moves import evaluated, log_prior, standard_normal
from ebm_torch.sampling.sums import running_sum
from ebm_torch.sampling.weights import resample

_CHAINS = 128  # a way of failing with a twentieth of the risk holds about six
_PASSING, _SOFTNESS = 0.15, 0.3  # of the chains at each level, and its edge over their spread
_MOST_LEVELS = 40  # enough for a target of 1e-30
_REMEMBERED = 8  # proposals of earlier designs, so that no step forgets what the last ones met
_DRAWS = 2048  # at a design on the way; they show its risk to about a tenth
_MOST_MARGINS, _TURNS = 64, 3  # nearest ones of a system, and steps to where each is largest
_SMOOTHING = 0.15  # in the reliability index: about a quarter of the draws then give the slope
_NEAR = 0.3  # in the reliability index: how far from a quantile the calls fall
_CAUTION = 0.5  # of the emulator's mean error in the event, added to it; its patches partly cancel
_LEAST_UNIT = 1e-3  # of a margin, whose spread is 1, where it takes few values
_PENALTY = 100.0  # spreads of the cost for a unit of the reliability index that is missing
_STEPS, _TOLERANCE = 25, 1e-4  # of SLSQP; that is a share of the cost's spread


@dataclass(frozen=True)
class RatedDesign:
    """A design, with the reliability index that it lacks and its cost with a penalty for that."""

    shares: np.ndarray
    shortfall: float
    merit: float


class Risk:
    """Follows one surrogate from design to design.

    Attributes:
        states: For each target, points z at its quantile, at the latest design, where a call would
            teach the emulator most.
        posterior: As many points of the posterior, or of the prior without data.
        levels, units: (targets,) those quantiles, and their change with the reliability index.
    """

    def __init__(self, brief: Brief, space: Space, generator: torch.Generator) -> None:
        self.brief, self.space, self.generator = brief, space, generator
        self.targets, self._proposals = brief.targets, list[Proposal]()
        self.surrogate: Surrogate
        self._slopes: Tensor | float = 1.0

    @property
    def unit(self) -> float:
        """The least of the surrogate's own margins that a unit of the reliability index is."""
        return float(self.units.min() * torch.as_tensor(self._slopes).min())

    def improved(
        self,
        shares: np.ndarray,
        reaches: Sequence[float],
        draws: int = _DRAWS,
        caution: float = _CAUTION,
    ) -> RatedDesign:
        """Measures the risk, and moves to the best design within reach of that one, in turn."""
        for reach in reaches:
            self._measure(shares, draws, caution)
            shares = (trial := self.solved(shares, reach)).shares
        return trial

    def solved(self, start: np.ndarray, reach: float = 1.0, every: int = 1) -> RatedDesign:
        """The local optimum, as one in so many of the latest draws has it."""
        brief, slopes = self.brief, lru_cache(1)(partial(self._shortfalls, every))
        rule = {
            "type": "ineq",
            "fun": lambda v: v[-1] - slopes(tuple(v[:-1]))[0],
            "jac": lambda v: np.c_[-slopes(tuple(v[:-1]))[1], np.ones(len(self.targets))],
        }
        # The last variable is the shortfall, so that a target out of reach gives the safest design.
        found = minimize(
            lambda v: brief.cost(v[:-1]) / brief.cost_spread + _PENALTY * v[-1],
            np.append(start, slopes(tuple(start))[0].max(initial=0)),
            method="SLSQP",
            bounds=[*((max(x - reach, 0), min(x + reach, 1)) for x in start), (0, None)],
            constraints=[rule, *brief.rules],
            options={"maxiter": _STEPS, "ftol": _TOLERANCE},
        ).x[:-1]
        trials = []
        for shares in (start, brief.nearest_allowed(np.nan_to_num(found).clip(0, 1))):
            if shares is not None:
                lacking = float(slopes(tuple(shares))[0].max(initial=0))
                merit = brief.cost(shares) / brief.cost_spread + _PENALTY * lacking
                trials.append(RatedDesign(shares, lacking, merit))
        return min(trials, key=lambda trial: trial.merit)

    def predict(self, shares: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each target's margin (n, targets), and its standard error."""
        surrogate, means, errors = self.surrogate, [], []
        for points in self.space.points(shares, z).split(BLOCK):
            mean, error = surrogate.quantity.pieces(surrogate.points(points))
            means.append(self._for_targets(surrogate.quantity.joined(mean)))
            errors.append(self._for_targets(surrogate.quantity.joined(mean + error)) - means[-1])
        return torch.cat(means), torch.cat(errors).clamp(min=LEAST_ERROR)

    def _margins(self, shares: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The same without errors, which take most of the time, and with the log-likelihood."""
        surrogate, points = self.surrogate, self.space.points(shares, z)
        margins = self._for_targets(surrogate.quantity.latent(surrogate.points(points)))
        return margins, surrogate.log_likelihood(points)

    def _for_targets(self, margins: Tensor) -> Tensor:
        if len(self.targets) > 1:
            return margins
        return worst(self.surrogate.problem, margins / self._slopes)[:, None]

    def _measure(self, design: np.ndarray, count: int, caution: float) -> None:
        shares = torch.as_tensor(design, device=self.generator.device)
        self._proposals = [*self._proposals[-_REMEMBERED:], self._fitted(shares)]
        latest = len(self._proposals) / 2, self._proposals[-1]
        proposal = Proposal.blend(latest, *((1, one) for one in self._proposals))
        z = proposal.draw(count, self.generator)[0]
        log_ratio = log_prior(z) - proposal.log_prob(z)
        margins, errors = self.predict(shares, z)
        log_likelihood = self.surrogate.log_likelihood(self.space.points(shares, z))
        ranked, order = margins.sort(0, descending=True)
        log_weight = self._normalised(log_ratio, log_likelihood)
        tails = running_sum(log_weight.exp()[order])

        def quantiles(factor: float) -> np.ndarray:
            rows = (tails < tails.new_tensor(factor * self.targets)).sum(0).clamp(max=count - 1)
            return ranked.gather(0, rows[None])[0].numpy(force=True)

        indices = special.ndtri(1.5 * self.targets) - special.ndtri(self.targets / 2)
        self.levels = quantiles(1)
        self.units = ((quantiles(1 / 2) - quantiles(1.5)) / indices).clip(min=_LEAST_UNIT)
        # The chains keep only some ways of failing, and the draws all. Light ones need calls too.
        units = z.new_tensor(self.units)
        lead = (margins - z.new_tensor(self.levels)) / units
        distance = lead / (errors / units).hypot(z.new_tensor(_NEAR))
        priority = log_weight[:, None] / 2 + errors.log() - distance.square() / 2
        self.states = [z[resample(column, _CHAINS, self.generator)] for column in priority.T]
        self._z, self._log_ratio = z, log_ratio
        self._offset = np.zeros_like(self.levels)
        failing = (log_weight[:, None] + log_ndtr(lead / _SMOOTHING)).softmax(0)
        cautious = self.levels + caution * (failing * errors).sum(0).numpy(force=True)
        self._offset = cautious / self.units - self._shortfalls(1, tuple(design))[0]

    def _normalised(self, log_ratio: Tensor, log_likelihood: Tensor) -> Tensor:
        if self.surrogate.data is None:
            return log_ratio - math.log(len(log_ratio))
        return (log_ratio + log_likelihood).log_softmax(0)

    @torch.enable_grad()
    def _shortfalls(self, every: int, design: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each target's smoothed quantile in units of the reliability index, and its gradient."""
        shares = self._z.new_tensor(design).requires_grad_()
        margins, log_likelihood = self._margins(shares, self._z[::every])
        log_weight = self._normalised(self._log_ratio[::every], log_likelihood)
        levels, slopes = [], []
        for margin, unit, target in zip(margins.T, self.units, self.targets, strict=True):

            def excess(
                level: float | Tensor, s: Tensor = margin / unit, p: float = target
            ) -> Tensor:
                return (log_weight + log_ndtr((s - level) / _SMOOTHING)).logsumexp(0) - math.log(p)

            with torch.no_grad():
                level, high = float(margin.min()) / unit - 1, float(margin.max()) / unit + 2
                if excess(level) > 0 > excess(high):
                    level = brentq(
                        lambda at, f=excess: float(f(at)), level, high, xtol=_TOLERANCE / _PENALTY
                    )
            at = shares.new_tensor(level).requires_grad_()
            by_design, by_level = torch.autograd.grad(
                excess(at), (shares, at), retain_graph=True, materialize_grads=True
            )
            levels.append(level)
            slopes.append((-by_design / by_level).nan_to_num(0.0, 0.0, 0.0))
        return levels + self._offset, torch.stack(slopes).numpy(force=True)

    def _fitted(self, shares: Tensor) -> Proposal:
        """Moves chains to the posterior and up to each target's quantile, and fits to them."""
        states, has_data = self.space.free_states, self.surrogate.data is not None

        def values(target: int, z: Tensor) -> Values:
            margins, log_likelihood = self._margins(shares, z)
            return Values(margins[:, target], log_likelihood)

        def moved(stage: Stage, target: int, level: float, width: float = 1.0) -> Stage:
            def tilt(score: Tensor, log_likelihood: Tensor) -> Tensor:
                return log_likelihood + (
                    log_ndtr((score - level) / width) if level > -math.inf else 0
                )

            evaluate, jump = partial(values, target), partial(switched, states)
            return [*anneal(self.generator, stage, evaluate, tilt, 1 + has_data, jump)][-1]

        def fitted(stage: Stage, target: int, frame: Frame | None) -> Proposal:
            slope = slope_at(z := stage.chains.u, partial(values, target))
            gradient = slope.under(stage.log_tilt)[1]
            normal = fit_informed(z, gradient, informed_frame(z, gradient))
            planes = tangent_planes(z, slope.by_score.nan_to_num(0.0, 0.0, 0.0), frame)
            return with_states(Proposal.blend((1, normal), (stage is not bulk, planes)), states, z)

        z = standard_normal(self.generator, (_CHAINS, len(self.space.free)), shares.device)
        bulk, frame = Stage(evaluated(partial(values, 0), z), lambda score, _: 0 * score), None
        parts: list[tuple[float, Proposal]] = []
        if has_data:
            bulk = moved(bulk, 0, -math.inf)._replace(log_mass=0.0)
            parts.append((len(self.targets) / 2, fitted(bulk, 0, None)))
            frame = parts[0][1].gaussians.frame
        self.posterior, own_parts = bulk.chains.u, None
        if len(self.targets) == 1 and not self.surrogate.has_units:
            own_parts = self._for_margins(shares, frame)
        for target, probability in enumerate(self.targets):
            stage = bulk._replace(chains=evaluated(partial(values, target), self.posterior))
            for _ in range(_MOST_LEVELS):
                passing = probability / math.exp(stage.log_mass)
                level = float(stage.chains.score.quantile(1 - min(max(passing, _PASSING), 1)))
                width = _SOFTNESS * float(stage.chains.score.std().clamp(min=_LEAST_UNIT))
                stage = moved(stage, target, level, width)
                if passing >= _PASSING:
                    break
            parts.append((1, fitted(stage, target, frame)))
        if own_parts is not None:
            parts.append((2, with_states(own_parts, states, stage.chains.u)))
        return Proposal.blend(*parts)

    def _for_margins(self, shares: Tensor, frame: Frame | None) -> Proposal:
        """A part where each margin is largest at the target's distance, though no chain is there.

        Otherwise a member that has safety to spare would seem to have no risk at any size. Each
        margin is from now on divided by its slope there, so that one smoothing suits all.
        """
        fit, index = self.surrogate.quantity, -special.ndtri(self.targets[0])

        def margins(z: Tensor) -> Tensor:
            return fit.latent(self.surrogate.points(self.space.points(shares, z)))

        nearest = margins(self.posterior).amax(0).argsort(descending=True)[:_MOST_MARGINS, None]
        z = self.posterior.mean(0).expand(len(nearest), -1)
        for _ in range(_TURNS):
            slope = slope_at(z, lambda z: Values(margins(z).gather(1, nearest)[:, 0], 0 * z[:, 0]))
            way = slope.by_score.nan_to_num(0.0, 0.0, 0.0)
            way = way if frame is None else way @ frame.root
            z = index * normalize(way, dim=1)
            z = z if frame is None else frame.colour(z)
        lengths = way.norm(dim=1).clamp(min=_LEAST_UNIT)
        self._slopes = (
            lengths.median().repeat(len(fit.centre)).index_copy(0, nearest[:, 0], lengths)
        )
        return Proposal.of(Mixture.around(z, frame))
