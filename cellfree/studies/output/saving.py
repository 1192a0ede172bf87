"""The files that a finished study leaves beside its journal."""

from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

from cellfree.output.tables import csv_bytes
from cellfree.studies.axes import cell
from cellfree.studies.model import Figures, Point, Setting, Summary, Sweep, to_json
from cellfree.studies.output.plots import sweep_picture, tradeoff_picture
from cellfree.studies.summary import over_ues
from cellfree.studies.tradeoff import Tradeoff
from deploy.files.writing import write_whole

_Row = tuple[Setting, dict[str, Any]]

_HEADING = ("setting", "direction", "layouts")
_MEANS = tuple(name for name in Summary.model_fields if name not in (*_HEADING, "se_change"))
_ESTIMATES = (*_MEANS, "se_change")
_OF_A_POINT = ("wire_bps", "blocks_partial", "blocks_lost")
_OF_A_UE = ("se_predicted", "se_measured", "se_error", "ber", "se_ergodic", "power_w")
_OF_THE_POWERS = ("se_ergodic", "total_power_w", "peak_power_w")
_PLACE = ("layout", "seed", "direction")
_OF_A_CANDIDATE = ("se_uplink", "se_downlink", "busiest_ap_bps", "payload_bps", "pareto", "fits")
_AFTER_BEST = (
    "se_predicted",
    "se_predicted_ci95",
    "total_bps",
    "cpu_bps",
    "cable_m",
    "wins_at_bps",
)


def save_sweep(sweep: Sweep, folder: Path) -> None:
    """Write the JSON, the three tables and the plot."""
    write_whole(folder / "sweep.json", to_json(sweep).encode())
    means = [column for name in _ESTIMATES for column in (name, f"{name}_ci95")]
    tables = {
        "summary": (["direction", "layouts", *means], _summary_rows(sweep)),
        "points": (
            [*_PLACE, *_MEANS, *_OF_A_POINT, "error", "cpu_bps", "cable_m", *_OF_THE_POWERS],
            _point_rows(sweep.points),
        ),
        "ues": ([*_PLACE, "ue", *_OF_A_UE], _ue_rows(sweep.points)),
    }
    for name, (columns, rows) in tables.items():
        write_whole(folder / f"sweep-{name}.csv", _table(list(sweep.study.over), columns, rows))
    write_whole(folder / "sweep.png", sweep_picture(sweep))


def save_tradeoff(tradeoff: Tradeoff, folder: Path) -> None:
    """Write the JSON, the table and the plot."""
    write_whole(folder / "tradeoff.json", to_json(tradeoff).encode())
    columns = ["se_measured", "se_measured_ci95", *_OF_A_CANDIDATE, "best", *_AFTER_BEST]
    rows = _candidate_rows(tradeoff)
    write_whole(folder / "tradeoff.csv", _table(list(tradeoff.study.over), columns, rows))
    write_whole(folder / "tradeoff.png", tradeoff_picture(tradeoff))


def _table(keys: list[str], columns: list[str], rows: Iterator[_Row]) -> bytes:
    columns = [column for column in columns if column not in keys]  # The seed can be both.
    return csv_bytes(
        [*keys, *columns],
        (
            [*(cell(setting.get(key, "")) for key in keys), *map(row.get, columns)]
            for setting, row in rows
        ),
    )


def _flat(fields: dict[str, Any]) -> dict[str, Any]:
    """Give each Estimate two columns."""
    flat = dict(fields)
    for name in _ESTIMATES:
        if isinstance(value := fields.get(name), dict):
            flat |= {name: value["mean"], f"{name}_ci95": value["ci95"]}
    return flat


def _candidate_rows(tradeoff: Tradeoff) -> Iterator[_Row]:
    for each in tradeoff.candidates:
        marks = {"best": each == tradeoff.best, "wins_at_bps": " ".join(map(str, each.wins_at_bps))}
        yield each.setting, _flat(each.model_dump()) | marks


def _summary_rows(sweep: Sweep) -> Iterator[_Row]:
    return ((summary.setting, _flat(summary.model_dump())) for summary in sweep.summary)


def _place(point: Point, direction: str | None) -> dict[str, Any]:
    return point.model_dump(include={"layout", "seed", "cable_m"}) | {"direction": direction}


def _point_rows(points: list[Point]) -> Iterator[_Row]:
    for point in points:
        if not point.directions():
            yield point.setting, _place(point, None) | {"error": point.error or point.warnings[0]}
        for direction, figures in point.directions().items():
            totals = over_ues(figures) | _totals(figures)
            yield point.setting, _place(point, direction) | dict(figures) | totals


def _totals(figures: Figures) -> dict[str, float | None]:
    powers_w = figures.power_w or figures.ap_power_w
    return {
        "se_ergodic": fmean(figures.se_ergodic) if figures.se_ergodic else None,
        "total_power_w": sum(powers_w) if powers_w else None,
        "peak_power_w": max(powers_w) if powers_w else None,
    }


def _ue_rows(points: list[Point]) -> Iterator[_Row]:
    for point in points:
        for direction, figures in point.directions().items():
            lists = {name: values for name in _OF_A_UE if (values := getattr(figures, name))}
            for ue in range(len(figures.se_predicted)):
                own = {name: values[ue] for name, values in lists.items()}
                yield point.setting, _place(point, direction) | {"ue": ue} | own
