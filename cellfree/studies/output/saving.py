"""The files that a finished study leaves beside its journal."""

from collections.abc import Iterator
from pathlib import Path

from cellfree.output.tables import csv_bytes
from cellfree.studies.axes import cell, described
from cellfree.studies.model import Sweep, to_json
from cellfree.studies.output.sweep_picture import sweep_picture
from cellfree.studies.output.tables import Row, flat, sweep_tables
from cellfree.studies.output.tradeoff_picture import tradeoff_picture
from cellfree.studies.tradeoff import Lead, Tradeoff
from deploy.files.writing import write_whole

_OF_A_CANDIDATE = ("se_uplink", "se_downlink", "busiest_ap_bps", "payload_bps", "pareto", "fits")
_AFTER_BEST = (
    *("se_predicted", "se_predicted_ci95", "total_bps", "cpu_bps", "cable_m", "wins_at_bps"),
    *("se_uplink_ci95", "se_downlink_ci95", "se_error", "se_constellation"),
    *("se_constellation_ci95", "peak_ap_power_w", "se_lead", "se_lead_ci95", "tied_with"),
    *("pilots_bps", "uplink_load_bps", "downlink_load_bps", "wins_within_bps"),
)


def save_sweep(sweep: Sweep, folder: Path) -> None:
    """Write the JSON, the three tables and the plot."""
    write_whole(folder / "sweep.json", to_json(sweep).encode())
    for name, (columns, rows) in sweep_tables(sweep).items():
        write_whole(folder / f"sweep-{name}.csv", _table(list(sweep.study.over), columns, rows))
    write_whole(folder / "sweep.png", sweep_picture(sweep))


def save_tradeoff(tradeoff: Tradeoff, folder: Path) -> None:
    """Write the JSON, the table and the plot."""
    write_whole(folder / "tradeoff.json", to_json(tradeoff).encode())
    columns = ["se_measured", "se_measured_ci95", *_OF_A_CANDIDATE, "best", *_AFTER_BEST]
    rows = _candidate_rows(tradeoff)
    write_whole(folder / "tradeoff.csv", _table(list(tradeoff.study.over), columns, rows))
    write_whole(folder / "tradeoff.png", tradeoff_picture(tradeoff))


def _table(keys: list[str], columns: list[str], rows: Iterator[Row]) -> bytes:
    return csv_bytes(
        [*keys, *columns],
        (
            [*(cell(setting.get(key, "")) for key in keys), *map(row.get, columns)]
            for setting, row in rows
        ),
    )


def _candidate_rows(tradeoff: Tradeoff) -> Iterator[Row]:
    for each in tradeoff.candidates:
        marks = {"best": each == tradeoff.best, "wins_at_bps": " ".join(map(str, each.wins_at_bps))}
        pairs = ("/".join(map(str, limits.values())) for limits in each.wins_within_bps)
        marks["wins_within_bps"] = " ".join(pairs)
        loads = {f"{name}_load_bps": own.of(tradeoff.load) for name, own in each.loads_bps.items()}
        figures = flat(each.model_dump(exclude={"loads_bps"}))
        yield each.setting, figures | loads | marks | _lead_cells(each.leads)


def _lead_cells(leads: list[Lead]) -> dict[str, object]:
    """The lead over the closest rival, and all rivals that are tied."""
    if not leads:
        return {}
    ties = "; ".join(described(lead.rival) for lead in leads if lead.tied)
    return {
        "se_lead": leads[0].se.mean,
        "se_lead_ci95": leads[0].se.ci95,
        "tied_with": "untested" if leads[0].tied is None else ties,
    }
