"""Likelihoods in two parts: a costly forward model, and a cheap density of its predictions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ebm_torch.model.arrays import digest, finite_array, symmetric
from ebm_torch.model.named import output_names

Forward = Callable[..., Any] | str | Sequence[str] | None


class ForwardLikelihood:
    """A likelihood that depends on the inputs only through what `forward` predicts."""

    def __init__(self, forward: Forward) -> None:
        if not (forward is None or callable(forward) or output_names(forward)):
            raise TypeError(f"forward must be a function, names or None, got {forward!r:.80}")
        self.forward = forward

    def functions(self) -> dict[str, Any]:
        """The user's functions, by the name of the argument that each was given as."""
        return {"forward": self.forward}


class Likelihood(ForwardLikelihood):
    """Any density of the data, given a model's predictions. `Problem` takes it as `log_likelihood`.

    Args:
        forward: The costly part, (n, d) -> (n, m), or (n,) for one prediction. It is called like
            the problem's quantity, so with a `simulator` it receives that one's output, and may
            instead be the name of an output or a list of names. None takes what it would receive
            as the prediction itself.
        log_density: The cheap part, which holds the data: predictions (n, m) -> (n,), in the
            problem's backend. It gets many rows at once even with `vectorized=False`, some of them
            emulated, and returns -inf for those that are impossible. It never gets a NaN. An
            exception in it stops the run under every `on_failure`. `log_evidence` can be compared
            between models only if it is normalised, and the fit to the data is not checked. With
            over 512 predictions it is emulated as a whole, and over 50,000 are refused.

    Example:
        >>> import torch
        >>> errors, measured = torch.distributions.StudentT(4, 0, 0.1), torch.tensor([1.2, 0.7])
        >>> data = Likelihood(lambda x: x[:, :2], lambda y: errors.log_prob(measured - y).sum(1))
    """

    def __init__(self, forward: Forward, log_density: Callable[..., Any]) -> None:
        super().__init__(forward)
        if not callable(log_density):
            raise TypeError(
                f"log_density must be a function of the predictions, got {log_density!r:.80}"
            )
        self.log_density = log_density

    def functions(self) -> dict[str, Any]:
        return super().functions() | {"log_density": self.log_density}

    def __repr__(self) -> str:
        names = (getattr(f, "__name__", repr(f)) for f in (self.forward, self.log_density))
        return "Likelihood({:.60}, {:.60})".format(*names)


class GaussianLikelihood(ForwardLikelihood):
    """observations = forward(x) + Gaussian noise. Give it to `Problem` as `log_likelihood`.

    The density is normalised, so a result's log evidence can be compared between models.

    Args:
        forward: Predicts the m observations, (n, d) -> (n, m). It is called like the problem's
            quantity, so with a `simulator` it receives that one's output, and may instead be the
            name of an output or a list of names. None takes what it would receive as the
            prediction itself.
        observations: The m measured values.
        noise: One standard deviation, m standard deviations, or an (m, m) covariance matrix.

    Example:
        >>> GaussianLikelihood(lambda x: x[:, :2], observations=[1.2, 0.7], noise=0.1)
        GaussianLikelihood(2 observations)
    """

    @torch.inference_mode(False)  # or autograd could not use the data
    def __init__(self, forward: Forward, observations: Any, noise: Any) -> None:
        super().__init__(forward)
        self.observations = _as_observations(observations)
        self.noise = finite_array(noise, "noise")
        root = _noise_root(self.noise, len(self.observations))
        self._observed = torch.from_numpy(self.observations)
        self._root = torch.from_numpy(root)
        spread = root if root.ndim == 1 else np.diag(root)
        self._log_peak = -float(np.log(spread * math.sqrt(2 * math.pi)).sum())

    def compare(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood (n,) and the whitened residuals (n, m) of predictions (n, m)."""
        misfit = predicted - self._observed.to(predicted.device)
        root = self._root.to(predicted.device)
        if root.ndim == 1:
            residuals = misfit / root
            squares = residuals.square().sum(1)
        else:
            residuals = torch.linalg.solve_triangular(root.T, misfit, upper=True, left=False)
            # An infinite prediction is impossible, not unknown, but the solve makes it NaN.
            impossible = misfit.abs().sum(1).isinf()
            squares = residuals.square().sum(1).masked_fill(impossible, math.inf)
        return self._log_peak - 0.5 * squares, residuals.nan_to_num(0.0, 0.0, 0.0)

    def predictions(self, residuals: Tensor) -> Tensor:
        """The predictions (n, m) that have these whitened residuals."""
        root = self._root
        return self._observed + (residuals * root if root.ndim == 1 else residuals @ root.T)

    def log_density(self, residuals: Tensor) -> Tensor:
        """The log-likelihood (n,) of whitened residuals (n, m)."""
        return self._log_peak - 0.5 * residuals.square().sum(1)

    def describe(self) -> dict[str, str]:
        """Fingerprints of the data."""
        return {"observations": digest(self.observations), "noise": digest(self.noise)}

    def __repr__(self) -> str:
        return f"GaussianLikelihood({len(self.observations)} observations)"


def _as_observations(observations: Any) -> np.ndarray:
    if isinstance(observations, str) or hasattr(observations, "__fspath__"):
        raise TypeError("observations must be numbers; read a file with read_observations(path)")
    values = finite_array(observations, "observations")
    if values.size == 0:
        raise ValueError("observations is empty")
    if values.squeeze().ndim > 1:
        raise ValueError(f"observations must be one list of values, got shape {values.shape}")
    return values.reshape(-1)


def _noise_root(noise: np.ndarray, m: int) -> np.ndarray:
    """The standard deviations (m,), or the covariance's lower Cholesky factor (m, m)."""
    if noise.shape == (m, m):
        try:
            return np.linalg.cholesky(symmetric(noise, "the noise covariance"))
        except np.linalg.LinAlgError:
            raise ValueError("the noise covariance is not positive definite") from None
    if noise.shape not in ((), (1,), (m,)):
        raise ValueError(
            f"noise has shape {noise.shape} but there are {m} observations: give one standard "
            f"deviation, {m} of them, or a ({m}, {m}) covariance matrix"
        )
    if (noise <= 0).any():
        raise ValueError(f"noise is a standard deviation and must be positive, got {noise.min():g}")
    return np.broadcast_to(noise, (m,)).copy()
