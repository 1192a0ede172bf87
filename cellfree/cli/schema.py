"""`cellfree schema`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellfree.cli import options
from cellfree.cli.viewing import print_lines
from deploy.errors import InputError

if TYPE_CHECKING:
    from cellfree.output.schema.catalogue import MessageType


def schema(
    file: Annotated[
        Path | None,
        typer.Argument(
            parser=options.path,
            metavar="[SCENARIO.toml]",
            help="Include this scenario's fronthaul.extensions.",
        ),
    ] = None,
    settings: options.Settings = None,
    types: Annotated[
        list[str] | None,
        typer.Option("--type", metavar="TYPE", help="Only this type of message. Repeatable."),
    ] = None,
    examples: Annotated[
        bool, typer.Option("--examples", help="Print valid and invalid frames instead.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            parser=options.path, metavar="DIR", help="Write the schemas and the examples here."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Print the messages' JSON Schema, or example frames."""
    from cellfree.output.schema import files
    from cellfree.output.schema.catalogue import message_types

    if file is not None and any(kind.name == str(file) for kind in message_types({})):
        raise InputError(f"{file} is a message type. Use --type {file}, or ./{file} for a file.")
    extensions = options.load_scenario(file, settings).fronthaul.extensions
    kinds = _chosen(message_types(extensions), types or [])
    if out is not None:
        written = files.write_folder(kinds, out, overwrite)
        print_lines([f"Wrote {len(written)} files to {out}"])
    else:
        print_lines([files.examples_text(kinds) if examples else files.schema_text(kinds)])


def _chosen(kinds: list["MessageType"], names: list[str]) -> list["MessageType"]:
    known = dict.fromkeys(kind.name for kind in kinds)
    for name in names:
        if name not in known:
            raise InputError(
                f"--type {name!r} is no message type. Use {', '.join(known)}, or give the "
                "scenario that declares it."
            )
    return [kind for kind in kinds if not names or kind.name in names]
