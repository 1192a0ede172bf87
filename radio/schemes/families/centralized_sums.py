"""The SINR of combiners that the CPU forms from raw samples, by Monte Carlo."""

from collections.abc import Collection, Mapping

import numpy as np

from radio.arrays import ComplexArray, RealArray, power, ratio, times_each_block
from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import LinkStatistics
from radio.combining.rounded_samples import RoundedSamples
from radio.design.result import Design, JointCombiner
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction
from radio.prediction.moments import Draws, MomentSums
from radio.prediction.sinr import SinrSums


def side_by_side(vectors: ComplexArray) -> ComplexArray:
    """Join the APs' antennas into one array: (B, M, K, N) to (B, K, MN)."""
    blocks, aps, ues, antennas = vectors.shape
    return vectors.swapaxes(1, 2).reshape(blocks, ues, aps * antennas)


def central_sums(
    design: Design,
    csi: StatisticalCsi,
    truth: LinkStatistics,
    draws: Draws,
    directions: Collection[Direction],
    ages: Ages,
) -> list[SinrSums]:
    """Return the terms of a design's SINR on the true channel at each instant, by Monte Carlo.

    They are the sample mean and variance of v_kᴴ g_l, and the mean of ‖v_k‖², with all antennas
    counted as one AP. See "Centralized MMSE" in docs/explanation/mathematics.md. Where it is a
    bound, the uplink also gets the mean of log2(1 + `block_sinr`).
    """
    combiners_of = {direction: design.combining.from_pilots[direction] for direction in directions}
    each_instant = [_Instant(design, combiners_of) for _ in ages]
    rounded = design.combining.rounded_samples
    at_the_cpu = design.inputs.csi
    is_bound = "uplink" in directions and ages is STILL and _knows_the_law(csi, truth)
    is_bound &= not at_the_cpu.pilot_rounding
    radiated = np.zeros(design.serving.shape)
    bits = np.zeros(len(csi.data_powers_w))
    for chunk in draws.chunks(truth.mean.size):
        channels, despread = draws.channels_and_pilots_at_the_cpu(
            truth, at_the_cpu, design.aps, chunk
        )
        everyone = np.ones((len(chunk), len(design.aps)), bool)
        formed = {each: each(despread, everyone) for each in set(combiners_of.values())}
        combiners = {direction: formed[each] for direction, each in combiners_of.items()}
        aged = draws.aged(channels, truth, design.aps, chunk, ages)
        for instant, later in zip(each_instant, aged, strict=True):
            instant.add(combiners, later, draws, chunk)
        if is_bound:
            estimates = csi.estimate(despread).channels
            sinr = block_sinr(csi, estimates, combiners["uplink"], rounded)
            bits += np.log1p(sinr).sum(axis=0) / np.log(2)
        if "downlink" in directions:
            radiated += power(combiners["downlink"]).sum(axis=0).sum(axis=-1)
    all_sums = [instant.sums(draws.count) for instant in each_instant]
    with_noise = 1 + _downlink_noise(design)
    for sums in all_sums:
        sums.radiated_w = radiated * design.ue_scales**2 * with_noise / draws.count
        sums.ergodic_bits = bits / draws.count if is_bound else None
    return all_sums


def _downlink_noise(design: Design) -> RealArray:
    """The share of rounding noise in each AP's downlink samples, (M, 1)."""
    rounded = design.inputs.rounded_downlink
    aps = len(design.aps)
    return np.zeros((aps, 1)) if rounded is None else rounded.noise_shares[:aps, :1]


class _Instant:
    """Adds up the draws of one instant, for the directions in `combiners_of`."""

    def __init__(self, design: Design, combiners_of: Mapping[Direction, JointCombiner]) -> None:
        self._design = design
        ues = design.inputs.interface.ues
        self._errors_rad = {"uplink": 0.0, "downlink": design.inputs.calibration_rad}
        # The directions share their moments, unless the links or the calibration set them apart.
        kinds = {d: (combine, self._errors_rad[d]) for d, combine in combiners_of.items()}
        shared = {kind: MomentSums(ues) for kind in kinds.values()}
        self._moments = {direction: shared[kind] for direction, kind in kinds.items()}
        # Quantisation noise, by [receiver's UE, the UE that causes it], and that of thermal noise.
        self._distortion = {direction: np.zeros((ues, ues)) for direction in combiners_of}
        self._thermal = np.zeros(ues)
        self._exposure = np.zeros((len(design.aps), 1, ues))

    def add(
        self,
        combiners: Mapping[Direction, ComplexArray],
        channels: ComplexArray,
        draws: Draws,
        chunk: range,
    ) -> None:
        """Add a chunk's combiners, and its channels at this instant, each (D, M, K, N)."""
        design = self._design
        rounded = design.combining.rounded_samples
        at_the_antennas = dict(combiners)
        if "uplink" in combiners and rounded is not None:
            at_the_antennas["uplink"] = rounded.at_the_antennas(combiners["uplink"])
            exposure = power(combiners["uplink"]) * rounded.noise_shares[:, None]
            heard = _paired(exposure, power(rounded.rows(channels)))
            self._distortion["uplink"] += heard * design.data_powers_w
            self._thermal += np.einsum("dmkn,mn->k", exposure, rounded.thermal_noise)
        for sums, direction in {sums: d for d, sums in self._moments.items()}.items():
            seen = draws.miscalibrated(channels, design.aps, chunk, self._errors_rad[direction])
            sums.add(side_by_side(at_the_antennas[direction]), side_by_side(seen))
        if "downlink" in combiners and design.inputs.quantisation.affects_downlink:
            sent = power(combiners["downlink"]) * design.ue_scales[:, None] ** 2
            if design.inputs.awaits_downlink_widths:
                self._exposure[:, 0] += np.einsum("dmkn,dmn->mk", power(channels), sent.sum(axis=2))
            else:
                noise = sent * _downlink_noise(design)[..., None]
                self._distortion["downlink"] += _paired(power(channels), noise)

    def sums(self, count: int) -> SinrSums:
        """Return the means of so many draws."""
        design = self._design
        ues = design.inputs.interface.ues
        sums = SinrSums(design.data_powers_w)
        for direction, moments in self._moments.items():
            found = moments.moments()[None]
            # `add` adds to both directions, so the other one gets weights or scales of zero.
            if direction == "uplink":
                sums.add(found, np.ones((1, ues), complex), np.zeros((1, ues)))
                sums.add_to(direction, 0, 0, self._thermal / count)
            else:
                sums.add(found, np.zeros((1, ues), complex), design.ue_scales[None])
            sums.add_to(direction, 0, self._distortion[direction] / count)
        sums.exposure = self._exposure / count
        return sums


def _paired(left: RealArray, right: RealArray) -> RealArray:
    """Σ left_k right_l over all draws and antennas, (K, K), from two (D, M, K, N)."""
    return np.tensordot(left, right, ([0, 1, 3], [0, 1, 3]))


def _knows_the_law(csi: StatisticalCsi, truth: LinkStatistics) -> bool:
    """Whether ĝ and C are the channel's mean and covariance, given the pilots."""
    return truth.is_gaussian and csi.is_true_of(truth) and csi.uses_mmse


def block_sinr(
    csi: StatisticalCsi,
    estimates: ComplexArray,
    combiners: ComplexArray,
    rounded: RoundedSamples | None,
) -> RealArray:
    """Return each block's uplink SINR (B, K), for a decoder that knows the channel estimates.

        SINR_k = q_k |v_kᴴ ĝ_k|² / (Σ_{l≠k} q_l |v_kᴴ ĝ_l|² + v_kᴴ E v_k)

    The `estimates` ĝ and `combiners` v are (B, M, K, N). E = Σ_l q_l C_l + I, plus the noise of
    `rounded` samples. It gives the textbook's bound: see docs/explanation/textbook.md.
    """
    covariance = csi.error_and_noise
    noise = np.zeros(1)
    if rounded is not None:
        estimates = rounded.rows(estimates)
        covariance = rounded.covariance(covariance, slice(None))
        noise = np.einsum("bmkn,bmn->bk", power(combiners), rounded.expected_noise(csi, estimates))
    products = side_by_side(combiners).conj() @ side_by_side(estimates).swapaxes(1, 2)
    received = power(products) * csi.data_powers_w
    coloured = times_each_block(covariance[:, None], combiners)
    noise = noise + np.einsum("bmkn,bmkn->bk", combiners.conj(), coloured).real
    others = (received * (1 - np.eye(received.shape[-1]))).sum(axis=-1)
    return ratio(np.einsum("bkk->bk", received), others + noise)
