"""Warnings of figures that are right for the model, and would mislead."""

import re

import numpy as np
import pytest

from cellfree import Scenario, analyze
from tests.support import simulated, small

FEW_DRAWS = {"processing.training_draws": 50, "processing.evaluation_draws": 50}
CENTRALIZED = FEW_DRAWS | {"processing.scheme": "centralized_mmse"}


def warnings_with(words, keys):
    return [warning for warning in analyze(small(keys)).warnings if words in warning]


def test_a_ue_that_its_cluster_leaves_next_to_nothing_is_named():
    keys = {
        "network.ap_positions": [[0, 0], [400, 0]],
        "network.ue_positions": [[10, 0], [390, 0], [20, 0]],
        "network.aps": 2,
        "network.area_m": 1000,
        "channel.shadowing_db": 0,
        "clusters.serving": [[0], [1, 2]],
        "run.direction": "uplink",
    }
    result = analyze(small(keys))
    se = result.uplink.se_predicted
    (warning,) = result.warnings
    assert 0 < se[2] < 0.01 and min(se[:2]) > 1
    assert warning.startswith(f"UE 2 gets next to nothing in the uplink: a predicted {se[2]:.2g} ")
    assert f"beside {max(se):.3g}" in warning and "[clusters]" in warning


def test_the_warning_gives_that_ues_snr_over_all_aps(tmp_path):
    np.savez(tmp_path / "gains.npz", R=[[100, 0.004], [100, 0.006]], p=1)
    channel = {"file": tmp_path / "gains.npz", "axes": {"R": "ap,ue"}}
    (warning,) = analyze(Scenario(channel=channel, run={"direction": "uplink"})).warnings
    assert warning.startswith("UE 1 gets next to nothing") and "an SNR of -20 dB" in warning


def test_a_ue_that_a_power_rule_leaves_next_to_nothing_is_named(tmp_path):
    (tmp_path / "rule.py").write_text("whisper = lambda uplink: [0.2, 1e-6, 0.2]")
    keys = {"uplink.power": f"{tmp_path}/rule.py:whisper", "downlink.power": "duality"}
    up, down = warnings_with("UE 1 gets next to nothing", keys)
    assert "in the uplink" in up and "rule.py:whisper" in up
    assert "in the downlink" in down and 'downlink.power = "duality"' in down


def test_so_are_all_ues_if_it_leaves_them_all_nothing(tmp_path):
    (tmp_path / "rule.py").write_text("silence = lambda uplink: [0, 0, 0]")
    keys = {"uplink.power": f"{tmp_path}/rule.py:silence", "run.direction": "uplink"}
    (warning,) = warnings_with("each of UEs 0, 1, 2 gets next to nothing", keys)
    assert "rule.py:silence" in warning


def test_a_ue_that_a_budget_leaves_next_to_nothing_is_named():
    budget = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 2e8, "seed": 1}
    (warning,) = warnings_with("UE 1 gets next to nothing in the uplink", CENTRALIZED | budget)
    assert "the fronthaul's budget" in warning


def test_ues_that_are_all_weak_or_named_for_another_cause_are_not():
    assert not warnings_with("gets next to nothing", {"channel.noise_power_w": 1e-6})
    assert not warnings_with("gets next to nothing", {"clusters.serving": [[0], [0], [2], [2]]})


@pytest.mark.parametrize(
    ("keys", "round_trip_s"),
    [
        (CENTRALIZED | {"links.delay_s": 0.05}, 0.1),
        (CENTRALIZED | {"links.ap": [{"id": 2, "jitter_s": 1e-3}], "links.delay_s": 1e-3}, 4e-3),
        (CENTRALIZED | {"links.delay_s": 2e-6, "topology.shape": "stripes"}, 16e-6),
        (FEW_DRAWS | {"processing.scheme": "sequential_mmse", "links.delay_s": 0.05}, 0.1),
        (CENTRALIZED | {"links.delay_s": 2e-6}, None),
        (CENTRALIZED | {"links.delay_s": 0.05, "run.direction": "uplink"}, None),
        ({"links.delay_s": 0.05}, None),
    ],
)
def test_precoders_that_wait_longer_than_a_block_draw_a_warning(keys, round_trip_s):
    found = warnings_with("does not age", keys)
    assert len(found) == (round_trip_s is not None)
    assert all(f"round trip up to {round_trip_s:g} s" in warning for warning in found)


@simulated
def test_so_does_a_wait_in_the_queues_of_a_run(make_testbed):
    keys = {"links.rate_bps": 1e8, "run.direction": "downlink", "run.blocks": 21}
    result = make_testbed(CENTRALIZED | keys).run()
    # Two antennas in complex64: the middle block waits for ten others, less their lead in time.
    down_s = 11 * 2 * 199 * 64 / 1e8 - 10 * 10e-6
    up_s = 2 * 64 / 1e8
    (warning,) = (text for text in result.warnings if "does not age" in text)
    said_s = float(re.search(r"round trip up to (\S+) s", warning)[1])
    assert said_s == pytest.approx(up_s + down_s, rel=0.004 + 0.002)  # A bin, and three digits.


@pytest.mark.parametrize("fading", ["rayleigh", "rician"])
def test_fast_ues_draw_a_warning(fading):
    keys = {"channel.fading": fading, "run.blocks": 4}
    assert not warnings_with("does not age", keys | {"mobility.speed_mps": 1})
    (warning,) = warnings_with("does not age", keys | {"mobility.speed_mps": 140})
    assert f"moves {140e-3 / 0.15:.2g} wavelengths in a real block of 1 ms" in warning


def test_a_band_under_200_khz_makes_the_block_longer():
    keys = {"channel.bandwidth_hz": 20e3, "run.blocks": 4, "mobility.speed_mps": 3}
    (warning,) = warnings_with("does not age", keys)
    assert "moves 0.2 wavelengths in a real block of 10 ms" in warning
