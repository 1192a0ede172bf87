"""`step` returns the result of its own blocks."""

import numpy as np
import pytest

from tests.support import simulated

pytestmark = simulated


def test_its_se_is_that_of_its_own_symbols(make_testbed):
    testbed = make_testbed(keep_symbols=True)
    testbed.step(35)
    result = testbed.step(25)
    assert (result.partial, result.epochs[0].first_block) == (False, 35)
    for name, part in result.directions().items():
        symbols = testbed.symbols(name)
        sent, received = (each[35:].astype(complex) for each in (symbols.sent, symbols.received))
        wanted = np.abs((received * sent.conj()).mean(axis=(0, 2))) ** 2
        powers = [(np.abs(each) ** 2).mean(axis=(0, 2)) for each in (sent, received)]
        sinr = wanted / (powers[0] * powers[1] - wanted)
        assert part.blocks == 25
        assert part.se_measured == pytest.approx(0.995 * np.log2(1 + sinr))


def test_the_steps_add_up_to_the_run(make_testbed):
    keys = {"links": {"loss": 0.1, "rate_bps": 3e9}, "run.modulation": "16qam"}
    keys |= {"mobility.every_blocks": 30, "topology.shape": "tree"}
    testbed = make_testbed(keys)
    steps = [testbed.step(blocks) for blocks in (45, 0, 15, 40)]
    whole = testbed.result()
    assert [[epoch.first_block for epoch in step.epochs] for step in steps] == [
        [0, 30],
        [],
        [45],
        [60, 90],
    ]
    assert steps[1].uplink.se_measured is steps[1].fronthaul.uplink is None
    del steps[1]
    for kind in ("soft_estimates", "dl_symbols", "statistics", "equalizer"):
        parts = [step.fronthaul.messages.get(kind) for step in steps]
        assert (
            sum(part.wire_bytes for part in parts if part)
            == whole.fronthaul.messages[kind].wire_bytes
        )
    for name in ("blocks_complete", "blocks_partial", "blocks_lost"):
        assert sum(getattr(step.uplink, name) for step in steps) == getattr(whole.uplink, name)
    shares = [0.45, 0.15, 0.4]
    powers_w = [step.downlink.ap_power_measured_w for step in steps]
    assert np.dot(shares, powers_w) == pytest.approx(whole.downlink.ap_power_measured_w)
    for ap, link in enumerate(whole.fronthaul.links["uplink"]):
        parts = [step.fronthaul.links["uplink"][ap] for step in steps]
        assert sum(part.lost for part in parts) == link.lost > 0
        assert np.dot(shares, [part.carried_bps for part in parts]) == pytest.approx(
            link.carried_bps
        )
        assert parts[0].latency_max_s < parts[2].latency_max_s == link.latency_max_s
    [stretch] = steps[2].fronthaul.uplink.over_time
    assert (stretch.first_block, stretch.blocks) == (60, 40)
    walked = np.subtract(steps[2].network.ue_positions, whole.network.ue_positions)
    assert np.linalg.norm(walked, axis=1) == pytest.approx([2] * 3)


def test_it_warns_of_what_concerns_its_own_blocks(make_testbed):
    def lost(result):
        return [warning for warning in result.warnings if "was lost" in warning]

    testbed = make_testbed()
    testbed.inject("kill", ap=1)
    testbed.step(20)
    assert "did not come back" in lost(testbed.step(20))[0]
    testbed.inject("restart", ap=1)
    testbed.inject("corrupt", message="soft_estimates", how="nan")
    troubled = testbed.step(20)
    assert troubled.uplink.blocks_partial == 10
    testbed.result()  # The CPU has now reported its drop.
    testbed.step(20)
    calm = testbed.step(20)
    assert (calm.warnings, calm.fronthaul.dropped, calm.uplink.blocks_complete) == ([], {}, 20)
    assert "came back" in lost(testbed.result())[0]


def test_a_step_after_the_run_has_none_of_its_traffic(make_testbed):
    testbed = make_testbed({"run.blocks": 20})
    testbed.run()
    result = testbed.step(10)
    assert result.fronthaul.messages["soft_estimates"].count == 4
    assert result.fronthaul.setup.payload_bytes == 0
