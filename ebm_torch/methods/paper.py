"""The method as published: one chain, one optimiser step a round, and a tail integral.

Friedli, Ginsbourger, Doucet and Linde, "An energy-based model approach to rare event probability
estimation", arXiv 2310.04082.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ebm_torch.estimators.result import Result
from ebm_torch.estimators.summary import summarise
from ebm_torch.estimators.tail import tail_probability
from ebm_torch.estimators.trace import Trace
from ebm_torch.methods.base import Round
from ebm_torch.methods.checks import derived_seed, real_number, whole_number
from ebm_torch.methods.optimisers import decay_rate
from ebm_torch.methods.paper_learner import STANDARD_RANGE, Learner, Placement, place
from ebm_torch.model.evaluation import Evaluations, Evaluator
from ebm_torch.potentials import BiasPotential
from ebm_torch.references import Reference
from ebm_torch.sampling.adaptation import adapt_step
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import LOCAL_MOVES, LogTilt, evaluated, standard_normal

# With data and no given step, the chain first looks for the posterior and a step that suits it.
WARM_UP_BLOCKS, WARM_UP_MOVES = 30, 10

NO_ERROR_BAR = (
    "method='paper' gives no error bar, and on the paper's own examples single runs are often "
    "off by a factor of two. Repeat it with several seeds, or use the default method."
)


@dataclass(frozen=True)
class Paper:
    """Options of the paper's method.

    A round is `burn_in + samples * thinning` Metropolis-Hastings moves of each chain, and one
    optimiser step follows it. The estimate comes from the last potential that was sampled.

    Attributes:
        chains: Chains moved side by side. The paper has one.
        samples: States that each chain contributes to a round.
        thinning: Moves from one kept state to the next.
        burn_in: Moves discarded at the start of each round.
        move: "random_walk" or "pcn".
        step: The first step size in standard normal space; it then adapts toward 30 % acceptance.
            A sequence has a value for each random input, and its last value serves all the rest.
        learning_rate: None picks the rate at which the first gradient changes V by 4 nats.
        momentum: β in m ← β m + (1 − β) g.
        decay: After step n the rate is multiplied by exp(−decay · n).
        min_learning_rate: Where that decay stops.
        ksd_level: The run ends once the Stein test's p-value reaches this, which is 1 − α in the
            paper. None runs until the budget is spent.
        ksd_flip: The wild bootstrap's flip probability, a_BS in the paper.
    """

    name: ClassVar[str] = "paper"

    chains: int = 1
    samples: int = 100
    thinning: int = 4
    burn_in: int = 5
    move: str = "random_walk"
    step: float | Sequence[float] | None = None
    learning_rate: float | None = None
    momentum: float = 0.5
    decay: float = 0.0
    min_learning_rate: float = 0.0
    ksd_level: float | None = 0.05
    ksd_flip: float = 0.4

    def __post_init__(self) -> None:
        for name, least in {"chains": 1, "samples": 1, "thinning": 1, "burn_in": 0}.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        # The Stein test holds a square matrix with a row for each state.
        whole_number("chains × samples", self.chains * self.samples, 10, 5000)
        if self.move not in LOCAL_MOVES:
            raise ValueError(f"move must be 'random_walk' or 'pcn', got {self.move!r}")
        if self.step is not None:
            object.__setattr__(self, "step", self._checked_step(self.step))
        if self.learning_rate is not None:
            real_number("learning_rate", self.learning_rate)
        real_number("momentum", self.momentum, 0, 1, ends="[)")
        real_number("decay", self.decay, ends="[)")
        real_number("min_learning_rate", self.min_learning_rate, ends="[)")
        if self.ksd_level is not None:
            real_number("ksd_level", self.ksd_level, 0, 1)
        real_number("ksd_flip", self.ksd_flip, 0, 0.5, ends="(]")

    def _checked_step(self, step: Any) -> float | tuple[float, ...]:
        high, ends = (1.0, "(]") if self.move == "pcn" else (math.inf, "()")
        if hasattr(step, "tolist"):
            step = step.tolist()
        if isinstance(step, Sequence) and not isinstance(step, str) and len(step):
            return tuple(real_number("step", value, 0, high, ends=ends) for value in step)
        return real_number("step", step, 0, high, ends=ends)

    @property
    def _moves_per_round(self) -> int:
        return self.burn_in + self.samples * self.thinning

    def start(
        self,
        evaluator: Evaluator,
        potential: BiasPotential,
        reference: Reference,
        seed: int,
        device: torch.device,
        target_cov: float | None,
    ) -> PaperRun:
        if target_cov is not None:
            raise ValueError("target_cov needs an error bar, and method='paper' has none")
        return PaperRun(self, evaluator, potential, reference, seed, device)


def first_step(options: Paper, dim: int, device: torch.device) -> tuple[float, Tensor]:
    """The largest step size, which is the one that adapts, and each input's share of it."""
    step = options.step
    if step is None:
        step = 0.5 if options.move == "pcn" else 2.38 / math.sqrt(dim)
    steps = list(step) if isinstance(step, Sequence) else [step]
    if len(steps) > dim:
        raise ValueError(f"step has {len(steps)} values, but the problem has {dim} random inputs")
    steps += steps[-1:] * (dim - len(steps))
    return max(steps), torch.tensor(steps, dtype=torch.float64, device=device) / max(steps)


@torch.no_grad()
def sample_round(
    options: Paper,
    generator: torch.Generator,
    chains: Chains,
    evaluate: Callable[[Tensor], Evaluations],
    log_tilt: LogTilt,
    step: Tensor,
) -> tuple[Chains, Tensor, Tensor]:
    """Move the chains for a round. Gives them, their kept scores (c, n) and acceptance (c,)."""
    move = LOCAL_MOVES[options.move]
    scores, accepted = [], []
    for _ in range(options._moves_per_round):
        chains, info = move(generator, chains, evaluate, log_tilt, step)
        scores.append(chains.score)
        accepted.append(info.accepted)
    kept = scores[options.burn_in + options.thinning - 1 :: options.thinning]
    return chains, torch.stack(kept, 1), torch.stack(accepted).double().mean(0)


def _unbiased(score: Tensor, log_likelihood: Tensor) -> Tensor:
    return log_likelihood


class PaperRun:
    """One run of the paper's method."""

    def __init__(
        self,
        options: Paper,
        evaluator: Evaluator,
        potential: BiasPotential,
        reference: Reference,
        seed: int,
        device: torch.device,
    ) -> None:
        self.options, self.evaluator, self.potential = options, evaluator, potential
        self.problem, self.seed, self.device = evaluator.problem, seed, device
        self.reference = reference.on_score(self.problem.sign)
        self.generator = torch.Generator(device).manual_seed(derived_seed(seed, 0))
        self.reference_generator = torch.Generator(device).manual_seed(derived_seed(seed, 1))
        self.step, self.step_shares = first_step(options, self.problem.dim, device)
        self.chains: Chains | None = None
        self.states: Tensor | None = None
        self.rounds = 0
        self.seen = (math.inf, -math.inf)  # the lowest and highest score of all kept states

        self._check_budget()
        self.score_range = self._score_range()
        potential.prepare(*(potential.support or STANDARD_RANGE))
        potential.to(device)
        self.learner: Learner | None = None
        loc, scale = self.reference.loc, self.reference.scale
        if loc is not None and scale is not None:
            self._check_reference(self.reference)
            if self.score_range is not None:
                self._settle(Placement(loc, scale, *self.score_range))

    @property
    def _round_calls(self) -> int:
        return self.options.chains * self.options._moves_per_round

    @property
    def _warms_up(self) -> bool:
        return self.options.step is None and self.problem.has_data

    def _check_budget(self) -> None:
        start = self.options.chains * (1 + self._warms_up * WARM_UP_BLOCKS * WARM_UP_MOVES)
        least = start + 2 * self._round_calls
        if self.evaluator.budget < least:
            raise ValueError(
                f"budget={self.evaluator.budget} is too small for method='paper': two rounds, "
                f"the fewest that train anything, take {least} calls. Raise the budget, or lower "
                "samples, thinning or burn_in"
            )

    def _score_range(self) -> tuple[float, float] | None:
        if self.potential.support is None:
            return None
        low, high = sorted(self.problem.sign * end for end in self.potential.support)
        if not low < self.problem.level < high:
            raise ValueError(
                f"the potential's support {self.potential.support} must have the threshold "
                f"{self.problem.threshold} inside it, because the tail is integrated over it"
            )
        return low, high

    def _check_reference(self, reference: Reference) -> None:
        low, high = reference.support
        if not low < self.problem.level < high:
            raise ValueError(
                f"p_ref must have mass on both sides of the threshold {self.problem.threshold}"
            )

    def _settle(self, placement: Placement) -> Learner:
        self.learner = Learner(
            self.potential, self.reference, placement, self.problem.sign, self.device
        )
        return self.learner

    @property
    def exhausted(self) -> bool:
        # Rounds do not depend on the budget, so a continued run repeats the shorter one's calls.
        return self.evaluator.calls + self._round_calls > self.evaluator.budget

    def round(self, optimizer: torch.optim.Optimizer) -> Round:
        # The step on the last round's states comes first, so that the potential a round leaves
        # behind is the one its states, and the Stein test on them, speak about.
        if self.learner is not None and self.states is not None:
            self.learner.step(optimizer, self.states, self.reference_generator)
            decay_rate(optimizer, self.rounds, self.options.decay, self.options.min_learning_rate)

        learner = self.learner
        table = None if learner is None else learner.tabulate()
        self.chains, kept, accepted = sample_round(
            self.options,
            self.generator,
            self.chains or self._first_chains(),
            self.evaluator,
            _unbiased if learner is None else lambda score, fit: fit - learner.bias(score),
            self.step * self.step_shares,
        )
        self.states, acceptance = kept.flatten(), float(accepted.mean())
        self.step = float(adapt_step(self.step, acceptance, self.options.move))
        self.seen = min(self.seen[0], float(kept.min())), max(self.seen[1], float(kept.max()))
        self.rounds += 1

        was_biased = learner is not None
        if learner is None or table is None:
            level = self.problem.level
            learner = self._settle(place(self.reference, self.score_range, level, self.states))
            table = learner.tabulate()
        return Round(
            kl=learner.divergence(self.states),
            acceptance=acceptance,
            estimate=tail_probability(*learner.log_density(table, self.seen), self.problem.level),
            states=self.states,
            reference=learner.reference,
            testable=was_biased,
        )

    def _draw(self) -> Chains:
        shape = (self.options.chains, self.problem.dim)
        return evaluated(self.evaluator, standard_normal(self.generator, shape, self.device))

    def _first_chains(self) -> Chains:
        """Draws from the prior, repeated for as long as the data rule them out."""
        chains = self._draw()
        warm_up_calls = self._warms_up * WARM_UP_BLOCKS * WARM_UP_MOVES * self.options.chains
        last_try = self.evaluator.budget - self._round_calls - warm_up_calls - self.options.chains
        while (ruled_out := chains.log_likelihood.isneginf()).any():
            if self.evaluator.calls > min(last_try, 1000 * self.options.chains):
                raise ValueError(
                    f"the likelihood was zero at nearly all of the {self.evaluator.calls} points "
                    "tried, so the chains have nowhere to start: check the data and their noise"
                )
            chains = chains.replaced(ruled_out, self._draw())
        return self._warm_up(chains) if self._warms_up else chains

    def _warm_up(self, chains: Chains) -> Chains:
        block = Paper(samples=WARM_UP_MOVES, thinning=1, burn_in=0, move=self.options.move)
        for _ in range(WARM_UP_BLOCKS):
            step = self.step * self.step_shares
            chains, _, accepted = sample_round(
                block, self.generator, chains, self.evaluator, _unbiased, step
            )
            self.step = float(adapt_step(self.step, float(accepted.mean()), block.move))
        return chains

    def finish(self, history: dict[str, list[float]], stopped_by: str) -> Result:
        if self.learner is None or self.states is None:
            raise RuntimeError("method='paper' has no estimate before its first round")
        learner, sign = self.learner, self.problem.sign
        table = learner.tabulate()
        density = learner.log_density(table, self.seen)
        ascending = slice(None, None, int(sign))
        trace = Trace(
            history=history,
            stopped_by=stopped_by,
            grid=(sign * learner.grid).cpu().numpy()[ascending].copy(),
            potential=table.cpu().numpy()[ascending].copy(),
            reference_density=learner.log_reference.exp().cpu().numpy()[ascending].copy(),
            states=(sign * self.states).cpu().numpy(),
        )
        return summarise(
            self.evaluator,
            method=self.options.name,
            seed=self.seed,
            probability=tail_probability(*density, self.problem.level),
            cov=None,
            interval=None,
            warnings=[NO_ERROR_BAR, *self._warnings(learner, self.states, stopped_by)],
            density=density,
            trace=trace,
            potential=self.potential,
            details={"rounds": self.rounds, "step": self.step},
        )

    def _warnings(self, learner: Learner, states: Tensor, stopped_by: str) -> list[str]:
        warnings = []
        if self.seen[1] < self.problem.level:
            warnings.append(
                "The chains never reached the event: the nearest value was "
                f"{self.problem.sign * self.seen[1]:.6g}. The probability says nothing about "
                "the model. Raise the budget or the learning rate."
            )
        if stopped_by != "ksd" and self.options.ksd_level is not None:
            warnings.append(
                f"Training ended after {self.rounds} rounds without passing the Stein test, so "
                "the potential may not have converged. Raise the budget, or choose a p_ref that "
                "covers only values the quantity can take."
            )
        outside = (states < learner.placement.low) | (states > learner.placement.high)
        if (share := float(outside.double().mean())) > 0.05:
            warnings.append(
                f"{share:.0%} of the last states lie outside the potential's range, which the "
                "tail integral does not see. Give the potential a wider support."
            )
        return warnings

    def state_dict(self) -> dict[str, Any]:
        chains = self.chains
        return {
            "generator": self.generator.get_state(),
            "reference_generator": self.reference_generator.get_state(),
            "chains": chains and [chains.u, chains.score, chains.log_likelihood],
            "states": self.states,
            "placement": self.learner and list(astuple(self.learner.placement)),
            "step": self.step,
            "rounds": self.rounds,
            "seen": list(self.seen),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"].cpu())
        self.reference_generator.set_state(state["reference_generator"].cpu())
        self.step, self.rounds, self.seen = state["step"], state["rounds"], tuple(state["seen"])
        if self.rounds:
            self.chains = Chains(*(tensor.to(self.device) for tensor in state["chains"]))
            self.states = state["states"].to(self.device)
            self._settle(Placement(*state["placement"]))
