"""The scaled and adaptive formats in runs, and their bad input."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree import InputError, Scenario, Testbed, analyze
from tests.support import SIGMAS, SIMULATED, as_flags, cellfree, simulated, small

pytestmark = simulated
ADAPTIVE = {"fronthaul.format": "adaptive"}
TREE = {"topology.parents": [4, 4, -1, 2, -1]}
SCHEMES = ["obe", "lmmse", "team_mmse", "sequential_mmse", "centralized_mmse"]
BOTH = ["uplink", "downlink"]
TIGHT = ADAPTIVE | {"fronthaul.total_budget_bps": 1e9}
FEW_DRAWS = {"processing.training_draws": 20, "processing.evaluation_draws": 20}


def row_bytes(bits, samples=199):
    return bits and 4 + -(-2 * samples * bits // 8)


@pytest.mark.slow
def test_team_mmse_keeps_92_percent_at_16_5_gigabits():
    keys = {"processing.scheme": "team_mmse", "run.direction": "uplink"}
    budget = ADAPTIVE | {"fronthaul.total_budget_bps": 16.5e9}
    with Testbed(Scenario.load(None, keys | budget | SIMULATED)) as testbed:
        result = testbed.run()
    measured = np.mean(result.uplink.se_measured)
    exact = analyze(Scenario.load(None, keys))
    assert measured >= 0.92 * np.mean(exact.uplink.se_predicted)
    assert np.mean(result.uplink.se_predicted) == pytest.approx(measured, rel=0.03)
    assert 0.99 * 16.5e9 < result.fronthaul.uplink.peak_payload_bps <= 16.5e9


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_epoch_gets_widths_of_its_own_within_both_budgets(make_testbed, scheme):
    """network.{widths}"""
    budgets = {"fronthaul.link_budget_bps": 6e8, "fronthaul.total_budget_bps": 1.8e9}
    faults = [{"action": "kill", "ap": 2, "block": 20}]
    keys = {"processing.scheme": scheme, "run.blocks": 40, "faults": faults}
    testbed = make_testbed(ADAPTIVE | TREE | FEW_DRAWS | budgets | keys)
    result = testbed.run()
    load = result.fronthaul.uplink
    widths = result.network.widths
    assert (result.uplink.blocks_complete, result.downlink.blocks_complete) == (40, 40)
    assert max(link.peak_payload_bps for link in load.per_ap) <= 6e8
    assert 1.2e9 < load.peak_payload_bps <= 1.8e9
    assert load.payload_bytes_per_block == load.predicted_payload_bytes_per_block
    sizes = {1: {}, 2: {}}
    for record in (*testbed.messages("soft_estimates"), *testbed.messages("raw_samples")):
        sizes[record.header["epoch"]][record.ap] = record.payload_bytes / 10
    if scheme == "centralized_mmse":
        own = [bits and 2 * (row_bytes(bits) + 8) for (bits,) in widths]
        expected = [own[0], own[1], own[2] + own[3], own[3], own[0] + own[1]]
    else:
        extra = 72 * (scheme == "sequential_mmse")
        expected = [sum(map(row_bytes, link)) + extra * any(link) for link in widths]
    assert [sizes[1].get(link, 0) for link in range(5)] == expected
    assert sizes[2] != {link: size for link, size in sizes[1].items() if link != 2}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["obe", "team_mmse", "centralized_mmse"])
def test_predicted_se_includes_the_quantisation_of_both_directions(make_testbed, scheme):
    keys = {"processing.scheme": scheme, "processing.evaluation_draws": 4000, "network.ues": 6}
    exact = analyze(small(keys))
    result = make_testbed(keys | {"fronthaul.format": "scaled4"}).run()
    assert result.warnings == []
    for name, part in result.directions().items():
        predicted = np.mean(part.se_predicted)
        measured = np.mean(part.se_measured)
        # The errors of different links are not quite independent, for which the model allows 3%.
        allowed = 0.03 * measured + SIGMAS * np.linalg.norm(part.se_error) / 6
        assert abs(predicted - measured) < allowed
        assert np.mean(getattr(exact, name).se_predicted) > predicted * 1.01


@pytest.mark.slow
@settings(max_examples=25)
@given(
    scheme=st.sampled_from(SCHEMES),
    topology=st.sampled_from([{}, TREE, {"topology.shape": "stripes"}]),
    link=st.none() | st.floats(2e8, 3e9),
    total=st.floats(5e8, 1e10),
    bandwidth=st.sampled_from([20e6, 1e7 / 3]),
)
def test_no_budget_is_ever_exceeded(scheme, topology, link, total, bandwidth):
    keys = {"fronthaul.link_budget_bps": link, "fronthaul.total_budget_bps": total}
    keys |= {"processing.scheme": scheme, "channel.bandwidth_hz": bandwidth}
    keys |= {"mobility.every_blocks": 100, "mobility.step_m": 50, "run.direction": "uplink"}
    load = analyze(small(ADAPTIVE | FEW_DRAWS | topology | keys)).fronthaul.uplink
    assert 0 < load.peak_payload_bps <= total
    assert max(each.peak_payload_bps for each in load.per_ap) <= (link or total)


def test_a_budget_of_exactly_one_stream_serves_one_ue_and_warns_of_the_others(make_testbed):
    result = make_testbed(ADAPTIVE | {"fronthaul.total_budget_bps": row_bytes(1) * 8e5}).run()
    starved = [ue for ue, se in enumerate(result.uplink.se_measured) if not se]
    assert (len(starved), result.uplink.blocks_complete) == (2, 200)
    assert f"UEs {starved[0]}, {starved[1]} has no bits within the budget" in result.warnings[0]
    assert min(result.downlink.se_measured) > 0


def test_a_ue_that_a_fault_leaves_without_bits_is_named(make_testbed):
    # After the kill, the two links of the chain that are left cannot carry a stream.
    keys = {"topology.parents": [-1, -1, 1, 2], "clusters.serving": [[0], [], [], [0]]}
    keys |= {"network.ues": 1, "faults": [{"action": "kill", "ap": 0, "block": 100}]}
    result = make_testbed(ADAPTIVE | keys | {"fronthaul.total_budget_bps": 1e8}).run()
    assert [bool(epoch.uplink.se_measured[0]) for epoch in result.epochs] == [True, False]
    assert "UE 0 has no bits within the budget in up to 1 of the 2 epochs" in result.warnings[0]


HIGH_SNR = {"network.aps": 8, "network.antennas": 4, "network.area_m": 400, "frame.tau_p": 3}


@pytest.mark.slow
@pytest.mark.parametrize("total_bps", [3e8, 1e9, 4e9])
def test_team_mmse_is_no_worse_than_lmmse_at_any_budget(total_bps):
    keys = {"fronthaul.total_budget_bps": total_bps, "run.direction": "uplink"}
    keys |= ADAPTIVE | HIGH_SNR
    team, local = (
        np.mean(analyze(small(keys | {"processing.scheme": scheme})).uplink.se_predicted)
        for scheme in ("team_mmse", "lmmse")
    )
    # They share their draws, and both are trained on 1000, which costs about K / 1000 of the SINR.
    assert team >= local - np.log2(1 + 3 / 1000)


def test_raw_samples_serve_every_cluster_that_the_budget_can():
    keys = {"processing.scheme": "centralized_mmse", "clusters.aps_per_ue": 1}
    budget = ADAPTIVE | {"fronthaul.total_budget_bps": 1e9, "run.direction": "uplink"}
    result = analyze(small(HIGH_SNR | FEW_DRAWS | keys | budget))
    assert min(result.uplink.se_predicted) > 0


@pytest.mark.parametrize(
    ("keys", "directions"),
    [
        ({"fronthaul.format": "scaled5"}, ["uplink"]),
        ({"fronthaul.format": "scaled6"}, []),
        ({"fronthaul.format": "scaled3", "processing.scheme": "team_mmse"}, ["uplink"]),
        (TREE | {"fronthaul.format": "scaled3", "processing.scheme": "team_mmse"}, []),
        ({"fronthaul.format": "scaled3", "processing.scheme": "centralized_mmse"}, BOTH),
        (TIGHT, []),
        (TIGHT | {"fronthaul.link_budget_bps": 1.3e8}, ["uplink"]),
        (TIGHT | TREE, []),
        (TIGHT | {"run.modulation": "qpsk"}, ["uplink"]),
    ],
)
def test_a_prediction_at_few_bits_draws_a_warning(keys, directions):
    warnings = analyze(small(FEW_DRAWS | keys)).warnings
    assert [text.split(" at so few bits")[0] for text in warnings] == [
        f"predicted {direction} SE can be far off" for direction in directions
    ]


def test_a_run_that_shows_the_gap_explains_it(make_testbed):
    keys = {"fronthaul.format": "scaled2", "processing.scheme": "lmmse", "run.direction": "uplink"}
    result = make_testbed(HIGH_SNR | keys).run()
    assert sum(result.uplink.se_predicted) > 1.2 * sum(result.uplink.se_measured)
    assert result.warnings[0].startswith("the uplink differs from its prediction")
    assert "rounding errors of scaled2" in result.warnings[0]


def test_the_default_downlink_format_is_named_where_its_noise_matters():
    keys = HIGH_SNR | FEW_DRAWS | TIGHT | {"processing.scheme": "centralized_mmse"}
    assert "leaves out the downlink's bfp9" in analyze(small(keys)).warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (ADAPTIVE, '"adaptive" needs a budget'),
        ({"fronthaul.link_budget_bps": 1e9}, "link_budget_bps has no effect unless"),
        (ADAPTIVE | {"fronthaul.total_budget_bps": 16.5}, "total_budget_bps = 16.5 is too small"),
        (
            ADAPTIVE | {"fronthaul.link_budget_bps": 4e7, "fronthaul.total_budget_bps": 1e9},
            "link_budget_bps = 4e+07 is too small for any stream: at one bit, that takes 4.32e+07",
        ),
        (
            ADAPTIVE | {"fronthaul.total_budget_bps": 5e7, "topology.hubs": 1},
            "4.32e+07 bit/s on each link of its path to the CPU, or 8.64e+07 in all",
        ),
        (
            ADAPTIVE | {"fronthaul.total_budget_bps": 1e9, "processing.fusion": "sum"},
            '"sum" has no meaning with fronthaul.format = "adaptive"',
        ),
        ({"fronthaul.downlink_format": "adaptive"}, 'downlink_format = "adaptive" needs a budget'),
        ({"processing.scheme": "team_mmse", "processing.fusion": "lsfd"}, "no meaning with team"),
        ({"processing.scheme": "sequential_mmse", "clusters.aps_per_ue": 2}, "[clusters] has no"),
    ],
)
def test_bad_input_names_its_cause(keys, message):
    for start in (analyze, Testbed):
        with pytest.raises(InputError, match=re.escape(message)):
            start(small(keys))


def test_a_budget_too_small_is_exit_status_2():
    finished = cellfree("run", *as_flags(ADAPTIVE | {"fronthaul.link_budget_bps": 1}))
    assert (finished.returncode, "Traceback" in finished.stderr) == (2, False)
