"""Runs whose raw samples are transformed, or whose pilots are rounded."""

import numpy as np
import pytest

from cellfree import InputError, Scenario, Testbed, analyze
from tests.deploy.emulator.test_budgets import TREE, row_bytes
from tests.support import SIGMAS, SIMULATED, simulated, small

pytestmark = simulated
RAW = {"processing.scheme": "centralized_mmse", "run.direction": "uplink", "frame.tau_p": 2}
KLT = RAW | {"fronthaul.transform": "klt"}
ALL_FOUR = KLT | {"fronthaul.format": "adaptive", "fronthaul.pilot_format": "scaled8"}
BUDGET = {"fronthaul.total_budget_bps": 1.5e9}
DRAWS = 2000


def assert_mean_agrees(part):
    """The UEs' errors may add up coherently, and the prediction has those of its own draws."""
    error = np.mean(part.se_error) * np.sqrt(1 + part.blocks / DRAWS)
    assert abs(np.mean(part.se_measured) - np.mean(part.se_predicted)) < SIGMAS * error


@pytest.mark.parametrize(
    "keys",
    [
        {},
        TREE,
        TREE | {"processing.scheme": "p_mmse", "clusters.aps_per_ue": 2},
        {"uplink.power": "max_min"},
    ],
)
def test_each_row_crosses_at_its_own_width_and_the_se_is_as_predicted(make_testbed, keys):
    """network.{widths}"""
    testbed = make_testbed(ALL_FOUR | BUDGET | keys | {"processing.evaluation_draws": DRAWS})
    result = testbed.run()
    assert_mean_agrees(result.uplink)
    widths = result.network.widths
    assert np.shape(widths) == (4, 2)
    assert any(first != second for first, second in widths)
    # The pilots of 2 antennas × 2 uses are one row.
    own = [sum(row_bytes(bits, 198) for bits in ap) + any(ap) * row_bytes(8, 4) for ap in widths]
    if "topology.parents" in keys:
        own = [own[0], own[1], own[2] + own[3], own[3], own[0] + own[1]]
    sizes = {r.ap: r.payload_bytes / r.header["blocks"] for r in testbed.messages("raw_samples")}
    assert [sizes.get(link, 0) for link in range(len(own))] == own
    load = result.fronthaul.uplink
    assert load.payload_bytes_per_block == load.predicted_payload_bytes_per_block
    assert 0.95 * 1.5e9 < load.payload_bps <= 1.5e9
    counted = analyze(small(ALL_FOUR | BUDGET | keys)).fronthaul.messages["equalizer"]
    assert counted.payload_bytes > 0
    if "topology.parents" not in keys:
        assert result.fronthaul.messages["equalizer"].payload_bytes == counted.payload_bytes


def test_a_transform_alone_changes_nothing_over_exact_links(make_testbed):
    plain, rotated = (make_testbed(keys | {"run.blocks": 20}).run().uplink for keys in (RAW, KLT))
    assert rotated.se_measured == pytest.approx(plain.se_measured, abs=1e-3)
    assert rotated.se_predicted == pytest.approx(plain.se_predicted, abs=1e-9)
    assert rotated.se_ergodic == pytest.approx(plain.se_ergodic, abs=1e-9)


@pytest.mark.parametrize("format", ["scaled4", "bfp4"])
def test_rounded_pilots_cost_what_is_predicted_in_both_directions(make_testbed, format):
    keys = RAW | TREE | {"run.direction": "both", "frame.tau_p": 6}
    keys |= {"processing.evaluation_draws": DRAWS}
    exact = analyze(small(keys))
    result = make_testbed(keys | {"fronthaul.pilot_format": format}).run()
    for name, part in result.directions().items():
        assert_mean_agrees(part)
        loss = np.mean(exact.directions()[name].se_predicted) - np.mean(part.se_predicted)
        assert loss > 2 * SIGMAS * np.mean(part.se_error)
    assert result.uplink.se_ergodic is None
    # 12 samples of 4 bits, with a scale or an exponent, on the 7 links of the APs' paths.
    size = 12 + {"scaled4": 4, "bfp4": 1}[format]
    assert result.fronthaul.downlink.pilots.payload_bps == pytest.approx(7 * size * 8 / 10e-6)


def test_a_split_frame_precodes_from_the_uplinks_untransformed_pilots(make_testbed):
    keys = KLT | {"run.direction": "both", "frame.tau_u": 99, "fronthaul.format": "scaled8"}
    keys |= {"fronthaul.pilot_format": "scaled10", "processing.evaluation_draws": DRAWS}
    result = make_testbed(keys).run()
    assert "pilot_samples" not in result.fronthaul.messages
    assert_mean_agrees(result.downlink)


def test_an_update_brings_a_transform_in_and_a_lost_ap_gets_new_ones(make_testbed):
    faults = [{"action": "kill", "ap": 2, "block": 40}]
    testbed = make_testbed(RAW | TREE | BUDGET | {"fronthaul.format": "adaptive", "faults": faults})
    before = testbed.step(20).uplink
    testbed.update({"fronthaul.transform": "klt", "fronthaul.pilot_format": "scaled8"})
    after = testbed.step(20).uplink
    assert np.mean(after.se_predicted) > np.mean(before.se_predicted)
    assert testbed.step(20).uplink.blocks_complete == 20


@pytest.mark.slow
@pytest.mark.parametrize(("tau_p", "share"), [(1, 5.21 / 5.60), (5, 7.20 / 7.88)])
def test_the_default_network_keeps_a_separate_implementations_share_at_8_gigabits(tau_p, share):
    """That had other layouts, and left out the pilots' rounding error."""
    keys = SIMULATED | {"frame.tau_p": tau_p, "seed": 2, "run.blocks": 100}
    keys |= {"processing.training_draws": 100, "processing.evaluation_draws": 20}
    measured = []
    for own in RAW, ALL_FOUR | {"fronthaul.total_budget_bps": 8e9}:
        with Testbed(Scenario.load(None, own | keys)) as testbed:
            measured.append(np.mean(testbed.run().uplink.se_measured))
    assert measured[1] / measured[0] >= 0.98 * share


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fronthaul.transform": "klt"}, "transform has no effect with obe, whose APs send no raw"),
        ({"fronthaul.pilot_format": "scaled8"}, "pilot_format has no effect with obe"),
        (RAW | {"fronthaul.covariance_format": "factor16"}, "sends no error covariances"),
        (RAW | {"fronthaul.pilot_format": "adaptive"}, "fronthaul.pilot_format"),
        (ALL_FOUR | {"fronthaul.link_budget_bps": 5e7}, r"at one bit, that takes 5.28e\+07"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        analyze(small(keys))
