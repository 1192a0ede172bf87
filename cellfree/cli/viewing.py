"""`cellfree report` and `inspect`."""

import shlex
import sys
from collections.abc import Iterable
from enum import StrEnum
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellfree.cli import options
from deploy.errors import InputError
from deploy.processes.environment import discard_output

if TYPE_CHECKING:
    from cellfree.output.inspection.selection import Selection

_DIAGRAM_LIMIT = 200


class Way(StrEnum):
    AP_TO_CPU = "ap_to_cpu"
    CPU_TO_AP = "cpu_to_ap"


def report(
    folder: Annotated[
        Path, typer.Argument(parser=options.path, metavar="DIR", help="A folder written by --out.")
    ],
) -> None:
    """Rebuild a saved result's HTML report, and any missing tables."""
    from cellfree.output.folder import rebuild
    from deploy.result import RESULT_FILE

    try:
        folder = folder.parent if folder.name == RESULT_FILE and folder.is_file() else folder
        (folder / RESULT_FILE).stat()
    except OSError as error:
        raise InputError(
            f"cannot read {folder / RESULT_FILE}: {error.strerror}. Give a folder that "
            "`cellfree run` or `cellfree analyze` wrote with --out."
        ) from None
    print_lines(f"Wrote {path}" for path in rebuild(folder))


def inspect(
    file: Annotated[
        Path,
        typer.Argument(parser=options.path, metavar="FILE", help="A file written by --capture."),
    ],
    types: Annotated[
        list[str] | None,
        typer.Option("--type", metavar="TYPE", help="Only this type of message. Repeatable."),
    ] = None,
    aps: Annotated[
        list[int] | None,
        typer.Option(
            "--ap", metavar="N", min=0, help="Only to or from this AP or hub. Repeatable."
        ),
    ] = None,
    links: Annotated[
        list[int] | None,
        typer.Option(
            "--link",
            metavar="N",
            min=0,
            help="Only between node N and its parent or the CPU. Repeatable.",
        ),
    ] = None,
    direction: Annotated[
        Way | None, typer.Option(help="Only toward, or away from, the CPU.")
    ] = None,
    epoch: Annotated[int | None, typer.Option(metavar="N", min=0, help="Only this epoch.")] = None,
    block: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Only messages about this block.")
    ] = None,
    limit: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help=f"Stop after N messages. For a diagram, {_DIAGRAM_LIMIT}."
        ),
    ] = None,
    summary: Annotated[bool, typer.Option("--summary", help="Add up by type.")] = False,
    diagram: Annotated[bool, typer.Option("--diagram", help="Print a sequence diagram.")] = False,
    svg: Annotated[
        Path | None,
        typer.Option(parser=options.path, metavar="FILE", help="Write a sequence diagram as SVG."),
    ] = None,
    pcap: Annotated[
        Path | None,
        typer.Option(
            parser=options.path,
            metavar="FILE",
            help="Write pcapng for Wireshark, and beside it the dissector cellfree.lua.",
        ),
    ] = None,
    emulated_time: Annotated[
        str | None,
        typer.Option(
            metavar="DIR|SECONDS",
            help="With --pcap, use emulated time. Give the run's --out, or a block's length.",
        ),
    ] = None,
    json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """List, add up, draw or export the fronthaul messages of a capture."""
    from cellfree.output.inspection import listing
    from cellfree.output.inspection.selection import Filters, Selection

    is_drawn = diagram or svg is not None
    if is_drawn and (summary or json):
        raise InputError("--diagram and --svg do not go with --summary or --json. Choose one.")
    if pcap is not None and (is_drawn or summary or json):
        raise InputError(
            "--pcap does not go with --summary, --json, --diagram or --svg. Choose one."
        )
    if emulated_time is not None and pcap is None:
        raise InputError("--emulated-time is for the Wireshark file. Add --pcap FILE.")
    filters = Filters(types or (), aps or (), direction, epoch, block, links or ())
    selection = Selection(file, filters, limit or (_DIAGRAM_LIMIT if is_drawn else None))
    if is_drawn:
        _draw(selection, diagram, svg, overwrite)
    elif pcap is not None:
        _export(selection, pcap, overwrite, emulated_time)
    elif summary and json:
        print_lines([dumps(listing.summary(selection))])
    elif summary:
        print_lines(listing.summary_lines(selection))
    else:
        print_lines((listing.list_json if json else listing.list_lines)(selection))
    if selection.damage:
        raise selection.damage
    for omission in selection.omissions():
        _notice(omission)
    if selection.ending() == "cut":
        _notice(f"{file} is cut short. It was read up to its last whole message.")
    if selection.has_more and limit is None:
        _notice(f"only the first {_DIAGRAM_LIMIT} messages are drawn. Filter, or raise --limit.")
    if not selection.shown:
        _notice(f"{file} has no {'' if filters == Filters() else 'such '}messages.")


def _draw(selection: "Selection", as_text: bool, svg: Path | None, overwrite: bool) -> None:
    from cellfree.output.inspection import diagram
    from deploy.files.writing import claim_folder, write_whole

    arrows, nodes = diagram.arrows_of(selection)
    if svg is not None:
        claim_folder(svg.parent, [svg.name], overwrite)
        if svg.exists() and (not svg.is_file() or svg.samefile(selection.capture.path)):
            raise InputError(f"--svg {svg} cannot be replaced by a diagram. Name another file.")
        write_whole(svg, diagram.diagram_svg(arrows, nodes))
    print_lines(diagram.diagram_lines(arrows, nodes) if as_text else [f"Wrote {svg}"])


def _export(selection: "Selection", pcap: Path, overwrite: bool, emulated_time: str | None) -> None:
    from cellfree.output.wireshark.emulated_time import block_length_s
    from cellfree.output.wireshark.export import export
    from cellfree.output.wording import si

    block_s = None if emulated_time is None else block_length_s(emulated_time)
    lua = export(selection, pcap, overwrite, block_s)
    clock = "" if block_s is None else f" in emulated time, with blocks of {si(block_s, 's')}"
    opening = shlex.join(["wireshark", "-X", f"lua_script:{lua}", "-r", str(pcap)])
    print_lines([f"Wrote {pcap}{clock}. Open it with: {opening}"])


def _notice(text: str) -> None:
    print(f"Notice: {text}", file=sys.stderr)


def print_lines(lines: Iterable[str]) -> None:
    """Print until the reader has had enough, as `head` soon has."""
    try:
        for line in lines:
            print(line)
        sys.stdout.flush()
    except BrokenPipeError:
        discard_output()
        raise typer.Exit from None
