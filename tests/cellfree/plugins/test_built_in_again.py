"""A built-in rule that is written again as a plugin gives the same result."""

from pathlib import Path

import pytest

from cellfree import analyze, sweep
from radio.schemes.table import SCHEMES
from tests.support import small

AGAIN = Path(__file__).with_name("again.py")
BASE = {"network.aps": 5, "network.ues": 4, "frame.tau_p": 2, "channel.shadowing_db": 0}
FEW_DRAWS = {"processing.training_draws": 40, "processing.evaluation_draws": 40}
MOVING = {"mobility.every_blocks": 20, "mobility.step_m": 40, "run.blocks": 60}
A_FAULT = {"faults": [{"action": "kill", "ap": 1, "block": 30}]}
BUILT_IN = {
    "channel.generator": "standard",
    "frame.pilots": "greedy",
    "clusters.rule": "dcc",
    "downlink.power": "max_min",
}


def pair(rules, keys):
    """The scenario with these built-in rules, and the one with their plugins."""
    plugins = {key: f"{AGAIN}:{name}" for key, name in rules.items()}
    if "channel.generator" in rules:
        plugins["channel.shadowing_db"] = 8.0  # Its default: a plugin refuses any other.
    if "uplink.power" in rules:
        plugins["parameters.exponent"] = -0.5
    return small(BASE | keys | rules), small(BASE | keys | plugins)


def assert_same(result, expected, names=("se_predicted",)):
    assert result.network.pilots == expected.network.pilots
    assert result.network.serving == expected.network.serving
    assert len(result.epochs) == len(expected.epochs)
    for epoch, other in zip(result.epochs, expected.epochs, strict=True):
        assert epoch.downlink.ap_power_w == pytest.approx(other.downlink.ap_power_w, rel=1e-4)
        for direction in ("uplink", "downlink"):
            for name in names:
                ours, theirs = (getattr(getattr(e, direction), name) for e in (epoch, other))
                assert ours == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize(
    "rule",
    [*BUILT_IN.items(), ("downlink.power", "per_ap"), ("uplink.power", "fractional")],
    ids="=".join,
)
def test_each_hook_alone(rule):
    built_in, plugin = pair(dict([rule]), MOVING)
    assert_same(analyze(plugin), analyze(built_in))


@pytest.mark.parametrize("shape", ["star", "tree"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_all_hooks_with_every_scheme_and_topology(scheme, shape):
    rules = dict(BUILT_IN)
    if scheme == "sequential_mmse":
        del rules["clusters.rule"]
    keys = FEW_DRAWS | {"processing.scheme": scheme, "topology.shape": shape}
    built_in, plugin = pair(rules, keys)
    assert_same(analyze(plugin), analyze(built_in))


@pytest.mark.parametrize("backend", ["simulated", "processes"])
def test_all_hooks_follow_moves_and_a_fault_in_a_run(make_testbed, backend):
    keys = MOVING | A_FAULT | {"topology.shape": "tree", "processing.fusion": "lsfd"}
    built_in, plugin = pair(BUILT_IN, keys)
    result = make_testbed(plugin, backend=backend).run()
    expected = make_testbed(built_in, backend="simulated").run()
    assert [len(epoch.aps) for epoch in result.epochs] == [5, 5, 4, 4]
    assert_same(result, expected, ("se_predicted", "se_measured"))


@pytest.mark.parametrize("phase", ["geometric", "unknown"])
def test_the_phase_applies_to_a_users_generator(phase):
    built_in, plugin = pair({"channel.generator": "standard"}, {"channel.los_phase": phase})
    assert_same(analyze(plugin), analyze(built_in))


def test_all_hooks_follow_the_layouts_of_a_sweep():
    built_in, plugin = (sweep(each, layouts=3, jobs=1).points for each in pair(BUILT_IN, {}))
    expected = [row["se_predicted"] for row in built_in]
    assert len(set(expected)) == 6
    assert [row["se_predicted"] for row in plugin] == pytest.approx(expected, rel=1e-4)
