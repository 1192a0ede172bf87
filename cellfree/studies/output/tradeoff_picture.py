"""The picture of a trade-off, as PNG."""

import io
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from cellfree.studies.axes import label
from cellfree.studies.model import BUDGET_KEYS, FORMAT_KEYS, SCHEME_KEY, Load, Study
from cellfree.studies.output.drawing import (
    LEGEND,
    Styles,
    canvas,
    legend_width_inches,
    over_layouts,
    power_note,
)
from cellfree.studies.output.wording import (
    LOAD_PLACES,
    budget_name,
    directions_of,
    lone_direction,
    pilots_note,
    se_kind,
    topology_title,
)
from cellfree.studies.tradeoff import Candidate, Contest, Tradeoff
from deploy.scenario.keys import needs_budget

_MOST_PANELS = 12
_PANELS_IN_A_ROW = 3
_WIDE_RANGE_RATIO = 30


def tradeoff_picture(tradeoff: Tradeoff) -> bytes:
    """Draw SE against load for each topology. A thin line joins a setting's formats and budgets."""
    study = tradeoff.study
    png = io.BytesIO()
    topologies = tradeoff.topologies()[:_MOST_PANELS]
    joined = (*_joined_keys(study), *tradeoff.topology_keys())
    keys = [key for key in study.varied() if key not in joined]
    styles = Styles(study, keys, [each.setting for each in tradeoff.candidates])
    rows = math.ceil(len(topologies) / _PANELS_IN_A_ROW) or 1
    columns = math.ceil(len(topologies) / rows) or 1
    legend_inches = max(3, legend_width_inches(styles.legend()))
    lone = lone_direction(tradeoff)
    payload = f"{lone.capitalize()} payload" if lone else "Payload"
    with canvas(png, (4.5 * max(columns, 1.65) + legend_inches, 4.4 * rows + 1.2)) as figure:
        panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        marks: dict[object, Line2D] = {}
        for axes, (topology, rivals) in zip(panels, topologies, strict=False):
            lines = defaultdict(list)
            for each in rivals:
                formats = (each.setting.get(key) for key in FORMAT_KEYS.values())
                budgeted = tuple(name if needs_budget(name) else None for name in formats)
                lines[styles.series(each.setting), budgeted].append(each)
            for line in lines.values():
                style = styles.of(line[0].setting)
                errors = [_error(each) or math.nan for each in line]
                style |= {"lw": 0.7, "ms": 5, "alpha": 0.8, "capsize": 5, "elinewidth": 0.8}
                axes.errorbar(*_coordinates(line, tradeoff.load), errors, **style)
            marks |= {line.get_label(): line for line in _draw_front(axes, tradeoff, rivals)}
            axes.set_title(topology_title(topology, rivals), fontsize=10, wrap=True)
            axes.set(xscale="log", xlabel=f"{payload} {LOAD_PLACES[tradeoff.load]} (bit/s)")
            axes.margins(0.15, 0.1)
        low, high = panels[0].get_xlim()
        has_room = columns == 1 or high < _WIDE_RANGE_RATIO * low
        panels[0].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if has_room else (1,)))
        panels[0].xaxis.set_major_formatter(EngFormatter())
        panels[0].xaxis.set_minor_formatter(NullFormatter())
        for axes in panels[::columns]:
            axes.set_ylabel(f"{se_kind(study).capitalize()} mean SE of a UE (bit/s/Hz)")
        subject = f"{se_kind(study).capitalize()} SE of the {directions_of(tradeoff)}"
        figure.suptitle("\n".join([f"{subject} against fronthaul load", *_notes(tradeoff)]))
        entries = [*styles.legend(), *marks.values()]
        figure.legend(handles=entries, labelspacing=1.1, **LEGEND)
    return png.getvalue()


def _joined_keys(study: Study) -> list[str]:
    """The keys along a line. One that followed both directions' keys would zigzag."""
    for direction, format_key in FORMAT_KEYS.items():
        keys = [format_key, *BUDGET_KEYS[direction].values()]
        if set(keys) & set(study.varied()):
            return keys
    return []


def _notes(tradeoff: Tradeoff) -> Iterator[str]:
    candidates = tradeoff.candidates
    note = over_layouts(tradeoff.study).capitalize()
    if tradeoff.study.layouts == 1:
        note += ", so the order may be chance"
    if tradeoff.study.layouts == 1 and any(map(_error, candidates)):
        note += ". Bars bound the run's standard error"
    yield note
    if any(each.se_constellation for each in candidates):
        yield "With QAM, the SE is what the constellation carries"
    yield from pilots_note(tradeoff)
    yield from power_note(tradeoff.warnings)


def _error(each: Candidate) -> float | None:
    """A run's standard error is known only for the SE of Gaussian symbols."""
    return each.se.ci95 or (None if each.se_constellation else each.se_error)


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
        name = "/".join(label(each.setting[key]) for key in FORMAT_KEYS.values() if key in varied)
        axes.annotate(name, place, (-8, 8), textcoords="offset points", ha="right", fontsize=8)
    contests = {budget: tradeoff.contest(rivals, budget) for budget in tradeoff.budgets()}
    captions = defaultdict(list)
    for budget, contest in contests.items():
        caption = budget_name(budget)
        if contest and SCHEME_KEY in varied:
            schemes = (each.setting[SCHEME_KEY] for each in (contest.winner, *_tied([contest])))
            caption += ": " + " or ".join(map(label, dict.fromkeys(schemes)))
        captions[budget.bps].append(caption)
    for bps, lines in captions.items():
        # Pale and wide, since the intervals of settings that fill it lie on it.
        entries.append(axes.axvline(bps, color="mistyrose", lw=5, zorder=0, label="budget"))
        foot = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
        text: dict[str, Any] = {"color": "crimson", "fontsize": 8, "rotation": 90, **foot}
        axes.annotate("\n".join(lines), (bps, 0), (6, 4), **text)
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
