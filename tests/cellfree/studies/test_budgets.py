"""A predicted trade-off over topologies and budgets."""

import json
import shutil
from itertools import product

import pytest
from pytest import approx

from cellfree import Scenario, analyze
from cellfree.studies.model import Sweep
from cellfree.studies.output.sweep_picture import sweep_picture
from cellfree.studies.summary import summarise
from cellfree.studies.tradeoff import weigh
from tests.cellfree.studies.test_sweep import table
from tests.support import FORMATS, as_flags, cellfree, contents

TOTAL = "fronthaul.total_budget_bps"
SHAPE = "topology.shape"
FORMAT = "fronthaul.format"
# Three APs in a row, 100, 200 and 300 m from the CPU.
KEYS = {"network.aps": 3, "network.antennas": 2, "network.ues": 2, "clusters.aps_per_ue": 3}
KEYS |= {"network.ap_positions": [[600, 500], [700, 500], [800, 500]]}
KEYS |= {"topology.cpu_position": [500, 500], "processing.training_draws": 50}
AXES = [f"{SHAPE}=star,tree", f"{TOTAL}=1e3,3e8,2e9", f"{FORMAT}=complex64,adaptive"]
FLAGS = [*as_flags(KEYS), "--by=analyze", *(f"--over={axis}" for axis in AXES)]
STREAMS_BPS = 2 * 199 * 64 / 10e-6


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("budgets")
    done = cellfree("tradeoff", *FLAGS, "--out", folder)
    assert done.returncode == 0, done.stderr
    files = {n: json.loads((folder / f"{n}.json").read_text()) for n in ("sweep", "tradeoff")}
    return files | {"done": done, "rows": table(folder / "tradeoff.csv")}


def test_each_point_is_its_own_analysis_whatever_came_before_it(study):
    for point in filter(lambda point: point["uplink"], study["sweep"]["points"]):
        keys = KEYS | point["setting"] | {"processing.evaluation_draws": 100}
        alone = analyze(Scenario.load(None, keys))
        assert point["uplink"]["se_predicted"] == approx(alone.uplink.se_predicted, rel=1e-9)
        assert point["downlink"] is None


@pytest.mark.parametrize(("shape", "links", "metres"), [("star", 3, 600), ("tree", 1, 300)])
def test_the_cpus_load_and_the_cable_are_the_hand_count(study, shape, links, metres):
    """sweep.points.{cable_m} sweep.points.uplink.{cpu_bps} tradeoff.candidates.{cpu_bps cable_m}"""
    setting = {"processing.scheme": "obe", FORMAT: "complex64", SHAPE: shape}
    [point] = [each for each in study["sweep"]["points"] if each["setting"] == setting]
    [row] = [each for each in study["tradeoff"]["candidates"] if each["setting"] == setting]
    assert (point["cable_m"], row["cable_m"]) == approx((metres, metres))
    assert (point["uplink"]["cpu_bps"], row["cpu_bps"]) == approx((links * STREAMS_BPS,) * 2)
    assert f"{SHAPE}={shape}, {metres} m of cable" in study["done"].stdout


def test_each_topologys_winners_are_those_of_brute_force(study):
    """tradeoff.candidates.{wins_at_bps}"""
    candidates = study["tradeoff"]["candidates"]
    screen = study["done"].stdout
    assert study["tradeoff"]["load"] == "total"
    for shape, (budget, shown) in product(("star", "tree"), ((3e8, "300"), (2e9, "2"))):
        rivals = [each for each in candidates if each["setting"][SHAPE] == shape]
        fitting = [each for each in rivals if each["payload_bps"] <= budget]
        best = max(fitting, key=lambda each: each["se_uplink"])
        assert [each for each in rivals if budget in each["wins_at_bps"]] == [best]
        [row] = [row for row in map(str.split, screen.splitlines()) if row[:2] == [shape, shown]]
        assert (row[3], max(row[-3:])) == (
            best["setting"]["processing.scheme"],
            f"{best['se_uplink']:.3f}",
        )


def test_leaving_a_crumb_of_a_budget_does_not_put_a_setting_on_the_front(study):
    sweep = Sweep.model_validate(study["sweep"])
    rivals = [p for p in sweep.points if (p.setting[SHAPE], p.setting.get(TOTAL)) == ("star", 3e8)]
    worse, better = sorted(rivals, key=lambda point: sum(point.uplink.se))[-2:]

    def front(used_bps):
        points = [
            point.model_copy(update={"uplink": point.uplink.model_copy(update={"payload_bps": b})})
            for point, b in ((worse, used_bps), (better, 3e8))
        ]
        weighed = weigh(sweep.model_copy(update={"points": points}), None, "total")
        return [each.setting for each in weighed.candidates if each.pareto]

    assert front(2.9e8) == [better.setting]
    assert front(2.8e8) == [worse.setting, better.setting]


def test_predicted_se_is_never_called_measured(study):
    assert "measured" not in study["done"].stdout
    assert {each["se_measured"] for each in study["tradeoff"]["candidates"]} == {None}
    assert all(row["se_predicted"] and not row["se_measured"] for row in study["rows"])


@pytest.mark.parametrize(
    ("load", "shapes"), [("link", {"star", "tree"}), ("cpu", {"tree"}), ("total", set())]
)
def test_the_budget_applies_to_the_chosen_load(study, load, shapes):
    result = weigh(Sweep.model_validate(study["sweep"]), 1.01 * STREAMS_BPS, load)
    plain = {"processing.scheme": "obe", FORMAT: "complex64"}.items()
    fitting = [each.setting for each in result.candidates if each.fits]
    assert {setting[SHAPE] for setting in fitting if plain <= setting.items()} == shapes


def test_a_fixed_format_is_the_baseline_of_every_budget(study):
    sweep = Sweep.model_validate(study["sweep"])
    over = {key: sweep.study.over[key] for key in (TOTAL, "processing.scheme", SHAPE, FORMAT)}
    reordered = sweep.study.model_copy(update={"over": over})
    summary = summarise(reordered, sweep.points)
    rows = [row for row in summary if {"obe", "tree"} <= {*row.setting.values()}]
    fixed, *adaptive = (row.se_predicted.mean for row in rows)
    assert [row.se_change.mean for row in rows[1:]] == approx([se - fixed for se in adaptive])
    assert sweep_picture(sweep.model_copy(update={"study": reordered, "summary": summary}))


def test_a_budget_that_buys_nothing_is_left_out(study):
    assert "6 of 24 settings lack a result" in study["done"].stderr
    assert f"left out: {TOTAL} = 1000 is too small" in study["done"].stderr


def test_a_study_of_nothing_else_is_bad_input_and_replaces_nothing(tmp_path):
    before = contents(shutil.copytree(FORMATS / "sweep-v1", out := tmp_path / "out"))
    keys = KEYS | {TOTAL: 1e3, "processing.scheme": "obe"}
    done = cellfree("tradeoff", *as_flags(keys), "--out", out, "--overwrite")
    assert (done.returncode, contents(out)) == (2, before)
    assert "is too small for any stream" in done.stderr
