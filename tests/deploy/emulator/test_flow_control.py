"""A flow-control window, as many nodes on one machine have, leaves the result as it is."""

import itertools
from collections import Counter

import numpy as np
import pytest

from cellfree import Scenario
from deploy.analysis import resources
from deploy.processes.nodes import liveness_of
from tests.support import simulated

# Large enough for an AP to borrow its arrays.
NETWORK = {"network.aps": 7, "network.ues": 6, "run.batch_blocks": 64, "run.blocks": 256}


@pytest.fixture
def use_a_window(monkeypatch):
    """A function that gives every later network a flow-control window of three."""

    def begin():
        monkeypatch.setattr(resources, "MANY_NODES", 1)
        monkeypatch.setattr(resources, "usable_cores", lambda: 1)

    return begin


def most_unanswered(testbed):
    """The most batch requests that each parent had open, by its capture."""
    owed = Counter()
    most = Counter()
    for record in testbed.messages():
        if "batch" in record.header:
            owed[record.parent] += 1 if record.direction == "cpu_to_ap" else -1
            most[record.parent] = max(most[record.parent], owed[record.parent])
    return most


@pytest.mark.slow
@simulated
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"topology.hubs": 1, "clusters.aps_per_ue": 4, "fronthaul.format": "scaled4"},
        {"topology.hubs": 2, "processing.scheme": "sequential_mmse"},
        {"topology.hubs": 1, "processing.scheme": "centralized_mmse"},
    ],
    ids=["star", "hub", "two rounds", "raw samples"],
)
def test_a_window_changes_only_how_many_requests_are_open(make_testbed, use_a_window, keys):
    free = make_testbed(NETWORK | keys)
    use_a_window()
    windowed = make_testbed(NETWORK | keys)
    expected = free.run()
    result = windowed.run()
    assert max(most_unanswered(windowed).values()) == 3 < max(most_unanswered(free).values())
    for direction, part in result.directions().items():
        other = expected.directions()[direction]
        assert part.blocks_complete == 256
        np.testing.assert_allclose(part.se_measured, other.se_measured, rtol=1e-5)


@simulated
@pytest.mark.parametrize("hubs", [0, 1])
def test_a_request_that_waits_for_the_window_is_not_taken_for_lost(
    make_testbed, use_a_window, hubs
):
    """Three frozen APs fill the window, while two others echo probes."""
    use_a_window()
    keys = {"network.aps": 6, "topology.hubs": hubs, "run.direction": "uplink"}
    testbed = make_testbed(keys | {"run.lost_after_s": 1})
    for ap in 0, 1, 2, 5:
        testbed.inject("freeze", ap=ap, wait=False)
    testbed.step(30)
    answers = [(r.ap, r.header["first_block"]) for r in testbed.messages("soft_estimates")]
    assert set(itertools.product((3, 4), (0, 10, 20))) <= set(answers)
    assert testbed.result().uplink.blocks_lost == 0


@pytest.mark.parametrize(
    ("aps", "run", "heartbeat_s"),
    [(40, {}, 1), (150, {}, 35 / 12), (100, {}, 2), (400, {"heartbeat_s": 1}, 1), (400, {}, 5)],
)
def test_probes_thin_out_in_a_large_network_unless_they_are_set(aps, run, heartbeat_s):
    liveness = liveness_of(Scenario(network={"aps": aps}, run=run))
    assert liveness.heartbeat_s == pytest.approx(heartbeat_s)
    assert liveness.lost_after_s == pytest.approx(5 + aps / 40)


@pytest.mark.parametrize(
    ("cores", "hubs", "window"), [(2, 0, 6), (2, 10, 3), (64, 0, 192), (64, 4, 48), (64, 100, 14)]
)
def test_hubs_share_the_window_and_still_keep_every_core_busy(monkeypatch, cores, hubs, window):
    monkeypatch.setattr(resources, "usable_cores", lambda: cores)
    scenario = Scenario.load(None, {"network.aps": 400} | ({"topology.hubs": hubs} if hubs else {}))
    assert resources.window_for(scenario, 400 + hubs) == window
    assert window * (min(window, hubs) or 1) >= 3 * cores


def test_only_many_nodes_get_larger_batches(monkeypatch):
    monkeypatch.setattr(resources, "_total_memory", lambda: 24 * 2**30)
    sizes = [
        resources.batch_blocks(Scenario(network={"aps": aps}), local_nodes=aps)
        for aps in (40, 99, 100, 1000)
    ]
    assert sizes == [192, 192, 256, 256]
