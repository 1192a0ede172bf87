"""The user's own invariants."""

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from dataclasses import dataclass
from typing import Any, Literal

from cellfree.exploring.invariants.base import Invariant, ViolationError
from cellfree.exploring.watched_run import WatchedRun
from cellfree.result import Result
from deploy.errors import InputError
from deploy.scenario.model import Scenario
from deploy.simulation.system import SocketStep
from radio.runtime.plugins import blamed, load_plugin

KEY = "--invariant"
Check = Callable[["Step"], object]


@dataclass(frozen=True)
class Step:
    """What a user's invariant is given. docs/how-to/exploring.md describes the fields."""

    time_s: float
    node: str
    verb: Literal["sent", "read", "ended"]
    message: dict[str, Any]
    events: list[dict[str, Any]]
    result: Result | None
    scenario: Scenario
    memory: dict[Any, Any]


def load_check(given: str | Check) -> Check:
    """Return the function that an import path names, or that is given itself."""
    check = (
        load_plugin(given, KEY, ["MODULE:NAME", "FILE.py:NAME"])
        if isinstance(given, str)
        else given
    )
    if not callable(check):
        raise InputError(f"{KEY}: {given} is no function. Give one that takes a step.")
    return check


def path_of(given: str | Check) -> str:
    """Return the import path by which a command finds the function."""
    if isinstance(given, str):
        return given
    code = getattr(given, "__code__", None)
    return f"{code.co_filename}:{given.__name__}" if code else repr(given)


def can_be_imported(given: str | Check) -> bool:
    """Return whether `path_of` leads to the function, as it cannot to a lambda or a local one."""
    if isinstance(given, str):
        return True
    return hasattr(given, "__code__") and given.__qualname__.isidentifier()


class OwnInvariant(Invariant):
    """Calls a function after each fronthaul message that is sent or read, and at the end."""

    def __init__(self, given: str | Check, run: WatchedRun) -> None:
        self._check = load_check(given)
        self._path = path_of(given)
        self._run = run
        self._memory: dict[Any, Any] = {}

    def after_step(self, step: SocketStep) -> None:
        if step.is_on_the_fronthaul:
            node = step.system.name.rpartition(".")[0]
            self._call(node, step.verb, dict(step.header), None)

    def at_the_end(self, result: Result) -> None:
        self._call("emulator", "ended", {}, result)

    def _call(self, node: str, verb: Any, message: dict[str, Any], result: Result | None) -> None:
        run = self._run
        step = Step(run.now, node, verb, message, run.events, result, run.scenario, self._memory)
        what = (
            "the end of the run" if result else f"{node} {verb} {message.get('type', 'a message')}"
        )
        advice = f'The step was "{what}". docs/how-to/exploring.md lists its fields.'
        complaint = None
        with blamed(KEY, self._path, advice):
            try:
                verdict = self._check(step)
                self._require_finished(verdict)
                if verdict is not None and not verdict:
                    complaint = f"it returned {verdict!r}"
            except AssertionError as error:
                complaint = str(error) or "an assertion failed"
        if complaint is not None:
            raise ViolationError(self._path.rpartition(":")[2], f"{complaint}\nStep: {what}")

    def _require_finished(self, verdict: object) -> None:
        """The body of a generator or a coroutine has not run, so it could never fail."""
        if isinstance(verdict, Coroutine):
            verdict.close()  # Or Python warns that it was never awaited.
        if isinstance(verdict, Generator | Coroutine | AsyncGenerator):
            raise InputError(
                f"{KEY}: {self._path} returned before it had checked anything. Write it without "
                "yield or async, and keep its state in step.memory."
            )
