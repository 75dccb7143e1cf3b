"""The scale s on which the default method works: normal scores of the quantity."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.sampling.sums import running_log_sum

LOWEST = -6.0  # the far lower tail is of no interest


@dataclass(frozen=True)
class NormalScores:
    """A monotone map from scores to s, under which a weighted sample is standard normal.

    It depends on the order of the scores alone, so their units and skew do not matter. Tied
    scores form one step, which occupies a whole interval of s. This is the normal score transform
    of geostatistics: s = Φ⁻¹(F(score)).
    """

    score: Tensor  # distinct and ascending
    log_mass: Tensor  # the probability of each
    log_tail: Tensor  # P(at least this score)
    tail_size: Tensor  # the effective number of points behind that probability
    lower: Tensor  # where each step's interval of s starts: its reliability index
    middle: Tensor  # the s that stands for the step

    @classmethod
    def fit(cls, score: Tensor, log_weight: Tensor) -> "NormalScores":
        alive = log_weight > -math.inf
        score, order = score[alive].sort(descending=True, stable=True)
        log_weight = log_weight[alive][order].log_softmax(0)
        score, counts = score.unique_consecutive(return_counts=True)
        ends = (counts.cumsum(0) - 1).flip(0)
        log_tail = running_log_sum(log_weight)[ends]
        tail_size = (2 * log_tail - running_log_sum(2 * log_weight)[ends]).exp()
        log_above = torch.cat([log_tail[1:], log_tail.new_full((1,), -math.inf)])
        log_mass = log_tail + (-(log_above - log_tail).clamp(max=0).expm1()).log()
        middle = normal_score(log_tail.logaddexp(log_above) - math.log(2))
        return cls(score.flip(0), log_mass, log_tail, tail_size, normal_score(log_tail), middle)

    def __call__(self, score: Tensor) -> Tensor:
        # Round down: the next step up may be a point of no weight, whose s is far out.
        return self.middle[(torch.searchsorted(self.score, score, right=True) - 1).clamp(min=0)]

    def step(self, score: Tensor | float) -> Tensor:
        """The index of the first step at or above `score`; the number of steps if there is none."""
        return torch.searchsorted(self.score, score)

    def score_at(self, s: Tensor) -> Tensor:
        """The score whose interval holds `s`."""
        return self.score[(torch.searchsorted(self.lower, s, right=True) - 1).clamp(min=0)]


def normal_score(log_tail: Tensor) -> Tensor:
    """The s with log P(N(0, 1) ≥ s) = `log_tail`, also where that probability underflows."""
    exact = -torch.special.ndtri(log_tail.exp().clamp(max=1))
    asymptotic = (-2 * log_tail - (-4 * math.pi * log_tail).log()).sqrt()
    return torch.where(log_tail > -700, exact, asymptotic).clamp(min=LOWEST)
