"""A table of gains in delimited text, with or without labels for its rows and columns."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from deploy.files.formats.variable import Variable, unpacked_whole
from deploy.files.table import Row, Table, is_number, read_table

_NOT_FINITE = {
    **dict.fromkeys(("", "-", "nan", "na", "n/a", "#n/a", "null", "none"), math.nan),
    **dict.fromkeys(("inf", "+inf", "infinity", "∞"), math.inf),
    **dict.fromkeys(("-inf", "-infinity", "-∞"), -math.inf),
}
# The heading of a column of labels, such as "id", "AP" or "AP \\ UE".
_CORNER = re.compile(r"(?:(?:ap|ue|bs|user|id|index|name|label|no|row)s?|[\W_])*", re.IGNORECASE)
_COORDINATE = re.compile(r"(x|y|lat(itude)?|lon(gitude)?)(?![a-z0-9])", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"[+-]?[.,]?\d[^ ]*( [\d.,]+)*")
_ONLY_GAINS = "Give one row for each AP and one column for each UE, or the reverse"


def list_gain_table(path: Path, what: str) -> dict[str, Variable]:
    """Return a file's table as the variable R, or nothing if the file has no row of numbers."""
    table = read_table(path, what)
    header, rows = _header_and_rows(table)
    if not rows:
        return {}
    # Split at spaces, the words of a title say nothing of the columns.
    is_wider = header and table.delimiter != " " and len(header.cells) > len(rows[0].cells)
    model = header if header and is_wider else rows[0]
    width = len(model.cells)
    for row in rows:
        if len(row.cells) != width:
            raise table.width_error(row, model.line, width)
    table.refuse_summaries(rows)
    headings: Sequence[str] = ()
    if header and len(header.cells) == width:
        table.refuse_summaries([header], column=-1)
        _refuse_positions(table, header)
        headings = header.cells
    corner = headings[0] if headings else None
    columns = range(int(width > 1 and _are_labels(corner, _column(rows, 0))), width)
    _refuse_doubtful(table, rows, columns)
    values = np.array(table.numbers(rows, columns, _NOT_FINITE))
    rows_name = (corner or rows[0].cells[0]) if columns.start else ""
    columns_name = headings[-1] if headings else ""
    array = unpacked_whole(values.shape, lambda: values)
    return {"R": replace(array, axis_names=(rows_name, columns_name))}


def _header_and_rows(table: Table) -> tuple[Row | None, list[Row]]:
    """Return the last row above the gains, and the rows of gains."""
    rows = [row for row in table.rows if not row.is_comment]
    first = next((place for place, row in enumerate(rows) if _has_gains(table, row)), len(rows))
    if first + 1 < len(rows) and _is_numbered_header(rows[first], rows[first + 1]):
        first += 1
    return rows[first - 1] if first else None, rows[first:]


def _has_gains(table: Table, row: Row) -> bool:
    """A row of gaps, or of mistyped numbers, must not pass for a title."""
    values = row.cells[1:] or row.cells
    is_spoiled = all(_is_gap(cell) or _LIKE_A_NUMBER.fullmatch(cell) for cell in values)
    return table.has_data(row) or (is_spoiled and row.cells[0] != "")


def _is_numbered_header(row: Row, below: Row) -> bool:
    """Such as ",0,1,2", which pandas writes. In ",95,120" the first gain is missing."""
    corner, *headings = row.cells
    if not _CORNER.fullmatch(corner) or corner == below.cells[0] or not _whole_numbers(headings):
        return False
    return any(map(str.isalpha, corner)) or headings == ["0"] or _count_up(headings)


def _are_labels(heading: str | None, cells: Sequence[str]) -> bool:
    """Tell whether the first column holds no gains, but text, nothing, or ids under a heading."""
    if heading is not None and _CORNER.fullmatch(heading):
        return _whole_numbers([cell for cell in cells if is_number(cell)]) is not None
    if not any(cells):
        return heading is None
    return not any(is_number(cell) or _is_gap(cell) for cell in cells)


def _refuse_positions(table: Table, header: Row) -> None:
    found = [cell for cell in header.cells if _COORDINATE.match(cell)]
    if len(found) > 1:
        raise table.error(
            header, f"the columns {' and '.join(map(repr, found))} are not gains. Remove them."
        )


def _may_be_ids(first: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Tell whether the first row or column is such as "0,1,2", or alone has whole numbers."""
    are_digits = all(map(str.isdecimal, first))
    if _count_up(first) and (len(set(first)) > 2 or are_digits):
        return True
    if not (others and are_digits and len(set(first)) == len(first) > 1):
        return False
    return not any(cell.lstrip("-").isdecimal() for line in others for cell in line)


def _refuse_doubtful(table: Table, rows: Sequence[Row], columns: range) -> None:
    """Refuse what would be read as gains, but probably is something else."""
    first = rows[0]
    labels = list(filter(None, _column(rows, 0))) if columns.start else []
    if len(set(labels)) < len(labels):
        raise table.error(first, f"the first column's labels repeat. {_ONLY_GAINS}.")
    lines: dict[str, list[Sequence[str]]] = {
        "row": [row.cells[columns.start :] for row in rows],
        "column": [_column(rows, column) for column in columns],
    }
    for edge, (outermost, *others) in lines.items():
        if _may_be_ids(outermost, others):
            raise table.error(
                first,
                f"the first {edge} of numbers may hold ids. {_ONLY_GAINS}, without ids (in "
                "pandas, header=False and index=False). If they are gains, use numpy.save.",
            )
    for column in columns:
        cells = [cell for cell in _column(rows, column) if not _is_gap(cell)]
        if len(cells) > 1 and not any(map(_LIKE_A_NUMBER.fullmatch, cells)):
            raise table.error(
                first, f"column {column + 1} holds text, as only the first may. Remove it."
            )
    for row in rows if table.delimiter == "," else ():
        # Split at its commas, "95,5 120,5" would pass for the three numbers 95, 5120 and 5.
        if any(re.search(r"\d \d", cell) for cell in row.cells[1:]):
            raise table.error(row, f"a number has a space in it.{table.decimal_comma_advice}")


def _column(rows: Sequence[Row], column: int) -> list[str]:
    return [row.cells[column] for row in rows]


def _is_gap(cell: str) -> bool:
    return cell.lower() in _NOT_FINITE


def _whole_numbers(cells: Sequence[str]) -> list[float] | None:
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if all(value.is_integer() and value >= 0 for value in values) else None


def _count_up(cells: Sequence[str]) -> bool:
    """Tell whether the cells hold, in any order, just the numbers from 0 or 1 up to another."""
    ids = sorted(set(_whole_numbers(cells) or ()))
    return len(ids) > 1 and ids[0] <= 1 and ids[-1] - ids[0] == len(ids) - 1
