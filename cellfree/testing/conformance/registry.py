"""What a rule is, and how rules are tried on a program."""

from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeVar

from deploy.processes.program import Program
from radio.schemes.families.network import NetworkScheme


class _Harness(Protocol):
    program: Program


H = TypeVar("H", bound=_Harness)


class NotOfferedError(Exception):
    """The rule is about an option that the AP does not list, and so is skipped."""


@dataclass(frozen=True)
class Rule(Generic[H]):
    """One thing that a program must do, and the `trial` that finds out whether it does.

    A rule is not tried if one that it `needs` has failed, so a mistake is reported once.
    """

    name: str
    text: str
    needs: tuple[str, ...]
    trial: Callable[[H], None]
    suits: Callable[[NetworkScheme], bool]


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
) -> Callable[[Callable[[H], None]], Callable[[H], None]]:
    """Add a trial to the rules, under its function's name, for all schemes or `only` some."""

    def add(trial: Callable[[H], None]) -> Callable[[H], None]:
        names = tuple(need.__name__ for need in needs)
        rules.append(Rule(trial.__name__, text, names, trial, only))
        return trial

    return add


def tried(
    rules: Iterable[Rule[H]], start: Callable[[ExitStack], H]
) -> Generator[Verdict, None, None]:
    """Yield each rule's verdict. After a failure or an exit, the program is started anew."""
    skips: dict[str, str] = {}
    harness: H | None = None
    with ExitStack() as running:
        for rule in rules:
            if skip := next((skips[need] for need in rule.needs if need in skips), None):
                skips[rule.name] = skip
                yield Verdict(rule.name, rule.text, "skipped", skip)
                continue
            harness = harness or start(running)
            program = harness.program
            failure = None
            try:
                rule.trial(harness)
            except NotOfferedError as error:
                skips[rule.name] = str(error)
                yield Verdict(rule.name, rule.text, "skipped", str(error))
                continue
            except (AssertionError, TimeoutError) as error:
                skips[rule.name] = f"it needs {rule.name}"
                failure = str(error)
            if failure or program.ending:
                running.close()
                harness = None
            if failure:
                yield Verdict(rule.name, rule.text, "failed", failure, program.output)
            else:
                yield Verdict(rule.name, rule.text, "passed")
