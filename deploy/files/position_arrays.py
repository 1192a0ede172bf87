"""Positions that are saved as an array, in a file of their own."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.formats.nesting import NoArrayError
from deploy.files.formats.opening import open_workspace

_FORMS = "Save rows of x, y and optionally z, or a vector of x + jy."


def read_position_array(path: Path, name: str, most: int) -> NDArray[np.float64]:
    """Return x and y, shape (n, 2), from the variable `name` or from the file's only one."""
    with open_workspace(path, "positions", bare_name=name) as workspace:
        names = list(workspace.variables)
        # The APs' positions must not be taken for the UEs' because they are alone in the file.
        if len(names) == 1 and names[0] not in ("ap_positions", "ue_positions"):
            name = names[0]
        if workspace.find(name) is None:
            raise InputError(
                f"{path} has no variable {name}. Save the positions under that name, or as CSV. "
                f"{workspace.listing()}"
            )
        label = f"{path}: {workspace.describe(name)}"
        too_many = InputError(f"{label} is above the limit of {most:,} positions. Keep fewer.")
        try:
            if math.prod(workspace.array(name).shape) > 3 * most:
                raise too_many
            stored = workspace.load(name)
        except NoArrayError as reason:
            raise InputError(f"{label} is not an array of numbers. {reason}") from None
    rows = _as_rows(stored)
    if rows is None:
        raise InputError(f"{label} does not hold positions. {_FORMS}")
    if len(rows) > most:
        raise too_many
    if rows.shape[1] == 3 and counts_up(rows[:, 0]):
        raise InputError(f"{label} begins with a column that may hold ids. Save x and y alone.")
    positions = np.array(rows[:, :2], np.float64, order="C")
    if (gaps := np.flatnonzero(~np.isfinite(positions).all(axis=1))).size:
        raise InputError(
            f"{label} has NaN or infinite values, first in position {gaps[0]} (counted from 0). "
            "Replace them."
        )
    return positions


def _as_rows(stored: NDArray[np.generic]) -> NDArray[np.float64] | None:
    """Return shape (n, 2) or (n, 3). What could be rows or columns is taken as rows."""
    table = np.atleast_2d(stored.squeeze())
    if table.ndim > 2 or not table.size or table.dtype == bool:
        return None
    if np.iscomplexobj(table):
        return np.vstack([table.real, table.imag]).T if len(table) == 1 else None
    return next((rows.astype(float) for rows in (table, table.T) if rows.shape[1] in (2, 3)), None)


def counts_up(column: NDArray[np.float64]) -> bool:
    """Tell whether three or more numbers count up from 0 or 1, as ids do."""
    return len(column) > 2 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))
