"""The pictures of a sweep and of a trade-off, as PNG."""

import io
import math
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from cellfree.output.units import si
from cellfree.studies.axes import described, label
from cellfree.studies.model import (
    BUDGET_KEYS,
    FORMAT_KEY,
    SCHEME_KEY,
    Estimate,
    Load,
    Setting,
    Study,
    Summary,
    Sweep,
)
from cellfree.studies.output.wording import LOAD_PLACES, directions_of, se_kind, topology_title
from cellfree.studies.tradeoff import Candidate, Tradeoff

_MARKERS = "os^DvP<X>*"
_MOST_IN_LEGEND = 10
_MOST_TICKS = 12
_MOST_PANELS = 12
_PANELS_IN_A_ROW = 3
_LOG_SCALE_RATIO = 30
# Users' text stays text: a dollar sign in a file name is not the start of a formula.
_STYLE = {"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.25, "savefig.dpi": 130}
# Styles and warning filters are global: two threads would each restore what the other had set.
_DRAWING = threading.Lock()


class _Styles:
    """A colour for each value of the first key, and a marker for each combination of the rest."""

    def __init__(self, study: Study, keys: list[str], settings: list[Setting]) -> None:
        self._colour_keys, self._marker_keys = keys[:1], keys[1:]
        styled = ({key: setting[key] for key in keys if key in setting} for setting in settings)
        in_grid_order = sorted(styled, key=study.place)
        self._colours, self._markers = (
            list(dict.fromkeys(self._name(setting, part) for setting in in_grid_order))
            for part in (self._colour_keys, self._marker_keys)
        )

    @staticmethod
    def _name(setting: Setting, keys: list[str]) -> str:
        return "\n".join(
            described({key: setting[key]}) if key in setting else f"no {key}" for key in keys
        )

    def series(self, setting: Setting) -> str:
        return repr([setting.get(key, "") for key in (*self._colour_keys, *self._marker_keys)])

    def of(self, setting: Setting) -> dict[str, Any]:
        colour = self._colours.index(self._name(setting, self._colour_keys))
        marker = self._markers.index(self._name(setting, self._marker_keys))
        return {"color": f"C{colour}", "marker": _MARKERS[marker % len(_MARKERS)]}

    def legend(self) -> list[Line2D]:
        colours = enumerate(self._colours[:_MOST_IN_LEGEND])
        markers = zip(_MARKERS, self._markers, strict=False)
        entries = [_entry(name, color=f"C{index}", lw=3) for index, name in colours if name]
        entries += [_entry(name, marker=marker, ls="") for marker, name in markers if name]
        if max(len(self._colours), len(self._markers)) > _MOST_IN_LEGEND:
            entries.append(_entry("styles repeat: see the tables", ls=""))
        return entries


def _entry(text: str, color: str = "0.3", **style: Any) -> Line2D:
    return Line2D([], [], label=text, color=color, **style)


@contextmanager
def _canvas(png: io.BytesIO, size: tuple[float, float]) -> Iterator[Figure]:
    # A glyph that the font lacks is drawn as a box, which needs no warning.
    quiet = warnings.catch_warnings(action="ignore")
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), quiet:
        figure = Figure(size, layout="constrained")
        yield figure
        figure.savefig(png, format="png")


def _over_layouts(study: Study) -> str:
    many = f"mean of {study.layouts} layouts, with 95% confidence intervals"
    return many if study.layouts > 1 else "one layout"


def _draw(axes: Axes, x: Sequence[float], means: Sequence[Estimate], **style: Any) -> None:
    errors = [each.ci95 or 0.0 for each in means]
    axes.errorbar(
        x, [each.mean for each in means], errors if any(errors) else None, capsize=2, **style
    )


def sweep_picture(sweep: Sweep) -> bytes:
    """Draw SE against the first swept key, with a panel for each direction."""
    study, png = sweep.study, io.BytesIO()
    key, *others = study.varied() or [""]
    styles = _Styles(study, others, [row.setting for row in sweep.summary])
    panels: dict[str, dict[str, list[Summary]]] = defaultdict(lambda: defaultdict(list))
    for row in sweep.summary:
        panels[row.direction][styles.series(row.setting)].append(row)
    with _canvas(png, (4.2 * max(len(panels), 1.4) + 2.6, 4.4)) as figure:
        all_axes = figure.subplots(1, max(len(panels), 1), sharey=True, squeeze=False)[0]
        for axes, (direction, lines) in zip(all_axes, panels.items(), strict=False):
            _draw_panel(axes, key, study.over.get(key, [""]), list(lines.values()), styles)
            axes.set(title=direction.capitalize(), xlabel=key)
        all_axes[0].set_ylabel("Mean SE of a UE (bit/s/Hz)")
        all_axes[0].set_ylim(bottom=max(all_axes[0].get_ylim()[0], 0))
        entries = styles.legend()
        if study.by == "run":
            entries += [_entry("measured"), _entry("predicted", ls=":", marker="_")]
        if entries:
            figure.legend(handles=entries, loc="outside right center", frameon=False, fontsize=9)
        figure.suptitle(f"{se_kind(study).capitalize()} SE: {_over_layouts(study)}")
    return png.getvalue()


def _draw_panel(
    axes: Axes, key: str, values: list[Any], lines: list[list[Summary]], styles: _Styles
) -> None:
    is_numeric = all(type(value) in (int, float) for value in values)
    places = values if is_numeric else list(range(len(values)))
    if is_numeric and 0 < _LOG_SCALE_RATIO * min(values) <= max(values):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    for rows in lines:
        # A setting in which the key has no meaning holds at all of its values.
        placed = {
            place: row
            for row in rows
            for place in (
                [places[values.index(row.setting[key])]] if key in row.setting else places
            )
        }
        x, style = sorted(placed), styles.of(rows[0].setting)
        rows = [placed[place] for place in x]
        _draw(axes, x, [row.se_measured or row.se_predicted for row in rows], **style)
        if any(row.se_measured for row in rows):
            predicted = [row.se_predicted.mean for row in rows]
            axes.plot(x, predicted, ls=":", marker="_", color=style["color"])
    every = -(-len(values) // _MOST_TICKS)
    names = [label(value) for value in values[::every]]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(names)) > 32 else {}
    axes.set_xticks(places[::every], names, **slant)


def tradeoff_picture(tradeoff: Tradeoff) -> bytes:
    """Draw SE against load for each topology. A thin line joins a setting's formats and budgets."""
    study, png, topologies = tradeoff.study, io.BytesIO(), tradeoff.topologies()[:_MOST_PANELS]
    joined = (FORMAT_KEY, *BUDGET_KEYS.values(), *tradeoff.topology_keys())
    keys = [key for key in study.varied() if key not in joined]
    styles = _Styles(study, keys, [each.setting for each in tradeoff.candidates])
    rows = math.ceil(len(topologies) / _PANELS_IN_A_ROW) or 1
    columns = math.ceil(len(topologies) / rows) or 1
    with _canvas(png, (4.5 * max(columns, 1.65) + 3, 4.4 * rows + 1.2)) as figure:
        panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        marks: dict[object, Line2D] = {}
        for axes, (topology, rivals) in zip(panels, topologies, strict=False):
            lines = defaultdict(list)
            for each in rivals:
                is_adaptive = each.setting.get(FORMAT_KEY) == "adaptive"
                lines[styles.series(each.setting), is_adaptive].append(each)
            for line in lines.values():
                style = styles.of(line[0].setting)
                axes.plot(*_coordinates(line, tradeoff.load), lw=0.7, ms=5, alpha=0.8, **style)
            marks |= {line.get_label(): line for line in _draw_front(axes, tradeoff, rivals)}
            axes.set_title(topology_title(topology, rivals), fontsize=10, wrap=True)
            axes.set(xscale="log", xlabel=f"Payload {LOAD_PLACES[tradeoff.load]} (bit/s)")
            axes.margins(0.15, 0.1)
        low, high = panels[0].get_xlim()
        has_room = columns == 1 or high < _LOG_SCALE_RATIO * low
        panels[0].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if has_room else (1,)))
        panels[0].xaxis.set_major_formatter(EngFormatter())
        panels[0].xaxis.set_minor_formatter(NullFormatter())
        for axes in panels[::columns]:
            axes.set_ylabel(f"{se_kind(study).capitalize()} mean SE of a UE (bit/s/Hz)")
        subject = f"{se_kind(study).capitalize()} SE of the {directions_of(tradeoff)}"
        figure.suptitle(f"{subject} against fronthaul load: {_over_layouts(study)}")
        entries = [*styles.legend(), *marks.values()]
        figure.legend(handles=entries, loc="outside right center", frameon=False, fontsize=9)
    return png.getvalue()


def _coordinates(candidates: list[Candidate], load: Load) -> tuple[list[float], list[float]]:
    return [each.load(load) for each in candidates], [each.se.mean for each in candidates]


def _draw_front(axes: Axes, tradeoff: Tradeoff, rivals: list[Candidate]) -> list[Line2D]:
    front = [each for each in rivals if each.pareto]
    loads, means = _coordinates(front, tradeoff.load)
    ring: dict[str, Any] = {"color": "k", "marker": "o", "ms": 11, "mfc": "none", "lw": 1.2}
    entries = axes.plot(loads, means, drawstyle="steps-post", label="Pareto front", **ring)
    _draw(axes, loads, [each.se for each in front], color="0.5", ls="", lw=0.7)
    varied = tradeoff.study.varied()
    for each, place in zip(front, zip(loads, means, strict=True), strict=True):
        name = label(each.setting[FORMAT_KEY]) if FORMAT_KEY in varied else ""
        axes.annotate(name, place, (-8, 8), textcoords="offset points", ha="right", fontsize=8)
    for budget in tradeoff.budgets():
        entries.append(axes.axvline(budget, color="crimson", ls="--", lw=0.8, label="budget"))
        foot = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
        text: dict[str, Any] = {"color": "crimson", "fontsize": 8, "rotation": 90, **foot}
        won = [label(each.setting.get(SCHEME_KEY)) for each in rivals if budget in each.wins_at_bps]
        caption = ": ".join([si(budget, "bit/s"), *won * (SCHEME_KEY in varied)])
        axes.annotate(caption, (budget, 0), (6, 4), **text)
    if winners := [each for each in rivals if each.wins_at_bps]:
        chosen: dict[str, Any] = ring | {"color": "crimson", "ms": 17, "mew": 2, "ls": ""}
        entries += axes.plot(
            *_coordinates(winners, tradeoff.load), label="best that fits", **chosen
        )
    return entries
