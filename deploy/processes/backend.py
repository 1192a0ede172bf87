"""Where a testbed's nodes run: the interface, and its form for real processes."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Protocol

from deploy.analysis.network import Network
from deploy.analysis.process_limits import require_open_files, require_threads
from deploy.analysis.resources import require_memory_for_run
from deploy.errors import as_bad_input
from deploy.processes import activity, addresses
from deploy.processes.starter import Processes, ProcessStarter, chosen_start_method
from deploy.scenario.combinations import require_importable
from deploy.scenario.model import Scenario
from protocol.transport.operating_system import OperatingSystem
from protocol.transport.system import System

_IN_THE_EMULATOR = ("channel.generator", "frame.pilots")
"""The keys whose plugins no node runs."""


def require_plugins_for_nodes(scenario: Scenario) -> None:
    """Refuse a plugin that a node would have to run, and that its process cannot import."""
    if scenario.run.backend == "processes":
        remedy = 'Or set run.backend = "simulated"'
        require_importable(scenario, "the nodes' processes", remedy, spared=_IN_THE_EMULATOR)


class Backend(Protocol):
    """What `run.backend` chooses. Making one starts nothing."""

    is_repeatable: bool
    """Whether a run's events follow from its scenario alone, and so hold no wall time."""

    @property
    def system(self) -> System:
        """The emulator's own sockets and clock."""

    def require_runnable(
        self, local_nodes: Collection[int], security: addresses.Security, scheduler: str | None
    ) -> None:
        """Raise InputError for what this backend, or this machine, cannot do."""

    def endpoints(self, folder: Path, bind: str | None) -> tuple[str, str]:
        """Return what to bind for the fronthaul, which is `bind` if given, and for the emulator."""

    def open_starter(self, folder: Path) -> Processes:
        """Get ready to start nodes, which may keep their files in this folder."""

    def watch_messages(self, on_sent: Callable[[str], None]) -> None:
        """Have each fronthaul message's type told, before its sender goes on, if that can be."""

    def sockets_are_busy(self) -> bool:
        """Return whether the emulator's sockets have work, such as a message half read."""

    def demand_for_cores(self, *, besides: int) -> float:
        """Return the threads that want a core, less these of ours, for each core."""


class ProcessBackend:
    """Runs each node in a process of its own, over ZeroMQ."""

    is_repeatable = False
    sockets_are_busy = staticmethod(activity.own_sockets_are_busy)
    demand_for_cores = staticmethod(activity.demand_for_cores)

    def __init__(self, network: Network) -> None:
        self._scenario = network.scenario
        self._topology = network.topology
        self._start_method = chosen_start_method(network.scenario.run.start_method)
        self.system = OperatingSystem()

    def require_runnable(
        self, local_nodes: Collection[int], security: addresses.Security, scheduler: str | None
    ) -> None:
        scenario = self._scenario
        require_plugins_for_nodes(scenario)
        require_memory_for_run(scenario, self._topology, len(local_nodes), self._start_method)
        require_open_files(scenario)
        require_threads(self._topology, local_nodes, curve=security.server is not None)
        with as_bad_input():
            addresses.check_addresses(scenario.fronthaul)

    def endpoints(self, folder: Path, bind: str | None) -> tuple[str, str]:
        fronthaul = self._scenario.fronthaul.model_copy(update={"bind": bind})
        return addresses.choose_addresses(fronthaul, folder)

    def open_starter(self, folder: Path) -> Processes:
        return ProcessStarter(folder, self._start_method)

    def watch_messages(self, on_sent: Callable[[str], None]) -> None:
        """No fault can wait for a message here."""
