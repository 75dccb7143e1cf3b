"""One run of the paper's method: chains and learner in turn, then the tail integral."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import astuple
from typing import Any

import torch
from torch import Tensor

from ebm_torch.checks import derived_seed
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.base import AlternatingRun, Descent, Round, Stepper
from ebm_torch.methods.optimisers import decay_rate
from ebm_torch.methods.paper.chains import (
    WARM_UP_CALLS,
    first_chains,
    first_step,
    sample_round,
    unbiased,
    warm_up,
)
from ebm_torch.methods.paper.checks import training_warnings
from ebm_torch.methods.paper.learner import Learner, Placement, place, prepare
from ebm_torch.methods.paper.options import PaperOptions
from ebm_torch.methods.paper.tail import tail_probability
from ebm_torch.potentials import BiasPotential
from ebm_torch.references import Reference
from ebm_torch.results.result import Result
from ebm_torch.results.summary import summarise
from ebm_torch.results.trace import Trace
from ebm_torch.sampling.adaptation import adapt_step
from ebm_torch.sampling.chains import Chains


class PaperRun(AlternatingRun):
    """One run of the paper's method."""

    def __init__(
        self,
        options: PaperOptions,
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
        self.bulk = math.nan  # the median score of the first round, in which V = 0

        self._check_budget()
        self.score_range = self._score_range()
        prepare(potential)
        potential.to(device)
        self.learner: Learner | None = None
        loc, scale = self.reference.loc, self.reference.scale
        if loc is not None and scale is not None:
            self._check_reference(self.reference)
            if self.score_range is not None:
                self._settle(Placement(loc, scale, *self.score_range))

    @property
    def _round_calls(self) -> int:
        return self.options.chains * self.options.moves_per_round

    @property
    def _warm_up_calls(self) -> int:
        needed = self.options.step is None and self.problem.has_data
        return needed * self.options.chains * WARM_UP_CALLS

    def _check_budget(self) -> None:
        least = self.options.chains + self._warm_up_calls + 2 * self._round_calls
        if self.evaluator.budget < least:
            raise ValueError(
                f"budget={self.evaluator.budget} is too small for method='paper': two rounds, "
                f"the fewest that train anything, take {least} calls. Raise the budget, or lower "
                "samples, thinning or burn_in"
            )

    @property
    def _threshold(self) -> float:
        """One number, also where each margin has its own."""
        return self.problem.sign * self.problem.level

    def _score_range(self) -> tuple[float, float] | None:
        if self.potential.support is None:
            return None
        low, high = sorted(self.problem.sign * end for end in self.potential.support)
        if not low < self.problem.level < high:
            raise ValueError(
                f"the potential's support {self.potential.support} must have the threshold "
                f"{self._threshold:g} inside it, because the tail is integrated over it"
            )
        return low, high

    def _check_reference(self, reference: Reference) -> None:
        low, high = reference.support
        if not low < self.problem.level < high:
            raise ValueError(
                f"p_ref must have mass on both sides of the threshold {self._threshold:g}"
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

    def move(self) -> Iterator[Descent]:
        # The step on the last round's states comes first, so that the potential a round leaves
        # behind is the one its states, and the Stein test on them, speak about.
        if self.states is not None:
            yield self._descend

        learner = self.learner
        table = None if learner is None else learner.tabulate()
        self.chains, kept, accepted = self.sample(table)
        self.states, acceptance = kept.flatten(), float(accepted.mean())
        self.step = float(adapt_step(self.step, acceptance, self.options.move))
        self.seen = min(self.seen[0], float(kept.min())), max(self.seen[1], float(kept.max()))
        if self.rounds == 0:
            self.bulk = float(kept.median())
        self.rounds += 1

        was_biased = learner is not None
        if learner is None or table is None:
            level = self.problem.level
            learner = self._settle(place(self.reference, self.score_range, level, self.states))
            table = learner.tabulate()
        self.last_round = Round(
            kl=learner.divergence(self.states),
            acceptance=acceptance,
            estimate=tail_probability(*learner.log_density(table, self.seen), self.problem.level),
            states=self.states,
            reference=learner.reference,
            testable=was_biased,
        )

    def _descend(self, stepper: Stepper) -> None:
        assert self.learner is not None and self.states is not None
        self.learner.step(stepper, self.states, self.reference_generator)
        options = self.options
        decay_rate(stepper.optimizer, self.rounds, options.decay, options.min_learning_rate)

    def sample(self, table: Tensor | None) -> tuple[Chains, Tensor, Tensor]:
        """A round of moves under the present V, as in `sample_round`.

        `table` has V on the learner's grid, for a subclass that moves the chains another way.
        """
        chains = self.chains or self._first_chains()
        log_tilt = unbiased if self.learner is None else self.learner.log_tilt
        steps = self.step * self.step_shares
        return sample_round(self.options, self.generator, chains, self.evaluator, log_tilt, steps)

    def _first_chains(self) -> Chains:
        spare_calls = self.evaluator.budget - self._round_calls - self._warm_up_calls
        chains = first_chains(self.evaluator, self.options.chains, self.generator, spare_calls)
        if self._warm_up_calls:
            chains, self.step = warm_up(
                self.options, self.generator, chains, self.evaluator, self.step, self.step_shares
            )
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
        warnings = training_warnings(
            self.options, self.evaluator, learner, trace, self.seen, self.bulk
        )
        return summarise(
            self.evaluator,
            method=self.options.name,
            seed=self.seed,
            probability=tail_probability(*density, self.problem.level),
            cov=None,
            interval=None,
            warnings=list(warnings),
            density=density,
            trace=trace,
            potential=self.potential,
            details={"rounds": self.rounds, "step": self.step},
        )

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
            "bulk": self.bulk,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"].cpu())
        self.reference_generator.set_state(state["reference_generator"].cpu())
        self.step, self.rounds = state["step"], state["rounds"]
        self.seen, self.bulk = tuple(state["seen"]), state["bulk"]
        if self.rounds:
            u, *values = (tensor.to(self.device) for tensor in state["chains"])
            self.chains = Chains(self.evaluator.problem.prior.upgraded(u), *values)
            self.states = state["states"].to(self.device)
            self._settle(Placement(*state["placement"]))
