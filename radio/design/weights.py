"""The design's steps for soft estimates that are added: their weights.

`lsfd_weights` is large-scale fading decoding (LSFD), which is best over links that add no noise.
Quantised links take theirs from radio/bits.
"""

from dataclasses import replace

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, adjoint, ratio
from radio.bits.fusion import Streams, quantised_weights
from radio.design.inputs import DesignInput
from radio.design.result import Combining
from radio.network.clusters import neighbours
from radio.prediction.moments import Moments


def with_lsfd_weights(inputs: DesignInput, combining: Combining) -> Combining:
    """Return the combining with the weights that are best over links that add no noise.

    A plain sum has no weights, and so needs no moments.
    """
    if inputs.fusion == "sum" or combining.moments is None:
        return combining
    moments = _counted_moments(inputs, combining.moments())
    weights = lsfd_weights(moments, inputs.interface.data_powers_w, inputs.serving)
    return replace(combining, weights=weights, exact_weights=weights)


def streams_of_moments(inputs: DesignInput, combining: Combining) -> Streams:
    """Return the APs' soft estimates, as far as the fusion counts their terms."""
    assert combining.moments is not None
    moments = _counted_moments(inputs, combining.moments())
    return Streams.of(moments, inputs.interface.data_powers_w)


def with_quantised_weights(inputs: DesignInput, combining: Combining) -> Combining:
    """Return the combining with weights that allow for the rounding on the links."""
    if combining.weights is None:
        return combining
    distortions = inputs.quantisation.distortions(inputs.streams, combining.widths)
    streams = streams_of_moments(inputs, combining)
    fused = inputs.serving if inputs.fused is None else inputs.fused
    weights = quantised_weights(streams, fused, inputs.tree, distortions)
    return replace(combining, weights=weights)


def _counted_moments(inputs: DesignInput, moments: Moments) -> Moments:
    if inputs.fusion == "partial_lsfd":
        return among_neighbours(moments, inputs.serving)
    return moments


def lsfd_weights(moments: Moments, powers_w: RealArray, serving: BoolArray) -> ComplexArray:
    """Return the weights a (M, K) for which Σ_m a*_mk ŝ_mk has the largest uplink SINR.

    `moments` are those of M APs, `powers_w` (K,) are the data powers q, and a is 0 outside
    `serving` (M, K). UE k's weights take one K × K solve, whatever the number of APs:

        a_k = D⁻¹ B (Bᴴ D⁻¹ B + P⁻¹)⁻¹ e_k / √q_k

    Here P = diag(q), B_ml = mean_mkl, and D is diagonal, with D_mm = Σ_l q_l var_mkl + norm_mk.
    See "Large-scale fading decoding" in docs/explanation/mathematics.md.
    """
    inverse_noise = ratio(serving, moments.variance @ powers_w + moments.norm)
    weights = np.empty(serving.shape, complex)
    for ue, unit in enumerate(np.eye(len(powers_w))):
        means = moments.mean[:, ue]
        scaled = inverse_noise[:, ue, None] * means
        mixture = np.linalg.solve(adjoint(means) @ scaled + np.diag(1 / powers_w), unit)
        weights[:, ue] = scaled @ mixture / np.sqrt(powers_w[ue])
    return weights


def among_neighbours(moments: Moments, serving: BoolArray) -> Moments:
    """Return the moments that partial LSFD counts, which is the textbook's n-opt LSFD.

    mean_kl and var_kl, (M, K, K), become 0 unless UEs k and l share an AP in `serving` (M, K).
    """
    near = neighbours(serving)
    return Moments(moments.mean * near, moments.variance * near, moments.norm)
