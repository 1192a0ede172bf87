"""What runs inside a Dask worker: a launcher for its host's share of the AP processes."""

import threading
from dataclasses import asdict
from typing import Any

from deploy.processes.launcher import Launcher, Process, chosen_start_method, private_folder

LEASE_S = 4.0
"""A testbed that is silent for this long is taken to be dead, and its APs are ended."""

Command = tuple[str, int, Any]
_guests: dict[str, "_Guest"] = {}


class _Guest:
    """One testbed's processes on this host."""

    def __init__(self, token: str, start_method: str) -> None:
        self.launcher = Launcher(private_folder(), chosen_start_method(start_method))
        self.processes: dict[int, Process] = {}
        self.renewed = threading.Event()
        self._token = token
        threading.Thread(target=self._expire, daemon=True).start()

    def _expire(self) -> None:
        while self.renewed.wait(LEASE_S):
            self.renewed.clear()
        leave(self._token)


def arrive(token: str, start_method: str) -> None:
    """Make room for a testbed's APs."""
    _guests[token] = _Guest(token, start_method)


def exchange(token: str, commands: list[Command]) -> dict[int, dict[str, Any]]:
    """Renew the lease, carry out commands, and return the state of every process."""
    guest = _guests[token]
    guest.renewed.set()
    for verb, number, argument in commands:
        if verb == "start":
            guest.processes[number] = guest.launcher.start(*argument)
        else:
            guest.launcher.send_signal(guest.processes[number], argument)
    guest.launcher.ended()
    return {number: asdict(process) for number, process in guest.processes.items()}


def logs(token: str) -> dict[str, str]:
    """Return the end of each AP's log."""
    return _guests[token].launcher.logs()


def leave(token: str) -> None:
    """End a testbed's APs."""
    if (guest := _guests.pop(token, None)) is not None:
        guest.launcher.close()
