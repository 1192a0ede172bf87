"""The nodes that are users' programs, which the testbed starts and signals like its own."""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

from deploy.errors import InputError
from deploy.processes.activity import Activity
from deploy.processes.environment import with_last_words
from deploy.processes.program import Program
from deploy.processes.starter import Process
from deploy.scenario.model import Scenario, plain

Role = int | Literal["cpu"]
GivenCommands = Mapping[Any, Sequence[Any]]
_GRACE_S = 2.0


def checked_commands(commands: GivenCommands | None) -> dict[Role, list[str]]:
    """Return each node's program and arguments. Raises InputError."""
    example = 'as in commands={1: ["./my_ap", "{endpoint}", "{id}"]}'
    if not isinstance(commands or {}, Mapping):
        raise InputError(f"commands must map nodes to their commands, {example}.")
    checked: dict[Role, list[str]] = {}
    for given, words in (commands or {}).items():
        role = plain(given)
        if role != "cpu" and (type(role) is not int or role < 0):
            raise InputError(f'commands has the key {given!r}. Use an AP\'s id, or "cpu".')
        if isinstance(words, str | bytes | os.PathLike) or not isinstance(words, Sequence):
            raise InputError(f"commands[{given!r}] must be a list of words, {example}.")
        if not words:
            raise InputError(f"commands[{given!r}] is empty. Name a program, {example}.")
        checked[role] = list(map(str, words))
    return checked


def with_commands(scenario: Scenario, commands: Mapping[Role, object]) -> Scenario:
    """Mark the nodes that have commands as not ours."""
    keys: dict[str, Any] = {"run.external_cpu": True} if "cpu" in commands else {}
    listed = scenario.run.external_aps
    if more := [role for role in commands if role != "cpu" and role not in listed]:
        keys["run.external_aps"] = listed + more
    return scenario.updated(keys) if keys else scenario


class Commands:
    """Starts, signals and ends the nodes that have a command, as `Processes` does for ours."""

    def __init__(self, commands: Mapping[Role, list[str]]) -> None:
        self._commands = commands
        self._started: list[tuple[Process, Program]] = []

    def __contains__(self, role: Role) -> bool:
        return role in self._commands

    def start(self, role: Role, endpoint: str) -> Process:
        """Start a node's program, which is to connect to `endpoint`."""
        program = Program(self._commands[role], endpoint, None if role == "cpu" else role)
        process = Process("cpu" if role == "cpu" else f"ap-{role}", len(self._started), program.pid)
        self._started.append((process, program))
        return process

    def send_signal(self, process: Process, number: int) -> None:
        self._started[process.number][1].send_signal(number)

    def activity(self, process: Process) -> Activity:
        return self._started[process.number][1].activity()

    def ended(self) -> list[Process]:
        ended = []
        for process, program in self._started:
            if process.status is None and program.status is not None:
                program.close()
                process.status = program.status
                process.ending = with_last_words(program.status, program.output)
                ended.append(process)
        return ended

    def logs(self) -> dict[str, str]:
        logs: dict[str, str] = {}
        for process, program in self._started:
            logs[process.name] = logs.get(process.name, "") + program.output
        return {name: text for name, text in logs.items() if text}

    def let_finish(self) -> None:
        """Give the programs a moment to exit by themselves, after the run's end."""
        deadline = time.monotonic() + _GRACE_S
        for _, program in self._started:
            if program.activity() != "stopped":
                with suppress(TimeoutError):
                    program.wait(max(0, deadline - time.monotonic()))

    def close(self) -> None:
        for _, program in self._started:
            program.close()
