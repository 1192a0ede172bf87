"""What a rule is, and how rules are chosen and tried on a program."""

import difflib
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Generic, Literal, Protocol, TypeVar

from cellfree.testing.conformance.rule_capture import RuleCapture
from deploy.errors import InputError
from deploy.processes.program import Program
from radio.runtime.errors import choose_from
from radio.schemes.families.network import NetworkScheme


class _Harness(Protocol):
    program: Program

    def listed_options(self) -> Collection[str]:
        """Wait for the program's first message, and return the options that it lists."""


H = TypeVar("H", bound=_Harness)
Keys = Mapping[str, Any]


@dataclass(frozen=True)
class Rule(Generic[H]):
    """One thing that a program must do, and the `trial` that finds out whether it does.

    A rule is not tried if one that it `needs` has failed, so a mistake is reported once. Nor is it
    tried unless the program lists its `options`. `keys` are what it changes in the scenario.
    """

    name: str
    text: str
    needs: tuple[str, ...]
    trial: Callable[[H], None]
    suits: Callable[[NetworkScheme], bool]
    options: tuple[str, ...]
    keys: Keys


@dataclass(frozen=True)
class Verdict:
    """One rule's result. `output` is the end of what the program wrote, if the rule failed."""

    rule: str
    text: str
    status: Literal["passed", "failed", "skipped"]
    reason: str | None = None
    output: str | None = None


def register(
    rules: list[Rule[H]],
    text: str,
    *needs: Callable[[H], None],
    only: Callable[[NetworkScheme], bool] = lambda _: True,
    options: tuple[str, ...] = (),
    keys: Keys | None = None,
) -> Callable[[Callable[[H], None]], Callable[[H], None]]:
    """Add a trial to the rules, under its function's name, for all schemes or `only` some."""

    def add(trial: Callable[[H], None]) -> Callable[[H], None]:
        names = tuple(need.__name__ for need in needs)
        rules.append(Rule(trial.__name__, text, names, trial, only, options, keys or {}))
        return trial

    return add


def named(rules: Sequence[Rule[H]], names: Collection[str]) -> list[Rule[H]]:
    """Return the rules with these names, in their usual order. No name stands for all rules."""
    known = [rule.name for rule in rules]
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, n=1)
            guess = f" Did you mean {near[0]}?" if near else ""
            raise InputError(f"--rule: no rule is called {name!r}.{guess} {choose_from(known)}")
    return [rule for rule in rules if rule.name in names or not names]


def tried(
    rules: Iterable[Rule[H]],
    start: Callable[[Keys, ExitStack], H],
    capture: RuleCapture | None,
    *,
    each_alone: bool,
) -> Generator[Verdict, None, None]:
    """Yield each rule's verdict.

    The program is started anew after a failure or an exit, for a rule with other keys, and with
    `each_alone` for every rule.
    """
    skips: dict[str, str] = {}
    listed: Collection[str] | None = None
    harness: H | None = None
    keys: Keys = {}
    with ExitStack() as outer, ExitStack() as running:
        if capture:
            outer.callback(capture.close)
        for rule in rules:
            skip = next((skips[need] for need in rule.needs if need in skips), None)
            if skip := _unlisted(rule, listed) or skip:
                skips[rule.name] = skip
                yield Verdict(rule.name, rule.text, "skipped", skip)
                continue
            if harness is None or each_alone or rule.keys != keys:
                running.close()
                keys = rule.keys
                harness = start(keys, running)
            if capture:
                capture.begin(rule.name)
            program = harness.program
            failure = None
            try:
                listed = harness.listed_options()
                if not (skip := _unlisted(rule, listed)):
                    rule.trial(harness)
            except (AssertionError, TimeoutError) as error:
                skips[rule.name] = f"it needs {rule.name}"
                failure = str(error)
            if failure or program.ending:
                running.close()
                harness = None
            if failure:
                yield Verdict(rule.name, rule.text, "failed", failure, program.output)
            elif skip:
                skips[rule.name] = skip
                yield Verdict(rule.name, rule.text, "skipped", skip)
            else:
                yield Verdict(rule.name, rule.text, "passed")


def _unlisted(rule: Rule[H], listed: Collection[str] | None) -> str | None:
    """Return why the rule is skipped, if the program is known to lack one of its options."""
    lacking = [option for option in rule.options if listed is not None and option not in listed]
    return f"it does not list {' or '.join(lacking)}" if lacking else None
