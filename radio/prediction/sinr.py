"""Predicted SINR under the use-and-then-forget bound, from the combiners' moments."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, power, ratio
from radio.phy.frame import DIRECTIONS, Direction
from radio.prediction.moments import Moments


@dataclass(frozen=True)
class Prediction:
    """Each UE's SINR, and the mean gain with which its unit symbol arrives, each (K,)."""

    sinr: RealArray
    gain: ComplexArray


@dataclass(frozen=True)
class Couplings:
    """SINR_k = x_k b_k / ((B x)_k + n_k), if each UE's power is multiplied by x_k.

    `wanted` is b (K,), `interference` B (K, K) and `noise` n (K,).
    """

    wanted: RealArray
    interference: RealArray
    noise: RealArray

    def sinr(self, factors: RealArray | None = None) -> RealArray:
        """Return the SINR (K,). No factors mean the powers as they are."""
        x = np.ones(len(self.wanted)) if factors is None else factors
        return ratio(x * self.wanted, self.interference @ x + self.noise)

    def alone(self, factors: RealArray) -> RealArray:
        """Return the SINR (K,) that each UE would have at its factor, if the others were silent."""
        return ratio(factors * self.wanted, factors * np.diagonal(self.interference) + self.noise)

    def among(self, ues: BoolArray, factor: float = 1) -> Self:
        """Return those of some UEs. The others count as noise, at this factor."""
        rows = self.interference[ues]
        noise = self.noise[ues] + factor * rows[:, ~ues].sum(axis=1)
        return type(self)(self.wanted[ues], rows[:, ues], noise)


class SinrSums:
    """The sums over APs in the SINR of either direction. It takes the UEs' data powers (K,)."""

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

    def add(
        self,
        moments: Moments,
        weights: ComplexArray,
        scales: ComplexArray | RealArray,
        calibration_rad: float = 0,
    ) -> None:
        """Add M APs, with their fusion weights a (M, K) and precoder scales η (M, K).

        A Gaussian phase error of deviation φ at each leaves exp(-φ²) of its coherent power.
        """
        self.add_to(
            "uplink",
            np.einsum("mk,mkl->kl", weights.conj(), moments.mean) * np.sqrt(self._powers_w),
            np.einsum("mk,mkl->kl", power(weights), moments.variance) * self._powers_w,
            (power(weights) * moments.norm).sum(axis=0),
        )
        variance = moments.variance
        powers = np.abs(scales) ** 2
        if calibration_rad:
            variance = variance - np.expm1(-(calibration_rad**2)) * power(moments.mean)
        coherent = np.einsum("ml,mlk->kl", scales.conj(), moments.mean).conj()
        coherent *= np.exp(-(calibration_rad**2) / 2)
        self.add_to("downlink", coherent, np.einsum("ml,mlk->kl", powers, variance))
        self.radiated_w = np.concatenate([self.radiated_w, powers * moments.norm])

    def add_to(
        self,
        direction: Direction,
        coherent: ComplexArray | float,
        spread: RealArray | float,
        noise: RealArray | float = 0,
    ) -> None:
        """Add mean gains (K, K), their variances (K, K), and the receivers' noise (K,)."""
        self._coherent[direction] += coherent
        self._spread[direction] += spread
        self._noise[direction] += noise

    def attribute(self, direction: Direction, causes: RealArray) -> None:
        """Book a part (K, K) of the noise to the UEs whose power it grows with. No SINR changes."""
        self.add_to(direction, 0, causes, -np.minimum(causes.sum(axis=1), self._noise[direction]))

    def add_symbol_noise(self, share: float) -> None:
        """Let every downlink symbol carry noise of this power, the same at all APs."""
        self._spread["downlink"] += share * (
            power(self._coherent["downlink"]) + self._spread["downlink"]
        )
        self.radiated_w *= 1 + share

    def couplings(self, direction: Direction) -> Couplings:
        """Return the SINR's terms, with no subtraction of nearly equal numbers."""
        coherent = self._coherent[direction]
        gain = np.diagonal(coherent)
        interference = power(coherent - np.diag(gain)) + self._spread[direction]
        return Couplings(power(gain), interference, self._noise[direction])

    def prediction(self, direction: Direction) -> Prediction:
        """Return the SINR at the powers that the sums were made with."""
        return Prediction(self.couplings(direction).sinr(), np.diagonal(self._coherent[direction]))
