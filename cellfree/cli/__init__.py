"""The `cellfree` command. Each command imports what it needs when it runs, so --help is quick."""

import bdb
import errno
import gc
import os
import signal
import sys
from collections.abc import Callable

import typer

from cellfree.cli import checking, exploring, nodes, reproducing, running, schema, studies, viewing
from deploy.errors import InputError, Interrupted, RunError
from deploy.processes.environment import discard_output, repair_streams
from deploy.processes.interrupts import interruptible
from protocol.shortages import explained, shortage_in

app = typer.Typer(
    help="Emulate a cell-free massive MIMO network, with one process for each access point.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: list[Callable[..., None]] = [
    running.run, running.analyze, running.init, studies.sweep, studies.tradeoff,
    reproducing.reproduce, viewing.report, viewing.inspect, schema.schema,
    nodes.cpu, nodes.ap, nodes.keygen, checking.check_ap, checking.check_cpu,
    exploring.explore,
]  # fmt: skip
for _command in _COMMANDS:
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cellfree-testbed {version('cellfree-testbed')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", help="Show the version.", callback=_show_version, is_eager=True
    ),
) -> None:
    pass


def main() -> None:
    """Run a command. Exit with 0 when done, 1 if it failed or was stopped, 2 on bad input."""
    repair_streams()
    # The matrices are small, and further BLAS threads would only compete with the nodes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # These two save a fifth of a short command, which is mostly imports.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    gc.set_threshold(50_000)
    try:
        try:
            with interruptible():
                app(prog_name="cellfree")
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Nothing is left to stop.
            sys.stdout.flush()
            gc.freeze()  # Or Python would search all modules for garbage as it exits.
    except Interrupted as interrupt:
        sys.exit(f"Error: {interrupt}.")
    except bdb.BdbQuit:
        sys.exit("Error: stopped in the debugger.")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit(
            "Error: out of memory. Use a smaller network or fewer blocks in a batch, or raise any "
            "`ulimit -v`."
        )
    except Exception as error:
        _exit_if_foreseen(error)
        raise


def _exit_if_foreseen(error: Exception) -> None:
    """Exit with one line if a file or the machine is at fault."""
    last_line = str(error).strip().rpartition("\n")[2]
    is_a_failed_write = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    if shortage_in(last_line) and not is_a_failed_write:
        sys.exit(f"Error: {explained(last_line)}")
    if isinstance(error, OSError):
        discard_output()
        where = error.filename or "cannot write the output"
        sys.exit(1 if isinstance(error, BrokenPipeError) else f"Error: {where}: {error.strerror}.")
