"""The picture of a sweep, as PNG."""

import io
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from cellfree.studies.axes import label, labels
from cellfree.studies.model import Study, Summary, Sweep
from cellfree.studies.output.drawing import (
    LEGEND,
    LETTER_INCHES,
    MOST_IN_LEGEND,
    Styles,
    canvas,
    legend_entry,
    legend_width_inches,
    over_layouts,
    power_note,
)
from cellfree.studies.output.wording import se_kind

_MOST_ROW_LABELS = 150
_MOST_INCHES = 30
_LETTERS_ON_AN_AXIS = 42
_LOG_SCALE_RATIO = 30
_MEAN_SE = "Mean SE of a UE (bit/s/Hz)"
_BARS: dict[str, Any] = {"capsize": 2, "elinewidth": 0.8}


def sweep_picture(sweep: Sweep) -> bytes:
    """Draw SE against one swept key, with a panel for each direction."""
    study = sweep.study
    png = io.BytesIO()
    key = _key_of_the_axis(study)
    values = study.over.get(key, [""])
    others = [other for other in study.varied() if other != key]
    styles = Styles(study, others, [row.setting for row in sweep.summary])
    panels: dict[str, dict[str, list[Summary]]] = defaultdict(lambda: defaultdict(list))
    for row in sweep.summary:
        panels[row.direction][styles.series(row.setting)].append(row)
    entries = styles.legend()
    has_curves = _are_numbers(values)
    if study.by == "run":
        entries += [legend_entry("measured", marker="o", ls="-" if has_curves else "")]
        entries += [legend_entry("predicted", marker="+", ls=":" if has_curves else "")]
    if any(row.se_constellation for row in sweep.summary):
        entries += [legend_entry("constellation", marker="x", ls="--" if has_curves else "")]
    width = 4.2 * max(len(panels), 1.4) + legend_width_inches(entries)
    height = 4.4
    if not has_curves:
        series = max(map(len, panels.values()), default=1)
        width += LETTER_INCHES * max(map(len, labels(values)))
        height = min(1.4 + len(values) * (0.2 + 0.09 * series), _MOST_INCHES)
    with canvas(png, (width, max(height, 0.8 + 0.3 * len(entries), 2.5))) as figure:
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
            figure.legend(handles=entries, **LEGEND)
        title = f"{se_kind(study).capitalize()} SE: {over_layouts(study)}"
        figure.suptitle("\n".join([title, *power_note(sweep.warnings)]))
    return png.getvalue()


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _key_of_the_axis(study: Study) -> str:
    """The first key, unless it has a few words and a later one has the numbers for curves."""
    keys = study.varied() or [""]
    first = study.over.get(keys[0], [])
    if _are_numbers(first) or len(first) > MOST_IN_LEGEND:
        return keys[0]
    has_curve = (key for key in keys if _are_numbers(study.over[key]) and len(study.over[key]) > 2)
    return next(has_curve, keys[0])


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
    axes: Axes, key: str, values: list[Any], lines: list[list[Summary]], styles: Styles
) -> None:
    is_log = 0 < _LOG_SCALE_RATIO * min(values) <= max(values)
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    for rows in lines:
        placed = {values[index]: row for index, row in _by_value(rows, key, values).items()}
        x = sorted(placed)
        style = styles.of(rows[0].setting)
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
    axes: Axes, key: str, values: list[Any], lines: list[list[Summary]], styles: Styles
) -> None:
    """Words have no order, so no line joins them. Each has a row, with its series side by side."""
    for number, rows in enumerate(lines):
        style = styles.of(rows[0].setting)
        shift = 0.8 * ((number + 0.5) / len(lines) - 0.5)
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
