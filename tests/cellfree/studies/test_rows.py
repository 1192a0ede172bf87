"""Each figure of a sweep and of a trade-off, from runs of their points made apart from them."""

import csv
import json

import numpy as np
import pytest
from pytest import approx

from cellfree import Testbed, analyze
from cellfree.output.screen import as_text
from cellfree.studies.model import Sweep
from cellfree.studies.output.screen import tradeoff_screen
from cellfree.studies.tradeoff import weigh
from tests.support import SIMULATED, as_flags, cellfree, small

KEYS = {"network.aps": 2, "network.antennas": 2, "network.ues": 3, "network.area_m": 300}
KEYS |= {"processing.scheme": "obe", "clusters.aps_per_ue": 1, "links.loss": 0.3}
KEYS |= {
    "run.blocks": 40,
    "run.batch_blocks": 10,
    "run.modulation": "16qam",
    "run.lost_after_s": 120,
}
KEYS |= SIMULATED
FORMATS = ("bfp2", "bfp8")
SEEDS = (5, 6)
DIRECTIONS = ("uplink", "downlink")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    axis = "fronthaul.format=" + ",".join(FORMATS)
    flags = [*as_flags(KEYS | {"seed": 5}), "--over", axis, "--layouts", 2, "--budget", "1G"]
    assert cellfree("tradeoff", *flags, "--out", folder).returncode == 0
    return {
        name: json.loads((folder / f"{name}.json").read_text()) for name in ("sweep", "tradeoff")
    }


@pytest.fixture(scope="module")
def runs():
    """A function from a key to its values, shape (formats, seeds, directions, ...)."""
    rows = []
    for keys in (
        {"fronthaul.format": format, "seed": seed} for format in FORMATS for seed in SEEDS
    ):
        with Testbed(small(KEYS | keys)) as testbed:
            result = testbed.run()
        for name, load in result.fronthaul.loads().items():
            busiest = {"busiest_ap_bps": max(ap.peak_payload_bps for ap in load.per_ap)}
            rows.append(dict(load) | dict(getattr(result, name)) | busiest)
    return lambda key: np.array([row[key] for row in rows]).reshape(2, 2, 2, -1)


def of_two(values):
    """Student's T with one degree of freedom is Cauchy's."""
    first, second = values
    half_width = np.tan(0.475 * np.pi) * abs(first - second) / 2
    return approx({"mean": (first + second) / 2, "ci95": half_width}, rel=1e-4, abs=1e-4)


def test_a_point_is_its_run(files, runs):
    """sweep.points.{layout seed} sweep.study.{layouts}
    sweep.points.uplink.{se_predicted se_measured se_error ber blocks_partial blocks_lost}
    sweep.points.uplink.{payload_bps wire_bps busiest_ap_bps setup_bps}
    sweep.points.uplink.{se_constellation setup_over_blocks}"""
    points = files["sweep"]["points"]
    assert files["sweep"]["study"]["layouts"] == 2
    assert [(point["layout"], point["seed"]) for point in points] == [(0, 5), (1, 6)] * 2
    keys = ["se_predicted", "se_measured", "se_error", "ber", "blocks_partial", "blocks_lost"]
    keys += ["se_constellation", "setup_over_blocks"]
    for key in [*keys, "payload_bps", "wire_bps", "busiest_ap_bps", "setup_bps"]:
        values = [point[direction][key] for point in points for direction in DIRECTIONS]
        # Each message's random session number takes up to 4 bytes fewer, of over 500.
        assert np.ravel(values) == approx(runs(key).ravel(), rel=1e-2 if "wire" in key else 1e-4)


def test_a_summary_is_the_mean_over_ues_and_then_layouts(files, runs):
    """sweep.summary.{layouts se_predicted se_measured se_change se_worst_ue ber}
    sweep.summary.{payload_bps busiest_ap_bps setup_bps se_constellation}"""
    keys = ["se_predicted", "se_measured", "ber", "payload_bps", "busiest_ap_bps", "setup_bps"]
    means = {key: runs(key).mean(axis=-1) for key in [*keys, "se_constellation"]}
    means["se_worst_ue"] = runs("se_measured").min(axis=-1)
    for (format, way), row in zip(np.ndindex(2, 2), files["sweep"]["summary"], strict=True):
        assert (row["direction"], row["layouts"]) == (DIRECTIONS[way], 2)
        for key, values in means.items():
            assert row[key] == of_two(values[format, :, way])
        narrow, wide = means["se_measured"][..., way]
        assert row["se_change"] == (of_two(wide - narrow) if format else None)


def test_a_candidate_has_the_mean_se_and_the_worst_ap(files, runs):
    """tradeoff.{budget_bps} tradeoff.study.{layouts}
    tradeoff.candidates.{se_measured se_uplink se_downlink busiest_ap_bps payload_bps}
    tradeoff.candidates.{se_predicted total_bps se_constellation}
    tradeoff.candidates.{se_uplink_ci95 se_downlink_ci95 peak_ap_power_w}"""
    tradeoff = files["tradeoff"]
    assert (tradeoff["budget_bps"], tradeoff["study"]["layouts"]) == (1e9, 2)
    for format, row in zip((0, 1), tradeoff["candidates"], strict=True):
        se = runs("se_measured")[format]
        assert row["se_measured"] == of_two(se.mean(axis=(1, 2)))
        assert [row["se_uplink"], row["se_downlink"]] == approx(se.mean(axis=(0, 2)), rel=1e-4)
        assert row["busiest_ap_bps"] == approx(runs("busiest_ap_bps")[format].max())
        assert row["payload_bps"] == approx(runs("payload_bps")[format].mean())
        assert row["total_bps"] == approx(runs("payload_bps")[format].max())
        assert row["se_predicted"] == of_two(runs("se_predicted")[format].mean(axis=(1, 2)))
        assert row["se_constellation"] == of_two(runs("se_constellation")[format].mean(axis=(1, 2)))
        half_widths = np.tan(0.475 * np.pi) * np.ptp(se.mean(axis=2), axis=0) / 2
        assert [row["se_uplink_ci95"], row["se_downlink_ci95"]] == approx(half_widths, abs=1e-3)
        assert row["peak_ap_power_w"] == approx(0.2)


def test_one_layout_has_the_runs_own_error_and_tests_no_lead(files, runs):
    """tradeoff.candidates.{se_error}"""
    keys = files["sweep"] | {"points": files["sweep"]["points"][::2]}
    keys["study"] = keys["study"] | {"layouts": 1}
    tradeoff = weigh(Sweep.model_validate(keys), 1e10, "link")
    errors = runs("se_error")[:, 0].mean(axis=(1, 2))
    assert [each.se_error for each in tradeoff.candidates] == approx(errors, rel=1e-4)
    assert [lead.tied for lead in tradeoff.best.leads] == [None]
    assert "no winner can be told from its rivals" in tradeoff.warnings[0]
    screen = as_text(tradeoff_screen(tradeoff), 200)
    assert f"≤ {tradeoff.best.se_error:.3f}" in screen
    assert f"{tradeoff.best.se_constellation.mean:.3f} bit/s/Hz in the constellation" in screen


def test_a_sweep_over_power_rules_keeps_the_powers_and_drops_idle_keys(tmp_path):
    """sweep.points.uplink.{se_ergodic se_bound power_w ap_power_w}"""
    keys = {key: KEYS[key] for key in KEYS if key.startswith("network.")}
    keys |= {"processing.scheme": "p_mmse", "downlink.power": "joint_max_min"}
    axes = ["--over", "uplink.power=max_min,fractional", "--over", "uplink.exponent=-1,0.5"]
    assert cellfree("sweep", *as_flags(keys), *axes, "--out", tmp_path).returncode == 0
    points = json.loads((tmp_path / "sweep.json").read_text())["points"]
    assert [point["setting"].get("uplink.exponent") for point in points] == [None, -1, 0.5]
    with (tmp_path / "sweep-points.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    for point, up, down in zip(points, rows[::2], rows[1::2], strict=True):
        alone = analyze(small(keys | point["setting"]))
        assert point["uplink"]["power_w"] == approx(alone.uplink.power_w)
        assert point["uplink"]["se_ergodic"] == approx(alone.uplink.se_ergodic)
        assert point["downlink"]["ap_power_w"] == approx(alone.downlink.ap_power_w)
        assert float(down["se_bound"]) == approx(alone.downlink.se_bound)
        assert float(up["se_ergodic"]) == approx(np.mean(alone.uplink.se_ergodic))
        assert float(up["total_power_w"]) == approx(sum(alone.uplink.power_w))
        assert float(down["peak_power_w"]) == approx(0.2)
