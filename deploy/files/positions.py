"""Read the positions of APs or UEs from a CSV file."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.limits import MAX_APS
from deploy.files.table import Row, Table, is_number, read_table

_METRES_IN = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 1e-2,
    r"mm|millimet(er|re)s?": 1e-3,
    r"ft|feet|foot": 0.3048,
}
_COMPASS = {"east": "x", "easting": "x", "north": "y", "northing": "y"}
_FILLER = re.compile(r"in|ap|ue|bs|user|pos(ition)?|loc(ation)?|coord(inate)?|utm")
_DEGREES = re.compile(r"\b(lat(itude)?|lon(g(itude)?)?|lng)\b", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)


def read_positions(path: Path, most: int = MAX_APS) -> NDArray[np.float64]:
    """Return x and y in metres, shape (n, 2), in the order of the file's rows."""
    table = read_table(path, "positions")
    header = _find_header(table)
    units = header and _units_row(table, header)
    rows = _rows_below(table, header) if header else _rows_below_titles(table)
    rows = [row for row in rows if row is not units]
    if not rows:
        raise InputError(f"{path} holds no positions. Write the header x,y and then a row each.")
    if len(rows) > most:
        raise InputError(
            f"{path} has {len(rows):,} positions, above the limit of {most:,}. Keep fewer rows."
        )
    for row in rows:
        if _SUMMARY.fullmatch(row.cells[0]):
            raise table.error(
                row, f"{row.cells[0]!r} is a summary, not a position. Remove the row."
            )
    positions = _by_header(table, header, units, rows) if header else _by_place(table, rows)
    return np.ascontiguousarray(positions)


def _metres_in(unit: str) -> float | None:
    word = unit.strip("()[] ").lower().removeprefix("in ")
    return next((m for spelling, m in _METRES_IN.items() if re.fullmatch(spelling, word)), None)


def _coordinate(heading: str) -> tuple[str, float | None] | None:
    """Return the axis that a heading such as "X (km)" or "posY" names, and any unit in metres."""
    spaced = re.sub(r"(?<=[a-z])(?=[XY])|(?i:(?<=^[xy])(?=pos|coord)|(?<=^pos))", " ", heading)
    words = [
        word for word in re.findall(r"[^\W_]+|°", spaced.lower()) if not _FILLER.fullmatch(word)
    ]
    units_m = list(filter(None, map(_metres_in, words)))
    axes = [_COMPASS.get(word, word) for word in words if not _metres_in(word)]
    return (axes[0], units_m[-1] if units_m else None) if axes in (["x"], ["y"]) else None


def _find_header(table: Table) -> Row | None:
    """Return the last row that names x and y before the numbers under it begin."""
    header = None
    for row in table.rows:
        if {found[0] for found in map(_coordinate, row.cells) if found} == {"x", "y"}:
            header = row
        elif header and _has_position(row):
            break
    return header


def _units_row(table: Table, header: Row) -> Row | None:
    """Return the row under the header, if it has no number."""
    row = next((row for row in table.rows if row.line > header.line and not row.is_comment), None)
    return None if row is None or any(map(is_number, row.cells)) else row


def _has_position(row: Row) -> bool:
    return not row.is_comment and sum(map(is_number, row.cells)) >= 2


def _rows_below(table: Table, header: Row) -> list[Row]:
    rows = [row for row in table.rows if not row.is_comment]
    for row in rows:
        if row.line < header.line and _has_position(row):
            raise table.error(
                row,
                f"there are numbers above the header on line {header.line}. "
                "Move the header up, or remove this row.",
            )
    return [row for row in rows if row.line > header.line]


def _rows_below_titles(table: Table) -> list[Row]:
    """Return the rows from the first with a number, unless one above gives them another meaning."""
    rows = [row for row in table.rows if not row.is_comment]
    first = next((row for row in rows if _has_data(table, row)), None)
    if first is None:
        return []
    for row in table.rows:
        if row.line >= first.line:
            break
        words = " ".join(row.cells).replace("_", " ")
        if _DEGREES.search(words):
            raise table.error(
                row,
                "latitude and longitude are not read. Project them to metres, in columns x and y.",
            )
        if len(row.cells) == len(first.cells) > 1 and not row.is_comment:
            raise table.error(
                row,
                f"the columns {', '.join(map(repr, row.cells))} do not include x and y in a known "
                "unit. Name them x and y, in metres.",
            )
    return [row for row in rows if row.line >= first.line]


def _has_data(table: Table, row: Row) -> bool:
    # Split at spaces, a title such as "Site survey 2024" has a number among its cells.
    numbers = sum(map(is_number, row.cells))
    if table.delimiter == " " and len(row.cells) - numbers > 1:
        return False
    return numbers > 0 or re.match(r"[+-]?\d[\d\s.,;|+-]*$", row.cells[0]) is not None


def _by_header(
    table: Table, header: Row, units: Row | None, rows: Sequence[Row]
) -> NDArray[np.float64]:
    headings = _cells(table, header)
    named = sorted(
        (found[0], column, found[1])
        for column, found in enumerate(map(_coordinate, headings))
        if found
    )
    if [axis for axis, _, _ in named] != ["x", "y"]:
        raise table.error(header, "the header must name x once and y once, in metres. Correct it.")
    columns = [column for _, column, _ in named]
    for row in rows:
        # Split at spaces, an empty cell leaves no trace, and would shift those after it.
        fewest = len(headings) if table.delimiter == " " else max(columns) + 1
        if not fewest <= len(row.cells) <= len(headings):
            raise _width_error(table, row, header.line, len(headings))
    units_m = [
        _unit_in_row(table, units, column, unit_m) if units else unit_m or 1.0
        for _, column, unit_m in named
    ]
    positions: NDArray[np.float64] = np.multiply(table.numbers(rows, columns), units_m)
    return positions


def _unit_in_row(table: Table, units: Row, column: int, heading_m: float | None) -> float:
    cell = "".join(_cells(table, units)[column : column + 1])
    unit_m = _metres_in(cell)
    if unit_m is None:
        raise table.error(
            units, f"{cell!r} is neither a number nor a known unit. Write m, km, cm, mm or ft."
        )
    if heading_m not in (None, unit_m):
        raise table.error(units, f"{cell!r} is not the unit of the heading above. Correct one.")
    return unit_m


def _cells(table: Table, row: Row) -> list[str]:
    """Return the cells of a header or of a row of units."""
    if table.delimiter != " ":
        return list(row.cells)
    # Neither the comment sign of numpy.savetxt nor the unit in "x (m)" is a column.
    return re.findall(r"[^\s#%]+(?:(?<![)\]]) [(\[]\w+[)\]])?", " ".join(row.cells))


def _by_place(table: Table, rows: Sequence[Row]) -> NDArray[np.float64]:
    """Find x and y with no header: they follow any column of labels, and may have z after them."""
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise _width_error(table, row, rows[0].line, width)
    has_labels = width > 2 and not any(is_number(row.cells[0]) for row in rows)
    columns = range(int(has_labels), width)
    if len(columns) < 2:
        raise table.error(rows[0], "a position needs two numbers. Write x and y on each row.")
    # Split at its commas, "1,5 200,5" would pass for the three numbers 1, 5200 and 5.
    may_be_missplit = table.delimiter == "," and any(" " in row.cells[1] for row in rows)
    if len(columns) == 2 or (len(columns) == 3 and not may_be_missplit):
        values = np.array(table.numbers(rows, columns))
        if len(columns) == 2 or not _could_be_ids(values[:, 0]):
            return values[:, :2]
        if _count_up(values[:, 0]) and np.ptp(values[:, 2]) > 0:
            return values[:, 1:]
    raise table.error(
        rows[0],
        f"with {width} columns and no header, it is unclear which are x and y. Add a header such "
        f"as id,x,y or x,y,z.{_decimal_comma_advice(table)}",
    )


def _could_be_ids(column: NDArray[np.float64]) -> bool:
    return bool(np.all(column % 1 == 0) and column.min() >= 0 and len(set(column)) == len(column))


def _count_up(column: NDArray[np.float64]) -> bool:
    return len(column) > 2 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _width_error(table: Table, row: Row, model_line: int, width: int) -> InputError:
    advice = _decimal_comma_advice(table) if len(row.cells) > width else ""
    return table.error(
        row,
        f"{table.delimiter.join(row.cells)[:60]!r} fills {len(row.cells)} of the columns, but line "
        f"{model_line} has {width}. Correct the row or remove it.{advice}",
    )


def _decimal_comma_advice(table: Table) -> str:
    advice = " If the numbers have decimal commas, separate the columns with semicolons."
    return advice if table.delimiter == "," else ""
