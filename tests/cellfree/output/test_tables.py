"""The CSV tables, against result.json."""

import codecs
import csv
import io
from itertools import product

import numpy as np
import pytest

from cellfree import analyze
from cellfree.output.folder import rebuild
from cellfree.output.tables import csv_bytes
from tests.support import small


def cells(*values):
    return list(csv.reader(io.StringIO(csv_bytes(["x"], [values]).decode(), newline="")))[1]


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", "\r=1", "  =1"])
def test_text_is_never_a_formula(text):
    assert cells(text) == [f"'{text}"]
    assert f"'{text}".encode() in csv_bytes([text], [])


def test_numbers_stay_numbers_and_keep_every_digit():
    written = cells(-1, -0.1 - 0.2, np.float64(-2e-300), np.int64(-(2**62)), True)
    assert written == ["-1", "-0.30000000000000004", "-2e-300", "-4611686018427387904", "true"]


def test_what_is_unknown_is_empty():
    assert cells(None, float("nan"), float("inf"), "") == [""] * 4


def test_any_text_survives():
    texts = ["Zürich 東京", 'a "b", c', "two\nlines"]
    assert cells(*texts, "bad\udcff") == [*texts, "bad\\udcff"]
    assert csv_bytes(["é"], []) == codecs.BOM_UTF8 + b"\xc3\xa9\r\n"


def test_the_tables_hold_the_numbers_of_result_json(saved, keys):
    rebuild(saved)
    tables = {path.stem: rows(path) for path in saved.glob("*.csv")}
    fronthaul = keys["fronthaul"]
    for direction in ("uplink", "downlink"):

        def column(table, name, direction=direction):
            return [float(row[name]) for row in tables[table] if row["direction"] == direction]

        part = keys[direction]
        load = fronthaul[direction]
        for name in ("se_predicted", "se_measured", "se_error", "ber"):
            assert column("se", name) == part[name]
            assert column("epochs", name) == [x for e in keys["epochs"] for x in e[direction][name]]
        assert column("epochs", "ap_count") == [3, 3, 2, 2]
        assert column("summary", "mean_se_measured") == pytest.approx(
            [np.mean(part["se_measured"])]
        )
        for name in load.keys() - {"per_ap"}:
            assert column("summary", name) == [load[name]]
        for table, parts in ("load", load["per_ap"]), ("links", fronthaul["links"][direction]):
            for name in parts[0]:
                assert column(table, name) == [each[name] for each in parts]
    assert tables["messages"] == [{k: str(v) for k, v in row.items()} for row in fronthaul["by_ap"]]


def test_a_prediction_has_the_same_columns_with_the_measured_ones_empty(saved, tmp_path):
    analyze(small(), out=tmp_path / "predicted")
    for path in rebuild(saved):
        if path.suffix == ".csv":
            ours = (tmp_path / "predicted" / path.name).read_bytes()
            assert ours.splitlines()[0] == path.read_bytes().splitlines()[0]
    assert {row["se_measured"] for row in rows(tmp_path / "predicted" / "se.csv")} == {""}
    assert rows(tmp_path / "predicted" / "links.csv") == []


def test_the_tables_hold_the_powers_and_the_worst_ue(tmp_path):
    keys = {"processing.scheme": "p_rzf", "uplink.power": "fractional"}
    result = analyze(small(keys), out=tmp_path)
    for table, name in product(("se.csv", "epochs.csv"), ("power_w", "se_ergodic")):
        column = [row[name] for row in rows(tmp_path / table)]
        assert column == [*map(repr, getattr(result.uplink, name)), "", "", ""]
    radiated = [float(row["ap_power_w"]) for row in rows(tmp_path / "ap_power.csv")]
    assert radiated == result.downlink.ap_power_w
    worst = [float(row["worst_se_predicted"]) for row in rows(tmp_path / "summary.csv")]
    assert worst == [min(part.se_predicted) for part in result.directions().values()]
