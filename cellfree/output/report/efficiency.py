"""Spectral efficiency, by UE and by epoch, and the powers and constellations behind it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from statistics import fmean

from cellfree.output import power as words
from cellfree.output import svg
from cellfree.output.report.plot import Figure, Plot, index_axis, si_axis, span_axis, value_axis
from cellfree.output.svg import Point
from cellfree.output.wording import si
from deploy.result import DirectionResult, Performance, ResultData
from radio.phy.symbols import BITS_PER_SYMBOL, constellation

CONSTELLATION_NOTE = (
    "Symbols of the first blocks, divided by the mean gain, with I and Q from "
    "\N{MINUS SIGN}2 to 2. Black dots are the points sent. BER is over the whole run."
)

_ERRORS = 2
_MEASURED = f"measured, ± {_ERRORS} standard errors"
_PANEL = 120
_PANEL_REACH = 2.0


def ue_figure(name: str, part: DirectionResult, width: float, height: float = 200) -> Figure:
    """Return each UE's predicted SE as a bar, and its measured SE as a dot."""
    measured = part.se_measured or []
    errors = part.se_error or [0.0] * len(measured)
    points = [(float(ue), *pair) for ue, pair in enumerate(zip(measured, errors, strict=False))]
    tops = [*part.se_predicted, *(se + _ERRORS * error for _, se, error in points)]
    ues = index_axis("UE", len(part.se_predicted))
    plot = Plot(ues, value_axis("SE, bit/s/Hz", tops), width, height)
    plot.bars(((ue, 0, se) for ue, se in enumerate(part.se_predicted)), "bar")
    plot.bars(((ue, 0, se) for ue, se in enumerate(part.se_constellation or ())), "other")
    _draw_measured(plot, points, plot.dot_size())
    plot.tooltips(
        [
            f"UE {ue}: predicted {se:.3f}" + (f", measured {measured[ue]:.3f}" if measured else "")
            for ue, se in enumerate(part.se_predicted)
        ]
    )
    legend = {"bar": "predicted"}
    if measured:
        legend["dot"] = _MEASURED if part.se_error else "measured"
    if part.se_constellation:
        legend["other"] = "carried by the constellation"
    title = f"{name.capitalize()} SE by UE"
    return Figure(title, plot.picture(title), legend, tone=name)


def epoch_figure(name: str, result: ResultData, width: float) -> Figure:
    """Return the mean SE of each epoch, over the blocks that it served."""
    parts: list[Performance | None] = [getattr(epoch, name) for epoch in result.epochs]
    if result.command == "run":
        # An AP that fails between the two directions ends their epochs at different blocks.
        *starts, end = accumulate((part.blocks if part else 0 for part in parts), initial=0)
    else:
        starts = [epoch.first_block for epoch in result.epochs]
        end = result.scenario["run"]["blocks"]
    steps: list[tuple[Point, Point]] = []
    points = []
    for part, start, stop in zip(parts, starts, [*starts[1:], end], strict=True):
        if part is None:
            continue
        steps.append(((start, fmean(part.se_predicted)), (stop, fmean(part.se_predicted))))
        if part.se_measured:
            # The UEs share blocks, so their errors are correlated. Their mean is the worst case.
            error = fmean(part.se_error or [0])
            points.append(((start + stop) / 2, fmean(part.se_measured), error))
    tops = [*(se for (_, se), _ in steps), *(se + _ERRORS * error for _, se, error in points)]
    blocks = span_axis("Block", 0, max(end, 1), finest=1)
    plot = Plot(blocks, value_axis("Mean SE, bit/s/Hz", tops), width, height=150)
    if len(starts) <= 40:
        plot.lines((((start, 0), (start, plot.y.high)) for start in starts[1:]), "edge")
    plot.lines(steps, "step")
    _draw_measured(plot, points, min(max(300 / len(starts), 2.2), 8))
    legend = {"step": "predicted"}
    if points:
        legend["dot"] = f"measured, ± {_ERRORS} mean standard errors"
    title = f"{name.capitalize()} SE by epoch"
    return Figure(title, plot.picture(title), legend, tone=name)


def _draw_measured(plot: Plot, points: list[tuple[float, float, float]], size: float) -> None:
    cap = 0.7 * size / plot.slot
    whiskers = []
    for x, se, error in points:
        if error:
            low = se - _ERRORS * error
            high = se + _ERRORS * error
            whiskers += [
                ((x, low), (x, high)),
                *(((x - cap, y), (x + cap, y)) for y in (low, high)),
            ]
    plot.lines(whiskers, "whisker")
    plot.dots(((x, se) for x, se, _ in points), "dot", 0.8 * size)


def power_charts(result: ResultData) -> list[Callable[[float], Figure]]:
    """Return a chart for each direction that has powers. Each takes its frame's width."""
    return [
        partial(_power_figure, result, name, powers_w)
        for name, part in result.directions().items()
        if (powers_w := words.powers_of(part))
    ]


def _power_figure(result: ResultData, name: str, powers_w: list[float], width: float) -> Figure:
    sender = "UE" if name == "uplink" else "AP"
    limit_w = None if name == "uplink" else words.ap_limit_w(result)
    measured = result.directions()[name].ap_power_measured_w or []
    tops = [*powers_w, *measured, limit_w or 0]
    plot = Plot(index_axis(sender, len(powers_w)), si_axis("Power", "W", tops), width, height=170)
    plot.bars(((index, 0, power_w) for index, power_w in enumerate(powers_w)), "bar")
    legend = {"bar": "data power" if name == "uplink" else "predicted"}
    if limit_w:
        plot.rule(limit_w)
        legend["limit"] = "limit"
    if measured:
        plot.dots(enumerate(measured), "dot", 0.8 * plot.dot_size())
        legend["dot"] = "measured"
    plot.tooltips([f"{sender} {index}: {si(each, 'W')}" for index, each in enumerate(powers_w)])
    title = f"{name.capitalize()} power by {sender}"
    return Figure(
        title, plot.picture(title), legend, " ".join(words.power_lines(result, name)), name
    )


def constellation_figures(name: str, part: DirectionResult, modulation: str) -> list[Figure]:
    """Return a small panel for each UE whose symbols were kept."""

    def at(i: float, q: float) -> Point:
        return (1 + i / _PANEL_REACH) * _PANEL / 2, (1 - q / _PANEL_REACH) * _PANEL / 2

    bits = next((bits for known, bits in BITS_PER_SYMBOL.items() if known == modulation), 0)
    sent = [at(point.real, point.imag) for point in constellation(bits).tolist()] if bits else []
    cross = [
        (at(-_PANEL_REACH, 0), at(_PANEL_REACH, 0)),
        (at(0, -_PANEL_REACH), at(0, _PANEL_REACH)),
    ]
    rates = part.ber or [None] * len(part.se_predicted)
    figures = []
    for ue, (points, ber) in enumerate(zip(part.constellation or [], rates, strict=False)):
        picture = svg.picture(
            f"{name.capitalize()} constellation of UE {ue}",
            _PANEL,
            _PANEL,
            svg.lines(cross, "grid"),
            svg.dots((at(*point) for point in points), "symbol", stroke_width=2.2),
            svg.dots(sent, "sent", stroke_width=3.5 - math.sqrt(len(sent)) / 5),
        )
        caption = ""
        if ber is not None:
            caption = f"BER {ber:.1e}" if ber else "no bit errors"
        figures.append(Figure(f"UE {ue}", picture, {}, caption, name))
    return figures


def standing_alone(panel: Figure) -> Figure:
    """Return a constellation with the words that its card would have given it."""
    title = f"{panel.tone.capitalize()} constellation of {panel.title}"
    if panel.caption:
        title += f": {panel.caption}"
    return replace(panel, title=title, caption=CONSTELLATION_NOTE)
