"""Predicted SINR under the use-and-then-forget bound, from the combiners' moments."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, power, ratio
from radio.phy.frame import DIRECTIONS, Direction
from radio.prediction.moments import Moments


class Prediction(NamedTuple):
    """Each UE's SINR, and the mean gain with which its unit symbol arrives, each (K,) or (K, τ)."""

    sinr: RealArray
    gain: ComplexArray


@dataclass(frozen=True)
class Couplings:
    """How each UE's SINR depends on the powers of all UEs, while the combiners stay fixed.

    If each UE's power is multiplied by x_k, then

        SINR_k = x_k b_k / (Σ_l B_kl x_l + n_k)

    `wanted` is b (K,), `interference` B (K, K) and `noise` n (K,). B_kk is the power with which
    UE k's own gain fluctuates.

    Source: docs/explanation/power.md, "Uplink", which has the powers q in the place of x.
    """

    wanted: RealArray
    interference: RealArray
    noise: RealArray

    def sinr(self, factors: RealArray | None = None) -> RealArray:
        """Return the SINR (K,) at the factors x (K,). No factors mean the powers as they are."""
        x = np.ones(len(self.wanted)) if factors is None else factors
        return ratio(x * self.wanted, self.interference @ x + self.noise)

    def alone(self, factors: RealArray) -> RealArray:
        """Return the SINR (K,) that each UE would have at its factor x (K,), with the rest silent.

        It is x_k b_k / (B_kk x_k + n_k).
        """
        return ratio(factors * self.wanted, factors * np.diagonal(self.interference) + self.noise)

    def among(self, ues: BoolArray, factor: float = 1) -> Self:
        """Return the couplings among the UEs of a mask (K,), while the others' power stays fixed.

        The others count as noise, at this factor: n_k ← n_k + factor Σ_{l left out} B_kl.
        """
        rows = self.interference[ues]
        noise = self.noise[ues] + factor * rows[:, ~ues].sum(axis=1)
        return type(self)(self.wanted[ues], rows[:, ues], noise)


def downlink_terms(
    moments: Moments, scales: ComplexArray | RealArray, calibration_rad: float
) -> tuple[ComplexArray, RealArray]:
    """Return what M APs add to the downlink's c and d, each (K, K), as `SinrSums.add` has them."""
    variance = moments.variance
    if calibration_rad:
        variance = variance - np.expm1(-(calibration_rad**2)) * power(moments.mean)
    coherent = np.einsum("ml,mlk->kl", scales.conj(), moments.mean).conj()
    coherent *= np.exp(-(calibration_rad**2) / 2)
    return coherent, np.einsum("ml,mlk->kl", np.abs(scales) ** 2, variance)


class SinrSums:
    """Adds up the terms of the use-and-then-forget SINR over the APs, for both directions.

    Let c_kl (`coherent`) be the mean gain with which UE l's unit symbol reaches UE k's receiver,
    d_kl (`spread`) the variance of that gain, and n_k the noise. Then

        SINR_k = |c_kk|² / (Σ_{l≠k} |c_kl|² + Σ_l d_kl + n_k)

    c and d are (K, K), and n is (K,). The downlink's n starts at 1, the UE's own noise.
    `powers_w` are the UEs' data powers q (K,).

    Source: docs/explanation/mathematics.md, "SE from three moments". With the moments of
    `closed_form_moments`, these are the paper's Theorems 1 and 3.
    """

    def __init__(self, powers_w: RealArray) -> None:
        ues = len(powers_w)
        self._powers_w = powers_w
        # Both are indexed [receiver's UE, transmitted symbol's UE].
        self._coherent = {d: np.zeros((ues, ues), complex) for d in DIRECTIONS}
        self._spread = {d: np.zeros((ues, ues)) for d in DIRECTIONS}
        self._noise = {"uplink": np.zeros(ues), "downlink": np.ones(ues)}
        self.radiated_w = np.zeros((0, ues))
        """What each AP radiates for each UE, shape (M, K)."""
        self.ergodic_bits: RealArray | None = None
        """The uplink's mean of log2(1 + a block's SINR), where that is a bound."""
        self.exposure: RealArray | None = None
        """Under a downlink budget, the noise at each UE if a row had ε = 1, (*widths.shape, K)."""

    def add(
        self,
        moments: Moments,
        weights: ComplexArray,
        scales: ComplexArray | RealArray,
        calibration_rad: float = 0,
    ) -> None:
        """Add M APs, by their moments, fusion weights a (M, K) and precoder scales η (M, K).

        The moments are (M, K, K), (M, K, K) and (M, K). The sums grow by

            uplink:    c_kl = √q_l Σ_m a_mk* mean_mkl
                       d_kl = q_l Σ_m |a_mk|² var_mkl
                       n_k  = Σ_m |a_mk|² norm_mk
            downlink:  c_kl = exp(-φ²/2) Σ_m η_ml mean_mlk*
                       d_kl = Σ_m |η_ml|² (var_mlk + (1 - exp(-φ²)) |mean_mlk|²)

        φ is `calibration_rad`, the deviation of each AP's Gaussian phase error. AP m radiates
        |η_mk|² norm_mk for UE k.

        Source: docs/explanation/mathematics.md, "Uplink SINR" and "Downlink SINR", and
        docs/explanation/coherence.md, "Calibration".
        """
        self.add_to(
            "uplink",
            np.einsum("mk,mkl->kl", weights.conj(), moments.mean) * np.sqrt(self._powers_w),
            np.einsum("mk,mkl->kl", power(weights), moments.variance) * self._powers_w,
            (power(weights) * moments.norm).sum(axis=0),
        )
        self.add_to("downlink", *downlink_terms(moments, scales, calibration_rad))
        self.radiated_w = np.concatenate([self.radiated_w, np.abs(scales) ** 2 * moments.norm])

    def add_to(
        self,
        direction: Direction,
        coherent: ComplexArray | float,
        spread: RealArray | float,
        noise: RealArray | float = 0,
    ) -> None:
        """Add to one direction's mean gains c (K, K), their variances d (K, K) and noise n (K,)."""
        self._coherent[direction] += coherent
        self._spread[direction] += spread
        self._noise[direction] += noise

    def attribute(self, direction: Direction, causes: RealArray) -> None:
        """Book a part of the noise to the UEs whose power it grows with, for power control to see.

            d_kl ← d_kl + causes_kl,  n_k ← max(n_k - Σ_l causes_kl, 0)

        `causes` (K, K) is part of the noise already, so no SINR changes.
        """
        self.add_to(direction, 0, causes, -np.minimum(causes.sum(axis=1), self._noise[direction]))

    def couplings(self, direction: Direction) -> Couplings:
        """Return the terms of one direction's SINR, in the form that power control needs.

            b_k = |c_kk|²,  B_kl = [l≠k] |c_kl|² + d_kl

        b and n are (K,), and B is (K, K). The signal is never subtracted from a total, so no digits
        are lost at a high SINR.
        """
        gain = self.gains(direction)
        interference = power(self._coherent[direction] - np.diag(gain)) + self._spread[direction]
        return Couplings(power(gain), interference, self._noise[direction])

    def gains(self, direction: Direction) -> ComplexArray:
        """Return the mean gain c_kk (K,) with which each UE's unit symbol arrives."""
        return np.diagonal(self._coherent[direction])

    def prediction(self, direction: Direction) -> Prediction:
        """Return each UE's SINR (K,) and mean gain c_kk (K,), at the powers that the sums have."""
        return Prediction(self.couplings(direction).sinr(), self.gains(direction))
