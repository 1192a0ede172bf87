"""Sequence diagrams: the CPU on the left, a lifeline for each AP, and time running down."""

from collections.abc import Iterator
from dataclasses import dataclass

from markupsafe import Markup

from cellfree.output import svg
from cellfree.output.inspection.listing import block_span
from cellfree.output.inspection.selection import Selection, kind_of, whole_field
from protocol.messages import MESSAGE_TYPES
from protocol.printable import printable

_MOST_TEXT_LANES, _MOST_SVG_LANES = 6, 16
_CPU_X, _LANE, _ROW, _HEAD, _CHARACTER = 100, 62, 26, 44, 7.3
_COLOURS = {"setup": "#1b2430", "uplink": "#1f63b5", "downlink": "#b85c0a", "liveness": "#6f7b8a"}
_TROUBLE = "#c0292f"


@dataclass(frozen=True)
class Arrow:
    """One message. `ap` names its AP, and `remark` is what a fault did to it."""

    time: str
    ap: str
    to_cpu: bool
    label: str
    remark: str
    colour: str


def arrows_of(selection: Selection) -> tuple[list[Arrow], list[str]]:
    """Return the messages as arrows, and the names of their APs in order."""
    arrows, aps = [], set()
    for record in selection:
        kind, epoch, blocks = kind_of(record), whole_field(record, "epoch"), block_span(record)
        words = [kind, "" if epoch is None else f"e{epoch}", blocks and f"b{blocks}"]
        is_sound = kind in MESSAGE_TYPES and not record.note
        aps.add(record.ap)
        arrows.append(
            Arrow(
                time=f"{selection.elapsed_s(record):.6f}",
                ap=_name(record.ap),
                to_cpu=record.direction == "ap_to_cpu",
                label=printable(" ".join(filter(None, words)), 44),
                remark=printable(record.note, 30),
                colour=_COLOURS[MESSAGE_TYPES[kind].phase] if is_sound else _TROUBLE,
            )
        )
    return arrows, [_name(ap) for ap in sorted(aps, key=lambda ap: (ap is None, ap))]


def _name(ap: int | None) -> str:
    return "AP ?" if ap is None else f"AP {ap}"


def _placed(
    arrows: list[Arrow], aps: list[str], most: int
) -> tuple[list[str], list[tuple[Arrow, int, str]]]:
    """Return the lanes, and each arrow's lane and margin note. Too many APs share one lane."""
    if 0 < len(aps) <= most:
        return aps, [(arrow, aps.index(arrow.ap), arrow.remark) for arrow in arrows]
    return ["APs"], [(arrow, 0, f"{arrow.ap}  {arrow.remark}".rstrip()) for arrow in arrows]


def diagram_lines(arrows: list[Arrow], aps: list[str]) -> Iterator[str]:
    """Yield the diagram in ASCII, which survives any terminal and any bug report."""
    lanes, placed = _placed(arrows, aps, _MOST_TEXT_LANES)
    gap = max((len(arrow.label) for arrow in arrows), default=0) + 8
    step = max(map(len, lanes)) + 2
    yield f"{'time_s':>10} CPU{'':{gap - 2}}{''.join(name.ljust(step) for name in lanes)}".rstrip()
    for arrow, lane, note in placed:
        shaft = f"- {arrow.label} ".ljust(gap + lane * step - 2, "-")
        line = f"<{shaft}-" if arrow.to_cpu else f"-{shaft}>"
        beyond = "|".rjust(step) * (len(lanes) - 1 - lane)
        yield f"{arrow.time:>10}  |{line}|{beyond}  {note}".rstrip()


def diagram_svg(arrows: list[Arrow], aps: list[str]) -> bytes:
    """Return the diagram as a file that stands alone."""
    lanes, placed = _placed(arrows, aps, _MOST_SVG_LANES)
    first_x = _CPU_X + 40 + _CHARACTER * max((len(arrow.label) for arrow in arrows), default=10)
    step = max(_LANE, _CHARACTER * max(map(len, lanes)) + 18)
    lane_xs = [first_x + lane * step for lane in range(len(lanes))]
    notes = _CHARACTER * max((len(note) for _, _, note in placed), default=0)
    width, height = lane_xs[-1] + max(notes + 24, step), _HEAD + _ROW * len(arrows) + 24
    marks = [svg.element("rect", width=width, height=height, fill="white")]
    for name, x in zip(["CPU", *lanes], [_CPU_X, *lane_xs], strict=True):
        box = {"x": x - step / 2 + 4, "y": 10, "width": step - 8, "height": 24, "rx": 5}
        marks += [
            svg.lines([((x, 34), (x, height - 10))], "lifeline", stroke="#c9d1dc"),
            svg.element("rect", fill="#e5e9f0", **box),
            svg.text(name, x, 26),
        ]
    for row, (arrow, lane, note) in enumerate(placed, 1):
        y = _HEAD + _ROW * row
        marks += [
            svg.element("g", svg.text(arrow.time, _CPU_X - 10, y + 4, "end"), fill="#6f7b8a"),
            _drawn(arrow, lane_xs[lane], y, svg.text(note, lane_xs[-1] + 10, y + 4, "start")),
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


def _drawn(arrow: Arrow, ap_x: float, y: float, note: Markup) -> Markup:
    tail, tip, back = (ap_x, _CPU_X, 8) if arrow.to_cpu else (_CPU_X, ap_x, -8)
    return svg.element(
        "g",
        svg.lines([((tail, y), (tip, y))], "shaft", stroke=arrow.colour),
        svg.element("path", d=f"M{tip:.1f} {y:.1f}l{back} -4v8z"),
        svg.element("circle", cx=tail, cy=y, r=2.5),
        svg.text(arrow.label, _CPU_X + 18, y - 5, "start"),
        note,
        class_="message",
        fill=arrow.colour,
    )
