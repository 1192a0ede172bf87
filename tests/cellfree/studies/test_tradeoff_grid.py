import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree import InputError, Scenario
from cellfree.studies.axes import parse_axes
from cellfree.studies.grid import make_grid
from cellfree.studies.tradeoff_grid import default_load, tradeoff_grid
from deploy.analysis.network import build_network
from tests.support import REFERENCE, small

TOTAL = "fronthaul.total_budget_bps"
LINK = "fronthaul.link_budget_bps"
CLUSTERS = "clusters.aps_per_ue"
FORMAT = "fronthaul.format"
SCHEME = "processing.scheme"


def grid_of(*over, by="run", fixed=None):
    fixed = fixed or {}
    return tradeoff_grid(Scenario.load(None, fixed), parse_axes(over), fixed, 1, by)


def test_the_default_study_is_the_releases():
    grid = grid_of()
    assert (grid.study.scenario, grid.size, default_load(grid)) == ({}, 72, "link")
    assert list(grid.study.over.items()) == [
        (SCHEME, ["obe", "lmmse", "centralized_mmse"]),
        (FORMAT, ["bfp2", "bfp3", "bfp4", "bfp6", "bfp9", "complex64"]),
        (CLUSTERS, [1, 4, 12, None]),
    ]


def test_default_clusters_are_those_that_make_a_difference():
    of_a_file = grid_of(fixed={"channel.file": REFERENCE / "rician_small.mat"})
    assert 12 not in of_a_file.study.over[CLUSTERS]
    assert grid_of(fixed={SCHEME: "sequential_mmse"}).study.over[CLUSTERS] == [None]


@pytest.mark.parametrize(
    ("over", "fixed", "load"),
    [([f"{TOTAL}=8e9,9e9"], {}, "total"), ([], {LINK: 1e9}, "link"), ([], {TOTAL: 1e9}, "total")],
)
def test_a_budget_means_an_adaptive_uplink(over, fixed, load):
    grid = grid_of(*over, fixed=fixed)
    assert (grid.study.over[FORMAT], default_load(grid)) == (["adaptive"], load)
    assert grid.study.scenario["run"] == {"direction": "uplink"}


def test_a_prediction_has_scaled_formats_and_fewer_draws():
    grid = grid_of(by="analyze")
    assert {"obe", "team_mmse", "centralized_mmse"} <= {*grid.study.over[SCHEME]}
    assert {name[:6] for name in grid.study.over[FORMAT]} == {"scaled", "comple"}
    assert (grid.study.scenario, grid.warnings) == ({"processing": {"evaluation_draws": 100}}, [])
    assert "bfp" in grid_of(f"{FORMAT}=scaled4,bfp4", by="analyze").warnings[0]


def test_what_the_user_sets_stays():
    fixed = {"run.direction": "both", "processing.evaluation_draws": 1000, LINK: 1e9}
    for _, scenario in grid_of(by="analyze", fixed=fixed).variants:
        assert (scenario.run.direction, scenario.processing.evaluation_draws) == ("both", 1000)


@settings(max_examples=10)
@given(st.data())
def test_a_mixed_grid_has_each_setting_that_works_once(data):
    def axis(needed, *others):
        return data.draw(st.permutations([needed, *data.draw(st.sets(st.sampled_from(others)))]))

    over = {
        FORMAT: axis("adaptive", "scaled4"),
        TOTAL: axis(1e9, 2e9),
        "topology.shape": axis("tree", "star"),
        "topology.branches": axis(2, 3),
        SCHEME: axis("obe", "sequential_mmse"),
        CLUSTERS: axis(2, None),
    }
    over = dict(data.draw(st.permutations(list(over.items()))))
    scenarios = [each for _, each in make_grid(small(), over, 1, "analyze").variants]
    expected = 1
    for key, with_it in (
        (FORMAT, TOTAL),
        ("topology.shape", "topology.branches"),
        (SCHEME, CLUSTERS),
    ):
        expected *= len(over[with_it]) + len(over[key]) - 1
    assert len({each.model_dump_json() for each in scenarios}) == len(scenarios) == expected
    for scenario in scenarios:
        build_network(scenario)


def test_a_fixed_key_applies_where_it_has_a_meaning_and_is_refused_if_that_is_nowhere():
    scenario = small({TOTAL: 1e9})
    variants = make_grid(scenario, {FORMAT: ["bfp4", "adaptive"]}, 1, "analyze").variants
    assert [each.fronthaul.total_budget_bps for _, each in variants] == [None, 1e9]
    with pytest.raises(InputError, match="total_budget_bps has no effect"):
        make_grid(scenario, {FORMAT: ["bfp4", "bfp9"]}, 1, "analyze")
