"""Predicted SINR under the use-and-then-forget bound, from the combiners' moments."""

from dataclasses import dataclass

import numpy as np

from radio.arrays import ComplexArray, RealArray, power, ratio
from radio.frame import Direction
from radio.moments import Moments


@dataclass(frozen=True)
class Prediction:
    """Each UE's SINR, and the mean gain with which its unit symbol arrives, each (K,)."""

    sinr: RealArray
    gain: ComplexArray


class SinrSums:
    """The sums over APs in the SINR of either direction. It takes the UEs' data powers (K,)."""

    def __init__(self, powers_w: RealArray) -> None:
        ues = len(powers_w)
        self._powers_w = powers_w
        # Both are indexed [receiver's UE, transmitted symbol's UE].
        self._coherent = {d: np.zeros((ues, ues), complex) for d in ("uplink", "downlink")}
        self._incoherent = {"uplink": np.zeros(ues), "downlink": np.ones(ues)}

    def add(self, moments: Moments, weights: ComplexArray, scales: RealArray) -> None:
        """Add M APs, with their fusion weights a (M, K) and precoder scales η (M, K)."""
        fused = np.einsum("mk,mkl->kl", weights.conj(), moments.mean)
        self._coherent["uplink"] += fused * np.sqrt(self._powers_w)
        spread = moments.variance @ self._powers_w + moments.norm
        self._incoherent["uplink"] += (power(weights) * spread).sum(axis=0)
        self._coherent["downlink"] += np.einsum("ml,mlk->kl", scales, moments.mean).conj()
        self._incoherent["downlink"] += np.einsum("ml,mlk->k", scales**2, moments.variance)

    def add_to(
        self, direction: Direction, coherent: ComplexArray | float, incoherent: RealArray
    ) -> None:
        """Add mean gains (K, K), and the power (K,) of all that varies around them."""
        self._coherent[direction] += coherent
        self._incoherent[direction] += incoherent

    def add_symbol_noise(self, share: float) -> None:
        """Let every downlink symbol carry noise of this power, the same at all APs."""
        heard = power(self._coherent["downlink"]).sum(axis=1) + self._incoherent["downlink"] - 1
        self._incoherent["downlink"] += share * heard

    def prediction(self, direction: Direction) -> Prediction:
        """Return the SINR, with no subtraction of nearly equal numbers."""
        coherent = self._coherent[direction]
        gain = np.diagonal(coherent)
        interference = power(coherent - np.diag(gain)).sum(axis=1)
        return Prediction(ratio(power(gain), interference + self._incoherent[direction]), gain)
