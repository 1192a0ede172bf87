"""SVG elements. Text and attributes are escaped, and only other elements pass as markup."""

from collections.abc import Iterable

from markupsafe import Markup, escape

from protocol.wording import printable

Point = tuple[float, float]
Level = tuple[float, float, float]
"""The start and the end of a step along x, and its y."""


def element(tag: str, *children: str, **attributes: str | float) -> Markup:
    """Return an element. `class_` stands for class, and `text_anchor` for text-anchor."""
    pairs = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for name, value in attributes.items()
    )
    inside = "".join(c if isinstance(c, Markup) else escape(printable(c)) for c in children)
    return Markup(f"<{tag}{pairs}>{inside}</{tag}>")


def text(content: str, x: float, y: float, anchor: str = "middle", style: str = "") -> Markup:
    """Return a label whose baseline is at y."""
    return element("text", content, x=x, y=y, text_anchor=anchor, class_=style)


def tooltip(*rows: str) -> Markup:
    """Return the lines that show when the pointer is on the element around them."""
    return element("title", Markup("\n").join(map(printable, rows)))


def lines(segments: Iterable[tuple[Point, Point]], style: str, **attributes: str | float) -> Markup:
    """Return many segments as one path, which is far smaller than an element for each."""
    steps = "".join(f"M{x0:.1f} {y0:.1f}L{x1:.1f} {y1:.1f}" for (x0, y0), (x1, y1) in segments)
    return element("path", d=steps, class_=style, **attributes)


def dots(points: Iterable[Point], style: str, **attributes: str | float) -> Markup:
    """Return many dots as one path. Each is the round cap of a line of no length."""
    steps = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in points)
    return element("path", d=steps, class_=style, stroke_linecap="round", **attributes)


def steps(levels: Iterable[Level], floor: float, style: str) -> Markup:
    """Return the outline of steps that stand on `floor`. It breaks where they leave a gap."""
    moves: list[str] = []
    last_end = None
    last_y = None
    for start, end, y in levels:
        if start != last_end:
            if moves:
                moves.append(f"V{floor:.1f}")
            moves += [f"M{start:.1f} {floor:.1f}", f"V{y:.1f}"]
        elif y == last_y:
            moves.pop()
        else:
            moves.append(f"V{y:.1f}")
        moves.append(f"H{end:.1f}")
        last_end = end
        last_y = y
    return element("path", d="".join([*moves, f"V{floor:.1f}"]), class_=style)


def picture(label: str, width: float, height: float, *children: str) -> Markup:
    """Return an image that scales to its box, with a label for screen readers."""
    box = f"0 0 {width:.0f} {height:.0f}"
    return element("svg", *children, viewBox=box, role="img", aria_label=label)


def _attribute(value: str | float) -> str:
    return (
        escape(printable(value)) if isinstance(value, str) else f"{value:.2f}".removesuffix(".00")
    )
