"""The SINR of soft estimates that are weighted and added."""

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
    """Evaluate a design from its APs' moments, which are asked for a few rows at a time.

    Only power control needs quantisation noise traced to its causes.
    """
    powers_w = design.data_powers_w
    inputs = design.inputs
    rho = design.distortions["uplink"]
    sums = SinrSums(powers_w)
    weights = design.weights
    streams = []
    exposure = power(weights) * design.tree.along(ratio(rho, 1 - rho))[: len(weights)]
    causes = np.zeros((len(powers_w), len(powers_w)))
    step = max(1, _MOMENTS_IN_A_CHUNK // causes.size)
    for first in range(0, len(weights), step):
        moments = moments_of(rows := slice(first, first + step))
        sums.add(moments, weights[rows], design.precoder_scales[rows], inputs.calibration_rad)
        if inputs.quantisation.affects_uplink:
            streams.append(vars(Streams.of(moments, powers_w)).values())
            if traces_noise:
                causes += np.einsum("mk,mkl->kl", exposure[rows], moments.variance) * powers_w
    if streams:
        links = Streams(*map(np.concatenate, zip(*streams, strict=True))), weights, design.tree, rho
        sums.add_to("uplink", 0, 0, quantisation_noise(*links))
        if traces_noise:
            sums.attribute("uplink", causes + coherent_noise(*links))
    sums.add_symbol_noise(inputs.symbol_noise)
    return sums
