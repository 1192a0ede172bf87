"""What a rule is."""

from collections.abc import Callable
from dataclasses import dataclass

from cellfree.testing.conformance.bench import Bench
from radio.schemes.families import NetworkScheme

Trial = Callable[[Bench], None]


class NotOfferedError(Exception):
    """The rule is about an option that the AP does not list, and so is skipped."""


@dataclass(frozen=True)
class Rule:
    """A rule is not tried if one that it `needs` has failed, so a mistake is reported once."""

    name: str
    text: str
    needs: tuple[str, ...]
    trial: Trial
    suits: Callable[[NetworkScheme], bool]


def register(
    rules: list[Rule],
    text: str,
    *needs: Trial,
    only: Callable[[NetworkScheme], bool] = lambda _: True,
) -> Callable[[Trial], Trial]:
    """Add a trial to the rules, under its function's name, for all schemes or `only` some."""

    def add(trial: Trial) -> Trial:
        names = tuple(need.__name__ for need in needs)
        rules.append(Rule(trial.__name__, text, names, trial, only))
        return trial

    return add
