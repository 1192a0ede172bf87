"""Sequence diagrams: the CPU on the left, a lifeline for each AP or hub, and time running down."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from markupsafe import Markup

from cellfree.output import svg
from cellfree.output.inspection.listing import block_span
from cellfree.output.inspection.selection import Selection, kind_of, whole_field
from protocol.capture import EXTENSION_NOTE, RULE_NOTE, Record
from protocol.messages import MESSAGE_TYPES, Message
from protocol.meter import INVALID_TYPE
from protocol.wording import printable

_MOST_TEXT_LIFELINES = 6
_MOST_SVG_LIFELINES = 16
_CPU_X = 100
_LEAST_SPACING = 62
_ROW = 26
_HEAD = 44
_CHARACTER = 7.3
_COLOURS = {"setup": "#1b2430", "uplink": "#1f63b5", "downlink": "#b85c0a", "liveness": "#6f7b8a"}
_CPU = "CPU"
_TROUBLE = "#c0292f"


@dataclass(frozen=True)
class Arrow:
    """One message. `ap` and `parent` name its ends, and `remark` is what a fault did to it."""

    time: str
    ap: str
    parent: str
    to_cpu: bool
    label: str
    remark: str
    colour: str


def arrows_of(selection: Selection) -> tuple[list[Arrow], list[str]]:
    """Return the messages as arrows, and the names of their nodes, each after its parent."""
    records = list(selection)  # A hub is known for one only when its epoch has been read.
    arrows = []
    for record in records:
        kind = kind_of(record)
        epoch = whole_field(record, "epoch")
        blocks = block_span(record)
        words = [kind, "" if epoch is None else f"e{epoch}", blocks and f"b{blocks}"]
        is_untouched = record.note in ("", EXTENSION_NOTE) or record.note.startswith(RULE_NOTE)
        is_sound = kind != INVALID_TYPE and is_untouched
        phase = MESSAGE_TYPES.get(kind, Message).phase
        arrows.append(
            Arrow(
                time=f"{selection.elapsed_s(record):.6f}",
                ap=selection.name(record.ap),
                parent=_CPU if record.parent is None else selection.name(record.parent),
                to_cpu=record.direction == "ap_to_cpu",
                label=printable(" ".join(filter(None, words)), 44),
                remark=printable(record.note, 30),
                colour=_COLOURS[phase] if is_sound else _TROUBLE,
            )
        )
    return arrows, [selection.name(node) for node in _downward(records)]


def _downward(records: list[Record]) -> list[int | None]:
    """Order the nodes by branch, under the parent that each had first."""
    parents = {r.ap: r.parent for r in reversed(records) if r.parent is not None}

    def path(node: int | None) -> list[float]:
        above = [node]
        while above[-1] in parents and parents[above[-1]] not in above:
            above.append(parents[above[-1]])
        return [math.inf if step is None else step for step in reversed(above)]

    nodes = {r.ap for r in records} | {r.parent for r in records if r.parent is not None}
    return sorted(nodes, key=path)


def _placed(
    arrows: list[Arrow], nodes: list[str], most: int
) -> tuple[list[str], list[tuple[Arrow, int, int, str]]]:
    """Return the lifelines after the CPU's, and each arrow with its tail, tip and margin note.

    A tail or tip is a lifeline's index, and the CPU's is 0. Too many nodes share one lifeline, or
    two if they send to each other.
    """
    is_shared = not 0 < len(nodes) <= most
    shared = ["parent", "child"] if any(a.parent != _CPU for a in arrows) else ["nodes"]
    lifelines = shared if is_shared else nodes
    placed = []
    for arrow in arrows:
        if not is_shared:
            child, parent = ([_CPU, *lifelines].index(name) for name in (arrow.ap, arrow.parent))
            who = ""
        elif arrow.parent == _CPU:
            child = len(lifelines)
            parent = 0
            who = arrow.ap
        else:
            child = len(lifelines)
            parent = 1
            names = (arrow.ap, arrow.parent) if arrow.to_cpu else (arrow.parent, arrow.ap)
            who = " to ".join(names)
        tail, tip = (child, parent) if arrow.to_cpu else (parent, child)
        placed.append((arrow, tail, tip, f"{who}  {arrow.remark}".strip()))
    return lifelines, placed


def diagram_lines(arrows: list[Arrow], nodes: list[str]) -> Iterator[str]:
    """Yield the diagram in ASCII, which survives any terminal and any bug report."""
    lifelines, placed = _placed(arrows, nodes, _MOST_TEXT_LIFELINES)
    gap = max((len(arrow.label) for arrow in arrows), default=0) + 8
    step = max(map(len, lifelines)) + 2
    columns = [0, *(gap + 1 + index * step for index in range(len(lifelines)))]
    names = "".join(name.ljust(step) for name in lifelines)
    yield f"{'time_s':>10} CPU{'':{gap - 2}}{names}".rstrip()
    for arrow, tail, tip, note in placed:
        line = ["|" if column in columns else " " for column in range(columns[-1] + 1)]
        left, right = sorted([columns[tail], columns[tip]])
        line[left + 1 : right] = "-" * (right - left - 1)
        if left < right:
            line[right - 1 if tail < tip else left + 1] = ">" if tail < tip else "<"
        line[3 : len(arrow.label) + 5] = f" {arrow.label} "
        yield f"{arrow.time:>10}  {''.join(line)}  {note}".rstrip()


def diagram_svg(arrows: list[Arrow], nodes: list[str]) -> bytes:
    """Return the diagram as a file that stands alone."""
    lifelines, placed = _placed(arrows, nodes, _MOST_SVG_LIFELINES)
    first_x = _CPU_X + 40 + _CHARACTER * max((len(arrow.label) for arrow in arrows), default=10)
    step = max(_LEAST_SPACING, _CHARACTER * max(map(len, lifelines)) + 18)
    lifeline_xs = [_CPU_X, *(first_x + index * step for index in range(len(lifelines)))]
    notes = _CHARACTER * max((len(note) for *_, note in placed), default=0)
    width = lifeline_xs[-1] + max(notes + 24, step)
    height = _HEAD + _ROW * len(arrows) + 24
    marks = [svg.element("rect", width=width, height=height, fill="white")]
    for name, x in zip([_CPU, *lifelines], lifeline_xs, strict=True):
        box = {"x": x - step / 2 + 4, "y": 10, "width": step - 8, "height": 24, "rx": 5}
        marks += [
            svg.lines([((x, 34), (x, height - 10))], "lifeline", stroke="#c9d1dc"),
            svg.element("rect", fill="#e5e9f0", **box),
            svg.text(name, x, 26),
        ]
    for row, (arrow, tail, tip, note) in enumerate(placed, 1):
        y = _HEAD + _ROW * row
        margin = svg.text(note, lifeline_xs[-1] + 10, y + 4, "start")
        marks += [
            svg.element("g", svg.text(arrow.time, _CPU_X - 10, y + 4, "end"), fill="#6f7b8a"),
            _drawn(arrow, lifeline_xs[tail], lifeline_xs[tip], y, margin),
        ]
    return svg.element(
        "svg",
        svg.element("title", "Fronthaul messages"),
        *marks,
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {width:.0f} {height}",
        width=round(width),
        height=height,
        font_family="Menlo, Consolas, 'DejaVu Sans Mono', monospace",
        font_size=12,
    ).encode()


def _drawn(arrow: Arrow, tail: float, tip: float, y: float, note: Markup) -> Markup:
    back = 8 if tip < tail else -8
    # Dots lead from the label to an arrow between two nodes.
    leader = [((_CPU_X + 18, y), (min(tail, tip), y))] if arrow.parent != _CPU else []
    return svg.element(
        "g",
        svg.lines(leader, "leader", stroke="#c9d1dc", stroke_dasharray="1 3"),
        svg.lines([((tail, y), (tip, y))], "shaft", stroke=arrow.colour),
        svg.element("path", d=f"M{tip:.1f} {y:.1f}l{back} -4v8z"),
        svg.element("circle", cx=tail, cy=y, r=2.5),
        svg.text(arrow.label, _CPU_X + 18, y - 5, "start"),
        note,
        class_="message",
        fill=arrow.colour,
    )
