"""What runs inside a Dask worker, to start and watch its host's share of the AP processes."""

import threading
import time
from collections.abc import Container
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from deploy.processes.activity import Activity, is_overloaded
from deploy.processes.starter import Process, ProcessStarter, chosen_start_method, private_folder

LEASE_S = 120.0
"""A testbed that is silent for this long is taken to be dead, whatever the scheduler says."""
_POLL_S = 0.25

Command = tuple[str, int, Any]
_guests: dict[str, "_Guest"] = {}


@dataclass(frozen=True)
class News:
    """A host's processes, and what some of them are doing, by their numbers."""

    processes: dict[int, Process]
    activities: dict[int, Activity]
    is_overloaded: bool


class _Guest:
    """One testbed's processes on this host.

    They stay while the worker holds the data called `token`, which the scheduler deletes when
    the testbed's connection closes. A testbed that only waits for a core keeps its connection.
    """

    def __init__(self, token: str, start_method: str, held: Container[str]) -> None:
        self.starter = ProcessStarter(private_folder(), chosen_start_method(start_method))
        self.processes: dict[int, Process] = {}
        self.silent_s = 0.0
        threading.Thread(target=self._expire, args=[token, held], daemon=True).start()

    def _expire(self, token: str, held: Container[str]) -> None:
        while True:
            time.sleep(_POLL_S)
            self.silent_s += _POLL_S
            if token not in held or self.silent_s > LEASE_S:
                return leave(token)


def arrive(token: str, start_method: str, dask_worker: Any) -> None:
    """Make room for a testbed's APs. Dask fills in the last argument, by its name."""
    _guests[token] = _Guest(token, start_method, dask_worker.data)


def poll(token: str, commands: list[Command], watched: set[int]) -> News:
    """Renew the lease, carry out commands, and look at the processes with these numbers."""
    guest = _guests[token]
    guest.silent_s = 0
    for verb, number, argument in commands:
        if verb == "start":
            guest.processes[number] = guest.starter.start(*argument)
        else:
            guest.starter.send_signal(guest.processes[number], argument)
    guest.starter.ended()
    activities = {n: guest.starter.activity(p) for n, p in guest.processes.items() if n in watched}
    return News(deepcopy(guest.processes), activities, is_overloaded())


def logs(token: str) -> dict[str, str]:
    """Return the end of each AP's log."""
    return _guests[token].starter.logs()


def leave(token: str) -> None:
    """End a testbed's APs."""
    if (guest := _guests.pop(token, None)) is not None:
        guest.starter.close()
