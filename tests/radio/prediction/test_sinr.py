"""Clusters, downlink power and the predicted SINR of a whole design."""

import numpy as np
import pytest

from radio.designer import Designer, DesignSettings
from radio.network.clusters import ClusterRule
from radio.phy.estimators import Estimates
from radio.power.downlink import DownlinkRule
from radio.prediction.moments import Draws
from radio.runtime.generators import Purpose
from radio.schemes.table import SCHEMES
from tests.radio.networks import assert_mean, interface_of, random_csi, shared_by_gain, simulate

GAINS = np.array([[100.0, 20, 3], [50, 1, 2], [0.5, 10, 1]])
BATCHES = 40
DRAWS = 1000


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (ClusterRule(), [[1, 1, 1], [1, 1, 1], [1, 1, 1]]),
        (ClusterRule(within_db=4), [[1, 1, 1], [1, 0, 1], [0, 1, 0]]),
        (ClusterRule(aps_per_ue=1), [[1, 1, 1], [0, 0, 0], [0, 0, 0]]),
        (ClusterRule(ues_per_ap=1), [[1, 0, 0], [1, 0, 0], [0, 1, 0]]),
        (ClusterRule(within_db=4, ues_per_ap=2), [[1, 1, 0], [1, 0, 1], [0, 1, 0]]),
        (ClusterRule(within_db=2, ues_per_ap=1), [[1, 0, 0], [0, 0, 1], [0, 0, 0]]),
    ],
)
def test_clusters(rule, expected):
    np.testing.assert_array_equal(rule.serving(GAINS, np.arange(3), np.arange(3)), expected)


def test_power_rules_share_by_gain_among_the_serving_links():
    serving = ClusterRule(within_db=4).serving(GAINS, np.arange(3), np.arange(3))
    p = np.array([0.1, 0.2, 0.4])
    per_ap = [[100 / 123, 20 / 123, 3 / 123], [50 / 52, 0, 2 / 52], [0, 1, 0]]
    per_ue = [[100 / 150, 20 / 30, 3 / 5], [50 / 150, 0, 2 / 5], [0, 10 / 30, 0]]
    np.testing.assert_allclose(shared_by_gain("per_ap", GAINS, p, serving), p * per_ap)
    np.testing.assert_allclose(shared_by_gain("per_ue", GAINS, p, serving), p * per_ue)


@pytest.mark.parametrize("rule", ["per_ap", "per_ue"])
def test_dead_links_get_no_power(rule):
    assert not shared_by_gain(rule, 0 * GAINS, np.ones(3), GAINS > 0).any()


def designed(name, csi):
    training = Draws(DRAWS, 1, Purpose.TRAINING)
    settings = DesignSettings(name, "auto", DownlinkRule(), ClusterRule(aps_per_ue=2), training)
    offline = Designer(settings, interface_of(csi)).design_offline(np.arange(3), csi)
    return offline.scheme, offline.design, offline.equalizer


def simulated_sinr(scheme, design, csi, equalizer, seed):
    """The paper's equations (2) and (9), with sample averages for the expectations."""
    channels, centred, estimates = simulate(csi, DRAWS, seed=seed)
    if scheme.carries == "samples":
        seen = Estimates(centred, estimates)
        heard = np.ones((DRAWS, 3), bool)
        combiners = scheme.combiners(csi, seen, design.serving, heard)
    else:
        each_ap = [
            scheme.combine(
                csi[m], equalizer and equalizer[m], Estimates(centred[:, m], estimates[:, m])
            )
            for m in range(3)
        ]
        combiners = np.stack(each_ap, axis=1)
    weights = design.serving if design.fusion_weights is None else design.fusion_weights
    v = combiners * weights[..., None]
    f = combiners * design.precoder_scales[..., None]
    up = np.einsum("smki,smli->skl", v.conj(), channels) * np.sqrt(csi.data_powers_w)
    down = np.einsum("smki,smli->skl", channels.conj(), f)
    results = []
    for gains, noise in ((up, (np.abs(v) ** 2).sum((1, 3)).mean(0)), (down, 1)):
        signal = np.abs(np.diag(gains.mean(0))) ** 2
        results.append(signal / ((np.abs(gains) ** 2).mean(0).sum(1) - signal + noise))
    return results


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SCHEMES if not SCHEMES[name]().mixes(False)])
def test_predicted_sinr_agrees_with_the_papers_bounds_by_simulation(name):
    csi = random_csi(estimator="gls")
    scheme, design, equalizer = designed(name, csi)
    differences = []
    for seed in range(BATCHES):
        draws = Draws(DRAWS, seed, Purpose.EVALUATION)
        [sums] = scheme.sinr_sums(design, csi, equalizer, csi.statistics, draws)
        predicted = [sums.prediction(way).sinr for way in ("uplink", "downlink")]
        simulated = simulated_sinr(scheme, design, csi, equalizer, seed)
        differences.append(np.log(predicted) - np.log(simulated))
    assert_mean(np.array(differences), 0)


@pytest.mark.parametrize("name", ["obe", "affine", "obe_local", "mr"])
def test_precoders_radiate_the_allocated_power(name):
    csi = random_csi()
    scheme, design, equalizer = designed(name, csi)
    _, centred, estimates = simulate(csi, 20_000)
    combiners = scheme.combine(csi, equalizer, Estimates(centred, estimates))
    gains = csi.statistics.gains
    p = csi.pilots.powers_w
    radiated = design.precoder_scales**2 * (np.abs(combiners) ** 2).sum(-1)
    assert_mean(radiated, shared_by_gain("per_ap", gains, p, design.serving))
