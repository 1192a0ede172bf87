"""Delays, and lossy, one-way and slow links, in whole runs."""

import sys

import pytest

from cellfree import Scenario
from protocol.emulator import WireFault
from tests.support import EXAMPLES

UPLINK = {"run.direction": "uplink", "run.blocks": 40}
# CPU - AP 0 - AP 1 - AP 2, and AP 3 on the CPU.
TREE = {"topology.parents": [-1, 0, 1, -1]}
SLOW = {"action": "delay", "ap": 1, "delay_s": 0.02, "probability": 1}


def hit(testbed, action):
    return [record for record in testbed.messages() if record.note == f"fault: {action}"]


def payloads(result, direction):
    return [link.payload_bps for link in getattr(result.fronthaul, direction).per_ap]


def test_slow_links_change_no_figure(make_testbed):
    keys = TREE | {"run.blocks": 20, "run.lost_after_s": 60}
    faults = [SLOW | {"direction": way} for way in ("ap_to_cpu", "cpu_to_ap")]
    testbed = make_testbed(keys | {"faults": faults})
    result = testbed.run()
    calm = make_testbed(keys).run()
    for name, part in result.directions().items():
        assert part.se_measured == pytest.approx(getattr(calm, name).se_measured, rel=1e-6)
        assert payloads(result, name) == payloads(calm, name)
    assert result.warnings == calm.warnings
    assert hit(testbed, "delay") == testbed.messages(ap=1)


def test_the_proxy_for_an_outside_cpu_delays_too(make_testbed):
    faults = [SLOW | {"message": name} for name in ("ul_grant", "soft_estimates")]
    commands = {"cpu": [sys.executable, EXAMPLES / "minimal_cpu.py", "{endpoint}"]}
    testbed = make_testbed(UPLINK | {"faults": faults, "run.lost_after_s": 60}, commands=commands)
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
