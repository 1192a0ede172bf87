"""What the explorer tells: how far it got, or a failure with its diagram and its replay."""

import shlex
import textwrap
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from cellfree.exploring.coverage import FAULT_PAIRS, Coverage
from cellfree.exploring.trial import Outcome
from cellfree.output.inspection.diagram import arrows_of, diagram_lines
from cellfree.output.inspection.selection import Filters, Selection
from deploy.emulator.events import Event
from deploy.scenario.model import Scenario, plain
from deploy.scenario.spelling import UNSET
from deploy.scenario.template import toml_value
from deploy.simulation.system import START_UNIX_TIME
from protocol.errors import DropReason
from protocol.messages import MESSAGE_TYPES, Heartbeat
from protocol.wording import listed, printable

_WIDTH = 100
_LINES_IN_A_DIAGRAM = 60
_MOST_PAIRS_LISTED = 8
_SHOWN_IN_AN_EVENT = (
    "action",
    "ap",
    "cpu",
    "message",
    "direction",
    "epoch",
    "aps",
    "node",
    "reason",
)


def coverage_text(coverage: Coverage) -> str:
    """Say what the schedules reached, and what they did not."""
    pairs = [" with ".join(pair) for pair in FAULT_PAIRS]
    reached_pairs = [" with ".join(pair) for pair in coverage.fault_pairs]
    lines = [
        f"Schedules: {coverage.schedules:,}, of {coverage.steps:,} steps and "
        f"{coverage.virtual_s:,.0f} s of virtual time. {coverage.ended_early:,} ended early, "
        "with fewer APs than run.min_aps.",
        f"Longest recovery once the faults had stopped: {coverage.longest_recovery_s:.2f} s.",
        _reach("Message types", MESSAGE_TYPES, coverage.message_types),
        _reach("Drop reasons", get_args(DropReason), coverage.drop_reasons),
        _reach("Fault pairs", pairs, reached_pairs, most=_MOST_PAIRS_LISTED),
    ]
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)


def _reach(what: str, possible: Collection[str], seen: Collection[str], most: int = 100) -> str:
    reached = [name for name in possible if name in seen]
    missed = [name for name in possible if name not in seen]
    text = f"{what}: {len(reached)} of {len(possible)}."
    if reached and missed:
        text += f" Reached: {listed(reached, most)}."
    return text + (f" Not reached: {listed(missed, most)}." if missed else "")


def failure_text(outcome: Outcome, capture: Path, command: str) -> str:
    """Say what failed, show what led up to it, and give the command that replays it."""
    violation = outcome.violation
    assert violation is not None
    detail = "\n".join(map(printable, violation.detail.splitlines()))
    parts = [
        "\n".join(_diagram(outcome.events, capture, violation.time_s)),
        f'"{violation.invariant}" fails at {violation.time_s:.6f} s: {detail}',
        f"Replay it with:\n\n{command}",
    ]
    return "\n\n".join(parts)


def _diagram(events: Iterable[Event], capture: Path, until_s: float) -> Iterator[str]:
    """Yield the last messages before a failure, and the events among them."""
    rows = [(event["time_s"], f"{event['time_s']:>10.6f}  * {_words(event)}") for event in events]
    if capture.exists():
        selection = Selection(capture, Filters(), None)
        arrows, nodes = arrows_of(selection)
        times_s = [record.time_s - START_UNIX_TIME for record in selection]
        shown = [
            (time_s, replace(arrow, time=f"{time_s:.6f}"))
            for time_s, arrow in zip(times_s, arrows, strict=True)
            if arrow.remark or arrow.label != Heartbeat.type
        ]
        heading, *lines = diagram_lines([arrow for _, arrow in shown], nodes)
        yield heading
        rows += [(time_s, line) for (time_s, _), line in zip(shown, lines, strict=True)]
    before = [line for time_s, line in sorted(rows, key=lambda row: row[0]) if time_s <= until_s]
    if (left_out := len(before) - _LINES_IN_A_DIAGRAM) > 0:
        yield f"{'...':>10}  {left_out} earlier lines. Replay with --capture FILE to keep them all."
    yield from before[-_LINES_IN_A_DIAGRAM:]


def _words(event: Event) -> str:
    facts = (f"{key}={event[key]}" for key in _SHOWN_IN_AN_EVENT if key in event)
    return printable(" ".join([event["event"], *facts]), _WIDTH)


def replay_command(schedule: Scenario, file: Path | None, invariants: Sequence[str]) -> str:
    """Return a command that needs only the scenario's file, if any, and the user's code."""
    base = _dotted(Scenario.load(file))
    words = ["cellfree", "explore", *([str(file.absolute())] if file else []), "--replay"]
    for key, value in _dotted(schedule).items():
        is_implied = key == "run.backend" or (key in base and base[key] == value)
        if not is_implied and (value not in (None, []) or key in base):
            words += ["--set", f"{key}={UNSET if value is None else toml_value(value)}"]
    for path in invariants:
        words += ["--invariant", path]
    return shlex.join(words)


def _dotted(scenario: Scenario) -> dict[str, Any]:
    dotted: dict[str, Any] = {}
    for name, value in plain(scenario).items():
        if isinstance(value, dict):
            dotted |= {f"{name}.{key}": item for key, item in value.items()}
        else:
            dotted[name] = value
    return dotted
