"""A testbed's node processes, and what has been done to each on purpose."""

import secrets
import signal
from dataclasses import asdict, replace
from typing import Any

from cpunode.membership import Liveness
from cpunode.settings import CpuSettings
from deploy.analysis.network import Network
from deploy.processes.activity import Activity
from deploy.processes.addresses import Security
from deploy.processes.launcher import NODE_MODULES, Process, Processes
from deploy.scenario.model import Scenario
from protocol.member.settings import MemberSettings
from radio.plugins import is_plugin

_AP_MODULE, _HUB_MODULE, _CPU_MODULE = NODE_MODULES
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
_SILENCE_FOR_EACH_AP_S = 0.025


def liveness_of(scenario: Scenario) -> Liveness:
    """Settle the timeouts. Many processes on few cores each wait longer for their turn."""
    run = scenario.run
    automatic_s = 5 * run.heartbeat_s + _SILENCE_FOR_EACH_AP_S * scenario.network.aps
    return Liveness(run.heartbeat_s, run.lost_after_s or max(automatic_s, 2.0))


def cpu_settings(network: Network, *, bind: str, air: str, security: Security) -> CpuSettings:
    """Return what the CPU is told at its first start."""
    scenario = network.scenario
    return CpuSettings(
        bind=bind,
        air=air,
        token="",
        keys=security.server,
        seed=scenario.seed,
        topology=network.topology,
        welcome=network.welcome,
        design=network.designer.settings,
        liveness=liveness_of(scenario),
        min_aps=scenario.run.min_aps,
    )


class Nodes:
    """Starts and signals the nodes. The CPU runs on `local`, and all others on `hosts`."""

    def __init__(
        self,
        network: Network,
        local: Processes,
        hosts: Processes,
        security: Security,
        settings: CpuSettings,
    ) -> None:
        self._local, self._hosts, self._security = local, hosts, security
        self._scenario = network.scenario
        self.cpu_settings = settings
        self.cpu: Process | None = None
        self.aps: dict[int, Process] = {}
        self.connect = ""
        self.killed: set[int] = set()
        self.frozen: set[int] = set()
        self.cut_off: set[int] = set()

    def start_cpu(self, **changes: Any) -> None:
        """Start a CPU process, with these settings changed from the last one's."""
        self.cpu_settings = replace(self.cpu_settings, token=secrets.token_hex(16), **changes)
        self.cpu = self._local.start("cpu", _CPU_MODULE, asdict(self.cpu_settings))

    def signal_cpu(self, number: int) -> None:
        assert self.cpu is not None
        self._local.send_signal(self.cpu, number)

    def start_ap(self, ap: int) -> None:
        """Start an AP's or a hub's process, ending its previous one."""
        if ap in self.aps:
            self.signal_ap(ap, KILL)
        processing = self._scenario.processing
        plugins = tuple(filter(is_plugin, (processing.scheme, processing.estimator)))
        settings = MemberSettings(ap, self.connect, self._security.launched_ap, plugins)
        role, module = (
            ("ap", _AP_MODULE) if ap < self._scenario.network.aps else ("hub", _HUB_MODULE)
        )
        self.aps[ap] = self._hosts.start(f"{role}-{ap}", module, asdict(settings))
        self.killed.discard(ap)
        self.frozen.discard(ap)

    def signal_ap(self, ap: int, number: int) -> None:
        self._hosts.send_signal(self.aps[ap], number)

    def is_able(self, ap: int) -> bool:
        """Whether nothing known to the lab keeps this AP from serving."""
        has_ended = ap in self.aps and self.aps[ap].ending is not None
        return not (has_ended or ap in self.killed or ap in self.frozen or ap in self.cut_off)

    def activity(self, ap: int | None) -> Activity:
        """Return what an AP's process is doing, or with None the CPU's. Others' are not seen."""
        if ap is None:
            return "stopped" if self.cpu is None else self._local.activity(self.cpu)
        if not self.is_able(ap):
            return "stopped"
        return self._hosts.activity(self.aps[ap]) if ap in self.aps else "asleep"

    def ended(self) -> list[Process]:
        """Return the processes that have ended since the last call."""
        return [process for place in self._places for process in place.ended()]

    def logs(self) -> dict[str, str]:
        return {name: text for place in self._places for name, text in place.logs().items()}

    @property
    def _places(self) -> list[Processes]:
        return [self._local] if self._hosts is self._local else [self._local, self._hosts]
