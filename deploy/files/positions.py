"""Read the positions of APs or UEs from a CSV file, or from a file of arrays."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.limits import MAX_APS, read_start
from deploy.files.position_arrays import counts_up, read_position_array
from deploy.files.table import Row, Table, is_number, read_table
from deploy.files.text import is_binary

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
_DEGREE_UNIT = re.compile(r"[°º]|dd|deg(rees?)?|decimal|north|east|n|e|gps|wgs(84)?|84")


@dataclass(frozen=True, eq=False)
class Positions:
    """Rows of x and y in metres, or of longitude and latitude in degrees. Shape (n, 2)."""

    values: NDArray[np.float64]
    in_degrees: bool = False


def read_positions(path: Path, name: str, most: int = MAX_APS) -> Positions:
    """Return a file's positions, in its order. Among several arrays, they are called `name`."""
    if is_binary(read_start(path, "positions", count=4096, limit_bytes=math.inf)):
        return Positions(read_position_array(path, name, most))
    table = read_table(path, "positions")
    in_metres = _find_header(table, _axis_in_metres)
    header = in_metres or _find_header(table, _axis_in_degrees)
    units = header and _units_row(table, header)
    rows = _rows_below(table, header) if header else _rows_below_titles(table)
    rows = [row for row in rows if row is not units]
    if not rows:
        raise InputError(f"{path} holds no positions. Write the header x,y and then a row each.")
    if len(rows) > most:
        raise InputError(
            f"{path} has {len(rows):,} positions, above the limit of {most:,}. Keep fewer rows."
        )
    table.refuse_summaries(rows)
    if header is None:
        return Positions(np.ascontiguousarray(_by_place(table, rows)))
    if in_metres:
        return Positions(_metres(table, header, units, rows))
    return Positions(_degrees(table, header, units, rows), in_degrees=True)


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


def _axis_in_metres(heading: str) -> str | None:
    found = _coordinate(heading)
    return found[0] if found else None


def _axis_in_degrees(heading: str) -> str | None:
    """Return "x" for a heading such as "Longitude (°)", and "y" for one such as "gpsLat"."""
    words = _beside_degrees(heading)
    if len(words) != 1 or not _DEGREES.fullmatch(words[0]):
        return None
    return "y" if words[0].startswith("lat") else "x"


def _beside_degrees(text: str) -> list[str]:
    """Return the words that say more than that numbers are in degrees."""
    words = re.findall(r"[^\W_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    return [word for word in words if not (_FILLER.fullmatch(word) or _DEGREE_UNIT.fullmatch(word))]


def _find_header(table: Table, axis_of: Callable[[str], str | None]) -> Row | None:
    """Return the last row that names both axes before the numbers under it begin."""
    header = None
    for row in table.rows:
        if {"x", "y"} <= set(map(axis_of, row.cells)):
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
    first = next((row for row in rows if table.has_data(row)), None)
    if first is None:
        return []
    for row in table.rows:
        if row.line >= first.line:
            break
        words = " ".join(row.cells).replace("_", " ")
        if _DEGREES.search(words):
            raise table.error(
                row,
                "latitude and longitude need a column each, in decimal degrees. Head them lat and "
                "lon.",
            )
        if len(row.cells) == len(first.cells) > 1 and not row.is_comment:
            raise table.error(
                row,
                f"the columns {', '.join(map(repr, row.cells))} do not include x and y in a known "
                "unit. Name them x and y, in metres, or lat and lon, in degrees.",
            )
    return [row for row in rows if row.line >= first.line]


def _columns(
    table: Table,
    header: Row,
    rows: Sequence[Row],
    axis_of: Callable[[str], str | None],
    wanted: str,
) -> list[int]:
    """Return the columns of x and y, which every row must fill."""
    axes = list(map(axis_of, _cells(table, header)))
    if sorted(filter(None, axes)) != ["x", "y"]:
        raise table.error(header, f"the header must name {wanted}. Correct it.")
    columns = [axes.index("x"), axes.index("y")]
    for row in rows:
        # Split at spaces, an empty cell leaves no trace, and would shift those after it.
        fewest = len(axes) if table.delimiter == " " else max(columns) + 1
        if not fewest <= len(row.cells) <= len(axes):
            raise table.width_error(row, header.line, len(axes))
    return columns


def _metres(
    table: Table, header: Row, units: Row | None, rows: Sequence[Row]
) -> NDArray[np.float64]:
    columns = _columns(table, header, rows, _axis_in_metres, "x once and y once, in metres")
    headings_m = dict(filter(None, map(_coordinate, _cells(table, header))))
    units_m = [
        _unit_in_row(table, units, column, headings_m[axis]) if units else headings_m[axis] or 1.0
        for axis, column in zip("xy", columns, strict=True)
    ]
    positions: NDArray[np.float64] = np.multiply(table.numbers(rows, columns), units_m)
    return positions


def _degrees(
    table: Table, header: Row, units: Row | None, rows: Sequence[Row]
) -> NDArray[np.float64]:
    columns = _columns(table, header, rows, _axis_in_degrees, "latitude once and longitude once")
    for column in columns:
        cell = "".join(_cells(table, units)[column : column + 1]) if units else "deg"
        if units and (not cell or _beside_degrees(cell)):
            raise table.error(units, f"{cell!r} is neither a number nor deg. Give decimal degrees.")
    degrees = np.array(table.numbers(rows, columns))
    for row, (longitude, latitude) in zip(rows, degrees, strict=True):
        if not (-90 <= latitude <= 90 and -180 <= longitude <= 360):
            raise table.error(
                row,
                f"latitude {latitude:g} and longitude {longitude:g} are no place on Earth. Give "
                "decimal degrees, and check the order of the headings.",
            )
    return degrees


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
            raise table.width_error(row, rows[0].line, width)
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
        if counts_up(values[:, 0]) and np.ptp(values[:, 2]) > 0:
            return values[:, 1:]
    raise table.error(
        rows[0],
        f"with {width} columns and no header, it is unclear which are x and y. Add a header such "
        f"as id,x,y or x,y,z.{table.decimal_comma_advice}",
    )


def _could_be_ids(column: NDArray[np.float64]) -> bool:
    return bool(np.all(column % 1 == 0) and column.min() >= 0 and len(set(column)) == len(column))
