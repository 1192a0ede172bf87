"""`cellfree check-ap` and `check-cpu`: someone else's node against the protocol's rules."""

import json as json_text
import textwrap
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellfree.cli import options
from deploy.errors import InputError

if TYPE_CHECKING:
    from cellfree.testing.conformance.registry import Verdict
    from cellfree.testing.conformance.rule_capture import RuleCapture

_OUTPUT_LINES = 20
_LONGEST_TIMEOUT_S = 3600
_Command = Annotated[
    list[str] | None, typer.Argument(metavar="-- COMMAND", help="The program and its arguments.")
]
_Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="The longest wait for an answer.")]
_Rules = Annotated[
    list[str] | None, typer.Option("--rule", metavar="NAME", help="Only this rule. Repeatable.")
]
_Capture = Annotated[
    Path | None,
    typer.Option(
        parser=options.path, metavar="FILE", help="Record the fronthaul messages, with their rules."
    ),
]


def check_ap(
    command: _Command = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Check an option, such as fronthaul.format=bfp9."
        ),
    ] = None,
    timeout: _Timeout = 10,
    json: options.Json = False,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on advice too.")] = False,
    names: _Rules = None,
    capture: _Capture = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Check an AP program against each rule of the protocol.

    {endpoint} and {id} in COMMAND are replaced by the CPU's endpoint and the AP's id. They are
    also in the environment, as CELLFREE_ENDPOINT and CELLFREE_AP_ID.
    """
    words = _checked(command, timeout, "check-ap -- python my_ap.py {endpoint} {id}")
    from cellfree.testing.conformance.advice import ADVICE
    from cellfree.testing.conformance.check import verdicts_on
    from cellfree.testing.conformance.relaying import RELAYING
    from cellfree.testing.conformance.rules import RULES
    from deploy.scenario.reading import parse_settings

    optional = set() if strict or names else {rule.name for rule in ADVICE}
    keys = parse_settings(settings or [])
    rules = [*RULES, *RELAYING, *ADVICE]
    recording = _capture_at(capture, overwrite)
    verdicts = verdicts_on(words, keys, timeout, rules, names=names or (), capture=recording)
    _report(verdicts, optional, json, are_chosen=bool(names))


def check_cpu(
    command: _Command = None,
    timeout: _Timeout = 10,
    json: options.Json = False,
    names: _Rules = None,
    capture: _Capture = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Check a CPU program against each rule for an outside CPU.

    {endpoint} in COMMAND is replaced by the emulator's endpoint. It is also in the environment, as
    CELLFREE_ENDPOINT.
    """
    words = _checked(command, timeout, "check-cpu -- python my_cpu.py {endpoint}")
    from cellfree.testing.conformance.check import verdicts_on_cpu

    recording = _capture_at(capture, overwrite)
    verdicts = verdicts_on_cpu(words, timeout, names=names or (), capture=recording)
    _report(verdicts, set(), json, are_chosen=bool(names))


def _capture_at(path: Path | None, overwrite: bool) -> "RuleCapture | None":
    from cellfree.testing.conformance.rule_capture import RuleCapture

    return None if path is None else RuleCapture(path, overwrite)


def _checked(command: list[str] | None, timeout: float, example: str) -> list[str]:
    if not command:
        raise InputError(f"name the program, as in: cellfree {example}")
    if not 0 < timeout <= _LONGEST_TIMEOUT_S:
        raise InputError(f"--timeout {timeout:g}: give seconds, above 0 and up to an hour.")
    return command


def _report(
    verdicts: Generator["Verdict", None, None], optional: set[str], json: bool, *, are_chosen: bool
) -> None:
    required: list[Verdict] = []
    advised: list[Verdict] = []
    with closing(verdicts) as coming:
        for verdict in coming:
            (advised if verdict.rule in optional else required).append(verdict)
            if not json:
                print(_as_text(verdict, verdict.rule in optional), flush=True)
    counts = Counter(verdict.status for verdict in required)
    lacks_a_chosen_rule = are_chosen and counts["skipped"] > 0
    has_passed = not counts["failed"] and not lacks_a_chosen_rule
    if json:
        report = {"passed": has_passed, "rules": required, "advice": advised}
        print(json_text.dumps({"format_version": 1, **report}, indent=2, default=asdict))
    else:
        print(
            f"\n{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped"
        )
        if unheeded := [verdict.rule for verdict in advised if verdict.status == "failed"]:
            print(f"Advice, which fails only with --strict: {', '.join(unheeded)}")
        if lacks_a_chosen_rule:
            print("The check fails, since a rule that --rule names could not be tried.")
    raise typer.Exit(0 if has_passed else 1)


def _as_text(verdict: "Verdict", is_advice: bool) -> str:
    if verdict.status == "skipped":
        return f"skipped  {verdict.rule:<17} {verdict.reason}"
    if verdict.status == "passed":
        return f"passed   {verdict.rule:<17} {verdict.text}"
    details = [str(verdict.reason)]
    if verdict.output and not is_advice:
        lines = verdict.output.splitlines()[-_OUTPUT_LINES:]
        details += ["The program's output:", *(f"| {line}" for line in lines)]
    indented = textwrap.indent("\n".join(details), " " * 9)
    return f"{'advice' if is_advice else 'FAILED'}   {verdict.rule:<17} {verdict.text}\n{indented}"
