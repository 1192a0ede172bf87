"""`sweep`: the command's steps, with Python's values and in Python's words."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from numbers import Integral
from typing import Any, get_args

from cellfree.studies.axes import given_axes
from cellfree.studies.grid import make_grid
from cellfree.studies.journal import open_journal
from cellfree.studies.model import Method
from cellfree.studies.output.rows import SweepRows
from cellfree.studies.output.wording import first_warnings
from cellfree.studies.sweep import run_sweep
from deploy.errors import InputError, RunError, given_path, require_among
from deploy.scenario.model import Scenario, as_scenario

_AS_ARGUMENTS = {
    r"--over (seed|faults|\w+\.[\w.]*\w)": r'over["\1"]',
    r"--overwrite": "overwrite=True",
    r"--(over|layouts|by|out|jobs|scheduler)( DIR)?": r"`\1`",
    r"the same command": "the same call",
    r"cannot be unset": "cannot be None",
}


def sweep(
    scenario: Scenario | str | os.PathLike[str] | None = None,
    over: Mapping[str, Iterable[Any]] | None = None,
    *,
    layouts: int = 1,
    by: Method = "analyze",
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> SweepRows:
    """Evaluate every combination of the values in `over`, as `cellfree sweep` does.

    The result's `summary`, `points` and `ues` each go into `pandas.DataFrame` as they are. Failed
    points are logged and are in its `warnings`. docs/how-to/sweeps.md describes the arguments.
    """
    if isinstance(scenario, Mapping) and over is None:
        raise InputError("the first argument is the scenario. Pass the values to sweep as `over`.")
    require_among(by, get_args(Method), "`by` cannot be")
    layouts = _count("layouts", layouts)
    jobs = None if jobs is None else _count("jobs", jobs)
    try:
        folder = None if out is None else given_path(out, "`out`").absolute()
        axes = {} if over is None else given_axes(over)
        grid = make_grid(as_scenario(scenario), axes, layouts, by)
        with open_journal(folder, grid.study, overwrite) if folder else nullcontext() as journal:
            result = run_sweep(
                grid,
                journal,
                jobs=jobs,
                scheduler=scheduler,
                on_progress=lambda done: on_progress(done, grid.size) if on_progress else None,
            )
            if journal and not journal.holds_earlier:
                from cellfree.studies.output.saving import save_sweep  # Matplotlib loads slowly.

                save_sweep(result, journal.folder)
    except (InputError, RunError) as error:
        error.args = (_reworded(str(error)),)
        raise
    warnings = list(map(_reworded, result.warnings))
    for warning in first_warnings(warnings, "`warnings`"):
        logging.getLogger("cellfree").warning(f"Warning: {warning}")
    if not result.summary:
        failure = next(point.error for point in result.points if point.error is not None)
        raise RunError(f"no point has a result. The first failure: {_reworded(failure)}")
    return SweepRows(result.model_copy(update={"warnings": warnings}))


def _count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"`{name}` is {value!r}. Give a whole number, 1 or more.")
    return int(value)


def _reworded(message: str) -> str:
    """The steps are the command's, and speak of its flags."""
    for words, replacement in _AS_ARGUMENTS.items():
        message = re.sub(rf"(?<!\S){words}\b", replacement, message)
    return message
