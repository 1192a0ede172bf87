"""Measured SE against the closed form, reference data and the symbols."""

import json

import numpy as np
import pytest
from scipy.special import erfc

from cellfree import Scenario, analyze
from tests.support import EXAMPLES, REFERENCE, SIGMAS, assert_agrees, on_processes, simulated, small

pytestmark = simulated
LONG = {"run.blocks": 2000, "run.batch_blocks": 250, "frame.tau_c": 50}
SCHEMES = ["obe", "affine", "obe_local", "mr", "lmmse", "lrzf", "centralized_mmse"]
MANY_DRAWS = {"processing.evaluation_draws": 20_000}


def assert_both_agree(result, draws=None):
    for part in (result.uplink, result.downlink):
        # A Monte Carlo prediction errs like a measurement over as many blocks, or less.
        own_error = np.array(part.se_error) * np.sqrt(part.blocks / draws) if draws else 0
        assert_agrees(part, expected_error=own_error)
        assert max(part.se_error) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mmse", "gls", "custom"])
def test_each_estimator_reaches_the_reference_values(make_testbed, estimator):
    expected = json.loads((REFERENCE / "rician_two_pilots.json").read_text())
    scenario = Scenario(
        channel={"file": REFERENCE / "rician_two_pilots.mat"},
        processing={"estimator": estimator},
        run={"blocks": 2000},
    )
    result = make_testbed(scenario).run()
    assert_agrees(result.uplink, expected[f"ul_se_{estimator}"])
    assert_agrees(result.downlink, expected[f"dl_se_{estimator}"])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "keys",
    [
        {"frame.tau_p": 2},
        {"processing.estimator": "gls", "clusters.aps_per_ue": 2, "downlink.power": "per_ue"},
    ],
    ids=["mmse", "gls-clusters"],
)
def test_each_scheme_agrees_with_analyze(make_testbed, scheme, keys):
    scenario = small(LONG | MANY_DRAWS | keys | {"processing.scheme": scheme})
    result = make_testbed(scenario).run()
    predicted = analyze(scenario)
    assert result.uplink.se_predicted == predicted.uplink.se_predicted
    assert result.downlink.se_predicted == predicted.downlink.se_predicted
    assert_both_agree(result, draws=20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"processing.estimator": "approx_mmse", "processing.observations": 10},
        {"processing.statistics": "estimated", "processing.observations": 10},
        {"processing.scheme": "mr", "processing.fusion": "sum"},
        {"processing.fusion": "lsfd"},
        {"channel.fading": "rayleigh", "channel.generator": "authors"},
        {"network.power_w": [0.01, 0.2, 1.0], "frame.tau_p": 2, "frame.pilots": [1, 0, 1]},
        {"frame.tau_u": 10, "frame.tau_d": 30, "fronthaul.format": "complex128"},
        {"run.modulation": "64qam"},
        {"network.antennas": 1},
        {"network.aps": 1},
        {"network.ues": 1, "frame.tau_p": 3},
        {"network.antennas": 16, "channel.angular_spread_deg": 2},
        {"channel.angular_spread_deg": 0},
        {"mobility.every_blocks": 500, "mobility.step_m": 10, "mobility.redesign_blocks": 1000},
    ],
    ids=lambda keys: ",".join(f"{key.partition('.')[2]}={value}" for key, value in keys.items()),
)
def test_measured_agrees_with_predicted(make_testbed, keys):
    assert_both_agree(make_testbed(LONG | keys).run())


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_zero_covariance_dead_links_and_no_coverage(make_testbed, tmp_path, scheme):
    rng = np.random.default_rng(3)
    mean = 3 * (rng.normal(size=(4, 3, 2)) + 1j * rng.normal(size=(4, 3, 2)))
    covariance = np.zeros((4, 3, 2, 2), complex)
    covariance[0, 0] = 5 * np.eye(2)
    mean[:, 2] = mean[3] = mean[1, 0] = 0
    np.savez(tmp_path / "odd.npz", R=covariance, g_los=mean)
    keys = {"channel.file": tmp_path / "odd.npz", "processing.scheme": scheme}
    result = make_testbed(Scenario.load(None, LONG | MANY_DRAWS | keys)).run()
    assert_both_agree(result, draws=20_000)
    for part in (result.uplink, result.downlink):
        assert part.se_predicted[2] == part.se_measured[2] == 0
        assert min(part.se_measured[:2]) > 0.5
    assert any("UE 2 has no coverage" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["etoile", "munich"])
def test_ray_traced_files_reach_their_replayed_se(make_testbed, scene):
    expected = json.loads((EXAMPLES / "data" / f"{scene}.json").read_text())
    result = make_testbed(EXAMPLES / f"{scene}.toml").run()
    assert_agrees(result.uplink, expected["ul_se_replayed"], expected_error=5e-6)
    assert result.uplink.se_predicted == pytest.approx(expected["ul_se_closed_form"], abs=5e-6)


@on_processes
@pytest.mark.parametrize(
    "keys", [{}, {"processing.scheme": "centralized_mmse", "run.modulation": "qpsk"}]
)
def test_no_result_depends_on_transport_batch_size_or_start_method(make_testbed, keys):
    variants = [
        {"fronthaul.transport": "ipc"},
        {"fronthaul.transport": "tcp", "run.batch_blocks": 1},
        {"run.batch_blocks": 77, "run.start_method": "spawn"},
    ]
    testbeds = [
        make_testbed(keys | variant | {"run.blocks": 90, "network.aps": 2}) for variant in variants
    ]
    assert [testbed.endpoint[:3] for testbed in testbeds[:2]] == ["ipc", "tcp"]
    first, *others = [testbed.run() for testbed in testbeds]
    for other in others:
        assert other.uplink.se_measured == pytest.approx(first.uplink.se_measured, abs=1e-4)
        assert other.downlink.se_measured == pytest.approx(first.downlink.se_measured, abs=1e-4)


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_measured_se_is_that_of_the_symbols(make_testbed, direction):
    testbed = make_testbed({"run.direction": direction}, keep_symbols=True)
    result = testbed.run()
    blocks, sent, received = testbed.symbols(direction)
    assert blocks.tolist() == list(range(200))
    assert list(result.directions()) == [direction]
    for ue, measured in enumerate(result.directions()[direction].se_measured):
        s = sent[:, ue].ravel().astype(complex)
        r = received[:, ue].ravel()
        (gain,), (residual,), *_ = np.linalg.lstsq(s[:, None], r)
        sinr = np.sum(np.abs(gain * s) ** 2) / residual
        assert measured == pytest.approx(199 / 200 * np.log2(1 + sinr), rel=1e-6)


def test_fused_obe_output_is_the_mmse_estimate_of_the_symbol(make_testbed):
    testbed = make_testbed(LONG | {"run.direction": "uplink"}, keep_symbols=True)
    sinr = 2 ** (np.array(testbed.run().uplink.se_predicted) * 50 / 49) - 1
    _, sent, received = testbed.symbols()
    errors = np.mean(np.abs(received - sent) ** 2, axis=2)
    standard_error = errors.std(axis=0) / np.sqrt(len(errors))
    assert (np.abs(errors.mean(axis=0) - 1 / (1 + sinr)) < SIGMAS * standard_error).all()


def test_qpsk_ber_on_a_fixed_channel_is_the_textbook_value(make_testbed, tmp_path):
    snr = 4.0
    np.savez(tmp_path / "awgn.npz", R=np.zeros((1, 1, 1, 1)), g_los=[[[snr**0.5]]], p=1.0)
    scenario = Scenario(channel={"file": tmp_path / "awgn.npz"}, run={"modulation": "qpsk"})
    result = make_testbed(scenario).run()
    expected = erfc(np.sqrt(snr / 2)) / 2
    bits = 2 * 199 * 1000
    for part in (result.uplink, result.downlink):
        assert abs(part.ber[0] - expected) < SIGMAS * np.sqrt(expected / bits)
        assert_agrees(part, [199 / 200 * np.log2(1 + snr)])


def test_stale_statistics_cost_se_and_fresh_ones_cost_load(make_testbed):
    walk = LONG | {"mobility.every_blocks": 200, "mobility.step_m": 10, "run.direction": "uplink"}
    fresh = make_testbed(walk).run()
    stale = make_testbed(walk | {"mobility.redesign_blocks": 2000}).run()
    assert [epoch.first_block for epoch in fresh.epochs] == list(range(0, 2000, 200))
    assert len(stale.epochs) == 1
    assert fresh.fronthaul.setup.payload_bytes == 10 * stale.fronthaul.setup.payload_bytes
    setup_bits = 8 * fresh.fronthaul.setup.payload_bytes
    assert fresh.fronthaul.uplink.setup_bps == pytest.approx(setup_bits / (2000 * 50 / 20e6))
    assert sum(fresh.uplink.se_measured) > 1.5 * sum(stale.uplink.se_measured)
    assert fresh.uplink.se_predicted == analyze(small(walk)).uplink.se_predicted
    for epoch in fresh.epochs:
        assert_agrees(epoch.uplink)


def test_each_epoch_agrees_under_moves_poor_statistics_lsfd_and_a_lost_ap(make_testbed):
    # The APs are enough for the downlink to be summed in several products.
    keys = LONG | {"network.aps": 10, "processing.scheme": "mr", "run.batch_blocks": 500}
    keys |= {"processing.statistics": "estimated", "processing.observations": 2}
    keys |= {"mobility": {"every_blocks": 500, "step_m": 20, "redesign_blocks": 1000}}
    epochs = (
        make_testbed(keys | {"faults": [{"action": "kill", "ap": 0, "block": 1500}]}).run().epochs
    )
    assert epochs[0].uplink.se_predicted == analyze(small(keys)).epochs[0].uplink.se_predicted
    assert len(epochs) == 3
    for epoch in epochs:
        assert_agrees(epoch.uplink)
        assert_agrees(epoch.downlink)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"run.blocks": 1}, {"mobility.every_blocks": 5}])
def test_too_few_blocks_to_measure_draws_a_warning(make_testbed, keys):
    [warning] = make_testbed(keys).run().warnings
    assert "too high" in warning
