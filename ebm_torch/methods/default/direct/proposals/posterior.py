"""Reaches the posterior from the prior by raising the likelihood's power, round by round."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.methods.default.direct.proposals.archive import Archive
from ebm_torch.methods.default.direct.proposals.fit import Responses, fit_mixture
from ebm_torch.methods.default.direct.proposals.quadratic import Quadratic, fit_quadratic
from ebm_torch.proposals.mixture import Frame, Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.tempering import largest_rise
from ebm_torch.sampling.weights import effective_size, flatten, thin

_TRUSTED_ERROR = 1.0  # in log density: a model this good is a better start than the prior
_BOLD_ERROR = 2.0  # and one this good is worth a share of the draws
_NEGLIGIBLE_ERROR = 0.1  # a model this good on new points is kept, which saves its refit
_BOLD_SHARE = 0.5  # so a leap that fails costs half of one round
_TRUST_RADIUS = 5.0  # a model leads at most this much farther out than the heaviest point
_MOST_POINTS, _POINTS_PER_INPUT = 2000, (4, 8)  # for the model: more only take time


@dataclass(frozen=True)
class Bulk:
    """What is known of the distribution that the event is a tail of: the prior or the posterior."""

    power: float  # of the likelihood; 1 once the posterior is reached
    proposal: Proposal
    frame: Frame | None  # where a mode of it is close to standard normal
    fitted_to: int = 0  # the archive's size at the time
    model: Quadratic | None = None  # of the log-likelihood

    @classmethod
    def prior(cls, dim: int, device: torch.device, power: float) -> "Bulk":
        return cls(power, Proposal.of(Mixture.spherical(dim, 1.0, device)), None)


def approach_posterior(
    bulk: Bulk, archive: Archive, least_size: float, generator: torch.Generator
) -> Bulk:
    """Raises the power as far as `least_size` effective points allow, and refits."""
    power = _next_power(archive, bulk.power, least_size)
    log_weight = archive.log_weight(power)
    model = _quadratic(archive, log_weight, bulk, generator)
    start, radius = None, float(archive.u[log_weight.argmax()].norm()) + _TRUST_RADIUS
    if model is not None and power * model.error <= _TRUSTED_ERROR:
        start = model.gaussian(power, radius)
    value = NormalScores.fit(archive.log_likelihood, log_weight)(archive.log_likelihood)
    mixture = fit_mixture(
        archive.u, log_weight, Responses(archive.u, value, log_weight), generator, start
    )
    proposal = Proposal.guarded(mixture)
    if model is not None and power < 1 and power * model.error < _BOLD_ERROR:
        ahead = model.gaussian(min(1.0, _BOLD_ERROR / max(model.error, 1e-300)), radius)
        leap = Proposal.guarded(Mixture.spherical(len(ahead.centre), 1.0, value.device, ahead))
        proposal = Proposal.blend((1 - _BOLD_SHARE, proposal), (_BOLD_SHARE, leap))
    return Bulk(power, proposal, mixture.pooled_frame(), len(archive), model)


def _next_power(archive: Archive, power: float, least_size: float) -> float:
    if power == 1 or effective_size(flatten(archive.log_weight())) >= least_size:
        return 1.0
    log_weight = flatten(archive.log_weight(power))
    rise = largest_rise(archive.log_likelihood, 1 - power, log_weight, least_size)
    return 1.0 if rise == 1 - power else power + rise


def _quadratic(
    archive: Archive, log_weight: Tensor, bulk: Bulk, generator: torch.Generator
) -> Quadratic | None:
    """The model that best fits the points nearest the posterior."""
    dim = archive.u.shape[1]
    # The better two thirds of a batch, and at most four for each term of a full quadratic.
    count = max(2 * archive.batches[-1][0] // 3, _POINTS_PER_INPUT[0] * dim)
    count = min(count, 2 * dim * (dim + 3))
    most = max(_MOST_POINTS, _POINTS_PER_INPUT[1] * dim, count)
    rows, weight = thin(flatten(log_weight, count), most, generator)
    u, values = archive.u[rows], archive.log_likelihood[rows]
    if bulk.model is not None and (error := bulk.model.miss(u, values, weight)) < _NEGLIGIBLE_ERROR:
        return replace(bulk.model, error=error)
    return fit_quadratic(u, values, archive.table[rows].residuals, weight)
