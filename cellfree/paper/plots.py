"""The pictures. Lines are Monte Carlo, dashed for the GLS estimator. Circles are closed forms."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cellfree.paper.figures import Row

_COLOURS = {"affine": "#000000", "obe": "#D55E00", "lmmse": "#0072B2", "lrzf": "#009E73"}
_LINES = {"mmse": "-", "gls": "--"}
_CIRCLES: dict[str, Any] = {"linestyle": "none", "marker": "o", "fillstyle": "none"}
_CDF_COLOURS = (_COLOURS["affine"], _COLOURS["obe"], "#56B4E9")
_CDF_MARKERS = 8


def uplink_against_ues(rows: list[Row], caption: str) -> Figure:
    """Draw Fig. 1."""
    figure, (axes,) = _panels(1, f"Uplink, M = 40, N = 4, baselines with LSFD\n{caption}")
    _mean_curves(axes, rows, "ues")
    axes.set(xlabel="UEs, K", ylabel="Mean SE per UE (bit/s/Hz)")
    _legend(axes, "upper right")
    return figure


def uplink_distribution(rows: list[Row], caption: str) -> Figure:
    """Draw Fig. 2."""
    figure, panels = _panels(2, f"Uplink, M = 40, N = 4, K = 10\n{caption}")
    for axes, fading in zip(panels, ("rician", "rayleigh"), strict=True):
        curves = _curves([row for row in rows if row["fading"] == fading])
        for index, curve in enumerate(curves):
            shares = np.arange(1, len(curve) + 1) / len(curve)
            sampled, exact = (
                np.sort([row[column] for row in curve])
                for column in ("se_monte_carlo", "se_closed_form")
            )
            # Staggered circles and a thinner line on top keep curves that coincide visible.
            step = max(len(curves), len(curve) // _CDF_MARKERS)
            marked = slice(index * step // len(curves), None, step)
            style = _style(curve[0])
            style.update(color=_CDF_COLOURS[index], linewidth=4 - 1.2 * index)
            axes.plot(sampled, shares, **style)
            axes.plot(exact[marked], shares[marked], color=style["color"], **_CIRCLES)
        axes.set(title=f"{fading.capitalize()} fading", xlabel="SE per UE (bit/s/Hz)", ylim=(0, 1))
    panels[0].set_ylabel("CDF")
    _legend(panels[1], "lower right")
    return figure


def downlink_against_antennas(rows: list[Row], caption: str) -> Figure:
    """Draw Fig. 3, under each power rule."""
    figure, panels = _panels(2, f"Downlink, M = 20, K = 10\n{caption}")
    titles = {
        "per_ap": "Power per_ap (the authors' code)",
        "per_ue": "Power per_ue (the paper's text)",
    }
    for axes, (rule, title) in zip(panels, titles.items(), strict=True):
        _mean_curves(axes, [row for row in rows if row["power"] == rule], "antennas")
        axes.set(title=title, xlabel="Antennas at each AP, N")
    panels[0].set_ylabel("Mean SE per UE (bit/s/Hz)")
    _legend(panels[1], "upper left")
    return figure


def timing_table(grid: list[list[str]]) -> Figure:
    """Draw Table I from its cells, header first."""
    figure = Figure(figsize=(8.6, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.axis("off")
    axes.set_title("CPU time on one core, summed over all APs", fontsize=11)
    table = axes.table(grid[1:], colLabels=grid[0], cellLoc="center", loc="center")
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    table.auto_set_column_width(range(len(grid[0])))
    table.scale(1, 1.4)
    for column in range(len(grid[0])):
        table[0, column].set_facecolor("#E6E6E6")
    return figure


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4 + 3 * count, 5), layout="constrained")
    figure.suptitle(title, fontsize=11)
    panels = list(figure.subplots(1, count, sharey=True, squeeze=False)[0])
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, panels


def _curves(rows: list[Row]) -> list[list[Row]]:
    curves: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        curves.setdefault((row["scheme"], row["estimator"]), []).append(row)
    return list(curves.values())


def _style(row: Row) -> dict[str, Any]:
    scheme = row["scheme"]
    estimator = row["estimator"]
    label = "Affine" if scheme == "affine" else f"{estimator}-{scheme}".upper()
    return {"color": _COLOURS[scheme], "linestyle": _LINES[estimator], "label": label}


def _mean_curves(axes: Axes, rows: list[Row], column: str) -> None:
    for curve in _curves(rows):
        across = [row[column] for row in curve]
        style = _style(curve[0])
        axes.plot(across, [row["se_monte_carlo"] for row in curve], **style)
        if curve[0]["se_closed_form"] is not None:
            exact = [row["se_closed_form"] for row in curve]
            axes.plot(across, exact, color=style["color"], **_CIRCLES)
        axes.set_xticks(across)


def _legend(axes: Axes, place: Any) -> None:
    handles, _ = axes.get_legend_handles_labels()
    circles = Line2D([], [], color="grey", label="Closed form", **_CIRCLES)
    axes.legend(handles=[*handles, circles], loc=place, fontsize=9)
