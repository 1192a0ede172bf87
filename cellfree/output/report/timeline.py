"""A run's events, on a time axis and as a list."""

import json
from dataclasses import dataclass
from itertools import groupby

from cellfree.output import svg
from cellfree.output.event_file import LoggedEvent
from cellfree.output.report.plot import Axis, Figure, Plot, span_axis
from cellfree.output.topology import name_end
from protocol.topology.graph import Topology
from protocol.wording import listed, name_aps, printable

_TROUBLE = {"fault", "ap_lost", "ap_exited", "join_failed", "cpu_lost", "message_dropped"}
_MOST_KINDS = 16
_MOST_IDS = 12
_ROW_HEIGHT = 22
_NAMES_WIDTH = 70
"""How much more room the rows' names take than another chart's numbers."""


@dataclass(frozen=True)
class EventRow:
    """An event, or several in a row that differ only in their AP or hub."""

    first: LoggedEvent
    count: int
    details: str

    @property
    def is_trouble(self) -> bool:
        return self.first.event in _TROUBLE


def timeline_figure(events: list[LoggedEvent], clock: str, width: float) -> Figure:
    """Return a row for each kind of event, in the order in which they first happened."""
    kinds = list(dict.fromkeys(event.event for event in events))[:_MOST_KINDS]
    names = {float(-row): printable(kind, 24) for row, kind in enumerate(kinds)}
    end_s = max(*(event.time_s for event in events), 1e-3)
    seconds = span_axis(f"{clock} time, s", -0.01 * end_s, 1.01 * end_s)
    rows = Axis("", 0.4 - len(kinds), 0.6, names)
    plot = Plot(seconds, rows, width - _NAMES_WIDTH, _ROW_HEIGHT * len(kinds))
    for row, kind in enumerate(kinds):
        # Of thousands of events, those on the same pixel need only one dot.
        pixels = {plot.at(e.time_s, -row) for e in events if e.event == kind}
        distinct = sorted({(float(round(x)), y) for x, y in pixels})
        plot.marks.append(svg.dots(distinct, "lost" if kind in _TROUBLE else "dot", stroke_width=9))
    return Figure("Timeline", plot.picture("Timeline"), {})


def event_rows(events: list[LoggedEvent], topology: Topology) -> list[EventRow]:
    """Return the list, in which 400 APs that join one after another take one row."""
    rows = []
    for _, alike in groupby(events, key=lambda e: (e.event, e.block, _own_details(e, topology))):
        group = list(alike)
        aps = [fields["ap"] for event in group if "ap" in (fields := event.model_extra or {})]
        are_ids = all(isinstance(ap, int) for ap in aps)
        who = name_aps(dict.fromkeys(aps), topology.aps) if are_ids else listed(aps, _MOST_IDS)
        details = "; ".join(filter(None, [who, _own_details(group[0], topology)]))
        rows.append(EventRow(group[0], len(group), printable(details, 400)))
    return rows


def _own_details(event: LoggedEvent, topology: Topology) -> str:
    fields = dict(event.model_extra or {})
    fields["moved"] = _moves(fields.pop("parents", None), topology) or None
    return "; ".join(
        f"{name}: {_shown(value)}"
        for name, value in fields.items()
        if name not in ("ap", "pid") and value is not None
    )


def _moves(parents: object, topology: Topology) -> list[str]:
    """Name the nodes that an epoch hangs on another parent than planned."""
    pairs = zip(parents if isinstance(parents, list) else [], topology.parents, strict=False)
    return [
        f"{name_end(node, topology)} to {name_end(parent, topology)}"
        for node, (parent, planned) in enumerate(pairs)
        if isinstance(parent, int) and parent != planned
    ]


def _shown(value: object) -> str:
    if isinstance(value, list):
        return listed(value, _MOST_IDS)
    if isinstance(value, float):
        return f"{value:.3g}"
    return value if isinstance(value, str) else json.dumps(value)
