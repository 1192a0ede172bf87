"""`cellfree sweep` and `tradeoff`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellfree.cli import options
from deploy.errors import RunError

if TYPE_CHECKING:
    from rich.console import RenderableType

    from cellfree.studies.grid import Grid
    from cellfree.studies.model import Sweep
    from cellfree.studies.tradeoff import Tradeoff


class By(StrEnum):
    ANALYZE = "analyze"
    RUN = "run"


class Load(StrEnum):
    LINK = "link"
    TOTAL = "total"
    CPU = "cpu"


Method = Annotated[By, typer.Option(help="Predict each point, or measure it.")]
Over = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=A,B,...", help="Try these values of a scenario key. Repeatable."),
]
Layouts = Annotated[
    int, typer.Option(metavar="N", help="Random layouts, the same for every setting.")
]
Folder = Annotated[
    Path | None,
    typer.Option(
        parser=options.path,
        metavar="DIR",
        help="Write tables and a plot here, or resume what is here.",
    ),
]
Jobs = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Points at a time. Default: one a core.")
]


def sweep(
    scenario: options.ScenarioFile = None,
    over: Over = None,
    layouts: Layouts = 1,
    by: Method = By.ANALYZE,
    settings: options.Settings = None,
    out: Folder = None,
    json: options.Json = False,
    overwrite: options.Overwrite = False,
    jobs: Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Evaluate a grid of settings on random layouts."""
    from cellfree.cli.display import keeping_stdout_clean
    from cellfree.studies.axes import parse_axes
    from cellfree.studies.grid import make_grid
    from cellfree.studies.output.screen import sweep_screen
    from deploy.scenario.reading import parse_settings

    axes = parse_axes(over or [], parse_settings(settings or []))
    with keeping_stdout_clean(json):
        grid = make_grid(options.load_scenario(scenario, settings), axes, layouts, by.value)
    with _swept(grid, out, overwrite, jobs, scheduler) as (result, folder):
        _show(result, None if json else sweep_screen(result), folder)


def tradeoff(
    scenario: options.ScenarioFile = None,
    budget: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="The most load, in bit/s, such as 2.5e9 or 2.5G."),
    ] = None,
    load: Annotated[
        Load | None,
        typer.Option(
            help="Compare the load of the busiest link, of all links, or at the CPU. Default: "
            "link, or total if the only budget keys are totals."
        ),
    ] = None,
    over: Over = None,
    layouts: Layouts = 1,
    by: Method = By.RUN,
    settings: options.Settings = None,
    out: Folder = None,
    json: options.Json = False,
    overwrite: options.Overwrite = False,
    jobs: Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Compare SE with fronthaul load. Find the best setting for a budget.

    It tries a range of processing.scheme, fronthaul.format and clusters.aps_per_ue. Give other
    values with --over, or further keys such as topology.shape and fronthaul.total_budget_bps.
    Fix one of the three with --set. A downlink's budget, such as
    fronthaul.downlink_total_budget_bps, compares the downlink.
    """
    from cellfree.cli.display import keeping_stdout_clean
    from cellfree.studies.axes import parse_axes
    from cellfree.studies.output.screen import tradeoff_screen
    from cellfree.studies.tradeoff import parse_budget, weigh
    from cellfree.studies.tradeoff_grid import default_load, tradeoff_grid
    from deploy.scenario.reading import parse_settings

    budget_bps = None if budget is None else parse_budget(budget)
    base = options.load_scenario(scenario, settings)
    fixed = parse_settings(settings or [])
    with keeping_stdout_clean(json):
        grid = tradeoff_grid(base, parse_axes(over or [], fixed), fixed, layouts, by.value)
    with _swept(grid, out, overwrite, jobs, scheduler) as (swept, folder):
        result = weigh(swept, budget_bps, load.value if load else default_load(grid))
        if folder is not None:
            from cellfree.studies.output.saving import save_tradeoff

            save_tradeoff(result, folder)
        _show(result, None if json else tradeoff_screen(result), folder)


@contextmanager
def _swept(
    grid: "Grid", out: Path | None, overwrite: bool, jobs: int | None, scheduler: str | None
) -> Iterator[tuple["Sweep", Path | None]]:
    """Sweep and save, and hold the folder while the caller reports. Then fail if a point did."""
    from cellfree.cli.display import progress_bar
    from cellfree.studies.journal import open_journal
    from cellfree.studies.sweep import run_sweep

    with nullcontext() if out is None else open_journal(out, grid.study, overwrite) as journal:
        with progress_bar() as bar:
            task = bar.add_task("Points", total=grid.size)
            if journal and (finished := sum(point.error is None for point in journal.points)):
                bar.console.print(f"Resuming: {finished} of {grid.size} points are finished.")
            result = run_sweep(
                grid,
                journal,
                jobs=jobs,
                scheduler=scheduler,
                on_progress=lambda done: bar.update(task, completed=done),
            )
        out = None if journal and journal.holds_earlier else out
        if out is not None:
            from cellfree.studies.output.saving import save_sweep

            save_sweep(result, out)
        yield result, out
    if failed := sum(point.error is not None for point in result.points):
        again = f" {journal.same_command.capitalize()} tries only those again." if journal else ""
        raise RunError(f"{failed} of {grid.size} points failed.{again if out else ''}")


def _show(result: "Sweep | Tradeoff", screen: "RenderableType | None", out: Path | None) -> None:
    from rich.console import Console

    from cellfree.studies.model import to_json
    from cellfree.studies.output.wording import first_warnings

    if screen is None:
        print(to_json(result), flush=True)
    else:
        Console(width=None if sys.stdout.isatty() else 200).print(screen, crop=False)
        if out is not None:
            print(f"Saved in {out}.", flush=True)
    for warning in first_warnings(result.warnings, "the JSON"):
        print(f"Warning: {warning}", file=sys.stderr)
