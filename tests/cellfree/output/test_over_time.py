"""Load over emulated time, in the result, its table and its report, against a capture's count."""

import csv
import json
import re
import shutil
from collections import defaultdict

import numpy as np
import pytest
from pytest import approx
from scipy.io import loadmat

from cellfree import InputError, Result, Testbed, analyze, read_capture
from cellfree.output.folder import rebuild
from cellfree.output.report.page import report_html
from tests.support import SIMULATED, small

BLOCK_S = 200 / 20e6
FLOWS = {
    "soft_estimates": "uplink",
    "dl_symbols": "downlink",
    "covariances": "downlink_pilots",
}
MOVING = {
    "fronthaul.format": "adaptive",
    "fronthaul.total_budget_bps": 2e9,
    "mobility.every_blocks": 10,
    "mobility.step_m": 60,
    "run.blocks": 60,
    "run.batch_blocks": 4,
    "run.lost_after_s": 60,
}


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """A run's folder, with run.cap. Widths change with each design, and AP 2 is away for a time."""
    folder = tmp_path_factory.mktemp("restarted")
    faults = [{"action": "kill", "ap": 2, "block": 15, "for_blocks": 10}]
    scenario = small(MOVING | SIMULATED | {"faults": faults})
    with Testbed(scenario, out=folder, capture=folder / "run.cap") as run:
        run.run()
    return folder


@pytest.fixture(params=["relayed", "restarted"])
def folder(request):
    return request.getfixturevalue(request.param)


def captured(folder):
    """Each flow's bytes in each block, with a column for each link and a last one for the CPU."""
    result = Result.load(folder)
    shape = result.uplink.blocks, len(result.network.parents) + 1
    tables = defaultdict(lambda: np.zeros(shape, int))
    for record in read_capture(folder / "run.cap"):
        if record.type in FLOWS:
            first = record.header["first_block"]
            blocks = record.header["blocks"]
            size, rest = divmod(sum(record.frame_bytes[1:]), blocks)
            assert rest == 0
            columns = [record.ap] if "parent" in record.header else [record.ap, -1]
            tables[FLOWS[record.type]][first : first + blocks, columns] += size
    return tables


def words(element):
    return " ".join("".join(element.itertext()).split())


def test_the_stretches_are_those_of_the_capture(folder):
    """fronthaul.uplink.over_time.{first_block blocks payload_bytes cpu_payload_bytes}
    fronthaul.uplink.pilots.over_time.{first_block blocks payload_bytes cpu_payload_bytes}"""
    flows = Result.load(folder).fronthaul.flows()
    tables = captured(folder)
    assert flows.keys() == tables.keys()
    for name, table in tables.items():
        changes = 1 + np.flatnonzero(np.diff(table, axis=0).any(axis=1))
        expected = [
            (first, len(part), part.sum(axis=0).tolist(), False)
            for first, part in zip([0, *changes], np.split(table, changes), strict=True)
        ]
        assert len(expected) > 1
        assert expected == [
            (s.first_block, s.blocks, [*s.payload_bytes, s.cpu_payload_bytes], s.is_averaged)
            for s in flows[name].over_time
        ]


def assert_adds_up(result):
    for name, flow in result.fronthaul.flows().items():
        each_link = np.sum([stretch.payload_bytes for stretch in flow.over_time], axis=0)
        rows = [row for row in result.fronthaul.by_ap if FLOWS.get(row.type) == name]
        assert each_link.tolist() == [
            sum(row.payload_bytes for row in rows if row.ap == ap) for ap in range(len(each_link))
        ]
        to_bps = 8 / (result.scenario["run"]["blocks"] * BLOCK_S)
        means = [link.payload_bps for link in flow.per_ap]
        assert each_link * to_bps == approx(means, rel=1e-12)
        at_cpu = sum(stretch.cpu_payload_bytes for stretch in flow.over_time)
        assert at_cpu * to_bps == approx(flow.cpu_bps, rel=1e-12)


def test_the_stretches_add_up_to_the_totals(folder):
    assert_adds_up(Result.load(folder))


def test_a_prediction_has_the_stretches_of_a_run_outside_its_fault(restarted):
    predicted = analyze(small(MOVING))
    assert_adds_up(predicted)
    stretches = predicted.fronthaul.uplink.over_time
    table = np.vstack([[np.divide(s.payload_bytes, s.blocks)] * s.blocks for s in stretches])
    differs = (table != captured(restarted)["uplink"][:, :-1]).any(axis=1)
    assert len(stretches) > 3 and np.flatnonzero(differs).tolist() == list(range(15, 25))


def test_beyond_the_limit_stretches_are_averaged_and_the_report_says_so(monkeypatch):
    monkeypatch.setattr("protocol.meter.most_stretches", lambda links: 3)
    result = analyze(small(MOVING))
    assert_adds_up(result)
    stretches = result.fronthaul.uplink.over_time
    averaged = sum(stretch.blocks for stretch in stretches if stretch.is_averaged)
    assert len(stretches) == 3
    assert f"so {averaged} blocks show a mean" in report_html(result, [])


def test_the_table_has_each_links_load_at_each_time(folder):
    tables = captured(folder)
    covered = {name: np.zeros_like(table[:, :-1]) for name, table in tables.items()}
    with (folder / "load_over_time.csv").open(encoding="utf-8-sig", newline="") as file:
        for row in csv.DictReader(file):
            first = int(row["first_block"])
            end = first + int(row["blocks"])
            place = slice(first, end), int(row["ap"])
            sizes = tables[row["direction"]][place]
            covered[row["direction"]][place] += 1
            assert (int(row["payload_bytes"]), row["is_averaged"]) == (sizes.sum(), "false")
            assert 8 * sizes / BLOCK_S == approx(float(row["payload_bps"]))
            times = float(row["start_s"]), float(row["end_s"])
            assert times == approx((first * BLOCK_S, end * BLOCK_S))
    assert all((counts == 1).all() for counts in covered.values())


def test_matlab_gets_a_matrix_with_a_row_for_each_stretch(relayed):
    downlink = loadmat(relayed / "result.mat", simplify_cells=True)["fronthaul"]["downlink"]
    halves = captured(relayed)["downlink_pilots"].reshape(2, 20, -1).sum(axis=1)
    assert downlink["pilots"]["over_time"]["first_block"].tolist() == [0, 20]
    assert downlink["pilots"]["over_time"]["payload_bytes"].tolist() == halves[:, :-1].tolist()


def drawn(picture, path, blocks):
    """A path's height in pixels in the middle of each block, found by the time axis's labels."""
    assert words(picture.find("g/text[@class='axis-label']")) == "Emulated time, µs"
    ticks = picture.findall("g/text[@text-anchor='middle'][@class='']")
    ticks_s = [float(words(tick)) * 1e-6 for tick in ticks]
    to_x = np.polyfit(ticks_s, [float(tick.get("x")) for tick in ticks], 1)
    floor = float(re.match(r"M\S+ ([\d.]+)", path.get("d"))[1])
    ys, ends = np.array(re.findall(r"V([\d.]+)H([\d.]+)", path.get("d")), float).T
    middles = np.polyval(to_x, (np.arange(blocks) + 0.5) * BLOCK_S)
    return floor - ys[np.searchsorted(ends, middles)]


def test_the_charts_show_the_load_of_the_capture(folder, parse):
    document = parse((folder / "report.html").read_text(encoding="utf-8"))
    for name, table in captured(folder).items():
        title = f"{name.replace('_pilots', ' covariances').capitalize()} payload over time"
        load_bps = 8 * table / BLOCK_S
        each_link = load_bps[:, :-1]

        total = document.find(f".//svg[@aria-label='{title}']")
        unit = {"Load, Gbit/s": 1e9, "Load, Mbit/s": 1e6}[words(total.find("g/g"))]
        zero, *_, top = total.findall("g/text[@text-anchor='end']")
        pixel_bps = unit * float(words(top)) / (float(zero.get("y")) - float(top.get("y")))
        areas = total.findall(".//path[@class='area']") + total.findall(".//path[@class='part']")
        # On a star the two are one.
        for area, expected in (areas[0], each_link.sum(axis=1)), (areas[-1], load_bps[:, -1]):
            assert drawn(total, area, len(table)) == approx(expected / pixel_bps, abs=0.1)

        by_link = document.find(f".//svg[@aria-label='{title}, by link']")
        rows = by_link.findall(".//path[@class='area']")
        heights = np.transpose([drawn(by_link, row, len(table)) for row in rows])
        assert heights == approx(each_link / each_link.max() * heights.max(), abs=0.2)
        assert heights.max() > 10


def test_of_many_links_the_report_shows_those_that_change_most(parse):
    keys = analyze(small({"network.aps": 60, "run.direction": "uplink"})).model_dump()
    (steady,) = keys["fronthaul"]["uplink"]["over_time"]

    def shown(changes):
        sizes = np.add(steady["payload_bytes"], changes).tolist()
        later = steady | {"first_block": 300, "payload_bytes": sizes}
        keys["fronthaul"]["uplink"]["over_time"] = [steady, later]
        document = parse(report_html(Result.model_validate(keys), []))
        picture = document.find(".//svg[@aria-label='Uplink payload over time, by link']")
        # Blocks 200 to 299 are missing, as in a partial result, so each row has two outlines.
        assert {row.get("d").count("M") for row in picture.iterfind(".//*[@class='area']")} == {2}
        return [words(name) for name in picture.iterfind("g/text[@text-anchor='end']")]

    assert shown(np.isin(range(60), [7, 55])) == ["AP 7", "AP 55"]
    assert shown(np.arange(60)) == [f"AP {ap}" for ap in range(12, 60)]


def test_a_steady_load_and_an_earlier_result_each_take_one_line(saved, parse):
    steady = parse(report_html(analyze(small()), []))
    assert "No link's payload changed" in words(steady.find(".//p[@id='over-time']"))
    rebuild(saved)
    earlier = parse((saved / "report.html").read_text(encoding="utf-8"))
    assert "did not record it" in words(earlier.find(".//p[@id='over-time']"))
    assert len((saved / "load_over_time.csv").read_bytes().splitlines()) == 1


@pytest.mark.parametrize(
    ("key", "value"),
    [("first_block", 19), ("blocks", 0), ("payload_bytes", [1]), ("payload_bytes", [-1] * 5)],
)
def test_a_damaged_stretch_is_refused_by_key(relayed, tmp_path, key, value):
    path = shutil.copy(relayed / "result.json", tmp_path / "result.json")
    keys = json.loads(path.read_text())
    keys["fronthaul"]["downlink"]["pilots"]["over_time"][1][key] = value
    path.write_text(json.dumps(keys))
    with pytest.raises(InputError, match=f"'fronthaul.downlink.pilots.over_time.1.{key}'"):
        rebuild(tmp_path)
