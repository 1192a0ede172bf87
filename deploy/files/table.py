"""Split delimited text into cells, and read its numbers in whichever locale wrote them."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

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
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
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

    def width_error(self, row: Row, model_line: int, width: int) -> InputError:
        """Return an error for a row that has more or fewer cells than another line."""
        advice = self.decimal_comma_advice if len(row.cells) > width else ""
        return self.error(
            row,
            f"{self.delimiter.join(row.cells)[:60]!r} fills {len(row.cells)} of the columns, but "
            f"line {model_line} has {width}. Correct the row or remove it.{advice}",
        )

    @property
    def decimal_comma_advice(self) -> str:
        """A sentence to add where decimal commas may have been taken for separators."""
        advice = " If the numbers have decimal commas, separate the columns with semicolons."
        return advice if self.delimiter == "," else ""

    def has_data(self, row: Row) -> bool:
        """Tell a row of the table from a title or a header."""
        # Split at spaces, a title such as "Site survey 2024" has a number among its cells.
        numbers = sum(map(is_number, row.cells))
        if self.delimiter == " " and len(row.cells) - numbers > 1:
            return False
        return numbers > 0 or re.match(r"[+-]?\d[\d\s.,;|+-]*$", row.cells[0]) is not None

    def refuse_summaries(self, rows: Sequence[Row], column: int = 0) -> None:
        """Raise InputError if a label in this column is one such as "Total"."""
        for row in rows:
            if _SUMMARY.fullmatch(label := row.cells[column]):
                raise self.error(row, f"{label!r} is a summary, not an AP or a UE. Remove it.")

    def numbers(
        self,
        rows: Sequence[Row],
        columns: Sequence[int],
        words: Mapping[str, float] = MappingProxyType({}),
    ) -> list[list[float]]:
        """Return the values in some columns of some rows, all read with one decimal mark.

        `words` gives the values of the cells that need not be numbers, in lower case.
        """
        cells = [(row, row.cells[column]) for row in rows for column in columns]
        mark = self._decimal_mark([(row, cell) for row, cell in cells if cell.lower() not in words])

        def value(cell: str) -> float:
            return words[cell.lower()] if cell.lower() in words else _value(cell, mark)

        return [[value(row.cells[column]) for column in columns] for row in rows]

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
