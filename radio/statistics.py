"""First and second moments of the links, true or estimated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radio.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    adjoint,
    power,
    psd_sqrt,
    times_each_block,
    trace,
)
from radio.streams import BlockStream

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

    def channels(self, white: ComplexArray) -> ComplexArray:
        """Return g = ḡ + √R w for B blocks of CN(0, 1) draws w, each (B, ..., K, N).

        The air, the APs' observations and Monte Carlo all draw their channels here.
        """
        channels = times_each_block(self._root, white)
        channels += self.mean
        return channels

    @cached_property
    def _root(self) -> ComplexArray:
        return psd_sqrt(self.covariance)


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
    stream: BlockStream,
) -> LinkStatistics:
    """Return what one AP learns of its links from noisy observations g + n of each.

    `noise_variance` (K,) is that of n. The sample covariance less the noise is shrunk towards
    its diagonal, (1-α) S + α diag S, and its negative eigenvalues are set to zero.
    """
    antennas = truth.mean.shape[-1]
    fading, noise = stream.gaussian(range(observations), (2, *truth.mean.shape)).swapaxes(0, 1)
    seen = sample_statistics(truth.channels(fading) + np.sqrt(noise_variance)[:, None] * noise)
    identity = np.eye(antennas)
    unbiased = seen.covariance * observations / (observations - 1)
    denoised = unbiased - noise_variance[:, None, None] * identity
    root = psd_sqrt(denoised * (1 - shrinkage + shrinkage * identity))
    return LinkStatistics(seen.mean, root @ root)
