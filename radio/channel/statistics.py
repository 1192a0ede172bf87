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
    """The statistics of Rician links, g_k ~ CN(ḡ_k, R_k), relative to the noise.

    `mean` is the LoS ḡ (..., K, N), and `covariance` is that of the scattering, R (..., K, N, N).
    The leading axis, where there is one, counts APs. Indexing selects along it.

    Source: docs/explanation/mathematics.md, "Notation".
    """

    mean: ComplexArray
    covariance: ComplexArray

    def __getitem__(self, aps: ApIndex) -> "LinkStatistics":
        return LinkStatistics(self.mean[aps], self.covariance[aps])

    @property
    def gains(self) -> RealArray:
        """Each link's mean power at one antenna, β = (‖ḡ‖² + tr R) / N, shape (..., K)."""
        total: RealArray = power(self.mean).sum(-1) + trace(self.covariance)
        return total / int(self.mean.shape[-1])

    @property
    def is_gaussian(self) -> bool:
        """Whether the links have no LoS of unknown phase."""
        return np.array_equal(self.parts.mean, self.mean)

    @property
    def parts(self) -> "LinkStatistics":
        """The LoS ḡ and the scattering R, which is how links travel in messages.

        With a known phase they are the mean and the covariance themselves.
        """
        return self

    def with_phase(self, *, unknown: bool) -> "LinkStatistics":
        """Return the links that have these `parts`, and a LoS phase that is known or is not.

        An unknown phase gives the mean 0 and the covariance R + ḡ ḡᴴ: see `UnknownPhase`.
        """
        if not unknown:
            return self
        total = self.covariance + outer(self.mean)
        return UnknownPhase(np.zeros_like(self.mean), total, self.mean, self.covariance)

    def channels(self, white: ComplexArray, phases: Callable[[], ComplexArray]) -> ComplexArray:
        """Return the channels of B blocks, g = ḡ + √R w, shape (B, ..., K, N).

        `white` holds the CN(0, 1) draws w, in that shape. `phases` draws each link's exp(jφ),
        (B, ..., K), and is called only if the phase is unknown. The air, the APs' observations
        and Monte Carlo all draw their channels here.
        """
        channels = times_each_block(self._root, white)
        channels += self.mean
        return channels

    @cached_property
    def _root(self) -> ComplexArray:
        return psd_sqrt(self.covariance)


@dataclass(frozen=True)
class UnknownPhase(LinkStatistics):
    """The statistics of links whose LoS has a phase φ that is uniform, and new in each block.

        g = exp(jφ) ḡ + √R w,  w ~ CN(0, I)

    `los` is ḡ (..., K, N) and `scattering` is R (..., K, N, N), so `mean` is 0 and `covariance`
    is R + ḡ ḡᴴ. These links are not Gaussian.

    Source: Özdogan, Björnson and Zhang, arXiv:1903.07335.
    """

    los: ComplexArray
    scattering: ComplexArray

    def __getitem__(self, aps: ApIndex) -> "UnknownPhase":
        return UnknownPhase(
            self.mean[aps], self.covariance[aps], self.los[aps], self.scattering[aps]
        )

    @cached_property
    def parts(self) -> LinkStatistics:
        """The LoS ḡ (..., K, N) and the scattering R (..., K, N, N), as links of known phase."""
        return LinkStatistics(self.los, self.scattering)

    def channels(self, white: ComplexArray, phases: Callable[[], ComplexArray]) -> ComplexArray:
        """Return the channels of B blocks, g = exp(jφ) ḡ + √R w, shape (B, ..., K, N).

        `white` holds the CN(0, 1) draws w, in that shape, and `phases` draws exp(jφ), (B, ..., K).
        """
        return self.parts.channels(white, phases) + (phases()[..., None] - 1) * self.los


def sample_statistics(samples: ComplexArray) -> LinkStatistics:
    """Return the sample statistics of S channels g_s, given as (S, ..., K, N).

        ḡ = Σ_s g_s / S,  R = Σ_s (g_s - ḡ) (g_s - ḡ)ᴴ / S

    ḡ is (..., K, N) and R is (..., K, N, N). The divisor is S, and not S - 1.
    """
    mean = samples.mean(axis=0)
    centred = np.moveaxis(samples - mean, 0, -1)
    return LinkStatistics(mean, centred @ adjoint(centred) / len(samples))


def estimated_statistics(
    truth: LinkStatistics,
    noise_variance: RealArray,
    *,
    observations: int,
    shrinkage: float,
    rng: BlockGenerator,
) -> LinkStatistics:
    """Return what one AP learns of its links from noisy observations g + n of each.

    `noise_variance` σ² (K,) is that of n, and α is the `shrinkage`. The mean (K, N) is the sample
    mean. The covariance (K, N, N) is

        (1-α) S + α diag S,  S = unbiased sample covariance - σ² I

    with its negative eigenvalues set to zero. An AP cannot tell a LoS of unknown phase from
    scattering, and takes all of it for that.

    Source: docs/explanation/mathematics.md, "Estimated statistics".
    """
    ues, antennas = truth.mean.shape
    draws = range(observations)
    fading, noise = rng.gaussian(draws, (2, ues, antennas)).swapaxes(0, 1)
    channels = truth.channels(fading, lambda: rng.los_phases(draws, ues))
    seen = sample_statistics(channels + np.sqrt(noise_variance)[:, None] * noise)
    identity = np.eye(antennas)
    unbiased = seen.covariance * observations / (observations - 1)
    denoised = unbiased - noise_variance[:, None, None] * identity
    root = psd_sqrt(denoised * (1 - shrinkage + shrinkage * identity))
    unknown = isinstance(truth, UnknownPhase)
    mean = 0 * seen.mean if unknown else seen.mean
    return LinkStatistics(mean, root @ root).with_phase(unknown=unknown)
