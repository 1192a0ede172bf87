"""`analyze` against values from the textbook's code. Their README gives the tolerances."""

import json
import re
from functools import cache

import numpy as np
import pytest
from scipy.io import loadmat

from cellfree import Scenario, analyze
from cellfree.theory import Model
from tests.support import EXAMPLES, ROOT

DATA = ROOT / "tests" / "data" / "textbook"
WORKSPACE = EXAMPLES / "data" / "textbook.mat"
VALUES = json.loads((DATA / "workspace.json").read_text())
KEY = r"(ul|dl)_(ergodic_)?(.+?)(?:_(sum|lsfd|partial_lsfd))?(?:_(fractional|max_min))?"
AS_SAVED = {"channel.file": WORKSPACE, "channel.variables.pilot": "pilotIndex"}


@cache
def analyzed(scheme, fusion, uplink, downlink):
    keys = {
        "clusters.rule": "dcc",
        "processing.scheme": scheme,
        "processing.fusion": fusion,
        # A quarter of the reference's draws, for speed, which only makes the tolerance harder.
        "processing.training_draws": 5000,
        "processing.evaluation_draws": 5000,
        "uplink.power": uplink,
        "downlink.power": downlink,
        "downlink.ap_power_w": 200,
        "run.direction": "both" if uplink == "full" else "uplink",
    }
    return analyze(Scenario.load(None, AS_SAVED | keys))


@pytest.mark.slow
@pytest.mark.parametrize("key", VALUES)
def test_each_value_of_the_workspace(key):
    """uplink.{se_ergodic}"""
    direction, ergodic, scheme, fusion, rule = re.fullmatch(KEY, key).groups()
    rules = (rule or "full", "fractional") if direction == "ul" else ("full", rule)
    result = analyzed(scheme, fusion or "auto", *rules)
    part = result.uplink if direction == "ul" else result.downlink
    ours = part.se_ergodic if ergodic else part.se_predicted
    if rules[0] == "max_min":
        assert min(ours) >= 0.98 * min(VALUES[key])
    else:
        np.testing.assert_allclose(ours, VALUES[key], rtol=1e-8 if scheme == "mr" else 0.02)


def test_dcc_gives_the_books_clusters_and_greedy_its_pilots():
    keys = {"channel.file": WORKSPACE, "clusters.rule": "dcc"}
    saved = loadmat(WORKSPACE)
    network = analyze(Scenario.load(None, keys)).network
    assert network.pilots == (saved["pilotIndex"].ravel() - 1).tolist()
    assert network.serving == [np.flatnonzero(row).tolist() for row in saved["D"]]


def test_the_example_reads_the_workspace_whole_and_in_watts():
    keys = {"processing.scheme": "mr", "processing.fusion": "partial_lsfd"}
    result = analyze(Scenario.load(EXAMPLES / "textbook_workspace.toml", keys))
    assert result.warnings == []
    np.testing.assert_allclose(result.uplink.se_predicted, VALUES["ul_mr_partial_lsfd"], 1e-8)
    np.testing.assert_allclose(result.downlink.se_predicted, VALUES["dl_mr_fractional"], 1e-8)
    np.testing.assert_allclose(result.uplink.power_w, 0.1)
    np.testing.assert_allclose(result.downlink.ap_power_w, 0.2)


def test_mr_under_an_unknown_phase():
    scenario = Scenario(
        channel={"file": DATA / "unknown_phase.mat", "los_phase": "unknown"},
        processing={"scheme": "mr", "fusion": "sum"},
    )
    expected = json.loads((DATA / "unknown_phase.json").read_text())["ul_mr_sum"]
    np.testing.assert_allclose(analyze(scenario).uplink.se_predicted, expected, rtol=1e-9)


def test_the_generator_has_the_workspaces_correlation_and_path_loss():
    saved = loadmat(WORKSPACE)
    aps, ues = (np.hstack([saved[n].real, saved[n].imag]) for n in ("APpositions", "UEpositions"))
    scenario = Scenario(
        network={"ap_positions": aps, "ue_positions": ues},
        channel={"generator": "textbook", "shadowing_db": 0},
    )
    ours = Model.from_scenario(scenario).R
    theirs = saved["R"].transpose(2, 3, 0, 1)
    # The book's code has the conjugate, which is the same array counted from its other end.
    mirrored = theirs.conj() / theirs[..., :1, :1]
    np.testing.assert_allclose(ours / ours[..., :1, :1], mirrored, atol=1e-6)
    noise_dbw = -174 - 30 + 10 * np.log10(20e6) + 7
    expected_db = -30.5 - 36.7 * np.log10(saved["distances"]) - noise_dbw
    np.testing.assert_allclose(10 * np.log10(ours[..., 0, 0].real), expected_db)
