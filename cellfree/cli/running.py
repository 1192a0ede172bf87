"""`cellfree run`, `analyze` and `init`."""

from pathlib import Path
from typing import Annotated

import typer

from cellfree.cli import options
from deploy.errors import InputError


def run(
    scenario: options.ScenarioFile = None,
    settings: options.Settings = None,
    out: options.Out = None,
    json: options.Json = False,
    overwrite: options.Overwrite = False,
    capture: options.Capture = None,
    capture_payloads: options.CapturePayloads = False,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Start the APs and the CPU, and measure SE and load."""
    from cellfree.cli.display import run_and_show

    run_and_show(
        options.load_scenario(scenario, settings),
        as_json=json,
        out=out,
        overwrite=overwrite,
        capture=capture or False,
        capture_payloads=capture_payloads,
        key=key,
        allow=allow or [],
        insecure=insecure,
        scheduler=scheduler,
    )


def analyze(
    scenario: options.ScenarioFile = None,
    settings: options.Settings = None,
    out: options.Out = None,
    json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Predict SE and fronthaul payload, starting no process."""
    from cellfree.analysis import analyze
    from cellfree.cli.display import keeping_stdout_clean, progress_bar, show

    with progress_bar() as bar, keeping_stdout_clean(json):
        bar.add_task("Analysing", total=None)
        result = analyze(options.load_scenario(scenario, settings), out=out, overwrite=overwrite)
    show(result, as_json=json, out=out)


def init(
    file: Annotated[Path, typer.Argument(parser=options.path, help="The file to write.")] = Path(
        "scenario.toml"
    ),
    overwrite: options.Overwrite = False,
) -> None:
    """Write a scenario that explains every key."""
    from deploy.files.writing import claim_folder, write_whole
    from deploy.scenario.template import scenario_template

    if file.exists() and not file.is_file():
        raise InputError(f"{file} is not an ordinary file. Name one, such as scenario.toml.")
    claim_folder(file.parent, [file.name], overwrite)
    write_whole(file, scenario_template().encode())
    print(f"Wrote {file}. Edit it, then: cellfree run {file}")
