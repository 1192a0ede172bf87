"""`cellfree check-ap`: someone else's AP against the protocol's rules."""

import json as json_text
import textwrap
from collections import Counter
from contextlib import closing
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from cellfree.cli import options
from deploy.errors import InputError

if TYPE_CHECKING:
    from cellfree.testing.conformance.check import Verdict

_OUTPUT_LINES = 20
_LONGEST_TIMEOUT_S = 3600


def check_ap(
    command: Annotated[
        list[str] | None,
        typer.Argument(metavar="-- COMMAND", help="The AP's program and its arguments."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Check an option, such as fronthaul.format=bfp9."
        ),
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="The longest wait for an answer.")
    ] = 10,
    json: options.Json = False,
) -> None:
    """Check an AP program against each rule of the protocol.

    {endpoint} and {id} in COMMAND are replaced by the CPU's endpoint and the AP's id. They are
    also in the environment, as CELLFREE_ENDPOINT and CELLFREE_AP_ID.
    """
    if not command:
        raise InputError(
            "name the AP's program, as in: cellfree check-ap -- python my_ap.py {endpoint} {id}"
        )
    if not 0 < timeout <= _LONGEST_TIMEOUT_S:
        raise InputError(f"--timeout {timeout:g}: give seconds, above 0 and up to an hour.")
    from cellfree.testing.conformance.check import verdicts_on
    from deploy.scenario.reading import parse_settings

    verdicts = []
    with closing(verdicts_on(command, parse_settings(settings or []), timeout)) as coming:
        for verdict in coming:
            verdicts.append(verdict)
            if not json:
                print(_as_text(verdict), flush=True)
    counts = Counter(verdict.status for verdict in verdicts)
    if json:
        report = {"passed": not counts["failed"], "rules": list(map(asdict, verdicts))}
        print(json_text.dumps({"format_version": 1, **report}, indent=2))
    else:
        print(
            f"\n{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped"
        )
    raise typer.Exit(1 if counts["failed"] else 0)


def _as_text(verdict: "Verdict") -> str:
    if verdict.status == "skipped":
        return f"skipped  {verdict.rule:<17} {verdict.reason}"
    if verdict.status == "passed":
        return f"passed   {verdict.rule:<17} {verdict.text}"
    details = [str(verdict.reason)]
    if verdict.output:
        lines = verdict.output.splitlines()[-_OUTPUT_LINES:]
        details += ["The program's output:", *(f"| {line}" for line in lines)]
    indented = textwrap.indent("\n".join(details), " " * 9)
    return f"FAILED   {verdict.rule:<17} {verdict.text}\n{indented}"
