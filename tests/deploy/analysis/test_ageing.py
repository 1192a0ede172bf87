"""Predicted SE on a channel that ages, against literal formulas and Monte Carlo of its own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import j0

from cellfree import InputError, Scenario, analyze
from cellfree.output.report.page import report_html
from deploy.analysis.forecast import forecasts
from deploy.analysis.network import build_network
from deploy.analysis.plan import first_plan
from radio.prediction import along_block
from tests import dense
from tests.radio.networks import assert_mean, gaussian
from tests.support import small

USE_S = 5e-6
AGED = {"channel.doppler_hz": 300}
FEW_DRAWS = {"processing.training_draws": 50, "processing.evaluation_draws": 50}
CENTRALIZED = FEW_DRAWS | {"processing.scheme": "centralized_mmse"}
RAYLEIGH = {"channel.fading": "rayleigh"}
STRIPE = {"topology.parents": [-1, 0, 1, 2]}


def one_link(tmp_path, keys):
    """Four antennas with white Rayleigh fading of gain 10, and MR with a pilot of 1 W."""
    np.savez(tmp_path / "link.npz", R=10 * np.eye(4)[None, None])
    link = {"channel.file": str(tmp_path / "link.npz"), "network.power_w": 1}
    return analyze(Scenario.load(None, link | {"processing.scheme": "mr"} | keys))


def textbook_sinr(times_s, doppler_hz):
    """N ρ² γ / (β + 1), with the estimate's variance γ = β² / (β + 1)."""
    return 4 * j0(2 * np.pi * doppler_hz * times_s) ** 2 * (100 / 11) / 11


@pytest.mark.parametrize(("doppler_hz", "tau_c"), [(1, 200), (100, 200), (2000, 3000), (1e6, 30)])
def test_one_rayleigh_link_has_the_textbooks_sinr_at_each_use(tmp_path, doppler_hz, tau_c):
    """uplink.{se_by_use} network.{doppler_hz}"""
    result = one_link(tmp_path, {"channel.doppler_hz": doppler_hz, "frame.tau_c": tau_c})
    bits = np.log2(1 + textbook_sinr(USE_S * np.arange(1, tau_c), doppler_hz))
    assert result.network.doppler_hz == [doppler_hz]
    for part in result.uplink, result.downlink:
        np.testing.assert_allclose(part.se_by_use, bits, rtol=0, atol=1e-7)
        assert part.se_predicted == pytest.approx([bits.sum() / tau_c], abs=1e-7)
    assert f"{bits[0]:.3f} at the first use to {bits[-1]:.3f} at the last" in str(result)
    assert f"{bits[-1]:.3f} at the last" in report_html(result, [])


def test_a_split_frames_downlink_comes_later_and_the_subband_sets_the_time(tmp_path):
    result = one_link(tmp_path, AGED | {"frame.tau_u": 60, "channel.subband_hz": 1e5})
    bits = np.log2(1 + textbook_sinr(1e-5 * np.arange(1, 200), 300))
    np.testing.assert_allclose(result.uplink.se_by_use + result.downlink.se_by_use, bits, atol=1e-7)


def test_qam_carries_the_mean_of_each_uses_information(tmp_path):
    keys = {"channel.doppler_hz": 9000, "frame.tau_c": 6, "run.modulation": "qpsk"}
    points = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
    sinr = textbook_sinr(USE_S * np.arange(1, 6), 9000)
    expected = sum(dense.mutual_information(points, one) for one in sinr) / 6
    assert one_link(tmp_path, keys).uplink.se_constellation == pytest.approx([expected], abs=1e-4)


@pytest.mark.parametrize("phase", ["fixed", "geometric", "unknown"])
def test_the_closed_form_is_that_of_a_simulation_that_shares_no_code(phase):
    doppler_hz = np.array([3000, 8000, 0])
    keys = {"channel.doppler_hz": doppler_hz.tolist(), "channel.los_phase": phase}
    network = build_network(small(keys | {"frame.tau_c": 8, "frame.tau_p": 2}))
    plan = first_plan(network)
    pilots = network.interface.pilots
    links = network.truth(0).parts
    random = np.random.default_rng(1)
    draws = 40_000

    def scattered():
        roots = np.linalg.cholesky(links.covariance)
        fading = np.einsum("mkij,dmkj->dmki", roots, gaussian(random, draws, 4, 3, 2))
        turns = np.exp(2j * np.pi * random.uniform(size=(draws, 4, 3, 1)))
        return fading + (phase == "unknown") * turns * links.mean

    los = (phase != "unknown") * links.mean
    first = scattered()
    centred = np.einsum("tk,dmkn->dmtn", pilots.amplitudes, first)
    centred += np.sqrt(2) * gaussian(random, *centred.shape)
    estimates = los + np.einsum(
        "mkij,dmkj->dmki", plan.csi.estimator, centred[:, :, pilots.assignment]
    )
    combiners = np.einsum("mkij,dmkj->dmki", plan.equalizer.matrices, estimates)
    time_s = 6 * USE_S
    rho = j0(2 * np.pi * doppler_hz * time_s)[:, None]
    turn = np.exp(2j * np.pi * network.ageing(0).los_shift_hz * time_s)[..., None]
    last = turn * los + rho * first + np.sqrt(1 - rho**2) * scattered()
    products = np.einsum("dmkn,dmln->dmkl", combiners.conj(), last)
    gains = {
        "uplink": products.sum(axis=1) * np.sqrt(pilots.powers_w),
        "downlink": np.einsum("ml,dmlk->dkl", plan.design.precoder_scales, products.conj()),
    }
    noise = {"uplink": (abs(combiners) ** 2).sum(axis=(1, 3)), "downlink": 1}
    for direction, forecast in forecasts(plan, 0).items():
        gain = forecast.gain[:, -1]
        errors = gains[direction] - np.diag(gain)
        assert_mean(np.einsum("dkk->dk", gains[direction]), gain)
        rest = (abs(errors) ** 2).sum(axis=2) + noise[direction]
        assert_mean(rest, abs(gain) ** 2 / forecast.sinr[:, -1])


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from(["obe", "lmmse", "centralized_mmse", "team_mmse"]),
    st.sampled_from(["fixed", "geometric", "unknown"]),
    st.floats(1, 3000),
    st.integers(0, 1000),
)
def test_a_few_instants_give_what_all_uses_do(scheme, phase, doppler_hz, seed):
    keys = {"processing.scheme": scheme, "channel.los_phase": phase, "seed": seed}
    scenario = small(FEW_DRAWS | keys | {"channel.doppler_hz": doppler_hz, "frame.tau_c": 60})
    few = analyze(scenario)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(along_block, "_FEWEST_INSTANTS", 60)
        every = analyze(scenario)
    for name, part in few.directions().items():
        expected = every.directions()[name].se_predicted
        np.testing.assert_allclose(part.se_predicted, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("scheme", ["obe", "lmmse", "centralized_mmse", "sequential_mmse"])
def test_no_doppler_changes_nothing_and_a_trace_of_it_next_to_nothing(scheme):
    keys = FEW_DRAWS | {"processing.scheme": scheme, "links.delay_s": 1e-3}
    still, zero, trace = (
        analyze(small(keys | more))
        for more in ({}, {"channel.doppler_hz": [0, 0, 0]}, {"channel.doppler_hz": 1e-6})
    )
    assert (zero.uplink, zero.downlink) == (still.uplink, still.downlink)
    assert still.uplink.se_by_use is still.downlink.wait_s is still.network.doppler_hz is None
    for name, part in trace.directions().items():
        assert part.se_predicted == pytest.approx(still.directions()[name].se_predicted, abs=1e-5)
    assert trace.uplink.se_ergodic is None


def test_auto_is_the_speed_over_the_wavelength():
    keys = {"mobility.speed_mps": 30, "channel.carrier_hz": 3e9, "run.blocks": 1}
    result = analyze(small(keys | {"channel.doppler_hz": "auto"}))
    assert result.network.doppler_hz == pytest.approx([300.2077] * 3)
    assert not [warning for warning in result.warnings if "does not age" in warning]


@pytest.mark.parametrize(("doppler_hz", "every_blocks"), [(0, 1), ("auto", 20)])
def test_the_default_step_leaves_an_ageing_run_enough_blocks(doppler_hz, every_blocks):
    keys = {"mobility.speed_mps": 30, "channel.carrier_hz": 28e9, "frame.tau_c": 200}
    network = build_network(small(keys | {"channel.doppler_hz": doppler_hz}))
    assert network.scenario.mobility.every_blocks == every_blocks


SLOW_AP = {"links.ap": [{"id": 2, "delay_s": 5e-5}]}
TEAM = FEW_DRAWS | {"processing.scheme": "team_mmse"}
SAMPLE_US = 2 * 64 / 1e8 * 1e6  # One use of two antennas in complex64, at 100 Mbit/s.


@pytest.mark.parametrize(
    ("keys", "waits_us"),
    [
        (CENTRALIZED, [20] * 4),
        (CENTRALIZED | {"links.jitter_s": 1e-3}, [20] * 4),
        (CENTRALIZED | SLOW_AP, [60, 60, 100, 60]),
        (CENTRALIZED | SLOW_AP | {"links.deadline_s": 3e-5}, [60, 60, 100, 60]),
        (CENTRALIZED | SLOW_AP | {"network.asleep": [2]}, [20, 20, 0, 20]),
        (CENTRALIZED | STRIPE, [50, 60, 70, 80]),
        (CENTRALIZED | {"links.rate_bps": 1e8}, [20 + 10 * SAMPLE_US] * 4),
        (CENTRALIZED | {"links.rate_bps": 1e8, "frame.tau_u": 4}, [20 + 10 * SAMPLE_US] * 4),
        (FEW_DRAWS | STRIPE | {"processing.scheme": "sequential_mmse"}, [50, 60, 70, 80]),
        (TEAM | STRIPE, [0, 10, 20, 30]),
        (TEAM | {"topology.parents": [4, 0, 4, 2, -1]}, [0, 10, 0, 10]),
        (TEAM | STRIPE | {"network.asleep": [0]}, [0, 0, 10, 20]),
        (TEAM, None),
        (STRIPE, None),
    ],
)
def test_an_ap_waits_for_the_last_pilots_and_then_for_its_own_path(keys, waits_us):
    """uplink.{wait_s} epochs.uplink.{wait_s}"""
    frame = {"frame.tau_c": 10, "frame.tau_p": 1}
    result = analyze(small(AGED | frame | {"links.delay_s": 1e-5} | keys))
    expected = waits_us and pytest.approx(np.array(waits_us) / 1e6)
    assert result.downlink.wait_s == result.epochs[0].downlink.wait_s == expected
    assert result.uplink.wait_s is None


def test_a_wait_is_as_many_uses_later_and_leaves_the_uplink_alone():
    keys = AGED | CENTRALIZED | {"channel.los_phase": "geometric", "frame.tau_c": 80}
    at_once, late = (analyze(small(keys | {"links.delay_s": s})) for s in (0, 15 * USE_S))
    later = at_once.downlink.se_by_use[30:]
    np.testing.assert_allclose(late.downlink.se_by_use[:-30], later, rtol=0, atol=1e-5)
    assert late.uplink.se_predicted == pytest.approx(at_once.uplink.se_predicted)
    assert late.warnings == []
    assert "at 300 Hz, after 150 µs" in str(late)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"frame.tau_c": 200}, "a UE moves up to 0.3 wavelengths after the pilots"),
        ({"frame.tau_c": 20}, None),
        (RAYLEIGH | {"frame.tau_c": 200}, None),
        ({"frame.tau_c": 200, "channel.los_phase": "geometric"}, None),
        (
            CENTRALIZED | STRIPE | RAYLEIGH | {"links.delay_s": 1e-4},
            "samples 0.0005 to 0.0008 s after the pilots",
        ),
        (RAYLEIGH | {"frame.tau_c": 200, "mobility.speed_mps": 90}, "speed_mps means 600 Hz"),
        (RAYLEIGH | {"frame.tau_c": 200, "mobility.speed_mps": 45}, None),
        (RAYLEIGH | {"channel.subband_hz": 1, "run.direction": "uplink"}, "or channel.doppler_hz"),
        ({"frame.tau_c": 20, "links.jitter_s": 1e-6}, "jitter and queues of [links]"),
    ],
)
def test_what_still_flatters_an_ageing_channel_is_said(keys, said):
    warnings = analyze(small(AGED | keys)).warnings
    assert [said in warning for warning in warnings] == [True] * bool(said)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"channel.doppler_hz": [1, 2]}, "channel.doppler_hz has 2 values for 3 UEs"),
        ({"channel.doppler_hz": -1}, "channel.doppler_hz"),
        ({"channel.doppler_hz": "fast"}, "channel.doppler_hz.*a number, or a list"),
        ({"channel.doppler_hz": "auto"}, "needs mobility.speed_mps"),
        ({"channel.doppler_hz": 1e4, "frame.tau_c": 50_000}, "too many to predict"),
        (AGED | {"channel.subband_hz": 1e9}, "subband_hz has no effect above"),
    ],
)
def test_bad_keys_are_refused(keys, said):
    with pytest.raises(InputError, match=said):
        analyze(small(keys))


def test_a_file_of_samples_cannot_age(tmp_path):
    np.savez(tmp_path / "h.npz", H=gaussian(np.random.default_rng(0), 50, 2, 3, 4))
    with pytest.raises(InputError, match=r"cannot age the samples of .*h\.npz"):
        analyze(Scenario.load(None, AGED | {"channel.file": str(tmp_path / "h.npz")}))
