"""Soft estimates that are weighted and added: their weights and widths, and their SINR."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from radio.arrays import power, ratio
from radio.bits.allocation import allocate_streams
from radio.bits.fusion import Streams, coherent_noise, quantisation_noise, quantised_weights
from radio.design import Brief, Combining, Design
from radio.moments import Moments
from radio.prediction import SinrSums
from radio.weights import among_neighbours, lsfd_weights

_MOMENTS_IN_A_CHUNK = 2**20


def fused(brief: Brief, combining: Combining) -> Combining:
    """Choose the widths and the weights. A plain sum has neither, and needs no moments."""
    if brief.fusion == "sum" or combining.moments is None:
        return combining
    powers_w, serving, moments = brief.interface.data_powers_w, brief.serving, combining.moments()
    if brief.fusion == "partial_lsfd":
        moments = among_neighbours(moments, serving)
    weights = exact = lsfd_weights(moments, powers_w, serving)
    widths = None
    if brief.quantisation.affects_uplink:
        streams = Streams.of(moments, powers_w)
        widths = brief.allocated(lambda most: allocate_streams(streams, serving, brief.tree, most))
        distortions = brief.quantisation.distortions(brief.streams, widths)
        weights = quantised_weights(streams, serving, brief.tree, distortions)
    return replace(combining, weights=weights, widths=widths, exact_weights=exact)


def added_sums(
    design: Design, moments_of: Callable[[slice], Moments], *, traces_noise: bool
) -> SinrSums:
    """Evaluate a design from its APs' moments, which are asked for a few rows at a time.

    Only power control needs quantisation noise traced to its causes.
    """
    powers_w, brief, rho = design.data_powers_w, design.brief, design.distortions["uplink"]
    sums, weights, streams = SinrSums(powers_w), design.weights, []
    exposure = power(weights) * design.tree.along(ratio(rho, 1 - rho))[: len(weights)]
    causes = np.zeros((len(powers_w), len(powers_w)))
    step = max(1, _MOMENTS_IN_A_CHUNK // causes.size)
    for first in range(0, len(weights), step):
        moments = moments_of(rows := slice(first, first + step))
        sums.add(moments, weights[rows], design.precoder_scales[rows], brief.calibration_rad)
        if brief.quantisation.affects_uplink:
            streams.append(vars(Streams.of(moments, powers_w)).values())
            if traces_noise:
                causes += np.einsum("mk,mkl->kl", exposure[rows], moments.variance) * powers_w
    if streams:
        links = Streams(*map(np.concatenate, zip(*streams, strict=True))), weights, design.tree, rho
        sums.add_to("uplink", 0, 0, quantisation_noise(*links))
        if traces_noise:
            sums.attribute("uplink", causes + coherent_noise(*links))
    sums.add_symbol_noise(brief.symbol_noise)
    return sums
