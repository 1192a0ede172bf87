"""Where the APs and UEs are, which serves which, and how they are cabled."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, groupby, pairwise

from markupsafe import Markup

from cellfree.output import svg
from cellfree.output.report.cables import Cables
from cellfree.output.report.plot import Axis, Figure, Plot, index_axis, span_axis
from cellfree.output.svg import Point
from cellfree.output.topology import depths, topology_of
from deploy.result import ResultData
from protocol.topology.graph import CPU

_SIDE = 440
_LOWEST_SKETCH = 170
_NEAR_LINKS = 4
_MOST_LINKS = 4000
_MOST_AP_LABELS = 20
_MOST_UE_LABELS = 40
_UE_COLOURS = 8
_AP_STYLES = {
    "ap": "AP",
    "ap asleep": "AP asleep in the last epoch",
    "ap gone": "AP not in the last epoch",
}


def map_figure(result: ResultData) -> Figure | None:
    """Return the map, or None if positions are missing."""
    aps = result.network.ap_positions
    ues = result.network.ue_positions
    return _map(result, aps, ues) if aps and ues else None


def sketches(result: ResultData) -> list[Callable[[float], Figure]]:
    """Return what stands in for the map: a grid of who serves whom, and a tree's cables.

    Each takes its frame's width. They are equally tall, since they may share a row.
    """
    topology = topology_of(result)
    rows = len(result.network.pilots)
    if topology.is_star:
        return [partial(_serving_grid, result, _sketch_height(rows))]
    leaves = sum(not topology.children.get(node) for node in range(topology.nodes))
    height = _sketch_height(max(rows, leaves))
    return [partial(_serving_grid, result, height), partial(_tree, result, height)]


def _sketch_height(rows: int) -> float:
    return min(max(20 * rows, _LOWEST_SKETCH), _SIDE)


def _map(result: ResultData, aps: list[Point], ues: list[Point]) -> Figure:
    settings = result.scenario["network"]
    # A channel file brings its own geometry, to which the generator's square does not apply.
    wraps = settings["wrap_around"] and result.scenario["channel"]["file"] is None
    wrap_m = settings["area_m"] if wraps else None
    cpu = result.network.cpu_position
    places = [*aps, *(result.network.hub_positions or []), *([cpu] if cpu else [])]
    plot = _square_around([*places, *ues, *([(0, 0), (wrap_m, wrap_m)] if wrap_m else [])], wrap_m)
    cables = Cables(result, plot, places) if cpu else None
    clusters: list[list[Point]] = [[] for _ in ues]
    for position, served in zip(aps, result.network.serving, strict=True):
        for ue in served:
            clusters[ue].append(position)
    most = max(_MOST_LINKS // len(ues), _NEAR_LINKS)
    groups = [_ue(plot, ue, ues, clusters[ue], wrap_m, most) for ue in range(len(ues))]
    plot.marks += [links for links, _ in groups]
    legend = _draw_nodes(plot, result, aps, cables) | {"ue": "UE", "link": "serving link"}
    plot.marks += [marker for _, marker in groups]

    largest = max(map(len, clusters))
    notes = ["The network at block 0.", *([cables.caption()] if cables else [])]
    if largest > _NEAR_LINKS:
        rest = "the rest" if largest <= most else f"the next {most - _NEAR_LINKS}"
        hidden = f"; point at it for {rest}" if most > _NEAR_LINKS else ""
        notes.append(f"Each UE's {_NEAR_LINKS} shortest serving links are drawn{hidden}.")
    if wrap_m:
        exception = ", not for cables" if cables else ""
        notes.append(f"The square wraps around for serving links{exception}.")
    title = "Map, cables and serving links" if cables else "Map and serving links"
    return Figure(title, plot.picture(title), legend, " ".join(notes))


def _draw_nodes(
    plot: Plot, result: ResultData, aps: Sequence[Point], cables: Cables | None
) -> dict[str, str]:
    """Draw the APs, and any cables, hubs and CPU. Return their legend."""
    styles = _ap_styles(result)
    squares = [_ap(plot, ap, aps, result, cables, style) for ap, style in enumerate(styles)]
    plot.marks += [cables.lines(), *squares, cables.hubs_and_cpu()] if cables else squares
    legend = {style: meaning for style, meaning in _AP_STYLES.items() if style in styles}
    return legend | (cables.legend() if cables else {})


def _ap_styles(result: ResultData) -> list[str]:
    aps = range(len(result.network.serving))
    if not result.epochs:
        return ["ap" for _ in aps]
    last = result.epochs[-1]
    styles = dict.fromkeys(last.aps, "ap") | dict.fromkeys(last.asleep, "ap asleep")
    return [styles.get(ap, "ap gone") for ap in aps]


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

    nearest = sorted(cluster, key=length)
    colour = f"colour{ue % _UE_COLOURS}"
    links = svg.element("g", drawn(nearest[:_NEAR_LINKS], "link"), class_=colour)
    x, y = plot.at(*ues[ue])
    is_labelled = len(ues) <= _MOST_UE_LABELS
    marker = svg.element(
        "g",
        svg.element("title", f"UE {ue}, served by {len(cluster)} of the APs"),
        drawn(nearest[_NEAR_LINKS:most], "link far"),
        svg.element("circle", cx=x, cy=y, r=8.5 if is_labelled else 3.5, class_="ue"),
        svg.text(str(ue), x, y + 3.5, style="ue-label") if is_labelled else "",
        class_=colour,
    )
    return links, marker


def _ap(
    plot: Plot,
    ap: int,
    aps: Sequence[Point],
    result: ResultData,
    cables: Cables | None,
    style: str,
) -> Markup:
    x, y = plot.at(*aps[ap])
    size = min(max(20 / len(aps) ** 0.28, 2), 10)
    box = {"x": x - size / 2, "y": y - size / 2, "width": size, "height": size}
    serves = f"AP {ap}, serving {len(result.network.serving[ap])} of the UEs"
    tip = svg.tooltip(serves, *(cables.tip(ap) if cables else []))
    square = svg.element("rect", tip, class_=style, **box)
    if len(aps) > _MOST_AP_LABELS:
        return square
    side = -1 if x > plot.width - 25 else 1
    anchor = "end" if side < 0 else "start"
    return square + svg.text(str(ap), x + side * (size / 2 + 2), y + 4, anchor, "ap-label")


def _serving_grid(result: ResultData, height: float, width: float) -> Figure:
    serving = result.network.serving
    ues = len(result.network.pilots)
    plot = Plot(index_axis("AP", len(serving)), index_axis("UE", ues), width, height)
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


def _tree(result: ResultData, height: float, width: float) -> Figure:
    """Each leaf has a row of its own, and each parent stands amid the rows below it."""
    topology = topology_of(result)
    depth = depths(topology)
    downward = [CPU, *topology.below(CPU)]
    rows = dict.fromkeys(downward, 1)
    top = {CPU: 0}
    for node in reversed(downward):
        rows[node] = sum(rows[child] for child in topology.children.get(node, ())) or 1
    for node in downward:
        children = topology.children.get(node, [])
        starts = accumulate((rows[child] for child in children), initial=top[node])
        top |= zip(children, starts, strict=False)
    places = [(depth[node], -top[node] - rows[node] / 2) for node in [*range(topology.nodes), CPU]]
    longest = max(depth.values())
    steps = span_axis("Links from the CPU", -0.06 * longest, 1.06 * longest, finest=1)
    plot = Plot(steps, Axis("", -rows[CPU], 0, {}), width, height)
    cables = Cables(result, plot, places)
    legend = _draw_nodes(plot, result, places[: topology.aps], cables)
    return Figure("Cables", plot.picture("Cables"), legend, cables.caption())
