"""Where the APs and UEs are, and which serves which."""

import math
from itertools import groupby, pairwise

from markupsafe import Markup

from cellfree.output import svg
from cellfree.output.report.plot import Figure, Plot, index_axis, span_axis
from cellfree.output.svg import Point
from deploy.result import ResultData

_SIDE = 440
_NEAR_LINKS = 8
_MOST_LINKS = 4000
_MOST_AP_LABELS, _MOST_UE_LABELS = 20, 40
_UE_COLOURS = 8


def network_figure(result: ResultData) -> Figure:
    """Return the map or, without positions, a grid of who serves whom."""
    aps, ues = result.network.ap_positions, result.network.ue_positions
    return _map(result, aps, ues) if aps and ues else _serving_grid(result)


def _map(result: ResultData, aps: list[Point], ues: list[Point]) -> Figure:
    settings = result.scenario["network"]
    # A channel file brings its own geometry, to which the generator's square does not apply.
    wraps = settings["wrap_around"] and result.scenario["channel"]["file"] is None
    wrap_m = settings["area_m"] if wraps else None
    plot = _square_around([*aps, *ues, *([(0, 0), (wrap_m, wrap_m)] if wrap_m else [])], wrap_m)
    clusters: list[list[Point]] = [[] for _ in ues]
    for position, served in zip(aps, result.network.serving, strict=True):
        for ue in served:
            clusters[ue].append(position)
    most = max(_MOST_LINKS // len(ues), _NEAR_LINKS)
    groups = [_ue(plot, ue, ues, clusters[ue], wrap_m, most) for ue in range(len(ues))]
    at_the_end = set(result.epochs[-1].aps if result.epochs else range(len(aps)))
    plot.marks += [links for links, _ in groups]
    plot.marks += [_ap(plot, ap, aps, result, ap in at_the_end) for ap in range(len(aps))]
    plot.marks += [marker for _, marker in groups]

    largest = max(map(len, clusters))
    legend = {"ap": "AP", "ue": "UE", "link": "serving link"}
    if not at_the_end.issuperset(range(len(aps))):
        legend["ap gone"] = "AP not in the last epoch"
    notes = ["The network at block 0."]
    if largest > _NEAR_LINKS:
        rest = "the rest" if largest <= most else f"the next {most - _NEAR_LINKS}"
        faint = f", and {rest} are faint" if most > _NEAR_LINKS else ""
        notes.append(f"Each UE's {_NEAR_LINKS} shortest links are drawn in full{faint}.")
    if wrap_m:
        notes.append("The square wraps around: a link may leave by one edge and enter by another.")
    title = "Map and serving links"
    return Figure(title, plot.picture(title), legend, " ".join(notes))


def _square_around(points: list[Point], wrap_m: float | None) -> Plot:
    ranges = [(min(values), max(values)) for values in zip(*points, strict=True)]
    farthest = max(abs(end) for ends in ranges for end in ends)
    side = max(*(high - low for low, high in ranges), 1e-6 * farthest, 1e-3)
    half = side * (0.53 if wrap_m else 0.56)
    x, y = (
        span_axis(label, (low + high) / 2 - half, (low + high) / 2 + half)
        for label, (low, high) in zip(("x, m", "y, m"), ranges, strict=True)
    )
    plot = Plot(x, y, _SIDE, _SIDE)
    plot.lines((((tick, y.low), (tick, y.high)) for tick in x.ticks), "grid")
    if wrap_m:
        corners = [(0.0, 0.0), (wrap_m, 0.0), (wrap_m, wrap_m), (0.0, wrap_m)]
        plot.lines(zip(corners, corners[1:] + corners[:1], strict=True), "edge")
    return plot


def link_segments(ue: Point, ap: Point, wrap_m: float | None) -> list[tuple[Point, Point]]:
    """Return the shortest way from a UE to an AP, in pieces that end at the edges it crosses."""
    if wrap_m is None:
        return [(ue, ap)]
    dx, dy = (math.remainder(to - start, wrap_m) for start, to in zip(ue, ap, strict=True))
    crossings = [
        (edge - start) / step
        for start, step in zip(ue, (dx, dy), strict=True)
        for edge in (0, wrap_m)
        if step
    ]
    cuts = [0.0, *sorted(share for share in crossings if 0 < share < 1), 1.0]
    segments = []
    for first, last in pairwise(cuts):
        middle = (first + last) / 2
        x = ue[0] - wrap_m * math.floor((ue[0] + middle * dx) / wrap_m)
        y = ue[1] - wrap_m * math.floor((ue[1] + middle * dy) / wrap_m)
        segments.append(((x + first * dx, y + first * dy), (x + last * dx, y + last * dy)))
    return segments


def _ue(
    plot: Plot, ue: int, ues: list[Point], cluster: list[Point], wrap_m: float | None, most: int
) -> tuple[Markup, Markup]:
    """Return a UE's links and its marker, which belong below and above the APs."""

    def length(ap: Point) -> float:
        steps = (to - start for start, to in zip(ues[ue], ap, strict=True))
        return math.hypot(*(math.remainder(step, wrap_m) if wrap_m else step for step in steps))

    def drawn(aps: list[Point], style: str) -> Markup:
        pieces = (piece for ap in aps for piece in link_segments(ues[ue], ap, wrap_m))
        return svg.lines(((plot.at(*start), plot.at(*end)) for start, end in pieces), style)

    nearest, colour = sorted(cluster, key=length), f"colour{ue % _UE_COLOURS}"
    faintness = 0.18 if len(ues) * min(len(cluster), most) < _MOST_LINKS / 2 else 0.08
    far = svg.element("g", drawn(nearest[_NEAR_LINKS:most], "link far"), opacity=faintness)
    links = svg.element("g", far, drawn(nearest[:_NEAR_LINKS], "link"), class_=colour)
    x, y = plot.at(*ues[ue])
    is_labelled = len(ues) <= _MOST_UE_LABELS
    marker = svg.element(
        "g",
        svg.element("title", f"UE {ue}, served by {len(cluster)} of the APs"),
        svg.element("circle", cx=x, cy=y, r=8.5 if is_labelled else 3.5, class_="ue"),
        svg.text(str(ue), x, y + 3.5, style="ue-label") if is_labelled else "",
        class_=colour,
    )
    return links, marker


def _ap(plot: Plot, ap: int, aps: list[Point], result: ResultData, is_present: bool) -> Markup:
    x, y = plot.at(*aps[ap])
    size = min(max(20 / len(aps) ** 0.28, 2), 10)
    box = {"x": x - size / 2, "y": y - size / 2, "width": size, "height": size}
    tip = svg.element("title", f"AP {ap}, serving {len(result.network.serving[ap])} of the UEs")
    square = svg.element("rect", tip, class_="ap" if is_present else "ap gone", **box)
    if len(aps) > _MOST_AP_LABELS:
        return square
    side = -1 if x > _SIDE - 25 else 1
    anchor = "end" if side < 0 else "start"
    return square + svg.text(str(ap), x + side * (size / 2 + 2), y + 4, anchor, "ap-label")


def _serving_grid(result: ResultData) -> Figure:
    serving, ues = result.network.serving, len(result.network.pilots)
    plot = Plot(index_axis("AP", len(serving)), index_axis("UE", ues), height=300)
    runs = []
    for ap, served in enumerate(serving):
        for _, neighbours in groupby(enumerate(served), key=lambda pair: pair[1] - pair[0]):
            ids = [ue for _, ue in neighbours]
            runs.append((ap, ids[0] - 0.4, ids[-1] + 0.4))
    plot.bars(runs, "bar")
    caption = (
        "There is no map, because the channel file lacks positions. Add ap_positions and "
        "ue_positions to the file, or set network.ap_positions and network.ue_positions."
    )
    return Figure("Serving links", plot.picture("Serving links"), {"bar": "serves"}, caption)
