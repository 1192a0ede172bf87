"""Monte Carlo moments of several schemes at one AP, from draws that they share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from radio.arrays import ComplexArray, power, real_form
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import Estimates, StatisticalCsi, mmse_matrices
from radio.prediction.moments import Draws, Moments, MomentSums
from radio.runtime.generators import BlockGenerator
from radio.schemes.families.base import Scheme

_WORKING_ARRAYS = 6


@dataclass(frozen=True)
class Receiver:
    """How combiners are formed. Receivers with one `csi` object share their estimates."""

    scheme: Scheme
    csi: StatisticalCsi
    equalizer: Equalizer | None


Sampler = Callable[[list[Receiver], LinkStatistics, Draws, int], list[Moments]]


def over_channels(
    receivers: list[Receiver], truth: LinkStatistics, draws: Draws, ap: int
) -> list[Moments]:
    """Return plain sample moments, from the very draws of fading and noise that `analyze` takes."""
    first = receivers[0].csi
    sums = [MomentSums(len(truth.mean)) for _ in receivers]
    for chunk in draws.chunks(_WORKING_ARRAYS * truth.mean.size):
        channels, despread = draws.channels_and_pilots(truth, first.pilots, ap, chunk)
        for total, combiners in zip(sums, _combiners(receivers, despread), strict=True):
            total.add(combiners, channels)
    return [total.moments() for total in sums]


def over_pilots(
    receivers: list[Receiver], truth: LinkStatistics, draws: Draws, ap: int
) -> list[Moments]:
    """Return uplink moments from draws of the pilots alone, at a cost linear in K.

    A combiner depends only on the pilots, and given them g_l is Gaussian with the MMSE estimate
    m_l as its mean and C_l as its covariance. So the fading is averaged exactly:

        E{v_kᴴ g_l} = E{v_kᴴ m_l}        Σ_l q_l E|v_kᴴ g_l|² = E{v_kᴴ Σ_l q_l (m_l m_lᴴ + C_l) v_k}

    LSFD and the uplink SINR use the variances and the norm only in Σ_l q_l var_kl + norm_k. The
    result books that whole sum as var_kk, so it is of no use in the downlink.
    """
    pilots = receivers[0].csi.pilots
    ues, antennas = truth.mean.shape
    powers_w = receivers[0].csi.data_powers_w
    ideal = StatisticalCsi(truth, mmse_matrices(truth, pilots), pilots, powers_w)
    regression = _regression(ideal)
    root = np.linalg.cholesky(pilots.length * pilots.covariance(truth))
    generator = BlockGenerator(draws.seed, draws.purpose, ap)
    crosses = np.zeros((len(receivers), len(regression), ues * antennas), complex)
    received = np.zeros((len(receivers), ues))
    by_ue = (-1, ues, antennas)
    # Σ_l q_l m_l m_lᴴ is quadratic in the regressors, so its cost for a draw does not grow with K.
    slopes = regression.reshape(by_ue)
    quadratic = np.einsum("l,ali,blj->abij", powers_w, slopes.conj(), slopes)
    quadratic[0, 0] += ideal.error_and_noise.T
    for chunk in draws.chunks(_WORKING_ARRAYS * truth.mean.size):
        white = generator.gaussian(chunk, (pilots.length, antennas))
        centred = (white.swapaxes(0, 1) @ root.swapaxes(1, 2)).swapaxes(0, 1)
        regressors = np.column_stack([np.ones(len(chunk)), centred.reshape(len(chunk), -1)])
        conjugates = regressors.conj()
        pairs = (conjugates[:, :, None] * regressors[:, None]).reshape(len(chunk), -1)
        transposed = (pairs @ quadratic.reshape(-1, antennas**2)).reshape(-1, antennas, antennas)
        as_real = real_form(transposed)
        for row, combiners in enumerate(_combiners(receivers, centred + pilots.mean(truth))):
            crosses[row] += conjugates.T @ combiners.reshape(len(chunk), -1)
            parts = combiners.view(float)
            received[row] += np.einsum("dki,dki->ki", parts, parts @ as_real).sum(-1)
    moments = []
    for cross, total in zip(crosses, received, strict=True):
        mean = (cross.reshape(by_ue).conj() @ slopes.swapaxes(1, 2)).sum(0)
        mean /= draws.count
        spread = (total / draws.count - power(mean) @ powers_w).clip(0)
        moments.append(Moments(mean, np.diag(spread / powers_w), np.zeros(ues)))
    return moments


def _regression(ideal: StatisticalCsi) -> ComplexArray:
    """The matrix (1 + τ_p N, K N) that takes the row [1, ỹ_1, ỹ_2, ...] to [m_1, m_2, ...]."""
    sends = ideal.pilots.amplitudes > 0
    mean = ideal.statistics.mean
    slopes = np.einsum("tl,lij->tjli", sends, ideal.estimator)
    return np.vstack([mean.ravel(), slopes.reshape(-1, mean.size)])


def _combiners(receivers: list[Receiver], despread: ComplexArray) -> Iterator[ComplexArray]:
    estimates: dict[int, Estimates] = {}
    for receiver in receivers:
        csi = receiver.csi
        if id(csi) not in estimates:
            fresh = csi.estimate(despread)
            # Each local scheme would otherwise make this copy again.
            estimates[id(csi)] = Estimates(fresh.innovations, np.ascontiguousarray(fresh.channels))
        combiners = receiver.scheme.combine(csi, receiver.equalizer, estimates[id(csi)])
        yield np.ascontiguousarray(combiners)
