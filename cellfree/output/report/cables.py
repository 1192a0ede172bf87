"""The CPU, the hubs, and the cables, each as wide as its load."""

import math
from collections.abc import Sequence

from markupsafe import Markup

from cellfree.output import svg
from cellfree.output.report.plot import Plot
from cellfree.output.svg import Point
from cellfree.output.topology import cable_line, flow_name, name_end, topology_of
from cellfree.output.wording import si
from deploy.result import ResultData
from protocol.topology.graph import CPU

_INK = 0.06
"""The share of the frame that cables may cover. Then they get thinner, and the leaves' paler."""
_THINNEST = 0.7
_WIDEST = (2.0, 9.0)
_PALEST = 0.15
_MOST_LABELS = 20


class Cables:
    """Draws the CPU, the hubs and the cables on a plot.

    `places` has a point for each node, and last, at index -1, the CPU's.
    """

    def __init__(self, result: ResultData, plot: Plot, places: Sequence[Point]) -> None:
        self._result = result
        self._plot = plot
        self._topology = topology_of(result)
        self._pixels = [plot.at(*place) for place in places]
        self._flows = result.fronthaul.flows()
        self._drawn = next(iter(self._flows), "")
        self._loads = [0.0] * self._topology.nodes
        if self._drawn:
            self._loads = [link.payload_bps for link in self._flows[self._drawn].per_ap]
        last = result.epochs[-1].parents if result.epochs else None
        self._gone = {node for node, parent in enumerate(last or []) if parent is None}

    def tip(self, node: int) -> list[str]:
        """Return where a node's cable leads, and its loads."""
        parent = name_end(self._topology.parents[node], self._topology)
        loads = (
            f"{flow_name(name, self._result)} {si(flow.per_ap[node].payload_bps, 'bit/s')}"
            for name, flow in self._flows.items()
        )
        return [f"Cable from {name_end(node, self._topology)} to {parent}", *loads]

    def lines(self) -> Markup:
        """Return the cables."""
        ends = [(self._pixels[n], self._pixels[p]) for n, p in enumerate(self._topology.parents)]
        heaviest = max(self._loads)
        shares = [max(load, 0) / heaviest if heaviest > 0 else 0 for load in self._loads]
        ink = sum(share * math.dist(*pair) for share, pair in zip(shares, ends, strict=True))
        affordable = _INK * self._plot.width * self._plot.height / max(ink, 1)
        widest = min(max(affordable, _WIDEST[0]), _WIDEST[1])
        leaves: list[Markup] = []
        trunks: list[Markup] = []
        for node, (share, pair) in enumerate(zip(shares, ends, strict=True)):
            width = max(share * widest, _THINNEST)
            line = svg.lines([pair], "cable" if share else "cable idle", stroke_width=width)
            group = trunks if node in self._topology.children else leaves
            group.append(svg.element("g", svg.tooltip(*self.tip(node)), line))
        opacity = min(max(affordable / widest, _PALEST), 1)
        return svg.element("g", svg.element("g", *leaves, stroke_opacity=opacity), *trunks)

    def hubs_and_cpu(self) -> Markup:
        """Return a diamond for each hub, and the CPU's label."""
        hubs = range(self._topology.aps, self._topology.nodes)
        is_labelled = len(hubs) <= _MOST_LABELS
        marks = []
        for hub in hubs:
            x, y = self._pixels[hub]
            r = 7 if is_labelled else 4
            diamond = f"M{x - r:.1f} {y:.1f}l{r} -{r}l{r} {r}l-{r} {r}z"
            style = "hub gone" if hub in self._gone else "hub"
            marks.append(svg.element("path", svg.tooltip(*self.tip(hub)), d=diamond, class_=style))
            if is_labelled:
                marks.append(svg.text(str(hub), x + r + 2, y + 4, "start", "ap-label"))
        x, y = self._pixels[CPU]
        loads = (
            f"{flow_name(name, self._result)} {si(flow.cpu_bps, 'bit/s')}"
            for name, flow in self._flows.items()
        )
        box = svg.element("rect", x=x - 14, y=y - 7.5, width=28, height=15, rx=3, class_="cpu")
        label = svg.text("CPU", x, y + 3.5, style="ue-label")
        return svg.element("g", *marks, svg.element("g", svg.tooltip("CPU", *loads), box, label))

    def legend(self) -> dict[str, str]:
        legend = {"hub": "hub"} if self._topology.nodes > self._topology.aps else {}
        if any(node >= self._topology.aps for node in self._gone):
            legend["hub gone"] = "hub not in the last epoch"
        if any(self._loads):
            legend["cable"] = f"cable, {self._drawn} up to {si(max(self._loads), 'bit/s')}"
        if not all(self._loads):
            legend["idle"] = "cable, no load"
        return legend

    def caption(self) -> str:
        notes = [cable_line(self._result)]
        if self._drawn:
            notes.append(f"A cable is as wide as its mean {self._drawn} payload.")
        if any(
            parent not in (None, planned)
            for epoch in self._result.epochs
            for parent, planned in zip(epoch.parents or [], self._topology.parents, strict=False)
        ):
            notes.append("Some led to another parent for a time: see the events.")
        return " ".join(notes)
