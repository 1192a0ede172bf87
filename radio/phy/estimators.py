"""Channel estimators ĝ_k = ḡ_k + A_k ỹ_k: their matrices, and their use on received pilots."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, adjoint, times_each_block
from radio.channel.statistics import ApIndex, LinkStatistics
from radio.phy.pilots import PilotPlan


def mmse_matrices(statistics: LinkStatistics, pilots: PilotPlan) -> ComplexArray:
    """Return the matrices of the MMSE estimator for every UE, shape (..., K, N, N).

        A_k = √p_k R_k Ψ_k⁻¹

    Ψ_k is the `PilotPlan.covariance` of UE k's pilot. Source: the paper, Remark 1.
    """
    inverse = np.linalg.inv(pilots.covariance(statistics))[..., pilots.assignment, :, :]
    matrices: ComplexArray = statistics.covariance @ inverse
    return np.sqrt(pilots.powers_w)[:, None, None] * matrices


def gls_matrices(statistics: LinkStatistics, pilots: PilotPlan) -> ComplexArray:
    """Return the matrices of the GLS estimator for every UE, shape (..., K, N, N).

        A_k = I / (√p_k τ_p)

    The statistics give only the shape. Source: the paper, Remark 1.
    """
    scale = 1 / (np.sqrt(pilots.powers_w) * pilots.length)
    matrices = scale[:, None, None] * np.eye(statistics.mean.shape[-1], dtype=complex)
    return np.broadcast_to(matrices, statistics.covariance.shape).copy()


@dataclass(frozen=True)
class Estimates:
    """What APs learn of their channels from the pilots of B blocks.

    `innovations` are the centred despread pilots ỹ_k, and `channels` are the estimates ĝ_k. Each
    is (B, ..., K, N).
    """

    innovations: ComplexArray
    channels: ComplexArray


@dataclass(frozen=True)
class StatisticalCsi:
    """What APs take their links to be: statistics, estimator matrices, pilots and powers.

    `estimator` holds the matrices A (..., K, N, N). The UEs send their data at `data_powers_w`,
    q (K,), and their pilots at `pilots.powers_w`, p (K,). `serving` (..., K) is known once an
    epoch has begun. The leading axis, where there is one, counts APs. Indexing selects along it.
    """

    statistics: LinkStatistics
    estimator: ComplexArray
    pilots: PilotPlan
    data_powers_w: RealArray
    serving: BoolArray | None = None
    aps: IntArray | None = field(default=None, compare=False)
    """The APs' ids, (...), by which an error in a user's scheme names them."""
    parameters: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """The scenario's `[parameters]`, for a user's scheme."""
    data_noise: RealArray | None = None
    """In a virtual uplink, the power λ (...) of the noise on each AP's data. Otherwise it is 1."""
    calibration_rad: float = 0.0
    """In a virtual uplink, the deviation of each AP's phase error. A real uplink has none."""
    pilot_rounding: float = 0.0
    """If the pilots were rounded on their way, that noise as a share of their power."""
    round_pilots: Callable[[ComplexArray], ComplexArray] | None = field(default=None, compare=False)
    """What then rounds them, (B, M, N, τ_p) in and out, for Monte Carlo draws."""

    def __getitem__(self, aps: ApIndex) -> "StatisticalCsi":
        return replace(
            self,
            statistics=self.statistics[aps],
            estimator=self.estimator[aps],
            serving=None if self.serving is None else self.serving[aps],
            aps=None if self.aps is None else self.aps[aps],
            data_noise=None if self.data_noise is None else self.data_noise[aps],
        )

    def with_rounded_pilots(
        self, share: float, round_pilots: Callable[[ComplexArray], ComplexArray] | None = None
    ) -> "StatisticalCsi":
        """Return the CSI of a CPU that gets the APs' pilots with this share of rounding noise.

        It first estimates the pilot that the AP received, which makes an MMSE estimator one again:

            A ← A Ψ Ψ'⁻¹        with the `pilot_covariance` Ψ'

        Source: docs/explanation/mathematics.md, "Rounded pilots".
        """
        rounded = replace(self, pilot_rounding=share, round_pilots=round_pilots)
        shrinking = self.pilot_covariance @ np.linalg.inv(rounded.pilot_covariance)
        estimator = self.estimator @ shrinking[..., self.pilots.assignment, :, :]
        return replace(rounded, estimator=estimator)

    @cached_property
    def pilot_covariance(self) -> ComplexArray:
        """The Ψ of `PilotPlan.covariance`, plus any rounding noise: share × (Σ_l p_l β_l + 1) I."""
        psi = self.pilots.covariance(self.statistics)
        if not self.pilot_rounding:
            return psi
        received = self.statistics.gains @ self.pilots.powers_w + 1
        noise = np.multiply.outer(self.pilot_rounding * received, np.eye(psi.shape[-1]))
        return psi + noise[..., None, :, :]

    def is_true_of(self, truth: LinkStatistics) -> bool:
        """Return whether these statistics are neither estimated nor out of date."""
        believed = self.statistics.parts
        true = truth.parts
        return np.array_equal(believed.mean, true.mean) and np.array_equal(
            believed.covariance, true.covariance
        )

    @cached_property
    def uses_mmse(self) -> bool:
        """Whether every A_k is the MMSE one for these statistics, to 1e-6 of its largest entry."""
        best = mmse_matrices(self.statistics, self.pilots)
        error = np.abs(self.estimator - best).max(axis=(-2, -1))
        return bool((error <= 1e-6 * np.abs(best).max(axis=(-2, -1))).all())

    def estimate(self, despread: ComplexArray) -> Estimates:
        """Estimate the channels of B blocks from their despread pilots y_t, (B, ..., τ_p, N).

            ỹ_k = y_t - ȳ_t,  ĝ_k = ḡ_k + A_k ỹ_k

        Here t is UE k's pilot, and ȳ_t its `PilotPlan.mean`. ỹ and ĝ are each (B, ..., K, N).

        Source: docs/explanation/mathematics.md, "The estimators".
        """
        innovations = (despread - self._pilot_mean)[..., self.pilots.assignment, :]
        scattered = times_each_block(self.estimator, innovations)
        return Estimates(innovations, self.statistics.mean + scattered)

    @cached_property
    def _pilot_mean(self) -> ComplexArray:
        return self.pilots.mean(self.statistics)

    @cached_property
    def noise(self) -> ComplexArray:
        """The covariance (..., N, N) of an AP's noise on the data: I, or else `data_noise` I."""
        *aps, _, antennas = self.statistics.mean.shape
        powers = np.ones(aps) if self.data_noise is None else np.asarray(self.data_noise)
        covariance: ComplexArray = np.multiply.outer(powers, np.eye(antennas, dtype=complex))
        return covariance

    @cached_property
    def error_and_noise(self) -> ComplexArray:
        """The covariance of what the estimation errors and the noise add to an AP's data samples.

            E = Σ_l q_l C_l + I

        E is (..., N, N). Source: docs/explanation/mathematics.md, "Centralized MMSE".
        """
        total: ComplexArray = np.einsum("l,...lij->...ij", self.data_powers_w, self.errors)
        return total + self.noise

    @cached_property
    def errors(self) -> ComplexArray:
        """The covariance of each estimation error g_k - ĝ_k, for any A_k, shape (..., K, N, N).

            C_k = R_k - √p_k τ_p (A_k R_k + R_k A_kᴴ) + τ_p A_k Ψ_k A_kᴴ

        Source: docs/explanation/mathematics.md, "The estimators".
        """
        pilots = self.pilots
        covariance = self.statistics.covariance
        psi = self.pilot_covariance[..., pilots.assignment, :, :]
        amplitudes = (np.sqrt(pilots.powers_w) * pilots.length)[:, None, None]
        cross = amplitudes * (self.estimator @ covariance)
        estimated = pilots.length * self.estimator @ psi @ adjoint(self.estimator)
        errors: ComplexArray = covariance - cross - adjoint(cross) + estimated
        return errors
