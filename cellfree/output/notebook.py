"""A screen as HTML for a notebook's cell.

Styles are inline, so that none reaches the page. Text keeps the page's colours, light or dark.
"""

from html import escape

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from protocol.wording import printable

_BOLD = "font-weight:bold;"
_ALERT = "border-left:4px solid {};padding-left:.5em;margin:.3em 0;"
_STYLES = {
    "bold": _BOLD,
    "bold red": _BOLD + _ALERT.format("#e5484d"),
    "bold yellow": _ALERT.format("#d99a00"),
}
_TABLE = "border-collapse:collapse;margin:.6em 0;font-family:monospace"
_CELL = "padding:.1em .6em;white-space:pre;"
_HEADING = "border-bottom:1px solid #888;vertical-align:bottom;"
# MathJax would set the text between two dollar signs as a formula.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


def as_html(shown: RenderableType) -> str:
    """Return a screen's lines and tables, with all their text escaped."""
    return f'<div class="{_NO_FORMULAS}" style="overflow-x:auto">{_html(shown)}</div>'


def _html(part: RenderableType) -> str:
    if isinstance(part, Group):
        return "".join(map(_html, part.renderables))
    if isinstance(part, Table):
        return _table(part)
    assert isinstance(part, Text)
    style = _STYLES.get(str(part.spans[0].style if part.spans else part.style), "")
    text = _escaped(part).strip("\n")
    return text and f'<div style="white-space:pre-wrap;overflow-wrap:anywhere;{style}">{text}</div>'


def _table(table: Table) -> str:
    def row(tag: str, cells: list[RenderableType], style: str) -> str:
        return "".join(
            f'<{tag} style="{_CELL}text-align:{column.justify};{style}">{_escaped(cell)}</{tag}>'
            for column, cell in zip(table.columns, cells, strict=True)
        )

    head = row("th", [column.header for column in table.columns], _HEADING)
    body = "".join(
        f"<tr>{row('td', cells, _STYLES.get(str(each.style), ''))}</tr>"
        for each, *cells in zip(table.rows, *(c.cells for c in table.columns), strict=True)
    )
    return f'<table style="{_TABLE}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def _escaped(text: RenderableType) -> str:
    return escape("\n".join(map(printable, str(text).split("\n"))))
