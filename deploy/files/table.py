"""Split delimited text into cells, and read its numbers in whichever locale wrote them."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from deploy.errors import InputError
from deploy.files.text import read_legacy_text

# The comma comes late because it may be a decimal mark in a file split by one of the others.
_DELIMITERS = "\t;|, "
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_NUMBER_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)"
        rf"(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)"  # plain, or grouped in thousands
        rf"([{mark}]\d*)?(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_SPREADSHEET_ERROR = re.compile(r"#(N/?[AV]|[A-Z/0]+[!?])")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})


@dataclass(frozen=True)
class Row:
    """The trimmed cells of one line, up to the last that is not empty."""

    line: int
    cells: tuple[str, ...]
    is_comment: bool


@dataclass(frozen=True)
class Table:
    """The rows of a file that are not blank."""

    path: Path
    delimiter: str
    rows: tuple[Row, ...]

    def error(self, row: Row, problem: str) -> InputError:
        """Return an error that names the file and the row's line."""
        return InputError(f"{self.path}, line {row.line}: {problem}")

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> list[list[float]]:
        """Return the values in some columns of some rows, all read with one decimal mark."""
        cells = [(row, row.cells[column]) for row in rows for column in columns]
        mark = self._decimal_mark(cells)
        return [[_value(row.cells[column], mark) for column in columns] for row in rows]

    def _decimal_mark(self, cells: Sequence[tuple[Row, str]]) -> str:
        proofs: dict[str, tuple[Row, str]] = {}
        for row, cell in cells:
            marks = _possible_marks(cell)
            if not marks:
                found = f"{cell!r} is not a finite number" if cell else "a cell is empty"
                raise self.error(row, f"{found}. Correct it or remove the row.")
            if len(marks) == 1:
                proofs.setdefault(marks[0], (row, cell))
            if len(proofs) == 2:
                other_row, other = proofs["," if marks == ["."] else "."]
                raise self.error(
                    row,
                    f"{cell!r} and {other!r} on line {other_row.line} have different decimal "
                    "marks. Use the same one throughout.",
                )
        if proofs:
            return next(iter(proofs))
        # Spreadsheets split by semicolons just where the comma is the decimal mark.
        usual, unusual = ",." if self.delimiter == ";" else ".,"
        for row, cell in cells:
            if unusual in cell:
                raise self.error(
                    row,
                    f"the {unusual!r} in {cell!r} may mark decimals or thousands. Write decimals "
                    f"with {usual!r}, and no thousands separators.",
                )
        return usual


def read_table(path: Path, what: str) -> Table:
    """Return the rows of a file split by tabs, semicolons, bars, commas or spaces."""
    text = read_legacy_text(path, what)[0].translate(_TYPOGRAPHY)
    if hint := _EXCEL_HINT.match(text):
        # The line is left blank, so that those below keep their numbers.
        return _split(path, text[hint.end() - 1 :], hint[1])
    tables = [_split(path, text, delimiter) for delimiter in _DELIMITERS]
    scores = [_rows_with_two_numbers(table) for table in tables]
    if not any(scores):
        scores = [sum(len(row.cells) > 1 for row in table.rows) for table in tables]
    # A few faulty rows must not hand the choice to a later delimiter.
    return next(tables[i] for i, score in enumerate(scores) if 2 * score >= max(scores))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a finite number under either decimal mark."""
    return bool(_possible_marks(cell))


def _possible_marks(cell: str) -> list[str]:
    return [
        mark
        for mark, pattern in _NUMBER_WITH_MARK.items()
        if pattern.fullmatch(cell) and math.isfinite(_value(cell, mark))
    ]


def _value(cell: str, mark: str) -> float:
    return float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(mark, "."))


def _rows_with_two_numbers(table: Table) -> int:
    """Score a delimiter by the start of the file, which is enough and keeps large files quick."""
    return sum(sum(map(is_number, row.cells)) >= 2 for row in table.rows[:200])


def _split(path: Path, text: str, delimiter: str) -> Table:
    reader = csv.reader(text.splitlines(), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(reader.line_num, tuple(cells), _is_comment(cells[0])))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: this is not a table ({error}). Export it as CSV."
        ) from None
    return Table(path, delimiter, tuple(rows))


def _is_comment(first_cell: str) -> bool:
    return first_cell.startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(first_cell)
