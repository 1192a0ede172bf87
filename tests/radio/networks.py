"""Small random networks, and a simulation of them that shares no code with the product."""

from types import SimpleNamespace

import numpy as np

from radio.channel.statistics import LinkStatistics
from radio.phy.estimators import StatisticalCsi, gls_matrices, mmse_matrices
from radio.phy.frame import Frame
from radio.phy.interface import AirInterface
from radio.phy.pilots import PilotPlan
from radio.power.downlink import DOWNLINK_POWER
from radio.prediction.moments import closed_form_moments
from radio.prediction.sinr import SinrSums
from tests.support import SIGMAS

ESTIMATORS = ("mmse", "gls", "random")


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def random_csi(
    seed=0, aps=3, ues=4, antennas=2, tau_p=2, estimator="random", rician=True, spread_db=10
):
    """Unequal gains, data powers unlike the pilots', and pilots that are shared or unused."""
    random = np.random.default_rng(seed)
    amplitudes = 10 ** (random.uniform(-spread_db, spread_db, (aps, ues, 1)) / 20)
    roots = amplitudes[..., None] * gaussian(random, aps, ues, antennas, antennas + 1)
    mean = rician * amplitudes * gaussian(random, aps, ues, antennas)
    statistics = LinkStatistics(mean, roots @ roots.conj().swapaxes(-1, -2) / antennas)
    pilots = PilotPlan(tau_p, random.integers(tau_p, size=ues), random.uniform(0.1, 1, ues))
    matrices = {
        "mmse": mmse_matrices(statistics, pilots),
        "gls": gls_matrices(statistics, pilots),
        "random": gaussian(random, aps, ues, antennas, antennas),
    }
    return StatisticalCsi(statistics, matrices[estimator], pilots, random.uniform(0.1, 1, ues))


def interface_of(csi, split=False):
    frame = Frame(csi.pilots.length + 4, csi.pilots.length, 2, 2, split)
    return AirInterface(frame, csi.pilots, csi.data_powers_w, "gaussian")


def everyone(csi):
    return np.ones(csi.statistics.mean.shape[:2], bool)


def simulate(csi, count, truth=None, seed=0):
    """Draws of g, of ỹ and of ĝ, each (S, M, K, N), by the paper's Section II."""
    random = np.random.default_rng(seed)
    pilots = csi.pilots
    truth = truth or csi.statistics
    believed = csi.statistics
    aps, ues, antennas = truth.mean.shape
    white = gaussian(random, count, aps, ues, antennas)
    channels = truth.mean + np.einsum(
        "mkij,smkj->smki", np.linalg.cholesky(truth.covariance), white
    )
    noise = np.sqrt(pilots.length) * gaussian(random, count, aps, pilots.length, antennas)
    centred = noise[:, :, pilots.assignment]
    for k, j in np.ndindex(ues, ues):
        if pilots.assignment[k] == pilots.assignment[j]:
            amplitude = np.sqrt(pilots.powers_w[j]) * pilots.length
            centred[:, :, k] += amplitude * (channels[:, :, j] - believed.mean[:, j])
    estimates = believed.mean + np.einsum("mkij,smkj->smki", csi.estimator, centred)
    return channels, centred, estimates


def sinr_of(moments, powers_w, weights=None):
    """The uplink SINR when the APs' soft estimates are summed with these weights."""
    sums = SinrSums(powers_w)
    ones = np.ones(moments.norm.shape)
    sums.add(moments, ones + 0j if weights is None else weights, ones)
    return sums.prediction("uplink").sinr


def uplink_sinr(csi, equalizer):
    moments = closed_form_moments(csi, equalizer, csi.statistics)
    return sinr_of(moments, csi.data_powers_w)


def assert_mean(samples, expected):
    """The mean over the first axis is the expected value, within its standard error."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    difference = np.abs(samples.mean(axis=0) - expected)
    rounding = 1e-12 * np.abs(expected)
    assert (difference <= SIGMAS * error + rounding).all(), f"{difference=}, {error=}"


def shared_by_gain(rule, gains, powers_w, serving):
    """The watts (M, K) of per_ap or per_ue."""
    known = {"gains": gains, "pilot_powers_w": powers_w, "serving": serving}
    return DOWNLINK_POWER.call(rule, SimpleNamespace(**known, scales_each_ap=True))
