"""Each mistake gets one message that names the key and the remedy, before anything starts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree import InputError, Scenario, Testbed, analyze
from deploy.scenario.explain import dotted_keys
from tests.support import EXAMPLES, REFERENCE, small

FILE = str(REFERENCE / "rician_small.mat")


def fault(**keys):
    return {"faults": [keys]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network.apz": 3}, "unknown key network.apz. Did you mean network.aps?"),
        ({"netwrk.aps": 3}, "unknown key netwrk. Did you mean network?"),
        ({"blocks": 3}, "Did you mean run.blocks?"),
        ({"network.scheme": "mr"}, "Did you mean processing.scheme?"),
        ({"network": 3}, "network: 3 should be a table"),
        ({"seed.x": 3, "seed": -1}, "seed: -1 should be greater than or equal to 0"),
        ({"network.aps": 0}, "network.aps: 0 should be greater than or equal to 1"),
        ({"network.aps": 2.5}, "network.aps: 2.5 should be a whole number"),
        ({"network.aps": True}, "network.aps: True should be a whole number"),
        ({"network.aps": 10**6}, "network.aps: 1000000 should be less than or equal to 10000"),
        ({"network.power_w": float("nan")}, "network.power_w: nan should be a finite number"),
        ({"network.power_w": [0.1, -1]}, "network.power_w: -1 should be greater"),
        ({"network.power_w": [0.1, 0.2]}, "network.power_w has 2 values for 10 UEs"),
        ({"network.ap_positions": [[0, 0]], "network.aps": 2}, "Remove network.aps"),
        ({"network.ap_positions": [[0, 0], [5000, 0]]}, "network.wrap_around = false"),
        ({"network.ue_positions": "nowhere.csv"}, "nowhere.csv"),
        ({"network.aps": 10_000, "network.ues": 1000, "network.antennas": 256}, "GiB of memory"),
        ({"format_version": 2}, "format_version 2, and this release reads up to 1. Upgrade"),
        ({"frame.tau_p": 200}, "Make tau_p smaller than tau_c"),
        ({"frame.tau_u": 150, "frame.tau_d": 50}, "add up to more than the 199"),
        ({"frame.tau_u": 0, "run.direction": "uplink"}, "leave it no channel uses"),
        ({"frame.pilots": [1] * 10}, "Count from 0"),
        (
            {"frame.pilots": "random"},
            "should be 'greedy' or 'round_robin'. Or give your own module:function, or a list.",
        ),
        ({"processing.scheme": "q_mmse"}, 'no "q_mmse". Choose from: obe, affine, obe_local, mr,'),
        ({"processing.scheme": "no_such_module:X"}, "No module named 'no_such_module'"),
        ({"processing.scheme": "json:loads"}, "must be a subclass of cellfree.Scheme"),
        ({"processing.scheme": "__main__:Mine"}, "its own file"),
        ({"processing.estimator": "ls"}, 'no "ls". Choose from: mmse, gls,'),
        ({"processing.estimator": "operator:is_"}, "must return finite matrices of shape"),
        ({"processing.estimator": "custom"}, "needs matrices A"),
        ({"processing.estimator_file": FILE}, "has no effect unless"),
        ({"processing.scheme": "centralized_mmse", "processing.fusion": "lsfd"}, "no meaning"),
        ({"channel.file": "nowhere.mat"}, "nowhere.mat"),
        ({"channel.file": FILE, "network.aps": 40}, "has 6. Remove network.aps"),
        ({"channel.file": FILE, "mobility.every_blocks": 5}, "mobility.every_blocks has no effect"),
        ({"channel.file": FILE, "channel.noise_power_w": 1e-30}, "unit mistake"),
        (
            {"channel.file": EXAMPLES / "data/etoile.mat", "channel.fading": "rayleigh"},
            "no meaning",
        ),
        (
            {"channel.file": EXAMPLES / "data/etoile.mat", "channel.los_phase": "unknown"},
            'channel.los_phase = "unknown" has no meaning for measured samples',
        ),
        ({"channel.file": FILE, "channel.los_phase": "geometric"}, "phase that it was saved with"),
        ({"channel.file": FILE, "channel.generator": "textbook"}, "generator has no effect"),
        ({"channel.file": FILE, "mobility.speed_mps": 1}, "mobility.speed_mps has no effect"),
        ({"channel.generator": "textbook", "channel.fading": "rician"}, "Rayleigh fading alone"),
        ({"channel.carrier_hz": 2}, "channel.carrier_hz: 2 should be greater"),
        ({"channel.carrier_hz": 28e9}, "channel.carrier_hz has no effect unless"),
        ({"mobility.speed_mps": 1, "mobility.step_m": 2}, "step_m has no effect beside"),
        ({"uplink.power": "maxmin"}, 'no "maxmin". Choose from: full, fractional, max_min,'),
        ({"uplink.power": "no_such_module:f"}, "uplink.power: no_such_module:f failed"),
        ({"uplink.exponent": 0.5}, 'no effect unless uplink.power is "fractional"'),
        ({"downlink.exponent": 0.5}, 'no effect unless downlink.power is "fractional"'),
        ({"downlink.power": "fractional", "downlink.share_exponent": 1}, "no effect with obe"),
        ({"downlink.ap_power_w": 0}, "downlink.ap_power_w: 0 should be greater"),
        ({"processing.scheme": "p_mmse", "processing.fusion": "partial_lsfd"}, "no meaning"),
        ({"processing.scheme": "sequential_mmse", "clusters.rule": "dcc"}, "no meaning"),
        ({"clusters.aps_per_ue": 0}, "clusters.aps_per_ue: 0 should be"),
        ({"clusters.serving": [[0]]}, "clusters.serving has 1 lists for 40 APs"),
        ({"clusters.serving": [[]] * 40}, "no AP serve any UE"),
        ({"clusters.serving": [[0], [10]] * 20}, "clusters.serving[1] must list"),
        ({"clusters.serving": [[1, 1, 0]] * 40}, "from 0 to 9, each once"),
        ({"fronthaul.format": "bfp17"}, "fronthaul.format: 'bfp17'"),
        ({"fronthaul.bind": "5555"}, "Write tcp://HOST:PORT"),
        ({"links.rate_bps": 0}, "links.rate_bps: 0 should be greater than or equal to 1"),
        ({"links.delay_s": -1}, "links.delay_s: -1 should be greater than or equal to 0"),
        ({"links.jitter_s": float("nan")}, "links.jitter_s: nan should be a finite number"),
        ({"links.queue_blocks": -1}, "links.queue_blocks: -1 should be greater than or equal to 0"),
        ({"links.loss": 1.5}, "links.loss: 1.5 should be less than or equal to 1"),
        ({"links.ap": [{"id": 40}]}, "links.ap: there is no AP 40"),
        ({"links.ap": [{"id": 1}, {"id": 1}]}, "names an AP twice"),
        ({"links.ap": [{"delay_s": 1}]}, "links.ap[0].id is missing"),
        ({"links.ap": [{"id": 1, "delay": 1}]}, "Did you mean links.ap[0].delay_s?"),
        ({"mobility.step_m": 3}, "without mobility.every_blocks"),
        ({"run.min_aps": 41}, "run.min_aps is 41"),
        ({"run.batch_blocks": 10**6, "run.blocks": 10**6}, "Use at most 2000"),
        ({"frame.tau_p": 50, "frame.tau_c": 100_000}, "would not fit in a message"),
        ({"run.lost_after_s": 1}, "would lose healthy APs"),
        (fault(action="kill"), "Set either ap = N or cpu = true"),
        (fault(action="kill", ap=1, block=1000), "after the run's last block"),
        (fault(action="cut_off", cpu=True), "the CPU can only"),
        (fault(action="drop", message="soft_estimate"), "extensions. Choose from: hello,"),
        (fault(action="corrupt", message="hello", how="nan"), "nothing that how"),
        (fault(action="drop"), "Set message to a type, or direction"),
        (fault(action="drop", message="hello", direction="cpu_to_ap"), 'make it "ap_to_cpu"'),
        (fault(action="delay", message="hello"), '"delay" needs delay_s'),
        (fault(action="drop", message="hello", delay_s=1), 'delay_s has no effect on "drop"'),
        (fault(action="kill", ap=1, probability=0.5), 'probability has no effect on "kill"'),
        (fault(action="drop", message="hello", probability=0), "faults[0].probability"),
        (fault(action="drop", message="hello", count=None), "For no limit, set probability = 1"),
        (fault(action="corrupt", direction="ap_to_cpu", how="nan"), "Set message, or use"),
        (fault(action="reorder", direction="ap_to_cpu", probability=1), "Set count, or lower"),
        (fault(action="lift"), "faults[0].action"),
        (fault(action="kill", ap=1) | {"run.external_aps": [1]}, "not the testbed's to signal"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_message(keys, message):
    with pytest.raises(InputError) as caught:
        Testbed(Scenario.load(None, keys))
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("key", "wrong", "near"),
    [
        ("processing.scheme", "q_mmse", "lmmse"),
        ("processing.estimator", "ew_mmse", "approx_mmse"),
        ("channel.fading", "ricean", "rician"),
        ("run.modulation", "256qam", "16qam"),
    ],
)
def test_choices_are_listed_once_and_none_is_guessed(key, wrong, near):
    with pytest.raises(InputError) as caught:
        analyze(small({key: wrong}))
    assert str(caught.value).count(near) == 1 and "Did you mean" not in str(caught.value)


def test_gains_in_watts_without_their_noise_get_a_warning(tmp_path):
    np.savez(tmp_path / "watts.npz", R=1e-11 * np.ones((2, 2, 1, 1)))
    keys = {"channel.file": tmp_path / "watts.npz"}
    assert "channel.noise_power_w" in analyze(Scenario.load(None, keys)).warnings[0]
    assert analyze(Scenario.load(None, keys | {"channel.noise_power_w": 4e-13})).warnings == []


SMALL_VALUES = st.sampled_from(
    [0, 1, 2, 7, -1, 0.5, 1e-9, 1e30, True, "", "gls", [], [1], {}, None]
)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(list(dotted_keys(Scenario))), SMALL_VALUES, max_size=2))
def test_any_value_gives_a_strict_result_or_an_input_error(keys):
    try:
        text = analyze(small(keys)).to_json()
    except InputError as error:
        text = str(error)
    assert text.startswith('{"format_version": 1') or any(
        key.rpartition(".")[2] in text or key.endswith(("file", "positions")) for key in keys
    )
