"""Runs whose downlink has a budget of bits."""

import numpy as np
import pytest

from cellfree import InputError, Scenario, analyze
from tests.deploy.emulator.test_budgets import SCHEMES, TREE, row_bytes
from tests.support import SIGMAS, assert_agrees, simulated, small

pytestmark = simulated
ADAPTIVE = {"fronthaul.downlink_format": "adaptive", "run.direction": "downlink"}
TOTAL = ADAPTIVE | {"fronthaul.downlink_total_budget_bps": 1.5e9}
FEW_DRAWS = {"processing.training_draws": 20, "processing.evaluation_draws": 20}


def sizes_by_link(testbed, links):
    records = (*testbed.messages("dl_symbols"), *testbed.messages("dl_samples"))
    first = [record for record in records if record.header["epoch"] == 1]
    sizes = {record.ap: record.payload_bytes / record.header["blocks"] for record in first}
    return [sizes.get(link, 0) for link in range(links)]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_epoch_keeps_both_budgets_with_the_widths_that_it_reports(make_testbed, scheme):
    """network.{downlink_widths}"""
    keys = {"processing.scheme": scheme, "run.blocks": 40, "run.direction": "both"}
    keys |= {"fronthaul.downlink_link_budget_bps": 6e8}
    keys |= {"faults": [{"action": "kill", "ap": 2, "block": 20}]}
    testbed = make_testbed(TOTAL | TREE | FEW_DRAWS | keys)
    result = testbed.run()
    assert (result.uplink.blocks_complete, result.downlink.blocks_complete) == (40, 40)
    assert not result.fronthaul.dropped
    load = result.fronthaul.downlink
    assert max(link.peak_payload_bps for link in load.per_ap) <= 6e8
    assert load.peak_payload_bps <= 1.5e9
    assert load.payload_bytes_per_block == load.predicted_payload_bytes_per_block
    expected = [sum(map(row_bytes, link)) for link in result.network.downlink_widths]
    if scheme == "centralized_mmse":
        own = [2 * size for size in expected]
        expected = [own[0], own[1], own[2] + own[3], own[3], own[0] + own[1]]
    assert sizes_by_link(testbed, 5) == expected
    assert "Downlink bits in the first epoch:" in " ".join(str(result).split())


@pytest.mark.parametrize(
    "keys",
    [
        {},
        TREE | {"fronthaul.objective": "fair"},
        {
            "processing.scheme": "affine",
            "downlink.power": "joint_fair",
            "fronthaul.objective": "fair",
        },
        {"processing.scheme": "mr", "downlink.power": "fractional"},
        {"downlink.power": "duality", "fronthaul.downlink_format": "companded"},
        {"downlink.power": "max_min", "fronthaul.objective": "max_min"},
    ],
)
def test_the_prediction_and_each_aps_limit_count_the_rounding_noise(make_testbed, keys):
    part = make_testbed(TOTAL | {"run.blocks": 600} | keys).run().downlink
    assert_agrees(part)
    gaps = np.abs(np.subtract(part.ap_power_measured_w, part.ap_power_w))
    assert (gaps <= SIGMAS * np.array(part.ap_power_error_w) + 1e-12).all()
    if "downlink.power" in keys:
        assert max(part.ap_power_w) == pytest.approx(0.2)


@pytest.mark.parametrize("scheme", ["team_mmse", "centralized_mmse"])
def test_schemes_with_no_closed_form_keep_the_limit_too(make_testbed, scheme):
    keys = {"processing.scheme": scheme, "downlink.power": "duality", "run.blocks": 400}
    part = make_testbed(TOTAL | keys).run().downlink
    busiest = np.argmax(part.ap_power_w)
    assert part.ap_power_w[busiest] == pytest.approx(0.2)
    error = part.ap_power_error_w[busiest] * np.sqrt(1 + 400 / 1000)
    assert abs(part.ap_power_measured_w[busiest] - 0.2) < SIGMAS * error


def test_qam_labels_are_sent_whole_or_not_at_all(make_testbed):
    keys = {"run.modulation": "16qam", "fronthaul.downlink_total_budget_bps": 5e8}
    testbed = make_testbed(ADAPTIVE | keys)
    result = testbed.run()
    widths = np.array(result.network.downlink_widths)
    assert set(widths.ravel()) == {0, 2}
    assert sizes_by_link(testbed, 4) == (100 * (widths > 0).sum(axis=1)).tolist()
    assert result.fronthaul.downlink.payload_bps <= 5e8
    assert_agrees(result.downlink)


def test_neither_directions_budget_changes_the_other():
    both = {"run.direction": "both"}
    uplink = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 4e8}
    alone = analyze(small(both | uplink | {"fronthaul.downlink_format": "complex64"}))
    exact = analyze(small(both))
    assert alone.downlink.se_predicted == pytest.approx(exact.downlink.se_predicted)
    budgeted = analyze(small(TOTAL | both))
    assert budgeted.uplink.se_predicted == pytest.approx(exact.uplink.se_predicted)
    together = analyze(small(TOTAL | both | uplink))
    assert together.uplink.se_predicted == pytest.approx(alone.uplink.se_predicted)
    assert together.downlink.se_predicted == pytest.approx(budgeted.downlink.se_predicted)


def test_the_default_network_beats_every_fixed_setting_at_16_gigabits():
    def mean_se(keys):
        result = analyze(Scenario.load(None, {"run.direction": "downlink"} | keys))
        return np.mean(result.downlink.se_predicted) * (
            result.fronthaul.downlink.payload_bps <= 16e9
        )

    fixed = [
        mean_se({"fronthaul.downlink_format": f"scaled{bits}", "clusters.aps_per_ue": size})
        for bits, size in [(3, 12), (4, 9), (5, 7), (6, 6), (8, 4)]
    ]
    exact = analyze(Scenario()).downlink.se_predicted
    ours = mean_se(ADAPTIVE | {"fronthaul.downlink_total_budget_bps": 16e9})
    assert ours > 1.05 * max(fixed) > 0.92 * np.mean(exact)


def test_a_ue_that_the_budget_leaves_out_is_named():
    result = analyze(small(ADAPTIVE | {"fronthaul.downlink_total_budget_bps": 9e7}))
    ue = result.downlink.se_predicted.index(0)
    assert np.count_nonzero(result.downlink.se_predicted) == 2
    assert f"UE {ue} has no bits within the budget, so its downlink SE is 0." in result.warnings[0]
    assert not any("no AP that serves it" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (ADAPTIVE, "needs a budget. Set fronthaul.downlink_link_budget_bps"),
        (
            {"fronthaul.downlink_total_budget_bps": 1e9},
            "no effect unless fronthaul.downlink_format",
        ),
        (
            ADAPTIVE | {"fronthaul.downlink_link_budget_bps": 16},
            "link_budget_bps = 16 is too small",
        ),
        (TOTAL | {"run.external_cpu": True}, "downlink_format: an outside CPU"),
        ({"fronthaul.objective": "fair"}, "objective has no effect unless"),
        (TOTAL | {"fronthaul.objective": "best"}, "max_min"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        analyze(small(keys))
