"""The simulated `Backend`."""

from collections.abc import Callable, Collection
from pathlib import Path

from deploy.analysis.network import Network
from deploy.analysis.resources import require_memory_for_simulation
from deploy.errors import InputError
from deploy.processes.addresses import Security
from deploy.processes.nodes import liveness_of
from deploy.scenario.combinations import keys_for_real_sockets
from deploy.simulation.scheduler import Task
from deploy.simulation.starter import FIRST_PID, SimulatedStarter
from deploy.simulation.system import (
    EMULATOR_ENDPOINT,
    FRONTHAUL_ENDPOINT,
    Machine,
    SimulatedSystem,
    SocketStep,
)
from deploy.simulation.timing import Timing


class SimulatedBackend:
    """Runs every node in the caller's process. Time passes only while the emulator waits."""

    is_repeatable = True

    def __init__(self, network: Network) -> None:
        self._scenario = scenario = network.scenario
        timing = Timing(scenario.run.schedule_seed, liveness_of(scenario), network.nodes)
        self.machine = Machine(timing)
        task = Task(self.machine.scheduler)
        self.system = SimulatedSystem(self.machine, "emulator", FIRST_PID - 1, task)
        self.starter = SimulatedStarter(self.machine)

    def require_runnable(
        self, local_nodes: Collection[int], security: Security, scheduler: str | None
    ) -> None:
        no_socket = "has no real socket that another program, or a command, could connect to"
        refused = dict.fromkeys(keys_for_real_sockets(self._scenario), no_socket)
        if scheduler is not None:
            refused["--scheduler"] = "runs every node in this process, and none on Dask's workers"
        if security.server is not None:
            refused["--key"] = "has no real sockets, and so no CURVE"
        for what, reason in refused.items():
            raise InputError(
                f"{what}: a simulated network {reason}. Leave that out, or set "
                'run.backend = "processes".'
            )
        require_memory_for_simulation(self._scenario, len(local_nodes))

    def endpoints(self, folder: Path, bind: str | None) -> tuple[str, str]:
        return FRONTHAUL_ENDPOINT, EMULATOR_ENDPOINT

    def open_starter(self, folder: Path) -> SimulatedStarter:
        return self.starter

    def watch_messages(self, on_sent: Callable[[str], None]) -> None:
        def watch(step: SocketStep) -> None:
            if step.verb == "sent" and step.is_on_the_fronthaul:
                on_sent(step.type)

        self.machine.watchers.append(watch)

    def sockets_are_busy(self) -> bool:
        return False

    def demand_for_cores(self, *, besides: int) -> float:
        return 0
