"""The paper's method as `estimate` sees it: options that can start a run."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.paper.options import PaperOptions
from ebm_torch.methods.paper.run import PaperRun
from ebm_torch.potentials import BiasPotential
from ebm_torch.references import Reference


@dataclass(frozen=True)
class Paper(PaperOptions):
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

    Example:
        >>> Paper(samples=50, thinning=6, burn_in=10, move="pcn").moves_per_round
        310
    """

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
