"""The SINR of combiners that the CPU forms from raw samples, by Monte Carlo."""

from collections.abc import Collection

import numpy as np

from radio.arrays import ComplexArray, RealArray, power, ratio, times_each_block
from radio.channel.statistics import LinkStatistics
from radio.design.result import Design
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
) -> SinrSums:
    """Return the terms of a design's SINR on the true channel, by Monte Carlo.

    They are the sample mean and variance of v_kᴴ g_l, and the mean of ‖v_k‖², with all antennas
    counted as one AP. See "Centralized MMSE" in docs/explanation/mathematics.md. Where it is a
    bound, the uplink also gets the mean of log2(1 + `block_sinr`).
    """
    powers_w = csi.data_powers_w
    inputs = design.inputs
    ues = len(powers_w)
    quantisation = inputs.quantisation
    etas = design.ue_scales
    combiners_of = {direction: design.combining.from_pilots[direction] for direction in directions}
    # The directions share their moments, unless the links or the calibration set them apart.
    errors_rad = {"uplink": 0.0, "downlink": inputs.calibration_rad}
    moments = {(combiners_of[d], errors_rad[d]): MomentSums(ues) for d in directions}
    distortions = np.diagonal(design.distortions["uplink"])
    # Quantisation noise, by [receiver's UE, the UE that causes it], and that of thermal noise.
    distortion = {direction: np.zeros((ues, ues)) for direction in directions}
    thermal = np.zeros(ues)
    is_bound = "uplink" in directions and _knows_the_law(csi, truth)
    radiated = np.zeros(design.serving.shape)
    bits = np.zeros(ues)
    for chunk in draws.chunks(truth.mean.size):
        channels, despread = draws.channels_and_pilots(truth, csi.pilots, design.aps, chunk)
        everyone = np.ones((len(chunk), len(design.aps)), bool)
        combiners = {each: each(despread, everyone) for each in set(combiners_of.values())}
        for (combine, error_rad), sums_so_far in moments.items():
            seen = draws.miscalibrated(channels, design.aps, chunk, error_rad)
            sums_so_far.add(side_by_side(combiners[combine]), side_by_side(seen))
        if "uplink" in directions:
            values = combiners[combiners_of["uplink"]]
            if quantisation.affects_uplink:
                shares = ratio(distortions, 1 - distortions)[:, None]
                exposure = power(values) * shares[..., None]
                distortion["uplink"] += _paired(exposure, power(channels)) * powers_w
                thermal += exposure.sum(axis=(0, 1, 3))
            if is_bound:
                estimates = csi.estimate(despread).channels
                sinr = block_sinr(csi, estimates, values, distortions)
                bits += np.log1p(sinr).sum(axis=0) / np.log(2)
        if "downlink" in directions:
            squares = power(combiners[combiners_of["downlink"]])
            radiated += squares.sum(axis=0).sum(axis=-1)
            if quantisation.downlink:
                heard = _paired(power(channels), squares) * etas**2
                distortion["downlink"] += quantisation.downlink_noise * heard
    sums = SinrSums(powers_w)
    for direction, combine in combiners_of.items():
        found = moments[combine, errors_rad[direction]].moments()
        # `add` adds to both directions, so the other one gets weights or scales of zero.
        if direction == "uplink":
            sums.add(found[None], np.ones((1, ues), complex), np.zeros((1, ues)))
            noise = thermal / draws.count
        else:
            sums.add(found[None], np.zeros((1, ues), complex), etas[None])
            noise = np.zeros(ues)
        sums.add_to(direction, 0, distortion[direction] / draws.count, noise)
    sums.radiated_w = radiated * etas**2 * (1 + quantisation.downlink_noise) / draws.count
    sums.ergodic_bits = bits / draws.count if is_bound else None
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
