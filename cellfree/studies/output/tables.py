"""A sweep's flat tables, for its CSV files and for Python."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

from cellfree.studies.model import Figures, Point, Setting, Sweep
from cellfree.studies.summary import over_ues

Row = tuple[Setting, dict[str, Any]]

_MEANS = (
    *("se_predicted", "se_measured", "se_worst_ue", "ber"),
    *("payload_bps", "busiest_ap_bps", "setup_bps"),
)
_ESTIMATES = (*_MEANS, "se_change", "se_constellation", "peak_power_w")
_ENERGY = ("consumed_w", "bits_per_joule")
"""They come last, so that the columns of earlier releases keep their places."""
_OF_A_POINT = (
    *("wire_bps", "blocks_partial", "blocks_lost", "error", "cpu_bps", "cable_m", "se_ergodic"),
    *("total_power_w", "peak_power_w", "se_constellation", "setup_over_blocks", "warnings"),
)
_OF_A_UE = (
    *("se_predicted", "se_measured", "se_error", "ber"),
    *("se_ergodic", "power_w", "se_constellation"),
)
_PLACE = ("layout", "seed", "direction")


def sweep_tables(sweep: Sweep) -> dict[str, tuple[list[str], Iterator[Row]]]:
    """Return each table's rows, with the columns that follow the swept keys."""
    means, energy = (
        [column for name in names for column in (name, f"{name}_ci95")]
        for names in (_ESTIMATES, _ENERGY)
    )
    tables = {
        "summary": (
            ["direction", "layouts", *means, "setup_over_blocks", *energy],
            _summary_rows(sweep),
        ),
        "points": (
            [*_PLACE, *_MEANS, *_OF_A_POINT, *_ENERGY, "se_bound"],
            _point_rows(sweep.points),
        ),
        "ues": ([*_PLACE, "ue", *_OF_A_UE], _ue_rows(sweep.points)),
    }
    # The seed can be a swept key too.
    return {
        name: ([each for each in columns if each not in sweep.study.over], rows)
        for name, (columns, rows) in tables.items()
    }


def flat(fields: dict[str, Any]) -> dict[str, Any]:
    """Give each Estimate two columns."""
    flat = dict(fields)
    for name in (*_ESTIMATES, *_ENERGY):
        if isinstance(value := fields.get(name), dict):
            flat |= {name: value["mean"], f"{name}_ci95": value["ci95"]}
    return flat


def _summary_rows(sweep: Sweep) -> Iterator[Row]:
    return ((summary.setting, flat(summary.model_dump())) for summary in sweep.summary)


def _place(point: Point, direction: str | None) -> dict[str, Any]:
    return point.model_dump(include={"layout", "seed", "cable_m"}) | {"direction": direction}


def _point_rows(points: list[Point]) -> Iterator[Row]:
    for point in points:
        if not point.directions():
            yield point.setting, _place(point, None) | {"error": point.error or point.warnings[0]}
        for direction, figures in point.directions().items():
            warnings = {"warnings": " | ".join(point.warnings) or None}
            totals = over_ues(figures) | _totals(figures) | warnings
            yield point.setting, _place(point, direction) | dict(figures) | totals


def _totals(figures: Figures) -> dict[str, float | None]:
    powers_w = figures.power_w or figures.ap_power_w
    return {
        "se_ergodic": fmean(figures.se_ergodic) if figures.se_ergodic else None,
        "total_power_w": sum(powers_w) if powers_w else None,
    }


def _ue_rows(points: list[Point]) -> Iterator[Row]:
    for point in points:
        for direction, figures in point.directions().items():
            lists = {name: values for name in _OF_A_UE if (values := getattr(figures, name))}
            for ue in range(len(figures.se_predicted)):
                own = {name: values[ue] for name, values in lists.items()}
                yield point.setting, _place(point, direction) | {"ue": ue} | own
