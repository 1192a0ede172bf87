"""The pictures of a sweep and of a trade-off, as PNG."""

import io
import math
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from cellfree.output.units import si
from cellfree.studies.axes import label, labels
from cellfree.studies.caveats import UNEQUAL_POWER
from cellfree.studies.model import (
    BUDGET_KEYS,
    FORMAT_KEY,
    SCHEME_KEY,
    Load,
    Setting,
    Study,
    Summary,
    Sweep,
)
from cellfree.studies.output.wording import LOAD_PLACES, directions_of, se_kind, topology_title
from cellfree.studies.tradeoff import Candidate, Contest, Tradeoff

_MARKERS = "os^DvP<X>*"
_MOST_IN_LEGEND = 10
_MOST_ROW_LABELS = 150
_MOST_INCHES = 30
_LETTER_INCHES = 0.075
_LETTERS_ON_AN_AXIS = 42
_MOST_PANELS = 12
_PANELS_IN_A_ROW = 3
_LOG_SCALE_RATIO = 30
_MEAN_SE = "Mean SE of a UE (bit/s/Hz)"
_LEGEND: dict[str, Any] = {"loc": "outside right center", "frameon": False, "fontsize": 9}
_BARS: dict[str, Any] = {"capsize": 2, "elinewidth": 0.8}
# Users' text stays text: a dollar sign in a file name is not the start of a formula.
_STYLE = {"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.25, "savefig.dpi": 130}
# Styles and warning filters are global: two threads would each restore what the other had set.
_DRAWING = threading.Lock()


class _Styles:
    """A colour for each value of the first key, and a marker for each combination of the rest."""

    def __init__(self, study: Study, keys: list[str], settings: list[Setting]) -> None:
        self._colour_keys, self._marker_keys = keys[:1], keys[1:]
        self._values = study.over
        self._labels = {key: labels(study.over[key]) for key in keys}
        styled = ({key: setting[key] for key in keys if key in setting} for setting in settings)
        in_grid_order = sorted(styled, key=study.place)
        self._colours, self._markers = (
            list(dict.fromkeys(self._name(setting, part) for setting in in_grid_order))
            for part in (self._colour_keys, self._marker_keys)
        )

    def _name(self, setting: Setting, keys: list[str]) -> str:
        return "\n".join(
            f"{key}={self._labels[key][self._values[key].index(setting[key])]}"
            if key in setting
            else f"no {key}"
            for key in keys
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


def sweep_picture(sweep: Sweep) -> bytes:
    """Draw SE against one swept key, with a panel for each direction."""
    study, png = sweep.study, io.BytesIO()
    key = _key_of_the_axis(study)
    values = study.over.get(key, [""])
    others = [other for other in study.varied() if other != key]
    styles = _Styles(study, others, [row.setting for row in sweep.summary])
    panels: dict[str, dict[str, list[Summary]]] = defaultdict(lambda: defaultdict(list))
    for row in sweep.summary:
        panels[row.direction][styles.series(row.setting)].append(row)
    entries, has_curves = styles.legend(), _are_numbers(values)
    if study.by == "run":
        entries += [_entry("measured", marker="o", ls="-" if has_curves else "")]
        entries += [_entry("predicted", marker="+", ls=":" if has_curves else "")]
    if any(row.se_constellation for row in sweep.summary):
        entries += [_entry("constellation", marker="x", ls="--" if has_curves else "")]
    width, height = 4.2 * max(len(panels), 1.4) + _legend_inches(entries), 4.4
    if not has_curves:
        series = max(map(len, panels.values()), default=1)
        width += _LETTER_INCHES * max(map(len, labels(values)))
        height = min(1.4 + len(values) * (0.2 + 0.09 * series), _MOST_INCHES)
    with _canvas(png, (width, max(height, 0.8 + 0.3 * len(entries), 2.5))) as figure:
        all_axes = figure.subplots(1, len(panels) or 1, sharex=True, sharey=True, squeeze=False)[0]
        for axes, (direction, lines) in zip(all_axes, panels.items(), strict=False):
            draw = _draw_curves if has_curves else _draw_rows
            draw(axes, key, values, list(lines.values()), styles)
            axes.set_title(direction.capitalize())
        if has_curves:
            all_axes[0].set(ylabel=_MEAN_SE, ylim=(max(all_axes[0].get_ylim()[0], 0), None))
        else:
            all_axes[0].set(ylabel=key, xlim=(0, 1.03 * all_axes[0].get_xlim()[1]))
        if entries:
            figure.legend(handles=entries, **_LEGEND)
        title = f"{se_kind(study).capitalize()} SE: {_over_layouts(study)}"
        figure.suptitle("\n".join([title, *_power_note(sweep.warnings)]))
    return png.getvalue()


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _key_of_the_axis(study: Study) -> str:
    """The first key, unless it has a few words and a later one has the numbers for curves."""
    keys = study.varied() or [""]
    first = study.over.get(keys[0], [])
    if _are_numbers(first) or len(first) > _MOST_IN_LEGEND:
        return keys[0]
    has_curve = (key for key in keys if _are_numbers(study.over[key]) and len(study.over[key]) > 2)
    return next(has_curve, keys[0])


def _legend_inches(entries: list[Line2D]) -> float:
    lines = [line for entry in entries for line in str(entry.get_label()).splitlines()]
    return 0.8 + _LETTER_INCHES * max(map(len, lines), default=0)


def _by_value(rows: list[Summary], key: str, values: list[Any]) -> dict[int, Summary]:
    """Index rows by their value's place. One in which the key has no meaning holds at all."""
    return {
        index: row
        for row in rows
        for index in (
            [values.index(row.setting[key])] if key in row.setting else range(len(values))
        )
    }


def _beside(row: Summary) -> dict[tuple[str, str], float]:
    """What is drawn beside a measured SE, by its marker and line style."""
    means = {("+", ":"): row.se_measured and row.se_predicted, ("x", "--"): row.se_constellation}
    return {style: mean.mean for style, mean in means.items() if mean}


def _draw_curves(
    axes: Axes, key: str, values: list[Any], lines: list[list[Summary]], styles: _Styles
) -> None:
    is_log = 0 < _LOG_SCALE_RATIO * min(values) <= max(values)
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    for rows in lines:
        placed = {values[index]: row for index, row in _by_value(rows, key, values).items()}
        x, style = sorted(placed), styles.of(rows[0].setting)
        means = [placed[value].se_measured or placed[value].se_predicted for value in x]
        errors = [mean.ci95 or math.nan for mean in means]
        axes.errorbar(x, [mean.mean for mean in means], errors, **_BARS, **style)
        beside = [_beside(placed[value]) for value in x]
        for marker, dashes in dict.fromkeys(kind for each in beside for kind in each):
            y = [each.get((marker, dashes), math.nan) for each in beside]
            axes.plot(x, y, marker=marker, ls=dashes, color=style["color"])
    ticks = _spread(sorted(values), math.log if is_log else float)
    axes.set_xticks(ticks, map(label, ticks))
    axes.set_xlabel(key)


def _spread(values: list[float], scale: Callable[[float], float]) -> list[float]:
    """Return those of these rising values whose labels have room."""
    letter = (scale(values[-1]) - scale(values[0])) / _LETTERS_ON_AN_AXIS
    ticks = values[:1]
    for value in values[1:]:
        letters = len(label(ticks[-1]) + label(value)) / 2 + 1
        if scale(value) - scale(ticks[-1]) >= letters * letter:
            ticks.append(value)
    return ticks


def _draw_rows(
    axes: Axes, key: str, values: list[Any], lines: list[list[Summary]], styles: _Styles
) -> None:
    """Words have no order, so no line joins them. Each has a row, with its series side by side."""
    for number, rows in enumerate(lines):
        style, shift = styles.of(rows[0].setting), 0.8 * ((number + 0.5) / len(lines) - 0.5)
        for index, row in _by_value(rows, key, values).items():
            mean = row.se_measured or row.se_predicted
            axes.errorbar(mean.mean, index + shift, xerr=mean.ci95, ms=5, **_BARS, **style)
            for (marker, _), se in _beside(row).items():
                axes.plot(se, index + shift, marker=marker, ms=8, color=style["color"])
    every = math.ceil(len(values) / _MOST_ROW_LABELS)
    axes.set_yticks(range(0, len(values), every), labels(values)[::every])
    axes.set(xlabel=_MEAN_SE, ylim=(len(values) - 0.5, -0.5))
    axes.grid(False, axis="y")
    for index in range(1, len(values), 2 * every):
        axes.axhspan(index - 0.5, index + 0.5, color="0.94", zorder=0)


def tradeoff_picture(tradeoff: Tradeoff) -> bytes:
    """Draw SE against load for each topology. A thin line joins a setting's formats and budgets."""
    study, png, topologies = tradeoff.study, io.BytesIO(), tradeoff.topologies()[:_MOST_PANELS]
    joined = (FORMAT_KEY, *BUDGET_KEYS.values(), *tradeoff.topology_keys())
    keys = [key for key in study.varied() if key not in joined]
    styles = _Styles(study, keys, [each.setting for each in tradeoff.candidates])
    rows = math.ceil(len(topologies) / _PANELS_IN_A_ROW) or 1
    columns = math.ceil(len(topologies) / rows) or 1
    legend_inches = max(3, _legend_inches(styles.legend()))
    with _canvas(png, (4.5 * max(columns, 1.65) + legend_inches, 4.4 * rows + 1.2)) as figure:
        panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        marks: dict[object, Line2D] = {}
        for axes, (topology, rivals) in zip(panels, topologies, strict=False):
            lines = defaultdict(list)
            for each in rivals:
                is_adaptive = each.setting.get(FORMAT_KEY) == "adaptive"
                lines[styles.series(each.setting), is_adaptive].append(each)
            for line in lines.values():
                style = styles.of(line[0].setting)
                errors = [_error(each) or math.nan for each in line]
                style |= {"lw": 0.7, "ms": 5, "alpha": 0.8, "capsize": 5, "elinewidth": 0.8}
                axes.errorbar(*_coordinates(line, tradeoff.load), errors, **style)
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
        figure.suptitle("\n".join([f"{subject} against fronthaul load", *_notes(tradeoff)]))
        entries = [*styles.legend(), *marks.values()]
        figure.legend(handles=entries, labelspacing=1.1, **_LEGEND)
    return png.getvalue()


def _notes(tradeoff: Tradeoff) -> Iterator[str]:
    candidates, note = tradeoff.candidates, _over_layouts(tradeoff.study).capitalize()
    if tradeoff.study.layouts == 1:
        note += ", so the order may be chance"
    if tradeoff.study.layouts == 1 and any(map(_error, candidates)):
        note += ". Bars bound the run's standard error"
    yield note
    if any(each.se_constellation for each in candidates):
        yield "With QAM, the SE is what the constellation carries"
    yield from _power_note(tradeoff.warnings)


def _error(each: Candidate) -> float | None:
    """A run's standard error is known only for the SE of Gaussian symbols."""
    return each.se.ci95 or (None if each.se_constellation else each.se_error)


def _power_note(warnings: list[str]) -> list[str]:
    """A picture is often shown without the warnings that came with it."""
    is_unequal = any(warning.startswith(UNEQUAL_POWER) for warning in warnings)
    return [f"Note: {UNEQUAL_POWER}"] if is_unequal else []


def _coordinates(candidates: list[Candidate], load: Load) -> tuple[list[float], list[float]]:
    return [each.load(load) for each in candidates], [each.se.mean for each in candidates]


def _draw_front(axes: Axes, tradeoff: Tradeoff, rivals: list[Candidate]) -> list[Line2D]:
    front = [each for each in rivals if each.pareto]
    loads, means = _coordinates(front, tradeoff.load)
    ring: dict[str, Any] = {"color": "k", "marker": "o", "ms": 11, "mfc": "none", "lw": 1.2}
    entries = axes.plot(loads, means, drawstyle="steps-post", label="Pareto front", **ring)
    square: dict[str, Any] = ring | {"marker": "s", "ls": "", "color": "0.45"}
    if close := [each for each in _tied(tradeoff.front(rivals)) if not each.pareto]:
        places = _coordinates(close, tradeoff.load)
        entries += axes.plot(*places, label="cannot be told from the front", **square)
    varied = tradeoff.study.varied()
    for each, place in zip(front, zip(loads, means, strict=True), strict=True):
        name = label(each.setting[FORMAT_KEY]) if FORMAT_KEY in varied else ""
        axes.annotate(name, place, (-8, 8), textcoords="offset points", ha="right", fontsize=8)
    contests = {budget: tradeoff.contest(rivals, budget) for budget in tradeoff.budgets()}
    for budget, contest in contests.items():
        # Pale and wide, since the intervals of settings that fill it lie on it.
        entries.append(axes.axvline(budget, color="mistyrose", lw=5, zorder=0, label="budget"))
        foot = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
        text: dict[str, Any] = {"color": "crimson", "fontsize": 8, "rotation": 90, **foot}
        caption = si(budget, "bit/s")
        if contest and SCHEME_KEY in varied:
            schemes = (each.setting[SCHEME_KEY] for each in (contest.winner, *_tied([contest])))
            caption += ": " + " or ".join(map(label, dict.fromkeys(schemes)))
        axes.annotate(caption, (budget, 0), (6, 4), **text)
    if winners := [each for each in rivals if each.wins_at_bps]:
        chosen: dict[str, Any] = ring | {"color": "crimson", "ms": 17, "mew": 2, "ls": ""}
        entries += axes.plot(
            *_coordinates(winners, tradeoff.load), label="best that fits", **chosen
        )
    if close := _tied(list(filter(None, contests.values()))):
        square |= {"color": "crimson", "ms": 15}
        places = _coordinates(close, tradeoff.load)
        entries += axes.plot(*places, label="cannot be told from the best", **square)
    return entries


def _tied(contests: list[Contest]) -> list[Candidate]:
    """Return the rivals that a winner cannot be told from."""
    tied: list[Candidate] = []
    for contest in contests:
        settings = [lead.rival for lead in contest.ties()]
        tied += [each for each in contest.rivals if each.setting in settings]
    return tied
