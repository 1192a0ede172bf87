"""Greedy pilots follow the gains that the APs know."""

import numpy as np

from cellfree import analyze
from deploy.analysis.network import build_network
from tests.support import small

ONE_AP = {"network.aps": 1, "frame.tau_p": 2, "network.area_m": 3000, "channel.fading": "rayleigh"}
ESTIMATED = {"processing.statistics": "estimated", "processing.observations": 2}


def test_the_third_ue_shares_the_pilot_of_the_one_that_the_ap_takes_to_be_weaker():
    misjudged = 0
    for seed in range(12):
        keys = ONE_AP | {"seed": seed}
        network = build_network(small(keys | ESTIMATED))
        [true] = network.truth(0).gains
        [known] = network.csi(np.arange(1), 0).statistics.gains
        assert analyze(small(keys | ESTIMATED)).network.pilots == [0, 1, known[:2].argmin()]
        approximate = keys | {"processing.estimator": "approx_mmse", "processing.observations": 2}
        assert analyze(small(approximate)).network.pilots == [0, 1, true[:2].argmin()]
        misjudged += known[:2].argmin() != true[:2].argmin()
    assert misjudged
