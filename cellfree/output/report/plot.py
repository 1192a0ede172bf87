"""Axes, and the marks that the report's charts share. report.css gives each style its look."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from markupsafe import Markup

from cellfree.output import svg
from cellfree.output.svg import Point
from cellfree.output.wording import si

COLUMN_WIDTH = 460
CARD_WIDTH = 1030
"""A frame this wide spans both columns of a card, and its labels keep their size."""

_CHARACTER_WIDTH = 7
_TOP = 12
_LEFT = 56
_RIGHT = 24
_BOTTOM = 42
_MOST_TOOLTIPS = 500


@dataclass(frozen=True)
class Figure:
    """A chart with its words. `legend` maps a style to its meaning, and `tone` picks the colour.

    A figure with a `wide_picture` spans both columns of a card, wherever the card has two.
    """

    title: str
    picture: Markup
    legend: dict[str, str]
    caption: str = ""
    tone: str = ""
    wide_picture: Markup | None = None


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: dict[float, str]

    def share(self, value: float) -> float:
        """Return 0 at the low end and 1 at the high end."""
        return (value - self.low) / (self.high - self.low)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= least)


def span_axis(label: str, low: float, high: float, *, unit: float = 1, finest: float = 0) -> Axis:
    """Return an axis with ticks at round numbers, labelled in multiples of `unit`."""
    step = _round_step(max((high - low) / 6, finest))
    steps = range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)
    return Axis(label, low, high, {n * step: f"{n * step / unit:.10g}" for n in steps})


def value_axis(label: str, values: Iterable[float], *, whole: bool = False) -> Axis:
    """Return an axis from 0 to a little above the values."""
    return span_axis(label, 0, 1.08 * _largest(values), finest=float(whole))


def si_axis(quantity: str, unit: str, values: Iterable[float], *, headroom: float = 1.08) -> Axis:
    """Return a value axis whose label carries an SI prefix, such as "Load, Gbit/s"."""
    top = _largest(values)
    number, prefixed = si(top, unit).split(" ")
    size = 10.0 ** round(math.log10(top / float(number)))
    return span_axis(f"{quantity}, {prefixed}", 0, headroom * top, unit=size)


def index_axis(label: str, count: int) -> Axis:
    """Return an axis with a slot of width 1 for each of the ids from 0."""
    step = round(_round_step(max(count / 12, 1)))
    return Axis(label, -0.5, count - 0.5, {index: str(index) for index in range(0, count, step)})


def _largest(values: Iterable[float]) -> float:
    largest = max(values, default=0)
    return largest if largest > 1e-100 else 1


class Plot:
    """A frame of `width` × `height` pixels inside its axes. Marks take data coordinates."""

    def __init__(self, x: Axis, y: Axis, width: float = COLUMN_WIDTH, height: float = 190) -> None:
        self.x = x
        self.y = y
        self.width = width
        self.height = height
        self.marks: list[Markup] = []
        self.slot = width / (x.high - x.low)

    def at(self, x: float, y: float) -> Point:
        """Return the pixel of a point, from the frame's top left corner."""
        return self.x.share(x) * self.width, (1 - self.y.share(y)) * self.height

    def lines(self, segments: Iterable[tuple[Point, Point]], style: str, **look: float) -> None:
        pixels = ((self.at(*start), self.at(*end)) for start, end in segments)
        self.marks.append(svg.lines(pixels, style, **look))

    def dots(self, points: Iterable[Point], style: str, size: float) -> None:
        self.marks.append(svg.dots((self.at(*p) for p in points), style, stroke_width=size))

    def bars(self, extents: Iterable[tuple[int, float, float]], style: str) -> None:
        """Draw a bar for each (id, bottom, top). Under a pixel, a bar could vanish."""
        thickness = min(0.7 * self.slot, 44) if self.slot > 4 else max(self.slot, 1.5)
        segments = (((index, bottom), (index, top)) for index, bottom, top in extents)
        self.lines(segments, style, stroke_width=thickness)

    def steps(self, levels: Iterable[svg.Level], style: str, floor: float = 0) -> None:
        """Draw a value that holds from each start to its end, as an area above `floor`."""
        pixels = ((self.at(start, y)[0], *self.at(end, y)) for start, end, y in levels)
        self.marks.append(svg.steps(pixels, self.at(self.x.low, floor)[1], style))

    def rule(self, y: float) -> None:
        """Draw a dashed line to compare with, on white so that it shows over dark bars."""
        for style in ("halo", "limit"):
            self.lines([((self.x.low, y), (self.x.high, y))], style)

    def dot_size(self) -> float:
        """Return the size at which a dot for each id stays apart from its neighbours."""
        return min(max(0.7 * self.slot, 2.2), 8)

    def tooltips(self, texts: Sequence[str]) -> None:
        """Give each id's slot a text that shows under the pointer."""
        if len(texts) <= _MOST_TOOLTIPS:
            box = {"width": self.slot, "height": self.height}
            self.marks += [
                svg.element("rect", svg.element("title", tip), x=i * self.slot, class_="tip", **box)
                for i, tip in enumerate(texts)
            ]

    def picture(self, label: str, *, names_rows: bool = False) -> Markup:
        """Return the marks, clipped to the frame, with the grid and the axes.

        With `names_rows`, each tick of the y axis is a row's floor, and its name stands above it.
        """
        width = self.width
        height = self.height
        widest = max(map(len, self.y.ticks.values()), default=0)
        left = max(28 + _CHARACTER_WIDTH * widest, _LEFT) - (0 if self.y.label else 16)
        drop = 4
        if names_rows:
            left = max(left, _LEFT)  # In line with a chart above it.
            drop = -2
        rows = {self.at(self.x.low, y)[1]: name for y, name in self.y.ticks.items()}
        columns = {self.at(x, self.y.low)[0]: name for x, name in self.x.ticks.items()}
        upright = svg.text(self.y.label, -height / 2, 14 - left, style="axis-label")
        frame = svg.element(
            "g",
            svg.lines((((0, y), (width, y)) for y in rows), "grid"),
            svg.element("svg", *self.marks, width=width, height=height),
            svg.lines([((0, height), (width, height))], "axis"),
            svg.lines((((x, height), (x, height + 4)) for x in columns), "axis"),
            *(svg.text(name, -7, y + drop, "end") for y, name in rows.items()),
            *(svg.text(name, x, height + 17) for x, name in columns.items()),
            svg.text(self.x.label, width / 2, height + 35, style="axis-label"),
            svg.element("g", upright, transform="rotate(-90)"),
            transform=f"translate({left} {_TOP})",
        )
        return svg.picture(label, left + width + _RIGHT, _TOP + height + _BOTTOM, frame)
