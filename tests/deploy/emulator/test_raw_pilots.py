"""The pilots of `centralized_mmse`, by hand: 4 APs, 2 antennas, 8 bytes a sample, 10 µs a block.

So one sample a block on one link is 12.8 Mbit/s.
"""

import csv

import numpy as np
import pytest
from scipy.io import loadmat

from cellfree import analyze
from tests.forking.commands import forked_python
from tests.support import on_processes, running, simulated, small

pytestmark = simulated
SAMPLE_BPS = 12.8e6
RAW = {"processing.scheme": "centralized_mmse", "run.blocks": 80}
SPLIT = RAW | {"frame.tau_p": 50, "frame.tau_u": 75, "frame.tau_d": 75}
LONG_PILOTS = RAW | {"frame.tau_p": 150, "run.direction": "downlink"}
WITHOUT_OPTIONS = (
    "import apnode.node, cellfree.cli; apnode.node.OPTIONS = None; cellfree.cli.main()"
)


def samples_in_a_block(fronthaul):
    data = {name: t.payload_bytes for name, t in fronthaul.messages.items() if t.phase != "setup"}
    return {name: size / (80 * 4 * 2 * 8) for name, size in data.items() if size}


def test_a_split_block_of_200_samples_sends_200(make_testbed):
    for fronthaul in (make_testbed(SPLIT).run().fronthaul, analyze(small(SPLIT)).fronthaul):
        assert samples_in_a_block(fronthaul) == {"raw_samples": 125, "dl_samples": 75}
        for load, samples in ((fronthaul.uplink, 125), (fronthaul.downlink, 75)):
            assert (load.payload_bps, load.raw_samples_bps) == pytest.approx(
                [4 * samples * SAMPLE_BPS] * 2
            )
        assert fronthaul.downlink.pilots is None


def test_kept_pilots_give_the_downlink_that_fresh_ones_do(make_testbed):
    both, alone = (make_testbed(SPLIT | {"run.direction": d}).run() for d in ("both", "downlink"))
    assert samples_in_a_block(alone.fronthaul) == {"pilot_samples": 50, "dl_samples": 75}
    assert alone.fronthaul.downlink.raw_samples_bps == pytest.approx(4 * 125 * SAMPLE_BPS)
    assert both.downlink.se_measured == pytest.approx(alone.downlink.se_measured, rel=1e-6)


def test_pilots_that_never_reached_the_cpu_are_asked_for(make_testbed):
    faults = [{"action": "drop", "message": "raw_samples", "ap": 2}]
    result = make_testbed(SPLIT | {"faults": faults}).run()
    assert (result.uplink.blocks_partial, result.downlink.blocks_complete) == (10, 80)
    each_ap = [ap.payload_bps for ap in result.fronthaul.downlink.pilots.per_ap]
    assert each_ap == pytest.approx([0, 0, 50 * SAMPLE_BPS * 10 / 80, 0])


@on_processes
def test_an_ap_without_the_option_sends_its_pilots_again_over_its_link(make_testbed):
    keys = SPLIT | {"run.external_aps": [1], "run.lost_after_s": 60, "links.rate_bps": 2e9}
    testbed = make_testbed(keys | {"links.deadline_s": 1})
    flags = ["ap", "--connect", testbed.endpoint, "--id", "1"]
    with running(*forked_python("-c", WITHOUT_OPTIONS, *flags)):
        result = testbed.run()
    assert result.downlink.blocks_complete == 80
    assert {record.ap for record in testbed.messages("pilot_grant")} == {1}
    offered = [link.offered_bps / SAMPLE_BPS for link in result.fronthaul.links["uplink"]]
    assert offered == pytest.approx([125, 175, 125, 125])
    overload, cause = result.warnings[-2:]
    assert "uplink of AP 1 is overloaded" in overload and "1 of the APs lack the option" in cause


def test_the_downlinks_pilots_count_in_their_own_way(make_testbed, tmp_path):
    measured = make_testbed(LONG_PILOTS, out=tmp_path).run()
    for result in (measured, analyze(small(LONG_PILOTS))):
        load = result.fronthaul.downlink
        assert [ap.peak_payload_bps for ap in load.per_ap] == pytest.approx([0.64e9] * 4)
        assert [ap.peak_payload_bps for ap in load.pilots.per_ap] == pytest.approx([1.92e9] * 4)
        assert (load.payload_bps, load.pilots.payload_bps) == pytest.approx((2.56e9, 7.68e9))
        assert "7.68 Gbit/s" in str(result) and "10.2 Gbit/s (1.00× both ways)" in str(result)
    load = measured.fronthaul.downlink
    assert 1 < load.wire_bps / 2.56e9 < 1.05 and 1 < load.pilots.wire_bps / 7.68e9 < 1.05
    assert "With the pilots, that is 1 × the raw" in (tmp_path / "report.html").read_text("utf-8")
    rows = csv.DictReader((tmp_path / "load.csv").read_text("utf-8-sig").splitlines())
    rates = {row["direction"]: float(row["payload_bps"]) for row in rows}
    assert rates == pytest.approx({"downlink": 0.64e9, "downlink_pilots": 1.92e9})
    stored = loadmat(tmp_path / "result.mat", simplify_cells=True)["fronthaul"]["downlink"]
    assert stored["pilots"]["per_ap"]["payload_bps"] == pytest.approx([1.92e9] * 4)


def test_the_downlinks_pilots_wait_for_their_link(make_testbed):
    # 19,200 bits take 27.4 µs, so block b arrives after 27.4 + 17.4 b µs: 5 make the deadline.
    keys = LONG_PILOTS | {"links.rate_bps": 0.7e9, "links.deadline_s": 1e-4}
    result = make_testbed(keys).run()
    down, up = (result.fronthaul.links[flow][0] for flow in ("downlink", "downlink_pilots"))
    assert (down.on_time, up.on_time, up.late) == (80, 5, 75)
    assert (up.offered_bps, up.carried_bps) == pytest.approx((1.92e9, 0.7e9))
    assert (result.downlink.blocks_complete, result.downlink.blocks_lost) == (5, 75)
    assert any("pilot uplink of all 4 APs is overloaded" in text for text in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [LONG_PILOTS, SPLIT], ids=["own pilots", "shared pilots"])
def test_the_cpu_precodes_without_pilots_that_came_late(make_testbed, keys):
    # Only the way up is too slow: 125 or 150 samples take 16 or 19 µs, and 75 take under 10.
    slow = {"links.deadline_s": 1.2e-5, "links.ap": [{"id": 1, "rate_bps": 1e9}]}
    deaf = {"faults": [{"action": "drop", "message": "pilot_samples", "ap": 1, "count": 8}]}
    received = []
    for trouble in (slow, deaf | {"run.direction": "downlink"}):
        testbed = make_testbed(keys | trouble, keep_symbols=True)
        assert testbed.run().downlink.blocks_partial == 80
        received.append(testbed.symbols("downlink").received)
    np.testing.assert_allclose(*received, atol=1e-4 * np.abs(received[0]).max())


def test_the_cpu_combines_as_if_an_ap_whose_samples_are_late_or_lost_were_gone(make_testbed):
    # AP 0 is gone throughout, so that no AP's number is its row in the design.
    late = {"links.deadline_s": 1e-4, "links.ap": [{"id": 2, "delay_s": 1e-3}]}
    lost = {"action": "drop", "message": "raw_samples", "ap": 2, "count": 8}
    received = []
    for keys, faults in (({}, [{"action": "kill", "ap": 2}]), (late, []), ({}, [lost])):
        keys = keys | {"run.direction": "uplink", "faults": [{"action": "kill", "ap": 0}, *faults]}
        testbed = make_testbed(RAW | keys, keep_symbols=True)
        testbed.run()
        received.append(testbed.symbols().received)
    np.testing.assert_allclose(received[1:], [received[0]] * 2, atol=1e-4)
