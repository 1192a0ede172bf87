"""Each run is compared with its prediction, and says where and why the two differ."""

import re

import numpy as np
import pytest
from pytest import approx

from cellfree import Scenario, analyze
from tests.forking.commands import forked_python
from tests.support import (
    SIGMAS,
    assert_agrees,
    edited_example,
    on_processes,
    running,
    simulated,
    small,
)

pytestmark = simulated
DOWN_A_STRIPE = {
    "run.direction": "downlink",
    "run.blocks": 200,
    "run.lost_after_s": 120,
    "topology.shape": "stripes",
    "processing.scheme": "team_mmse",
}
OWN_PILOTS = {"network.ues": 3, "frame.tau_p": 3, "network.area_m": 300}
MAX_MIN_QPSK = {"downlink.power": "max_min", "run.modulation": "qpsk"}
ADAPTIVE = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 5e10}
ONE_UE = {"network.aps": 8, "network.ues": 1, "network.area_m": 200}
ROUNDED_ELEVEN_TIMES = {"network.aps": 12, "network.ues": 3, "network.area_m": 400}
PATIENT = {"run.lost_after_s": 120}


def gap_warnings(result):
    return [warning for warning in result.warnings if "differs from its prediction" in warning]


def named_gap(warning, figure):
    """Whose figure the warning names, and its measured and predicted values."""
    pattern = rf"the {figure} of \D+(\d+) is ([\d.e-]+) [^;]*?against a predicted ([\d.e-]*\d)"
    owner, measured, predicted = re.search(pattern, warning).groups()
    return int(owner), float(measured), float(predicted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "ue", "measured", "predicted", "cause"),
    [
        (OWN_PILOTS | ADAPTIVE | {"network.aps": 20}, 2, 12.6, 21.0, "noise of bfp9"),
    ],
    ids=["noise that is left out"],
)
def test_the_worst_ue_is_named_with_the_cause(make_testbed, keys, ue, measured, predicted, cause):
    scenario = Scenario.load(None, DOWN_A_STRIPE | keys)
    result = make_testbed(scenario).run()
    (warning,) = result.warnings
    part = result.downlink
    shown = ue, approx(part.se_measured[ue], rel=1e-3), approx(part.se_predicted[ue], rel=1e-3)
    assert named_gap(warning, "SE") == shown and cause in warning
    assert part.se_predicted[ue] == approx(predicted, abs=0.05)
    assert part.se_measured[ue] == approx(measured, abs=0.05 + SIGMAS * part.se_error[ue])
    assert any("predicted" in warning for warning in analyze(scenario).warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"network.aps": 8},
        {"network.aps": 8, "run.modulation": "gaussian"},
        ONE_UE | {"processing.scheme": "sequential_mmse"},
        ONE_UE | {"processing.scheme": "centralized_mmse", "topology.shape": "star"},
    ],
    ids=["QPSK on a stripe", "Gaussian symbols", "mixed at the CPU", "raw samples"],
)
def test_few_bits_keep_the_limit_though_the_rows_are_not_gaussian(make_testbed, keys):
    keys = DOWN_A_STRIPE | MAX_MIN_QPSK | {"fronthaul.format": "scaled2"} | keys
    result = make_testbed(Scenario.load(None, keys)).run()
    part = result.downlink
    # The limit is kept over 1000 training draws, which have an error of their own.
    errors = np.multiply(part.ap_power_error_w, np.sqrt(1 + 200 / 1000))
    assert (part.ap_power_measured_w <= 0.2 + SIGMAS * errors).all()
    assert max(part.ap_power_w) <= 0.2
    assert not any("the power of" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "rule", "format", "network"),
    [
        ("obe", "fractional", "bfp1", {"network.aps": 8}),
        ("centralized_mmse", "duality", "bfp2", {"network.aps": 8}),
        ("team_mmse", "max_min", "bfp2", {"network.aps": 8}),
        ("team_mmse", "max_min", "bfp3", ROUNDED_ELEVEN_TIMES),
        ("sequential_mmse", "max_min", "bfp4", ROUNDED_ELEVEN_TIMES),
    ],
)
def test_block_floating_point_keeps_the_limit_too(make_testbed, scheme, rule, format, network):
    keys = {"processing.scheme": scheme, "downlink.power": rule, "fronthaul.format": format}
    result = make_testbed(Scenario.load(None, DOWN_A_STRIPE | keys | network)).run()
    part = result.downlink
    errors = np.multiply(part.ap_power_error_w, np.sqrt(1 + 200 / 1000))
    assert (part.ap_power_measured_w <= 0.2 + SIGMAS * errors).all()
    assert max(part.ap_power_w) == approx(0.2)
    assert not any("leaves out" in text or "is not kept" in text for text in result.warnings)


def test_the_prediction_has_that_noise_only_under_a_limit(make_testbed):
    keys = PATIENT | {"run.direction": "downlink", "fronthaul.format": "bfp2"}
    limited = keys | {"downlink.power": "max_min"}
    assert_agrees(make_testbed(limited).run().downlink)
    assert not any("leaves out" in warning for warning in analyze(small(limited)).warnings)
    assert any("leaves out quantisation" in warning for warning in analyze(small(keys)).warnings)


@on_processes
def test_an_ap_that_radiates_too_much_is_named(make_testbed, tmp_path):
    edit = '("complex128", samples)', '("complex128", 2 * samples)'
    command = edited_example("minimal_ap.py", tmp_path / "loud.py", *edit)
    testbed = make_testbed(PATIENT | {"run.external_aps": [2], "run.direction": "downlink"})
    with running(*command, testbed.endpoint, 2):
        (warning,) = gap_warnings(testbed.run())
    ap, measured, predicted = named_gap(warning, "power")
    assert (ap, predicted) == (2, 0.2) and measured == approx(0.8, rel=0.1)
    assert "the work of AP 2 is another program's" in warning


@on_processes
@pytest.mark.parametrize(
    ("factor", "figure", "share"), [("1", "load", 0.5), ("(1 + row[3] % 2 * 2)", "peak load", 1.5)]
)
def test_a_relay_that_misreports_its_load_is_named(make_testbed, factor, figure, share):
    """It reports half of each batch's bytes, or a half and three halves in turn."""
    misreporting = (
        "import runpy; from protocol.meter import Meter; take = Meter.take; "
        f"false = lambda row: (*row[:5], *(size * {factor} // 2 for size in row[5:])); "
        "Meter.take = lambda self: list(map(false, take(self))); "
        "runpy.run_module('cellfree', run_name='__main__')"
    )
    keys = {"topology.parents": [-1, -1, 1, -1], "run.external_aps": [1], "run.blocks": 20}
    testbed = make_testbed(PATIENT | keys | {"run.direction": "uplink"})
    command = forked_python("-c", misreporting, "ap", "--connect", testbed.endpoint, "--id", 1)
    with running(*command):
        (warning,) = gap_warnings(testbed.run())
    three_streams = 3 * 199 * 8
    assert named_gap(warning, figure) == (2, share * three_streams, three_streams)
    assert "the load below AP 1 is as another program reports it" in warning


def test_lost_blocks_are_told_once_as_the_cause_of_every_gap(make_testbed):
    result = make_testbed(PATIENT | {"links.loss": 0.5, "run.direction": "downlink"}).run()
    (warning,) = (text for text in result.warnings if "lacked some APs" in text)
    part = result.downlink
    assert gap_warnings(result) == [warning]
    assert "the SE of UE" in warning and "the power of AP" in warning
    assert f"cause: of 200 blocks, {part.blocks_partial} lacked some APs and " in warning


def test_an_ap_that_lost_pilots_take_over_the_limit_is_named(make_testbed):
    keys = {"network.aps": 6, "network.ues": 3, "network.area_m": 400, "links.loss": 0.2}
    keys |= {"processing.scheme": "centralized_mmse", "downlink.power": "max_min"}
    keys |= {"run.direction": "downlink", "run.blocks": 2000}
    result = make_testbed(Scenario.load(None, PATIENT | keys)).run()
    powers_w = result.downlink.ap_power_measured_w
    (warning,) = gap_warnings(result)
    assert f"0.2 W is not kept: AP {np.argmax(powers_w)} radiates {max(powers_w):.3g} ± " in warning


@pytest.mark.slow
def test_lost_blocks_are_told_though_no_figure_differs(make_testbed):
    fault = {"action": "drop", "ap": 0, "message": "soft_estimates", "block": 5}
    keys = {"faults": [fault], "run.direction": "uplink", "run.batch_blocks": 1}
    result = make_testbed(PATIENT | keys).run()
    assert not gap_warnings(result)
    assert any(text.startswith("uplink: of 200 blocks, 1 lacked") for text in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "stretch"), [(2, None), (20, None), (400, None), (200, 2)])
def test_a_clean_run_draws_no_such_warning(make_testbed, blocks, stretch):
    keys = {"topology.shape": "tree", "run.blocks": blocks, "mobility.every_blocks": stretch}
    keys |= {"mobility.redesign_blocks": stretch and blocks, "frame.tau_p": 3}
    assert not gap_warnings(make_testbed(PATIENT | keys).run())


@pytest.mark.slow
def test_the_prediction_has_the_powers_that_the_cpu_drew(make_testbed, tmp_path):
    (tmp_path / "unseeded.py").write_text(
        "import numpy as np\n"
        "def drawn(uplink):\n"
        "    return uplink.max_powers_w * 10 ** np.random.default_rng().uniform(-1, 0, 3)\n"
    )
    fault = {"action": "kill", "cpu": True, "block": 100}
    keys = PATIENT | {"uplink.power": f"{tmp_path}/unseeded.py:drawn", "faults": [fault]}
    testbed = make_testbed(keys, capture_payloads=True)
    result = testbed.run()
    equalizers = testbed.messages("equalizer", ap=0)
    sent_w = {one.header["epoch"]: one.arrays()["data_powers_w"].tolist() for one in equalizers}
    first, second = result.epochs
    assert first.uplink.power_w != second.uplink.power_w
    for epoch in first, second:
        assert epoch.uplink.power_w == sent_w[epoch.epoch]
        (tmp_path / f"fixed{epoch.epoch}.py").write_text(f"given = lambda _: {sent_w[epoch.epoch]}")
        fixed = analyze(small({"uplink.power": f"{tmp_path}/fixed{epoch.epoch}.py:given"}))
        assert epoch.uplink.se_predicted == approx(fixed.uplink.se_predicted)
    assert_agrees(result.uplink)
