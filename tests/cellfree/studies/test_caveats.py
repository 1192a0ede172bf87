"""What a study says beside its figures."""

import json

import numpy as np
import pytest
from pytest import approx

from cellfree import analyze, sweep
from cellfree.studies.caveats import point_warnings
from tests.cellfree.studies.made_up import made_up
from tests.support import small

SCHEME = "processing.scheme"
SCHEMES = {SCHEME: ["obe", "centralized_mmse"]}
QUICK = {"processing.training_draws": 50, "processing.evaluation_draws": 50}


@pytest.mark.slow
def test_schemes_at_unequal_ap_power_are_told_with_both_figures():
    """sweep.summary.{peak_power_w}"""
    rows = sweep(small(QUICK), SCHEMES, layouts=2, jobs=1)
    alone = [small(QUICK | {SCHEME: "centralized_mmse", "seed": seed}) for seed in (1, 2)]
    peak_w = np.mean([max(analyze(each).downlink.ap_power_w) for each in alone])
    assert [row["peak_power_w"] for row in rows.summary] == approx([0.2, 0.2, 0.2, peak_w])
    [warning] = rows.warnings
    assert f"{peak_w:.3g} W with {SCHEME}=centralized_mmse, and 0.2 W with {SCHEME}=obe" in warning
    assert repr(rows).count(f"{peak_w:.3g} W") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "over"),
    [
        ({"downlink.power": "max_min"}, SCHEMES | {"downlink.ap_power_w": [0.1, 1]}),
        ({}, {SCHEME: ["obe", "mr"], "network.power_w": [0.1, 1]}),
    ],
)
def test_power_that_differs_on_request_is_not(keys, over):
    warnings = sweep(small(QUICK | keys), over, jobs=1).warnings
    assert not any("equal power" in warning for warning in warnings)


@pytest.mark.slow
def test_the_set_up_rate_comes_with_its_blocks():
    """sweep.summary.{setup_over_blocks}"""
    keys = {"mobility.every_blocks": 500, "mobility.step_m": 1, "run.direction": "uplink"}
    rows = sweep(small(keys), {"run.blocks": [100, 400]}, jobs=1)
    for table in (rows.summary, rows.points):
        assert [row["setup_over_blocks"] for row in table] == [100, 400]
        assert table[0]["setup_bps"] == approx(4 * table[1]["setup_bps"])
    assert "over 100 to 400 blocks of a run, so its rate depends on run.blocks" in repr(rows)


@pytest.mark.slow
def test_qam_has_its_own_se_and_an_old_journal_says_that_it_lacks_it(tmp_path):
    scenario = small({"run.modulation": "qpsk", "run.direction": "uplink"})
    rows = sweep(scenario, out=tmp_path, jobs=1)
    expected = analyze(scenario).uplink.se_constellation
    assert [row["se_constellation"] for row in rows.ues] == approx(expected)
    assert rows.points[0]["se_constellation"] == approx(np.mean(expected))
    assert (f"{np.mean(expected):.3f}" in repr(rows), rows.warnings) == (True, [])

    header, point = map(json.loads, (tmp_path / "sweep.jsonl").read_text().splitlines())
    del point["uplink"]["se_constellation"], point["uplink"]["setup_over_blocks"]
    (tmp_path / "sweep.jsonl").write_text(f"{json.dumps(header)}\n{json.dumps(point)}\n")
    rows = sweep(scenario, layouts=2, out=tmp_path, jobs=1)
    assert np.isnan(
        [rows.summary[0]["se_constellation"], rows.summary[0]["setup_over_blocks"]]
    ).all()
    assert "qpsk carries less" in rows.warnings[0]
    assert "saved 1 point without it" in rows.warnings[0]


def test_a_hundred_points_give_one_line_for_each_kind_of_warning():
    def warnings(n):
        ues = ["UE 3", f"each of UEs 0, {n}", f"each of UEs 1, 2, 3 and {n} more"][n % 3]
        gaps = f"UE {n} has {n / 7:.3g} for 1e-{n}" + f"; AP {n} has 0.{n} W" * (n % 2)
        cause = "No cause is known." if n == 42 else f"Known cause: the noise of bfp{n % 9}."
        return [
            f"{ues} gets next to nothing in the uplink: {n / 1e4:.2g} bit/s/Hz. Check [clusters].",
            f"the uplink differs from its prediction: {gaps}. {cause}",
        ]

    points = made_up({"seed": list(range(100))}, 1, lambda *_: 1).points
    points = [point.model_copy(update={"warnings": warnings(n)}) for n, point in enumerate(points)]
    first = "of 100 points, each with its own figures. The first is seed=0 (layout 0)"
    assert point_warnings(points) == [
        f"100 {first}: {warnings(0)[0]}",
        f"99 {first}: {warnings(0)[1]}",
        f"seed=42 (layout 0): {warnings(42)[1]}",
    ]


@pytest.mark.slow
def test_real_warnings_are_grouped_and_each_point_keeps_its_own():
    rows = sweep(small({"run.direction": "uplink", "network.area_m": 20_000}), layouts=30, jobs=1)
    own = {text for row in rows.points for text in (row["warnings"] or "").split(" | ")}
    assert len(own) > 10
    assert sum("next to nothing" in warning for warning in rows.warnings) == 1
    assert len(rows.warnings) <= 4
