"""A sleeping AP serves nobody and is not lost. On a tree it still relays."""

import sys

import numpy as np
import pytest

from cellfree import InputError, RunError, analyze, explore
from radio.schemes.table import SCHEMES
from tests.support import EXAMPLES, assert_agrees, on_processes, simulated, small, troubles

pytestmark = simulated
FEW_DRAWS = {"processing.training_draws": 50, "processing.evaluation_draws": 50}
TREE = {"network.aps": 5, "topology.parents": [-1, 0, 1, 1, 3]}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_network_gives_what_it_gives_without_its_sleeping_aps(make_testbed, scheme):
    """A sleeping relay passes its children's rows on, as a dead one's parent would take them."""
    keys = FEW_DRAWS | TREE | {"processing.scheme": scheme, "run.blocks": 20, "frame.tau_p": 2}
    asleep = make_testbed(keys | {"network.asleep": [1, 4]})
    without = make_testbed(keys | {"faults": [{"action": "kill", "ap": ap} for ap in (1, 4)]})
    result, expected = asleep.run(), without.run()
    for name, part in result.directions().items():
        assert part.blocks_complete == 20
        assert part.se_predicted == pytest.approx(expected.directions()[name].se_predicted)
        assert part.se_measured == pytest.approx(expected.directions()[name].se_measured, abs=1e-4)
    assert [result.downlink.ap_power_measured_w[ap] for ap in (1, 4)] == [0, 0]
    loads = [link.payload_bps for link in result.fronthaul.uplink.per_ap]
    assert loads[1] > loads[4] == 0
    assert troubles(asleep) == []
    assert result.unplanned_loss is None
    assert not any("lost" in warning for warning in result.warnings)


@on_processes
@pytest.mark.parametrize("scheme", ["obe", "team_mmse", "centralized_mmse"])
def test_a_run_agrees_with_analyze_in_se_and_bytes(make_testbed, scheme):
    """epochs.{asleep}"""
    keys = TREE | {"network.asleep": [4, 0], "processing.scheme": scheme}
    keys |= {"fronthaul.format": "adaptive", "fronthaul.link_budget_bps": 1e9}
    keys |= {"mobility.every_blocks": 100, "uplink.power": "fractional"}
    keys |= {"downlink.power": "max_min", "frame.tau_p": 3}
    result, predicted = make_testbed(keys).run(), analyze(small(keys))
    assert [(epoch.aps, epoch.asleep) for epoch in result.epochs] == [([1, 2, 3], [0, 4])] * 2
    assert result.warnings == []
    assert result.network == predicted.network
    assert [result.network.serving[ap] for ap in (0, 4)] == [[], []]
    assert not any(result.network.widths[4])
    for kind, traffic in predicted.fronthaul.messages.items():
        assert result.fronthaul.messages[kind].payload_bytes == traffic.payload_bytes


def test_a_sleeping_ap_reports_only_when_it_joins(make_testbed):
    testbed = make_testbed({"network.asleep": [2], "mobility.every_blocks": 50})
    assert_agrees(testbed.run().uplink)
    assert [len(testbed.messages("statistics", ap=ap)) for ap in range(4)] == [4, 4, 1, 4]
    assert testbed.messages("ul_grant", ap=2) == []


@on_processes
def test_someone_elses_ap_can_sleep(make_testbed):
    command = [sys.executable, EXAMPLES / "minimal_ap.py", "{endpoint}", "{id}"]
    keys = {"network.asleep": [1], "mobility.every_blocks": 100}
    result = make_testbed(keys, commands={1: command}).run()
    assert (result.warnings, result.uplink.blocks_complete) == ([], 200)


def test_a_run_ends_when_only_sleeping_aps_are_left(make_testbed):
    testbed = make_testbed({"network.asleep": [0, 1, 2]})
    with pytest.raises(RunError, match="0 APs are left awake"):
        testbed.inject("kill", ap=3)
        testbed.step(1)


def test_the_explorer_finds_nothing_wrong_with_sleep():
    keys = TREE | {"network.asleep": [1, 4], "mobility.every_blocks": 8, "run.blocks": 24}
    assert explore(small(keys | {"run.batch_blocks": 4}), schedules=10).schedules == 10


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"network.asleep": [4], "topology.hubs": 1}, "there is no AP 4"),
        ({"network.asleep": [1, 1]}, "names an AP twice"),
        ({"network.asleep": np.arange(4)}, "leaves 0 of the 4 APs awake"),
        ({"network.asleep": [1], "run.external_cpu": True}, "an outside CPU"),
    ],
)
def test_an_impossible_list_is_refused(keys, words):
    with pytest.raises(InputError, match=rf"^network\.asleep.*{words}"):
        analyze(small(keys))
