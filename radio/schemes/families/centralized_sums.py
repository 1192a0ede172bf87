"""The SINR of combiners that the CPU forms from raw samples, by Monte Carlo."""

from collections.abc import Collection, Mapping

import numpy as np

from radio.arrays import ComplexArray, RealArray, power, ratio, times_each_block
from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import LinkStatistics
from radio.design.result import Design, JointCombiner
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction
from radio.prediction.moments import Draws, MomentSums
from radio.prediction.sinr import SinrSums


def side_by_side(vectors: ComplexArray) -> ComplexArray:
    """Join the APs' antennas into one array: (B, M, K, N) to (B, K, MN)."""
    blocks, aps, ues, antennas = vectors.shape
    return vectors.swapaxes(1, 2).reshape(blocks, ues, aps * antennas)


def sample_noise(csi: StatisticalCsi, estimates: ComplexArray, distortions: RealArray) -> RealArray:
    """Return the quantisation noise (B, M, N) that the CPU expects at each antenna.

    From the `estimates` ĝ (B, M, K, N) and the `distortions` ρ (M,), antenna n has

        ρ / (1 - ρ) (Σ_l q_l |ĝ_l[n]|² + E[n, n])        with E = Σ_l q_l C_l + I

    See "Raw samples" in docs/explanation/mathematics.md.
    """
    unexplained = np.einsum("mii->mi", csi.error_and_noise).real
    received = csi.data_powers_w @ power(estimates) + unexplained
    noise: RealArray = ratio(distortions, 1 - distortions)[:, None] * received
    return noise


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
    distortions = np.diagonal(design.distortions["uplink"])
    is_bound = "uplink" in directions and ages is STILL and _knows_the_law(csi, truth)
    radiated = np.zeros(design.serving.shape)
    bits = np.zeros(len(csi.data_powers_w))
    for chunk in draws.chunks(truth.mean.size):
        channels, despread = draws.channels_and_pilots(truth, csi.pilots, design.aps, chunk)
        everyone = np.ones((len(chunk), len(design.aps)), bool)
        formed = {each: each(despread, everyone) for each in set(combiners_of.values())}
        combiners = {direction: formed[each] for direction, each in combiners_of.items()}
        aged = draws.aged(channels, truth, design.aps, chunk, ages)
        for instant, later in zip(each_instant, aged, strict=True):
            instant.add(combiners, later, draws, chunk)
        if is_bound:
            estimates = csi.estimate(despread).channels
            sinr = block_sinr(csi, estimates, combiners["uplink"], distortions)
            bits += np.log1p(sinr).sum(axis=0) / np.log(2)
        if "downlink" in directions:
            radiated += power(combiners["downlink"]).sum(axis=0).sum(axis=-1)
    all_sums = [instant.sums(draws.count) for instant in each_instant]
    with_noise = 1 + design.inputs.quantisation.downlink_noise
    for sums in all_sums:
        sums.radiated_w = radiated * design.ue_scales**2 * with_noise / draws.count
        sums.ergodic_bits = bits / draws.count if is_bound else None
    return all_sums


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

    def add(
        self,
        combiners: Mapping[Direction, ComplexArray],
        channels: ComplexArray,
        draws: Draws,
        chunk: range,
    ) -> None:
        """Add a chunk's combiners, and its channels at this instant, each (D, M, K, N)."""
        design = self._design
        quantisation = design.inputs.quantisation
        for sums, direction in {sums: d for d, sums in self._moments.items()}.items():
            seen = draws.miscalibrated(channels, design.aps, chunk, self._errors_rad[direction])
            sums.add(side_by_side(combiners[direction]), side_by_side(seen))
        if "uplink" in combiners and quantisation.affects_uplink:
            rho = np.diagonal(design.distortions["uplink"])
            exposure = power(combiners["uplink"]) * ratio(rho, 1 - rho)[:, None, None]
            self._distortion["uplink"] += _paired(exposure, power(channels)) * design.data_powers_w
            self._thermal += exposure.sum(axis=(0, 1, 3))
        if "downlink" in combiners and quantisation.downlink:
            heard = _paired(power(channels), power(combiners["downlink"])) * design.ue_scales**2
            self._distortion["downlink"] += quantisation.downlink_noise * heard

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
        return sums


def _paired(left: RealArray, right: RealArray) -> RealArray:
    """Σ left_k right_l over all draws and antennas, (K, K), from two (D, M, K, N)."""
    return np.tensordot(left, right, ([0, 1, 3], [0, 1, 3]))


def _knows_the_law(csi: StatisticalCsi, truth: LinkStatistics) -> bool:
    """Whether ĝ and C are the channel's mean and covariance, given the pilots."""
    return truth.is_gaussian and csi.is_true_of(truth) and csi.uses_mmse


def block_sinr(
    csi: StatisticalCsi, estimates: ComplexArray, combiners: ComplexArray, distortions: RealArray
) -> RealArray:
    """Return each block's uplink SINR (B, K), for a decoder that knows the channel estimates.

        SINR_k = q_k |v_kᴴ ĝ_k|² / (Σ_{l≠k} q_l |v_kᴴ ĝ_l|² + v_kᴴ E v_k)

    The `estimates` ĝ and `combiners` v are (B, M, K, N). E = Σ_l q_l C_l + I, plus the noise of
    samples quantised with ρ (M,). It gives the textbook's bound: see docs/explanation/textbook.md.
    """
    products = side_by_side(combiners).conj() @ side_by_side(estimates).swapaxes(1, 2)
    received = power(products) * csi.data_powers_w
    coloured = times_each_block(csi.error_and_noise[:, None], combiners)
    noise = np.einsum("bmkn,bmkn->bk", combiners.conj(), coloured).real
    if (distortions % 1).any():  # Some AP is neither exact (ρ = 0) nor silent (ρ = 1).
        added = sample_noise(csi, estimates, distortions)
        noise += np.einsum("bmkn,bmn->bk", power(combiners), added)
    others = (received * (1 - np.eye(received.shape[-1]))).sum(axis=-1)
    return ratio(np.einsum("bkk->bk", received), others + noise)
