"""Progress on standard error, and the result on standard output."""

import sys
from contextlib import AbstractContextManager, nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from deploy.errors import Interrupted, RunError

if TYPE_CHECKING:
    from cellfree.result import Result
    from deploy.scenario.model import Scenario

_NOTICES = {
    "waiting": "Waiting for {what}.",
    "ap_lost": "Warning: {node} is lost: {reason}.",
    "join_failed": "Warning: {node} could not join: {reason}.",
    "cpu_lost": "Warning: the CPU is lost: {reason}.",
}


def progress_bar() -> Progress:
    """Return a bar on standard error that leaves nothing behind, and is silent in a pipe."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    return Progress(
        *columns,
        TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )


def keeping_stdout_clean(as_json: bool) -> AbstractContextManager[object]:
    """Send what plugins print to standard error, if standard output is to hold JSON."""
    return redirect_stdout(sys.stderr) if as_json else nullcontext()


def show(result: "Result", *, as_json: bool, out: Path | None) -> None:
    """Print a result. With JSON, its warnings also go to standard error."""
    from cellfree.output.screen import screen
    from deploy.result import RESULT_FILE

    if as_json:
        for warning in filter(None, [result.unplanned_loss, *result.warnings]):
            print(f"Warning: {warning}", file=sys.stderr)
        print(result.to_json())
        return
    Console(width=None if sys.stdout.isatty() else 100).print(screen(result))
    # After a failed save, the file is missing or is an earlier result's.
    with suppress(OSError):
        if out is not None and (out / RESULT_FILE).read_text() == result.to_json():
            print(f"Saved in {out}.")


def run_and_show(scenario: "Scenario", *, as_json: bool, out: Path | None, **options: Any) -> None:
    """Run a testbed to its end. If it fails or is stopped, show what it had measured."""
    from cellfree.testbed import Testbed
    from deploy.emulator.drops import sentence
    from protocol.wording import name_node

    bar = progress_bar()
    task = bar.add_task("Designing", total=None)

    def on_event(event: dict[str, Any]) -> None:
        if event["event"] in _NOTICES:
            node = name_node(event.get("ap", 0), testbed.scenario.network.aps)
            bar.console.print(_NOTICES[event["event"]].format(**event, node=node))
        elif event["event"] == "message_dropped" and event["reason"] in ("key_refused", "id_taken"):
            bar.console.print(f"Refused a peer: {event['detail']}.")
        elif event["event"] == "message_dropped" and event["first"]:
            text = sentence(event["node"], event["reason"], event["detail"])
            bar.console.print(f"Warning: {text}.")
        elif event["event"] == "ap_joined" and event["ap"] in scenario.run.external_aps:
            bar.console.print(f"AP {event['ap']} joined.")

    def on_progress(done: int, total: int) -> None:
        if done:
            bar.update(task, description="Blocks", completed=done, total=total)

    with bar, keeping_stdout_clean(as_json):
        testbed = Testbed(scenario, out=out, on_event=on_event, on_progress=on_progress, **options)
    bar.update(task, description="Starting")
    try:
        with bar, keeping_stdout_clean(as_json), testbed:
            if scenario.run.external_cpu:
                bar.console.print(f"Listening. Let your CPU attach at {testbed.cpu_endpoint}")
            if scenario.run.external_aps:
                secured = " --key AP.key_secret --cpu-key CPU.key" if options["key"] else ""
                flags = " --insecure" if options["insecure"] else secured
                command = f"cellfree ap --connect {testbed.endpoint} --id N{flags}"
                bar.console.print(f"Listening. Start each external AP with: {command}")
            result = testbed.run()
    except (RunError, Interrupted):
        with suppress(RunError):
            show(testbed.result(), as_json=as_json, out=out)
        raise
    show(result, as_json=as_json, out=out)
