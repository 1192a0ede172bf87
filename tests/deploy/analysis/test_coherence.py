"""The LoS phase, UEs with a speed, calibration errors, and the textbook's shadowing."""

import runpy

import numpy as np
import pytest
from scipy.constants import speed_of_light

from cellfree import Scenario, analyze
from deploy.analysis.network import build_network
from tests.radio.networks import assert_mean
from tests.support import EXAMPLES, small

GEOMETRIC = {"channel.los_phase": "geometric"}
STALE = {"mobility.every_blocks": 50, "mobility.redesign_blocks": 200}


def test_the_geometric_phase_is_that_of_each_links_length():
    keys = {"network.ap_positions": [[0, 0], [90, 0]], "network.ue_positions": [[30, 40]]}
    fixed = build_network(Scenario.load(None, keys)).truth(0)
    turned = build_network(Scenario.load(None, keys | GEOMETRIC | {"channel.carrier_hz": 3.5e9}))
    lengths = np.sqrt(np.array([30, 60]) ** 2 + 40**2 + 11**2)
    expected = np.exp(-2j * np.pi * lengths * 3.5e9 / speed_of_light)[:, None, None] * fixed.mean
    np.testing.assert_allclose(turned.truth(0).mean, expected, rtol=1e-9)
    np.testing.assert_array_equal(turned.truth(0).covariance, fixed.covariance)


def about_the_phase(result):
    return [warning for warning in result.warnings if "does not age" not in warning]


def test_a_speed_is_a_step_in_emulated_time():
    by_speed, by_step = (
        analyze(small(GEOMETRIC | STALE | {"frame.tau_c": 400} | keys)).uplink.se_predicted
        for keys in ({"mobility.speed_mps": 7}, {"mobility.step_m": 7 * 50 * 400 / 20e6})
    )
    assert by_speed == pytest.approx(by_step, rel=1e-9)
    assert sum(by_speed) < 0.99 * sum(analyze(small(GEOMETRIC)).uplink.se_predicted)


@pytest.mark.parametrize(("speed_mps", "every"), [(1.5, 200), (15, 20), (0, 2**40)])
def test_a_speed_alone_moves_the_ues_a_fiftieth_of_a_wavelength_at_a_time(speed_mps, every):
    result = analyze(small(GEOMETRIC | {"mobility.speed_mps": speed_mps}))
    assert result.scenario["mobility"]["every_blocks"] == every
    assert about_the_phase(result) == []
    assert analyze(Scenario(**result.scenario)).uplink == result.uplink


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        (STALE, "move 3 m between redesigns, or 20 wavelengths"),
        (STALE | {"mobility.speed_mps": 1.5}, "move 0.00225 m between redesigns"),
        (GEOMETRIC | STALE | {"mobility.speed_mps": 60}, "Lower mobility.every_blocks to 5,"),
        (GEOMETRIC | STALE, None),
        (STALE | {"channel.los_phase": "unknown"}, None),
        (STALE | {"channel.fading": "rayleigh"}, None),
        (STALE | {"mobility.step_m": 0}, None),
        (STALE | {"run.blocks": 50}, None),
        ({"mobility.every_blocks": 50}, None),
    ],
)
def test_a_phase_that_ought_to_turn_draws_a_warning(keys, warning):
    warnings = about_the_phase(analyze(small(keys)))
    assert len(warnings) == (warning is not None)
    assert all("is optimistic" in each and warning in each for each in warnings)


def test_a_calibration_error_has_its_closed_form_on_one_steady_link(tmp_path):
    np.savez(tmp_path / "one.npz", R=np.zeros((1, 1, 1, 1)), g_los=np.full((1, 1, 1), 10.0))
    keys = {"channel.file": tmp_path / "one.npz", "channel.calibration_error_deg": 10}
    result = analyze(Scenario.load(None, keys))
    kept = np.exp(-(np.radians(10) ** 2))
    assert result.uplink.se_predicted == pytest.approx([0.995 * np.log2(1 + 20)])
    sinr = 20 * kept / (20 * (1 - kept) + 1)
    assert result.downlink.se_predicted == pytest.approx([0.995 * np.log2(1 + sinr)])


def test_the_textbooks_shadowing_halves_in_9_m_between_ues_and_along_a_walk():
    keys = {"channel.generator": "textbook", "network.aps": 2000, "network.antennas": 1}
    keys |= {"network.ue_positions": [[0, 0], [9, 0]], "mobility.every_blocks": 1}
    shadowed, plain = (
        build_network(Scenario.load(None, keys | {"mobility.step_m": 18} | more))
        for more in ({}, {"channel.shadowing_db": 0})
    )
    now, later = (10 * np.log10(shadowed.truth(b).gains / plain.truth(b).gains) for b in (0, 1))
    assert_mean(now, 0)
    assert_mean(np.hstack([now, later]) ** 2, 16)
    assert_mean(now[:, 0] * now[:, 1], 16 / 2)
    assert_mean(now * later, 16 / 4)
    assert_mean(now[::2] * now[1::2], 0)


def test_the_study_of_the_docs_counts_one_set_up_in_each_interval():
    study = runpy.run_path(str(EXAMPLES / "coherence_study.py"))
    (soon, often), (late, seldom) = (
        study["one_interval"]("obe", "geometric", 1.5, mm, 1) for mm in (1.5, 150)
    )
    assert late < 0.6 * soon
    each_link = 16 * (4 + 8 + 16) + 16 * 16 + 8  # ḡ, half of R, and A; then W and η
    assert (often, seldom) == pytest.approx([8 * 400 * each_link / s for s in (1e-3, 0.1)])
    assert len(study["picture"](*np.ones((2, 3, 2, 2, 7, 1))).axes) == 3
