"""What `sweep` returns to Python."""

import math
from typing import Any

from rich.console import Group
from rich.text import Text

from cellfree.output.notebook import as_html
from cellfree.output.screen import as_text, warning_line
from cellfree.studies.axes import cell
from cellfree.studies.model import Sweep
from cellfree.studies.output.screen import sweep_screen
from cellfree.studies.output.tables import sweep_tables
from cellfree.studies.output.wording import first_warnings

_TEXT_COLUMNS = ("direction", "error", "warnings")
_MOST_SHOWN = 40
_WIDTH = 200


class SweepRows:
    """The result of `sweep`, as tables for Python.

    `summary`, `points` and `ues` are the CSV tables, each a list with a dictionary a row.
    """

    def __init__(self, sweep: Sweep) -> None:
        tables = {
            name: [
                {key: _swept(setting.get(key)) for key in sweep.study.over}
                | {column: _filled(column, row.get(column)) for column in columns}
                for setting, row in rows
            ]
            for name, (columns, rows) in sweep_tables(sweep).items()
        }
        self.summary = tables["summary"]
        self.points = tables["points"]
        self.ues = tables["ues"]
        self.warnings = sweep.warnings
        shown = sweep.model_copy(update={"summary": sweep.summary[:_MOST_SHOWN]})
        more = len(sweep.summary) - _MOST_SHOWN
        notes = [Text(f"`summary` has {more} more rows.")] if more > 0 else []
        self._screen = Group(
            sweep_screen(shown),
            *notes,
            *map(warning_line, first_warnings(sweep.warnings, "`warnings`")),
        )

    def __repr__(self) -> str:
        return as_text(self._screen, _WIDTH)

    def _repr_html_(self) -> str:
        return as_html(self._screen)


def _swept(value: Any) -> Any:
    """A list or a table becomes text, by which rows can be grouped."""
    return cell(value) if isinstance(value, list | dict) else value


def _filled(column: str, value: Any) -> Any:
    """pandas would not take a column of None alone for numbers."""
    return math.nan if value is None and column not in _TEXT_COLUMNS else value
