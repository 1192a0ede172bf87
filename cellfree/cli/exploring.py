"""`cellfree explore`."""

from pathlib import Path
from typing import Annotated

import typer

from cellfree.cli import options
from deploy.errors import InputError, Interrupted

_SCHEDULES = 200


def explore(
    scenario: Annotated[
        Path | None,
        typer.Argument(
            parser=options.path, metavar="[SCENARIO.toml]", help="Without one, drawn networks."
        ),
    ] = None,
    settings: options.Settings = None,
    schedules: Annotated[
        int | None, typer.Option(metavar="N", help=f"How many to try. Default: {_SCHEDULES}.")
    ] = None,
    invariant: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE:FUNCTION", help="A check of your own, for every step."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Schedules at a time. Default: one a core.")
    ] = None,
    replay: Annotated[
        bool, typer.Option("--replay", help="Draw nothing: run the scenario once, and check it.")
    ] = False,
    capture: Annotated[
        Path | None,
        typer.Option(parser=options.path, metavar="FILE", help="With --replay: keep the messages."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Look for protocol bugs, in simulated runs with drawn timing and faults."""
    from cellfree.cli.display import progress_bar
    from cellfree.exploring.explorer import Explorer, InvariantError
    from cellfree.exploring.search import Findings, Space
    from cellfree.exploring.wording import coverage_text
    from cellfree.output.capture_file import CaptureFile
    from deploy.scenario.reading import anchored_plugin

    if replay and (schedules is not None or jobs is not None):
        raise InputError("--replay runs one schedule. Leave out --schedules and --jobs.")
    if capture is not None and not replay:
        raise InputError("--capture keeps the messages of one schedule. Pass --replay too.")
    kept = None if capture is None else CaptureFile(capture, None, overwrite)
    given = options.load_scenario(scenario, settings)
    is_fixed = scenario is not None or bool(given.model_fields_set - {"seed"})
    own = tuple(
        anchored_plugin(path, Path.cwd()) if ":" in path else path for path in invariant or []
    )
    explorer = Explorer(Space(given, is_fixed, own), scenario)
    total = _SCHEDULES if schedules is None else schedules
    bar = progress_bar()
    task = bar.add_task("Schedules", total=1 if replay else total)

    def show_progress(findings: Findings) -> None:
        description = "Shrinking" if findings.failure else "Schedules"
        bar.update(task, description=description, completed=findings.coverage.schedules)

    explorer.on_progress = show_progress
    try:
        with bar:
            coverage = explorer.replay(given, kept) if replay else explorer.explore(total, jobs)
    except InvariantError as failure:
        print(failure)
        raise typer.Exit(1) from None
    except Interrupted:
        print(coverage_text(explorer.findings.coverage))
        raise
    print(f"{coverage_text(coverage)}\nEvery invariant held.")
