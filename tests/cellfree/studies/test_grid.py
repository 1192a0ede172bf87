import numpy as np
import pytest
from scipy import stats

from cellfree import InputError, Scenario
from cellfree.studies import grid
from cellfree.studies.axes import parse_axes
from cellfree.studies.summary import estimate
from tests.support import small


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("10, 20,2.5e9", [10, 20, 2.5e9]),
        ("obe,my.py:Mine", ["obe", "my.py:Mine"]),
        ("[0,1],[1,0],greedy", [[0, 1], [1, 0], "greedy"]),
        ("[[1,2],[3,4]],unset", [[[1, 2], [3, 4]], None]),
        ('[],[{action="kill",ap=1}]', [[], [{"action": "kill", "ap": 1}]]),
        ('"a,b.mat",\'c].mat\',"unset"', ["a,b.mat", "c].mat", "unset"]),
        ("o'brien.mat,d'arc=1.mat", ["o'brien.mat", "d'arc=1.mat"]),
        ("true,false", [True, False]),
    ],
)
def test_values_split_at_the_outer_commas(text, values):
    assert parse_axes([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize(
    ("options", "layouts", "message"),
    [
        (["network.ues"], 1, "write KEY=VALUE,VALUE"),
        (["network.ues=1,,2"], 1, "no value left empty"),
        (["network.ues=10,10.0"], 1, "10.0 twice"),
        (["network.ues=1", "network.ues=2"], 1, "network.ues twice"),
        (["network={aps=3}", "network.ues=2"], 1, "network.ues twice"),
        (["network.aps=2,3"], 1, "both --set and --over"),
        (["network.users=1,2"], 1, "unknown key network.users"),
        (["network.ues=2,many"], 1, "network.ues: 'many'"),
        (["network.ues=2,unset"], 1, "network.ues cannot be unset"),
        (["network.area_m=1,nan"], 1, "network.area_m: nan"),
        (["processing.scheme=obe,lmse"], 1, "Choose from: obe, affine"),
        (["processing.estimator=mmse,gsl"], 1, "processing.estimator"),
        (["network.ue_positions=unset,absent.csv"], 1, "ue_positions: cannot read .*absent.csv"),
        (["frame.tau_p=200,300"], 1, "frame.tau_p = 200 leaves no data"),
        (["fronthaul.air_port=0,5000"], 1, "fronthaul.air_port has no effect in a sweep"),
        (["seed=1,2"], 2, "both vary the seed"),
        ([], 0, "--layouts is 0"),
        (["network.ues=1,2"], 10**9, "the limit is 100,000"),
    ],
)
def test_bad_grids_are_refused(options, layouts, message):
    with pytest.raises(InputError, match=message):
        grid.make_grid(small(), parse_axes(options, ["network.aps"]), layouts, "run")


def test_fewer_points_run_at_once_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(grid, "usable_cores", lambda: 64)
    monkeypatch.setattr(grid, "available_memory", lambda: 8e9)
    assert grid.make_grid(Scenario(), {}, 1, "analyze").jobs_that_fit == 64
    assert 2 <= grid.make_grid(Scenario(), {}, 1, "run").jobs_that_fit <= 8e9 / (42 * 25e6)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 10, 51, 1000])
def test_intervals_are_students(count):
    values = np.random.default_rng(count).normal(size=count)
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    ours = estimate(values.tolist())
    assert (ours.mean - ours.ci95, ours.mean + ours.ci95) == pytest.approx((low, high))


def test_one_value_has_no_interval():
    assert estimate([3.0]).ci95 is None
