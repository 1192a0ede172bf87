"""Predicted SINR under the use-and-then-forget bound, from the combiners' moments."""

from dataclasses import dataclass

import numpy as np

from radio.arrays import ComplexArray, RealArray, power, ratio
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.frame import Direction
from radio.moments import Draws, Moments
from radio.pipeline import Design, moments_of
from radio.schemes.base import CentralizedScheme, Scheme
from radio.schemes.centralized import joint_moments
from radio.statistics import LinkStatistics

_MOMENTS_IN_A_CHUNK = 2**20


@dataclass(frozen=True)
class Prediction:
    """Each UE's SINR, and the mean gain with which its unit symbol arrives, each (K,)."""

    sinr: RealArray
    gain: ComplexArray


class SinrSums:
    """The sums over APs in the SINR of either direction. Noise has unit power."""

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

    def prediction(self, direction: Direction) -> Prediction:
        """Return the SINR, with no subtraction of nearly equal numbers."""
        coherent = self._coherent[direction]
        gain = np.diagonal(coherent)
        interference = power(coherent - np.diag(gain)).sum(axis=1)
        return Prediction(ratio(power(gain), interference + self._incoherent[direction]), gain)


def predict(
    scheme: Scheme,
    design: Design,
    knowledge: Knowledge,
    equalizer: Equalizer | None,
    truth: LinkStatistics,
    draws: Draws,
) -> SinrSums:
    """Evaluate a design on the true channel, which may differ from what the APs know."""
    sums = SinrSums(knowledge.pilots.powers_w)
    aps, ues = design.serving.shape
    if isinstance(scheme, CentralizedScheme):
        moments = joint_moments(scheme, knowledge, truth, design.serving, draws, design.aps)
        sums.add(moments, np.ones((1, ues), complex), design.precoder_scales.max(0, keepdims=True))
        return sums
    weights = design.serving + 0j if design.fusion_weights is None else design.fusion_weights
    step = max(1, _MOMENTS_IN_A_CHUNK // ues**2)
    for first in range(0, aps, step):
        rows = slice(first, first + step)
        part = equalizer and equalizer[rows]
        moments = moments_of(scheme, knowledge[rows], part, truth[rows], draws, design.aps[rows])
        sums.add(moments, weights[rows], design.precoder_scales[rows])
    return sums
