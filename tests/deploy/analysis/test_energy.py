"""Consumed power and energy efficiency, against sums by hand."""

import csv

import numpy as np
import pytest

from cellfree import analyze, sweep
from cellfree.studies.model import Sweep
from tests.support import simulated, small

STREAM_GBPS = 199 * 64 / 10e-6 / 1e9
"""One UE's complex64 symbols on one link."""


def test_a_star():
    """uplink.{consumed_w bits_per_joule}"""
    result = analyze(small())
    fixed_w = 0.2 * 8 + 0.825 * 4 + 0.25 * 12 * STREAM_GBPS
    for part, radiated_w in ((result.uplink, 3 * 0.2), (result.downlink, 4 * 0.2)):
        assert part.consumed_w == pytest.approx(radiated_w / 0.4 + fixed_w)
        assert part.bits_per_joule == pytest.approx(20e6 * sum(part.se_predicted) / part.consumed_w)


@pytest.mark.parametrize(
    ("asleep", "links"), [([], 5), ([0], 5), ([2], 4), ([1, 2], 3), ([0, 1, 2], 2), ([3], 3)]
)
def test_a_sleeping_aps_link_counts_only_if_it_relays(asleep, links):
    keys = {"topology.parents": [-1, 0, 1, 4, -1], "network.asleep": asleep}
    keys["energy"] = {
        "amplifier_efficiency": 1,
        "antenna_w": 100,
        "link_w": 1,
        "traffic_w_per_gbps": 0,
    }
    consumed_w = analyze(small(keys)).uplink.consumed_w
    assert consumed_w == pytest.approx(0.6 + 100 * 2 * (4 - len(asleep)) + links)


def test_the_pilots_that_a_centralized_downlink_needs_are_charged():
    keys = {"processing.scheme": "p_rzf", "processing.evaluation_draws": 20, "frame.tau_p": 3}
    free, charged = (
        analyze(small(keys | {"energy.traffic_w_per_gbps": price})).downlink for price in (0, 1)
    )
    assert charged.consumed_w - free.consumed_w == pytest.approx(8 * 200 * 64 / 10e-6 / 1e9)


@simulated
def test_a_run_counts_what_it_measured_and_no_dead_ap(make_testbed):
    faults = [{"action": "kill", "ap": 0, "block": 50}]
    part = make_testbed({"faults": faults, "run.modulation": "qpsk"}).run().downlink
    aps = 4 * 0.25 + 3 * 0.75
    traffic_gbps = aps * 3 * 50 * 8 / 10e-6 / 1e9  # 199 labels of two bits take 50 bytes.
    expected_w = sum(part.ap_power_measured_w) / 0.4 + aps * (0.4 + 0.825) + 0.25 * traffic_gbps
    assert part.consumed_w == pytest.approx(expected_w)
    assert part.bits_per_joule == pytest.approx(20e6 * sum(part.se_constellation) / expected_w)


def test_the_screen_the_table_and_the_report_show_it(tmp_path):
    result = analyze(small({"network.asleep": [1]}), out=tmp_path)
    watts = f"{result.uplink.consumed_w:.3g} W"
    efficiency = f"{result.uplink.bits_per_joule / 1e6:.3g} Mbit/J"
    assert "4 APs (1 asleep)" in str(result)
    assert f"Uplink energy: {watts} consumed, {efficiency} delivered." in str(result)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{efficiency} at {watts} consumed" in page
    assert "AP asleep" in page and "AP not in the last epoch" not in page
    with (tmp_path / "summary.csv").open(encoding="utf-8-sig") as file:
        assert float(next(csv.DictReader(file))["consumed_w"]) == result.uplink.consumed_w


def test_a_sweep_has_each_points_and_their_mean(tmp_path):
    """sweep.points.uplink.{consumed_w bits_per_joule} sweep.summary.{consumed_w bits_per_joule}"""
    rows = sweep(small(), {"network.asleep": [[], [0, 1]]}, layouts=2, out=tmp_path, jobs=1)
    saved = Sweep.model_validate_json((tmp_path / "sweep.json").read_bytes())
    alone = [analyze(small({"network.asleep": [0, 1], "seed": seed})).uplink for seed in (1, 2)]
    assert [point.uplink.consumed_w for point in saved.points[2:]] == [a.consumed_w for a in alone]
    efficiencies = [part.bits_per_joule for part in alone]
    assert [point.uplink.bits_per_joule for point in saved.points[2:]] == pytest.approx(
        efficiencies
    )
    assert saved.summary[2].bits_per_joule.mean == pytest.approx(np.mean(efficiencies))
    assert saved.summary[2].consumed_w.mean == pytest.approx(alone[0].consumed_w)
    assert rows.summary[2]["bits_per_joule"] == pytest.approx(np.mean(efficiencies))
    assert rows.points[4]["consumed_w"] == alone[0].consumed_w
    assert "Mbit/J" in repr(rows)
