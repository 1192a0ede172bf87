"""Arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from deploy.scenario.model import Scenario


def path(text: str) -> Path:
    """Every path's parser. `Path` takes "", as an unset variable gives, for the current folder."""
    if text == "":
        raise typer.BadParameter("it is an empty path. Name a file or a folder.")
    return Path(text)


ScenarioFile = Annotated[
    Path | None,
    typer.Argument(
        parser=path, metavar="[SCENARIO.toml]", help="Without one, the paper's network."
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a scenario key, such as network.aps=20."),
]
Out = Annotated[
    Path | None, typer.Option(parser=path, metavar="DIR", help="Write the result's files here.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
Capture = Annotated[
    Path | None,
    typer.Option(parser=path, metavar="FILE", help="Record the fronthaul messages' headers."),
]
CapturePayloads = Annotated[
    bool, typer.Option("--capture-payloads", help="Record whole messages in the capture.")
]
Key = Annotated[
    Path | None,
    typer.Option(parser=path, metavar="FILE", help="This node's .key_secret file, for CURVE."),
]
Allow = Annotated[
    list[Path] | None,
    typer.Option(
        parser=path, metavar="PATH", help="An AP's .key file, or a folder of them, to admit."
    ),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Go beyond loopback with no keys and no encryption.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
]


def load_scenario(file: Path | None, settings: list[str] | None) -> "Scenario":
    """Return the scenario that a file and `--set` options describe."""
    from deploy.scenario.model import Scenario
    from deploy.scenario.reading import parse_settings

    return Scenario.load(file, parse_settings(settings or []))
