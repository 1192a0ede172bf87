"""Delays, and lossy, one-way and slow links, in whole runs."""

import itertools
import sys

import pytest

from cellfree import Scenario, Testbed, read_capture
from protocol.emulator import WireFault
from tests.support import EXAMPLES, small

pytestmark = pytest.mark.cellfree(backend="simulated")

UPLINK = {"run.direction": "uplink", "run.blocks": 40}
# CPU - AP 0 - AP 1 - AP 2, and AP 3 on the CPU.
TREE = {"topology.parents": [-1, 0, 1, -1]}
SLOW = {"action": "delay", "ap": 1, "delay_s": 0.02, "probability": 1}


def hit(testbed, action):
    return [record for record in testbed.messages() if record.note == f"fault: {action}"]


def payloads(result, direction):
    return [link.payload_bps for link in getattr(result.fronthaul, direction).per_ap]


@pytest.mark.parametrize("backend", ["processes", "simulated"])
def test_slow_links_change_no_figure(make_testbed, backend):
    keys = TREE | {"run.blocks": 20, "run.lost_after_s": 60}
    faults = [SLOW | {"direction": way} for way in ("ap_to_cpu", "cpu_to_ap")]
    testbed = make_testbed(keys | {"faults": faults}, backend=backend)
    result = testbed.run()
    calm = make_testbed(keys).run()
    for name, part in result.directions().items():
        assert part.se_measured == pytest.approx(getattr(calm, name).se_measured, rel=1e-6)
        assert payloads(result, name) == payloads(calm, name)
    assert result.warnings == calm.warnings
    assert all((r.note == "fault: delay") == (r.ap == 1) for r in testbed.messages())
    assert {"hello", "ul_grant", "soft_estimates"} <= {r.type for r in hit(testbed, "delay")}


@pytest.mark.parametrize("ap", [0, 2], ids=["at the CPU", "at a relay"])
@pytest.mark.parametrize("message", ["ul_grant", "soft_estimates"])
def test_a_loop_wakes_when_a_message_is_due(make_testbed, ap, message):
    def round_trip_s(faults):
        keys = {"run.blocks": 10, "run.heartbeat_s": 10, "faults": faults}
        testbed = make_testbed(UPLINK | TREE | keys)
        testbed.run()
        [grant] = testbed.messages("ul_grant", ap=3)
        [answer] = testbed.messages("soft_estimates", ap=0)
        return answer.time_s - grant.time_s

    # The time is virtual. Left alone, the CPU wakes every 0.1 s and a relay every 5 s.
    delay = {"action": "delay", "message": message, "ap": ap, "delay_s": 0.25}
    assert round_trip_s([delay]) - round_trip_s([]) == pytest.approx(0.25, abs=0.01)


def test_the_last_words_of_a_killed_ap_are_read_before_it_is_lost(make_testbed):
    late = {"action": "delay", "message": "soft_estimates", "ap": 1, "delay_s": 1}
    kill = {"action": "kill", "ap": 1, "after": "soft_estimates", "after_count": 4}
    # So the fourth answer is AP 0's, and is sent when both of AP 1's have arrived.
    later = {"action": "delay", "message": "ul_grant", "ap": 0, "delay_s": 0.3, "skip": 1}
    keys = {"network.aps": 2, "run.blocks": 20, "run.lost_after_s": 5}
    testbed = make_testbed(UPLINK | keys | {"faults": [late, later, kill]})
    assert testbed.run().uplink.blocks_complete == 20
    assert testbed.wait_for("ap_lost", ap=1)["reason"] == "its connection closed"
    assert testbed.result().fronthaul.dropped == {}


def test_an_ap_that_is_delayed_for_too_long_is_lost_and_joins_again(make_testbed):
    fault = {"action": "delay", "message": "soft_estimates", "ap": 1, "delay_s": 3}
    testbed = make_testbed(UPLINK | {"faults": [fault], "run.lost_after_s": 1})
    testbed.step(10)
    assert testbed.wait_for("ap_lost", ap=1)["reason"].startswith("silent")
    for _ in range(2):
        testbed.wait_for("ap_joined", ap=1)
    result = testbed.run()
    assert (result.uplink.blocks_partial, result.unplanned_loss) == (10, None)
    assert result.epochs[-1].aps == [0, 1, 2, 3]


@pytest.mark.parametrize("message", ["heartbeat", "shutdown", "goodbye"])
def test_the_end_of_a_run_releases_what_is_held(tmp_path, message):
    fault = {"action": "delay", "message": message, "ap": 1, "delay_s": 1e5}
    keys = {"run.blocks": 10, "run.lost_after_s": 60}
    scenario = small(UPLINK | keys | {"run.backend": "simulated"})
    with Testbed(scenario, capture=tmp_path / "run.cap") as testbed:
        testbed.run()
        testbed.inject(**fault)
        with pytest.raises(TimeoutError):
            testbed.wait_for("ap_lost", timeout_s=1)
    records = [record for record in read_capture(tmp_path / "run.cap") if record.ap == 1]
    assert [record.type for record in records if record.note == "fault: delay"] == [message]
    assert records[-1].type == "goodbye"


@pytest.mark.parametrize("ap", [2, 3], ids=["below a relay", "at the CPU"])
def test_a_one_way_link_loses_its_ap_although_that_still_hears(make_testbed, ap):
    testbed = make_testbed(UPLINK | TREE)
    testbed.inject("drop", ap=ap, direction="ap_to_cpu", probability=1)
    result = testbed.run()
    assert testbed.wait_for("ap_lost", ap=ap)["reason"].startswith("silent")
    assert {"soft_estimates", "heartbeat"} <= {record.type for record in hit(testbed, "drop")}
    assert {record.direction for record in hit(testbed, "drop")} == {"ap_to_cpu"}
    assert (result.uplink.blocks_lost, result.unplanned_loss) == (0, None)


def test_the_seed_alone_chooses_the_batches_that_are_hit(make_testbed):
    lossy = {"action": "drop", "message": "soft_estimates", "probability": 0.4, "skip": 1}

    def dropped(keys, **options):
        faults = [lossy | {"ap": ap} for ap in (2, 3)]
        testbed = make_testbed(
            UPLINK | TREE | keys | {"faults": faults, "run.blocks": 80}, **options
        )
        testbed.run()
        return sorted((record.header["first_block"], record.ap) for record in hit(testbed, "drop"))

    first = dropped({})
    assert min(first)[0] > 0
    assert first == dropped({"run.schedule_seed": 5})
    assert first == dropped({"run.lost_after_s": 60}, backend="processes")
    assert first != dropped({"seed": 2})


def test_a_fault_at_two_ends_is_idle_only_if_it_is_so_at_both(make_testbed):
    fault = {"action": "duplicate", "ap": 2, "direction": "ap_to_cpu", "block": 10}

    def idle(skip):
        keys = {"run.heartbeat_s": 100, "faults": [fault | {"skip": skip}]}
        warnings = make_testbed(UPLINK | TREE | keys).run().warnings
        return [text for text in warnings if "no effect" in text]

    assert idle(2) == []
    assert idle(3) == ['the fault "duplicate" hit no ap_to_cpu message, so it had no effect.']


def test_the_proxy_for_an_outside_cpu_delays_too(make_testbed):
    faults = [SLOW | {"message": name} for name in ("ul_grant", "soft_estimates")]
    commands = {"cpu": [sys.executable, EXAMPLES / "minimal_cpu.py", "{endpoint}"]}
    keys = UPLINK | {"faults": faults, "run.lost_after_s": 60}
    testbed = make_testbed(keys, backend="processes", commands=commands)
    assert testbed.run().uplink.blocks_complete == 40
    assert len(hit(testbed, "delay")) == 2 * 4


def test_a_saved_scenario_keeps_whether_a_probability_has_a_limit():
    scenario = Scenario(faults=[SLOW, SLOW | {"count": 1}, {"action": "drop"}])
    for again in scenario, scenario.updated({"seed": 2}), Scenario(**scenario.model_dump()):
        assert [fault.count for fault in again.faults] == [None, 1, 1]


def test_lift_ends_the_faults_at_the_cpu_and_at_a_relay(make_testbed):
    lossy = {"action": "drop", "message": "soft_estimates", "probability": 1}
    testbed = make_testbed(UPLINK | TREE | {"faults": [lossy | {"ap": ap} for ap in (2, 3)]})
    testbed.step(10)
    testbed._driver.port.apply(WireFault(action="lift"))
    result = testbed.run()
    assert (result.uplink.blocks_partial, result.uplink.blocks_complete) == (10, 30)


@pytest.mark.parametrize(
    "fault",
    [
        WireFault(action="cut_off", ap=2),
        WireFault(action="delay", ap=2, message="ul_grant", delay_s=1e5),
    ],
    ids=lambda fault: fault.action,
)
def test_lift_reaches_a_relay_whose_batches_are_all_held_up(make_testbed, fault):
    testbed = make_testbed(UPLINK | TREE | {"run.lost_after_s": 1000})
    port = testbed._driver.port
    polls = itertools.count()
    blocks_at_the_lift = []

    def lift_after_a_while(done, _):
        if next(polls) == 200:
            blocks_at_the_lift.append(done)
            port.apply(WireFault(action="lift"))

    testbed._on_progress = lift_after_a_while
    port.apply(fault)
    result = testbed.run()
    assert blocks_at_the_lift == [0]
    assert (result.uplink.blocks_lost, len(result.epochs)) == (0, 1)
