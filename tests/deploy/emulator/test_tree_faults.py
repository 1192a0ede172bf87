"""Lost relays, damaged messages and modelled links on a tree."""

import numpy as np
import psutil
import pytest

from cellfree import analyze
from tests.support import on_processes, simulated, small

pytestmark = simulated

# The chain CPU - 0 - hub 4 - 1 - 2, and AP 3 on its own.
PARENTS = [-1, 4, 1, -1, 0]
TREE = {"topology.parents": PARENTS, "run.blocks": 40, "run.lost_after_s": 1}
EXACT = {"processing.scheme": "sequential_mmse", "processing.training_draws": 20}


def parents_of(result):
    return [epoch.parents for epoch in result.epochs]


@on_processes
@pytest.mark.parametrize(
    ("node", "action", "repaired"),
    [
        (0, "kill", [None, 4, 1, -1, -1]),
        (4, "kill", [-1, 0, 1, -1, None]),
        (1, "freeze", [-1, None, 4, -1, 0]),
        (1, "cut_off", [-1, None, 4, -1, 0]),
    ],
)
def test_a_lost_relay_is_bypassed_and_gets_its_place_back(make_testbed, node, action, repaired):
    """epochs.{parents}"""
    faults = [{"action": action, "ap": node, "block": 10, "for_blocks": 20}]
    result = make_testbed(TREE | {"faults": faults}).run()
    assert [epoch.parents for epoch in result.epochs] == [PARENTS, repaired, PARENTS]
    assert (result.uplink.blocks_complete, result.downlink.blocks_complete) == (40, 40)
    assert result.unplanned_loss is None
    if node < 4:
        keys = {"run.blocks": 40, "faults": [faults[0] | {"action": "kill"}]}
        star = make_testbed(keys, backend="simulated")
        assert result.uplink.se_measured == pytest.approx(star.run().uplink.se_measured, abs=1e-4)
    else:
        assert "hub 4 was lost at block 10" in result.warnings[0]


def test_with_cut_the_subtree_goes_and_returns_with_its_relay(make_testbed):
    faults = [{"action": "kill", "ap": 4, "block": 10, "for_blocks": 20}]
    result = make_testbed(TREE | {"faults": faults, "topology.on_loss": "cut"}).run()
    assert parents_of(result) == [PARENTS, [-1, None, None, -1, None], PARENTS]
    assert (result.epochs[1].aps, result.unplanned_loss) == ([0, 3], None)
    streams = result.fronthaul.uplink.per_ap[3].payload_bps
    shares = [link.payload_bps / streams for link in result.fronthaul.uplink.per_ap]
    assert shares == [1, 0.5, 0.5, 1, 0.5]


def test_a_cut_that_leaves_too_few_aps_ends_the_run(make_testbed):
    testbed = make_testbed(TREE | {"topology.on_loss": "cut", "run.min_aps": 3})
    testbed.inject("kill", ap=4)
    with pytest.raises(RuntimeError, match=r"2 APs are left.*The last to go was hub 4"):
        testbed.run()


@on_processes
def test_a_relay_that_dies_unasked_is_named_as_the_cause(make_testbed):
    testbed = make_testbed(TREE | {"topology.on_loss": "cut"})
    psutil.Process(testbed.wait_for("ap_joined", ap=4)["pid"]).kill()
    assert "APs 1 and 2" in (loss := testbed.run().unplanned_loss)
    assert "led through hub 4" in loss


def test_a_restarted_cpu_finds_the_tree_again(make_testbed):
    result = make_testbed(TREE | {"faults": [{"action": "kill", "cpu": True, "block": 20}]}).run()
    assert (parents_of(result), result.downlink.blocks_complete) == ([PARENTS] * 2, 40)


def symbols_without(make_testbed, keys, aps, direction):
    """The first batch on a star, where these APs' links lose everything."""
    lossy = [{"id": ap, "loss": 1} for ap in aps]
    keys = keys | {"run.blocks": 10, "links.ap": lossy}
    testbed = make_testbed(keys, backend="simulated", keep_symbols=True)
    testbed.run()
    return testbed.symbols(direction).received


@on_processes
@pytest.mark.parametrize(
    ("keys", "fault", "direction"),
    [
        ({}, {"action": "drop", "message": "soft_estimates", "ap": 1}, "uplink"),
        ({}, {"action": "corrupt", "message": "dl_symbols", "ap": 4, "how": "nan"}, "downlink"),
        ({}, {"action": "freeze", "ap": 1, "wait": False}, "uplink"),
        (EXACT, {"action": "reorder", "message": "covariances", "ap": 1}, "downlink"),
        (
            {"processing.scheme": "centralized_mmse"},
            {"action": "corrupt", "message": "raw_samples", "ap": 1, "how": "nan"},
            "uplink",
        ),
    ],
    ids=["drop", "corrupt", "freeze", "reorder", "raw"],
)
def test_a_batch_that_one_link_misses_lacks_that_subtree(make_testbed, keys, fault, direction):
    keys = keys | {"run.direction": direction}
    testbed = make_testbed(keys | TREE | {"run.blocks": 10}, keep_symbols=True)
    if fault["action"] == "freeze":
        psutil.Process(testbed.wait_for("ap_joined", ap=1)["pid"]).suspend()
    testbed.inject(**fault)
    result = testbed.run()
    assert (getattr(result, direction).blocks_partial, result.unplanned_loss) == (10, None)
    expected = symbols_without(make_testbed, keys, [1, 2], direction)
    np.testing.assert_allclose(testbed.symbols(direction).received, expected, atol=1e-3)
    if "message" in fault:
        hit = [record for record in testbed.messages() if "fault" in record.note]
        assert [(r.type, r.ap) for r in hit] == [(fault["message"], fault["ap"])]


def test_a_duplicate_is_added_once_and_an_idle_fault_is_named(make_testbed):
    twice = {"action": "duplicate", "message": "soft_estimates", "ap": 2, "block": 10}
    idle = {"action": "drop", "message": "raw_samples", "ap": 2}
    result, calm = (make_testbed(TREE | {"faults": faults}).run() for faults in ([twice, idle], []))
    assert result.uplink.se_measured == pytest.approx(calm.uplink.se_measured, rel=1e-6)
    assert result.fronthaul.dropped == {"duplicate": 1}
    assert 'the fault "drop" hit no raw_samples message' in result.warnings[0]


@pytest.mark.parametrize("keys", [{}, EXACT], ids=["obe", "sequential"])
def test_delays_add_up_along_the_path(make_testbed, keys):
    links = {"links.delay_s": 1e-4, "links.deadline_s": 2.5e-4, "run.blocks": 10}
    testbed = make_testbed(keys | TREE | links, keep_symbols=True)
    reports = testbed.run().fronthaul.links["uplink"]
    assert [r.latency_max_s for r in reports] == pytest.approx([1e-4, 3e-4, 4e-4, 1e-4, 2e-4])
    assert [report.late for report in reports] == [0, 10, 10, 0, 0]
    for direction in ("uplink", "downlink"):
        expected = symbols_without(make_testbed, keys, [1, 2], direction)
        np.testing.assert_allclose(testbed.symbols(direction).received, expected, atol=1e-3)


def test_each_block_that_a_link_loses_lacks_that_subtree(make_testbed):
    keys = {"run.direction": "uplink", "run.blocks": 10}
    testbed = make_testbed(TREE | keys | {"links.ap": [{"id": 4, "loss": 0.5}]}, keep_symbols=True)
    result = testbed.run()
    whole, without = (
        np.isclose(
            testbed.symbols().received,
            symbols_without(make_testbed, keys, aps, "uplink"),
            atol=1e-4,
        ).all(axis=(1, 2))
        for aps in ([], [1, 2])
    )
    assert (whole != without).all()
    assert 0 < without.sum() == result.uplink.blocks_partial < 10
    assert [link.lost for link in result.fronthaul.links["uplink"]] == [
        0,
        *[without.sum()] * 2,
        0,
        without.sum(),
    ]
    assert analyze(small(TREE)).epochs[0].parents == PARENTS
