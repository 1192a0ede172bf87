"""First and second moments of the links, true or estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radio.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    adjoint,
    outer,
    power,
    psd_sqrt,
    times_each_block,
    trace,
)
from radio.runtime.generators import BlockGenerator

ApIndex = int | slice | IntArray | None


@dataclass(frozen=True)
class LinkStatistics:
    """LoS means ḡ (..., K, N) and NLoS covariances R (..., K, N, N), relative to the noise.

    The leading axis, where there is one, counts APs. Indexing selects along it.
    """

    mean: ComplexArray
    covariance: ComplexArray

    def __getitem__(self, aps: ApIndex) -> "LinkStatistics":
        return LinkStatistics(self.mean[aps], self.covariance[aps])

    @property
    def gains(self) -> RealArray:
        """β = (‖ḡ‖² + tr R) / N, shape (..., K)."""
        total: RealArray = power(self.mean).sum(-1) + trace(self.covariance)
        return total / int(self.mean.shape[-1])

    @property
    def parts(self) -> "LinkStatistics":
        """ḡ and R, which is how links travel in messages."""
        return self

    def with_phase(self, *, unknown: bool) -> "LinkStatistics":
        """Return the links that have these `parts`, and a LoS phase that is known or is not."""
        if not unknown:
            return self
        total = self.covariance + outer(self.mean)
        return UnknownPhase(np.zeros_like(self.mean), total, self.mean, self.covariance)

    def channels(self, white: ComplexArray, phases: Callable[[], ComplexArray]) -> ComplexArray:
        """Return g = ḡ + √R w for B blocks of CN(0, 1) draws w, each (B, ..., K, N).

        The air, the APs' observations and Monte Carlo all draw their channels here. `phases`
        draws each link's exp(jφ), (B, ..., K), if that is unknown.
        """
        channels = times_each_block(self._root, white)
        channels += self.mean
        return channels

    @cached_property
    def _root(self) -> ComplexArray:
        return psd_sqrt(self.covariance)


@dataclass(frozen=True)
class UnknownPhase(LinkStatistics):
    """Links g = exp(jφ) ḡ + √R w, with φ uniform and new in each block. They are not Gaussian.

    `los` is ḡ and `scattering` is R, so the mean is 0 and the covariance R + ḡ ḡᴴ. The model is
    that of Özdogan, Björnson and Zhang (arXiv:1903.07335).
    """

    los: ComplexArray
    scattering: ComplexArray

    def __getitem__(self, aps: ApIndex) -> "UnknownPhase":
        return UnknownPhase(
            self.mean[aps], self.covariance[aps], self.los[aps], self.scattering[aps]
        )

    @cached_property
    def parts(self) -> LinkStatistics:
        return LinkStatistics(self.los, self.scattering)

    def channels(self, white: ComplexArray, phases: Callable[[], ComplexArray]) -> ComplexArray:
        return self.parts.channels(white, phases) + (phases()[..., None] - 1) * self.los


def sample_statistics(samples: ComplexArray) -> LinkStatistics:
    """Return the mean and the covariance (divided by S) of samples (S, ..., K, N)."""
    mean = samples.mean(axis=0)
    centred = np.moveaxis(samples - mean, 0, -1)
    return LinkStatistics(mean, centred @ adjoint(centred) / len(samples))


def estimated_statistics(
    truth: LinkStatistics,
    noise_variance: RealArray,
    *,
    observations: int,
    shrinkage: float,
    stream: BlockGenerator,
) -> LinkStatistics:
    """Return what one AP learns of its links from noisy observations g + n of each.

    `noise_variance` (K,) is that of n. The sample covariance less the noise is shrunk towards
    its diagonal, (1-α) S + α diag S, and its negative eigenvalues are set to zero. An AP
    cannot tell a LoS of unknown phase from scattering, and takes all of it for that.
    """
    (ues, antennas) = truth.mean.shape
    draws = range(observations)
    fading, noise = stream.gaussian(draws, (2, ues, antennas)).swapaxes(0, 1)
    channels = truth.channels(fading, lambda: stream.los_phases(draws, ues))
    seen = sample_statistics(channels + np.sqrt(noise_variance)[:, None] * noise)
    identity = np.eye(antennas)
    unbiased = seen.covariance * observations / (observations - 1)
    denoised = unbiased - noise_variance[:, None, None] * identity
    root = psd_sqrt(denoised * (1 - shrinkage + shrinkage * identity))
    unknown = isinstance(truth, UnknownPhase)
    return LinkStatistics(seen.mean * (not unknown), root @ root).with_phase(unknown=unknown)
