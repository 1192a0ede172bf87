"""The predicted SINR of schemes whose soft estimates are weighted and added."""

from collections.abc import Callable

import numpy as np

from radio.arrays import power, ratio
from radio.bits.fusion import Streams, coherent_noise, quantisation_noise
from radio.design.result import Design
from radio.prediction.moments import Moments
from radio.prediction.sinr import SinrSums

_MOMENTS_IN_A_CHUNK = 2**20


def added_sums(
    design: Design, moments_of: Callable[[slice], Moments], *, traces_noise: bool
) -> SinrSums:
    """Return the terms of a design's SINR in both directions, from its APs' moments.

    With the weights a (M, K), the uplink's mean gain from UE l to UE k's sum, and the noise, are

        √q_l Σ_m a*_mk mean_mkl        Σ_m |a_mk|² (Σ_l q_l var_mkl + norm_mk)

    The links' quantisation adds to that noise. docs/explanation/mathematics.md has both directions
    under "SE from three moments". `moments_of` is asked for a few APs' rows at a time, to bound the
    memory. `traces_noise` also finds which UE causes the quantisation noise, for power control.
    """
    powers_w = design.data_powers_w
    inputs = design.inputs
    rho = design.distortions["uplink"]
    sums = SinrSums(powers_w)
    weights = design.weights
    parts: list[Streams] = []
    # The share of an AP's variance that the links on its path add again as noise, (M, K).
    exposure = power(weights) * design.tree.along(ratio(rho, 1 - rho))[: len(weights)]
    causes = np.zeros((len(powers_w), len(powers_w)))
    step = max(1, _MOMENTS_IN_A_CHUNK // causes.size)
    for first in range(0, len(weights), step):
        rows = slice(first, first + step)
        moments = moments_of(rows)
        sums.add(moments, weights[rows], design.precoder_scales[rows], inputs.calibration_rad)
        if inputs.quantisation.affects_uplink:
            parts.append(Streams.of(moments, powers_w))
            if traces_noise:
                causes += np.einsum("mk,mkl->kl", exposure[rows], moments.variance) * powers_w
    if parts:
        streams = Streams(
            gains=np.concatenate([part.gains for part in parts]),
            noise=np.concatenate([part.noise for part in parts]),
        )
        sums.add_to("uplink", 0, 0, quantisation_noise(streams, weights, design.tree, rho))
        if traces_noise:
            sums.attribute("uplink", causes + coherent_noise(streams, weights, design.tree, rho))
    sums.add_symbol_noise(inputs.symbol_noise)
    return sums
