"""The predicted SINR of schemes whose soft estimates are weighted and added."""

from collections.abc import Callable

import numpy as np

from radio.arrays import ComplexArray, RealArray, power, ratio
from radio.bits.fusion import Streams, coherent_noise, quantisation_noise
from radio.design.result import Design
from radio.prediction.moments import Moments
from radio.prediction.sinr import SinrSums, downlink_terms

_MOMENTS_IN_A_CHUNK = 2**20


def added_sums(
    design: Design,
    moments_of: Callable[[slice], list[Moments]],
    instants: int,
    *,
    traces_noise: bool,
) -> list[SinrSums]:
    """Return the terms of a design's SINR in both directions, at each instant that has moments.

    With the weights a (M, K), the uplink's mean gain from UE l to UE k's sum, and the noise, are

        √q_l Σ_m a*_mk mean_mkl        Σ_m |a_mk|² (Σ_l q_l var_mkl + norm_mk)

    The links' quantisation adds to that noise. docs/explanation/mathematics.md has both directions
    under "SE from three moments". `moments_of` is asked for a few APs' rows at a time, to bound the
    memory. `traces_noise` also finds which UE causes the quantisation noise, for power control.
    """
    each_instant = [_Adder(design, traces_noise) for _ in range(instants)]
    step = max(1, _MOMENTS_IN_A_CHUNK // (instants * len(design.data_powers_w) ** 2))
    for first in range(0, len(design.aps), step):
        rows = slice(first, first + step)
        for adder, moments in zip(each_instant, moments_of(rows), strict=True):
            adder.add(rows, moments)
    return [adder.finished() for adder in each_instant]


class _Adder:
    """Adds up the APs' moments of one instant, and then the noise of the links."""

    def __init__(self, design: Design, traces_noise: bool) -> None:
        self._design = design
        self._traces_noise = traces_noise
        self._weights = design.weights
        self._sums = SinrSums(design.data_powers_w)
        self._streams: list[Streams] = []
        self._causes = np.zeros((len(design.data_powers_w),) * 2)
        self._downlink_by_kind: dict[int, ComplexArray] = {}

    def add(self, rows: slice, moments: Moments) -> None:
        """Add these rows' APs."""
        design = self._design
        powers_w = design.data_powers_w
        weights = self._weights[rows]
        scales = design.precoder_scales[rows]
        self._sums.add(moments, weights, scales, design.inputs.calibration_rad)
        self._add_symbol_noise(rows, moments)
        if not design.inputs.quantisation.affects_uplink:
            return
        self._streams.append(Streams.of(moments, powers_w))
        if self._traces_noise:
            rho = design.distortions["uplink"]
            # The share of an AP's variance that the links on its path add again as noise.
            shares = design.tree.along(ratio(rho, 1 - rho))[: len(design.aps)]
            exposure = power(weights) * shares[rows]
            self._causes += np.einsum("mk,mkl->kl", exposure, moments.variance) * powers_w

    def _add_symbol_noise(self, rows: slice, moments: Moments) -> None:
        """APs that get a symbol at the same width radiate the same error, which adds coherently."""
        inputs = self._design.inputs
        if (rounded := inputs.rounded_symbols) is None:
            return
        kinds = rounded.kinds[: len(inputs.aps)][rows]
        for kind in np.unique(kinds).tolist():
            scales = self._design.precoder_scales[rows] * (kinds == kind)
            coherent, spread = downlink_terms(moments, scales, inputs.calibration_rad)
            self._downlink_by_kind[kind] = self._downlink_by_kind.get(kind, 0) + coherent
            self._sums.add_to("downlink", 0, rounded.covariance[kind, kind] * spread)

    def finished(self) -> SinrSums:
        """Return the sums, once all APs have been added."""
        design = self._design
        sums = self._sums
        if self._streams:
            streams = Streams(
                gains=np.concatenate([part.gains for part in self._streams]),
                noise=np.concatenate([part.noise for part in self._streams]),
            )
            on_the_links = streams, self._weights, design.tree, design.distortions["uplink"]
            sums.add_to("uplink", 0, 0, quantisation_noise(*on_the_links))
            if self._traces_noise:
                sums.attribute("uplink", self._causes + coherent_noise(*on_the_links))
        if (rounded := design.inputs.rounded_symbols) is not None:
            sums.add_to("downlink", 0, rounded.received(self._downlink_by_kind))
            sums.radiated_w *= 1 + design.inputs.symbol_noise
        return sums


def symbol_exposure(design: Design, moments: Moments) -> RealArray:
    """Return the power with which each link's stream l reaches UE k, (links, K, K) by [l, k]."""
    scales = design.precoder_scales[..., None]
    coherent = design.tree.gathered(scales * moments.mean.conj())
    exposure: RealArray = design.tree.gathered(np.abs(scales) ** 2 * moments.variance)
    return exposure + power(coherent)
