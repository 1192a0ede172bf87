"""`cellfree reproduce`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cellfree.cli import options

Target = StrEnum("Target", ["fig1", "fig2", "fig3", "table1"])
Generator = StrEnum("Generator", ["authors", "standard"])


def reproduce(
    target: Annotated[Target, typer.Argument(help="What to redraw.")],
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer points and layouts, for a first look.")
    ] = False,
    generator: Annotated[
        Generator, typer.Option(help="The channel generator.")
    ] = Generator.authors,
    out: Annotated[
        Path,
        typer.Option(
            parser=options.path, metavar="DIR", help="Write the PNG, PDF, JSON and CSV here."
        ),
    ] = Path("figures"),
    overwrite: options.Overwrite = False,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Worker processes. Unset: one a core.")
    ] = None,
) -> None:
    """Redraw a figure or the table of the paper."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from cellfree.cli.display import progress_bar
    from cellfree.paper.reproduce import Request, reproduce

    with progress_bar() as bar:
        task = bar.add_task(target.value, total=None)

        def on_progress(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)

        request = Request(target.value, quick, generator.value, jobs, on_progress)
        header, *lines = reproduce(request, out, overwrite)
    columns = [Column(name, justify="right") for name in header[1:]]
    table = Table(header[0], *columns, box=box.SIMPLE_HEAD, show_edge=False)
    for line in lines:
        table.add_row(*line)
    Console(width=None if sys.stdout.isatty() else 120, markup=False).print(table)
    print(f"Saved {out / target.value}.png, .pdf, .json and .csv.")
