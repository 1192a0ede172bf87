"""A grid's points carried out, and gathered into a Sweep."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from cellfree.studies.caveats import comparison_warnings, point_warnings, without_idle_warnings
from cellfree.studies.grid import Grid
from cellfree.studies.journal import Journal, open_journal
from cellfree.studies.model import Point, Sweep, identity
from cellfree.studies.point import Order, evaluate
from cellfree.studies.pool.worker import Failure
from cellfree.studies.summary import summarise
from cellfree.studies.workers import run_tasks
from deploy.errors import InputError, Interrupted, RunError
from deploy.scenario.model import plain

_Place = tuple[int, int]
"""A setting's index in the grid, and a layout."""


def run_sweep(
    grid: Grid,
    journal: Journal | None,
    *,
    jobs: int | None,
    scheduler: str | None,
    on_progress: Callable[[int], None],
) -> Sweep:
    """Evaluate the points that the journal lacks or has as failed. Report the count so far."""
    points = _finished(grid, journal.points if journal else [])
    on_progress(len(points))
    if len(points) < grid.size:
        if jobs is None and scheduler is None:
            jobs = grid.jobs_that_fit
        outcomes = run_tasks(evaluate, _orders(grid, set(points)), jobs=jobs, scheduler=scheduler)
        try:
            with closing(outcomes):
                for (index, layout), outcome in outcomes:
                    setting, scenario = grid.variants[index]
                    fields = {"error": outcome.message} if isinstance(outcome, Failure) else outcome
                    point = Point(setting=setting, layout=layout, seed=scenario.seed + layout)
                    point = point.model_copy(update=fields)
                    if journal:
                        journal.append(point)
                    points[index, layout] = point
                    on_progress(len(points))
        except KeyboardInterrupt as interrupt:  # In Python. The command gets Interrupted.
            if points and not (journal and journal.holds_earlier):
                folder = journal.folder if journal else _rescued(grid, list(points.values()))
                interrupt.add_note(
                    f"{len(points)} of {grid.size} points are saved. To resume, call again with "
                    f"out={str(folder)!r}, and without overwrite."
                )
            raise
        except (RunError, Interrupted) as error:
            advice = "With --out DIR, a sweep can resume."
            if journal:
                if journal.holds_earlier:
                    raise
                saved = f"{len(points)} of {grid.size} points are saved"
                advice = f"{saved}: {journal.same_command} resumes."
            raise RunError(f"{str(error).rstrip('.')}. {advice}") from None
    ordered = [points[place] for place in sorted(points)]
    if not any(point.error is not None or point.directions() for point in ordered):
        raise InputError(ordered[-1].warnings[0])
    if journal:
        journal.finish(ordered)
    summary = summarise(grid.study, ordered)
    warnings = [
        *grid.warnings,
        *(journal.warnings if journal else []),
        *comparison_warnings(grid.variants, ordered, summary),
        *point_warnings(without_idle_warnings(grid.variants, ordered)),
    ]
    return Sweep(study=grid.study, warnings=warnings, summary=summary, points=ordered)


def _rescued(grid: Grid, points: list[Point]) -> Path:
    """Return a new folder, from which a sweep that had none can resume."""
    folder = Path(tempfile.mkdtemp(prefix="cellfree-sweep-"))
    with open_journal(folder, grid.study, overwrite=False) as journal:
        journal.append(*points)
    return folder


def _finished(grid: Grid, recorded: list[Point]) -> dict[_Place, Point]:
    good = {(identity(p.setting), p.layout): p for p in recorded if p.error is None}
    return {
        (index, layout): point.model_copy(update={"setting": setting})
        for index, (setting, _) in enumerate(grid.variants)
        for layout in range(grid.study.layouts)
        if (point := good.get((identity(setting), layout)))
    }


def _orders(grid: Grid, finished: set[_Place]) -> Iterator[tuple[_Place, Order]]:
    """Layout by layout, so that a setting that fails shows early."""
    for layout in range(grid.study.layouts):
        for index, (_, scenario) in enumerate(grid.variants):
            if (index, layout) not in finished:
                keys = plain(scenario) | {"seed": scenario.seed + layout}
                yield (index, layout), Order(keys, grid.study.by, grid.study.inputs)
