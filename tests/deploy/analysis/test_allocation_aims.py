"""An allocation against the fixed formats that fit its budget, and against smaller budgets."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree import Scenario, analyze
from tests.support import EXAMPLES, assert_agrees, simulated, small

VALUES = {"sum_se": np.mean, "fair": lambda se: np.prod(se) ** (1 / len(se)), "max_min": min}
STRIPES = {"network.aps": 20, "network.ues": 20, "network.area_m": 700, "frame.tau_p": 5}
STRIPES |= {"topology.shape": "stripes", "topology.branches": 2}
STRIPES |= {"uplink.power": "max_min", "run.direction": "uplink"}


@cache
def outcome(direction, **keys):
    """Each UE's SE, and the loads of the busiest link and of all."""
    dotted = {key.replace("__", "."): value for key, value in keys.items()}
    result = analyze(small(dotted | {"run.direction": direction}))
    load = getattr(result.fronthaul, direction)
    return result.directions()[direction].se_predicted, {
        "link": load.busiest_link_bps,
        "total": load.payload_bps,
    }


def allocated(direction, limit, budget_bps, objective, keys):
    prefix = "fronthaul__" + "downlink_" * (direction == "downlink")
    own = {f"{prefix}format": "adaptive", f"{prefix}{limit}_budget_bps": budget_bps}
    se, loads = outcome(direction, **keys, **own, fronthaul__objective=objective)
    assert loads[limit] <= budget_bps
    return VALUES[objective](se)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.integers(0, 20),
    st.sampled_from([("uplink", "star"), ("downlink", "star"), ("downlink", "tree")]),
    st.sampled_from(["obe", "mr"]),
    st.sampled_from(["link", "total"]),
    st.sampled_from(list(VALUES)),
    st.booleans(),
    st.floats(1.01, 8),
)
def test_it_is_never_worse_than_a_fixed_format_and_does_not_fall_as_the_budget_rises(
    seed, where, scheme, limit, objective, has_control, ease
):
    """These cases have a closed form, so there is no sampling error to allow for."""
    direction, shape = where
    keys = {"seed": seed, "topology__shape": shape, "processing__scheme": scheme}
    if has_control:
        keys[f"{direction}__power"] = "max_min"
    format = "fronthaul__" + "downlink_" * (direction == "downlink") + "format"
    fixed = [
        outcome(direction, **keys, **{format: f"scaled{bits}"}, clusters__aps_per_ue=size)
        for bits in range(1, 9)
        for size in range(1, 5)
    ]
    budget_bps = ease * min(loads[limit] for _, loads in fixed)
    best_fixed = max(VALUES[objective](se) for se, loads in fixed if loads[limit] <= budget_bps)
    ours = allocated(direction, limit, budget_bps, objective, keys)
    assert ours >= best_fixed * (1 - 1e-5)  # Power control settles to 1e-6 of the SINR.
    assert allocated(direction, limit, 1.15 * budget_bps, objective, keys) >= 0.98 * ours


@pytest.mark.parametrize("scheme", ["obe", "team_mmse"])
def test_on_a_stripe_it_is_no_worse_than_equal_widths_that_the_formulas_underrate(scheme):
    """Each relay rounds to nearly the same levels again. The CPU sees that in its trial blocks."""
    keys = {"seed": 63, "network.aps": 6, "network.area_m": 700, "frame.tau_p": 2}
    keys |= {"topology.shape": "stripes", "processing.scheme": scheme, "run.direction": "uplink"}
    fixed = analyze(small(keys | {"fronthaul.format": "scaled3"}))
    keys |= {"fronthaul.format": "adaptive", "fronthaul.objective": "max_min"}
    ours = analyze(small(keys | {"fronthaul.link_budget_bps": 4e8}))
    assert fixed.fronthaul.uplink.busiest_link_bps < 4e8
    assert min(ours.uplink.se_predicted) >= min(fixed.uplink.se_predicted)


def test_on_a_long_stripe_it_is_no_worse_than_one_bit_that_relays_only_pass_on():
    """The formulas put that setting at an eighteenth of its worst UE's real SE."""
    keys = {"seed": 101, "network.aps": 8, "network.ues": 4, "processing.scheme": "mr"}
    keys |= {"topology.shape": "stripes", "run.direction": "uplink"}
    one_bit = {"fronthaul.format": "scaled1", "clusters.aps_per_ue": 1}
    fixed = analyze(Scenario.load(None, keys | one_bit))
    keys |= {"fronthaul.format": "adaptive", "fronthaul.objective": "max_min"}
    ours = analyze(Scenario.load(None, keys | {"fronthaul.total_budget_bps": 1.2e9}))
    assert fixed.fronthaul.uplink.payload_bps < 1.2e9
    assert min(ours.uplink.se_predicted) >= min(fixed.uplink.se_predicted) * (1 - 1e-9)


def test_a_downlink_search_on_few_draws_does_not_lose_the_best_fixed_format():
    """On the search's draws, clusters of four seem a little better than all six APs."""
    keys = {"seed": 218, "network.aps": 6, "network.ues": 3, "network.area_m": 700}
    keys |= {"frame.tau_p": 2, "channel.fading": "rayleigh", "topology.shape": "tree"}
    keys |= {"processing.scheme": "sequential_mmse", "run.direction": "downlink"}
    fixed = analyze(Scenario.load(None, keys | {"fronthaul.downlink_format": "scaled6"}))
    keys |= {"fronthaul.downlink_format": "adaptive", "fronthaul.objective": "max_min"}
    ours = analyze(Scenario.load(None, keys | {"fronthaul.downlink_link_budget_bps": 7.5e8}))
    assert fixed.fronthaul.downlink.busiest_link_bps < 7.5e8
    assert min(ours.downlink.se_predicted) >= min(fixed.downlink.se_predicted) * (1 - 1e-9)


def two_aps(links):
    widths = np.zeros(links.streams.shape, int)
    widths[[2, 5], 0] = 7, 5
    return widths


@pytest.mark.parametrize("scheme", ["centralized_mmse", "p_mmse"])
def test_ues_without_coverage_do_not_take_the_downlinks_bits(scheme):
    """Three of Munich's six UEs get next to nothing from any AP."""
    keys = {"processing.scheme": scheme, "run.direction": "downlink"}
    keys |= {"processing.training_draws": 50, "processing.evaluation_draws": 100}
    keys |= {"fronthaul.downlink_format": "adaptive"}

    def mean_se(budget_bps, more=()):
        own = keys | {"fronthaul.downlink_total_budget_bps": budget_bps} | dict(more)
        return np.mean(analyze(Scenario.load(EXAMPLES / "munich.toml", own)).downlink.se_predicted)

    rising = [mean_se(budget_bps) for budget_bps in (0.5e9, 1e9, 2e9)]
    assert rising == sorted(rising)
    assert rising[-1] >= mean_se(2e9, {"fronthaul.allocator": f"{__name__}:two_aps"})


@pytest.mark.parametrize(
    "keys",
    [{}, {"network.asleep": [1]}, {"topology.hub_at_cpu": True}, {"topology.shape": "stripes"}],
)
def test_the_example_allocator_serves_every_ue_on_any_topology(keys):
    result = analyze(Scenario.load(EXAMPLES / "own_allocator.toml", keys))
    assert 3e9 < result.fronthaul.uplink.payload_bps <= 4e9
    assert np.any(result.network.widths, axis=0).all()


@pytest.mark.slow
def test_max_min_powers_and_widths_together_beat_the_cluster_that_they_could_choose():
    fixed = analyze(
        Scenario.load(None, STRIPES | {"clusters.aps_per_ue": 1, "fronthaul.format": "scaled2"})
    )
    keys = STRIPES | {"clusters.aps_per_ue": 2, "fronthaul.format": "adaptive"}
    keys |= {"fronthaul.total_budget_bps": 10e9}
    joint = analyze(Scenario.load(None, keys | {"fronthaul.objective": "max_min"}))
    assert fixed.fronthaul.uplink.payload_bps < joint.fronthaul.uplink.payload_bps <= 10e9
    assert min(joint.uplink.se_predicted) > max(0.234, min(fixed.uplink.se_predicted))
    assert not any("pull apart" in warning for warning in joint.warnings)


@pytest.mark.parametrize(
    ("direction", "power", "objective", "remedy"),
    [
        ("uplink", "max_min", "sum_se", "max_min"),
        ("uplink", "sum_se", "fair", "sum_se"),
        ("uplink", "fractional", "max_min", None),
        ("downlink", "joint_fair", "sum_se", "fair"),
        ("downlink", "max_min", "max_min", None),
    ],
)
def test_a_power_rule_with_another_aim_is_pointed_out(direction, power, objective, remedy):
    prefix = "fronthaul." + "downlink_" * (direction == "downlink")
    keys = {f"{prefix}format": "adaptive", f"{prefix}total_budget_bps": 1e9}
    keys |= {f"{direction}.power": power, "fronthaul.objective": objective}
    said = [warning for warning in analyze(small(keys)).warnings if "pull apart" in warning]
    assert [text.rpartition("= ")[2] for text in said] == [f'"{remedy}".'] * bool(remedy)


@simulated
def test_an_uplink_designed_for_smaller_clusters_leaves_the_downlink_whole(make_testbed):
    keys = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 3e8, "seed": 10}
    keys |= {"fronthaul.downlink_format": "complex64"}
    testbed = make_testbed(keys)
    result = testbed.run()
    assert all("downlink_matrices" in record.header for record in testbed.messages("equalizer"))
    assert_agrees(result.downlink, analyze(small({"seed": keys["seed"]})).downlink.se_predicted)
    assert_agrees(result.uplink)
    # An AP of an earlier release could not take a second set of matrices.
    older = analyze(small(keys | {"run.external_aps": [0]}))
    assert older.fronthaul.setup.payload_bytes < analyze(small(keys)).fronthaul.setup.payload_bytes
