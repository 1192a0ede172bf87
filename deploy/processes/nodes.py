"""A testbed's node processes, and what has been done to each on purpose."""

import json
import secrets
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from apnode.settings import NodeSettings
from cpunode.membership import Liveness
from cpunode.settings import CpuSettings
from deploy.analysis.network import Network
from deploy.processes.activity import Activity
from deploy.processes.addresses import Security
from deploy.processes.commands import Commands
from deploy.processes.signals import KILL
from deploy.processes.starter import NODE_MODULES, Process, Processes
from deploy.scenario.model import Scenario, codecs_of, plugins_of
from protocol.emulator import Positions, Reconfigure, UseStatistics
from radio.arrays import RealArray
from radio.runtime.plugins import is_plugin

_AP_MODULE, _HUB_MODULE, _CPU_MODULE = NODE_MODULES
_PROXY_MODULE = "cpunode.outside.proxy"
_SILENCE_FOR_EACH_AP_S = 0.025
_MOST_PROBES_A_SECOND = 50


def liveness_of(scenario: Scenario) -> Liveness:
    """Settle the timeouts. Many processes on few cores each wait longer for their turn."""
    run = scenario.run
    automatic_s = 5 * run.heartbeat_s + _SILENCE_FOR_EACH_AP_S * scenario.network.aps
    lost_after_s = run.lost_after_s or max(automatic_s, 2.0)
    heartbeat_s = run.heartbeat_s
    if "heartbeat_s" not in run.model_fields_set:
        sparser_s = min(scenario.network.aps / _MOST_PROBES_A_SECOND, lost_after_s / 3)
        heartbeat_s = max(heartbeat_s, sparser_s)
    return Liveness(heartbeat_s, lost_after_s)


def cpu_settings(network: Network, *, bind: str, air: str, security: Security) -> CpuSettings:
    """Return what the CPU is told at its first start."""
    scenario = network.scenario
    return CpuSettings(
        bind=bind,
        air=air,
        token="",
        keys=security.server,
        seed=scenario.seed,
        liveness=liveness_of(scenario),
        min_aps=scenario.run.min_aps,
        extensions=scenario.fronthaul.extensions,
        **_updatable(network),
    )


def _updatable(network: Network) -> dict[str, Any]:
    return {
        "topology": network.topology,
        "welcome": network.welcome,
        "design": network.designer.settings,
        "parameters": network.scenario.parameters,
        "ap_positions": _for_the_cpus_rules(network, network.channels.ap_positions),
        "revision": network.revision,
    }


def with_settings_of(network: Network, settings: CpuSettings) -> CpuSettings:
    """Return the CPU's settings after the update that has made this network."""
    return replace(settings, **_updatable(network))


def reconfigure(network: Network, block: int, *, renews_sessions: bool) -> Reconfigure:
    """Return the order to take those settings, and to design for the statistics of this block."""
    return Reconfigure(
        settings=json.dumps(_updatable(network), default=asdict),
        renews_sessions=renews_sessions,
        **vars(use_statistics(network, block)),
    )


def use_statistics(network: Network, block: int) -> UseStatistics:
    """Return the order to design for the statistics of this block."""
    positions = network.channels.ue_positions_at(network.step_at(block))
    return UseStatistics(block=block, ue_positions=_for_the_cpus_rules(network, positions))


def _for_the_cpus_rules(network: Network, positions: RealArray | None) -> Positions:
    """No built-in rule needs positions."""
    if positions is None or not plugins_of(network.scenario):
        return None
    return tuple(map(tuple, positions.tolist()))


class Nodes:
    """Starts and signals the nodes. The CPU runs on `local`, and our other nodes on `hosts`.

    With an outside CPU, `cpu` is the proxy, and `cpu_program` that CPU if it has a command.
    `plugins_file` is where nodes on this machine find the codecs that updates have allowed them.
    """

    def __init__(
        self,
        network: Network,
        local: Processes,
        hosts: Processes,
        commands: Commands,
        security: Security,
        settings: CpuSettings,
        plugins_file: Path | None,
    ) -> None:
        self._local = local
        self._hosts = hosts
        self._security = security
        self._scenario = network.scenario
        processing = network.scenario.processing
        self._plugins = (
            *filter(is_plugin, (processing.scheme, processing.estimator)),
            *codecs_of(network.scenario).values(),
        )
        self._plugins_file = plugins_file
        if plugins_file is not None:
            plugins_file.touch()
        self.commands = commands
        self.cpu_settings = settings
        self.cpu: Process | None = None
        self.cpu_program: Process | None = None
        self.aps: dict[int, Process] = {}
        self.connect = ""
        self.killed: set[int] = set()
        self.frozen: set[int] = set()
        self.cut_off: set[int] = set()

    def can_allow(self, codec: str) -> bool:
        """Return whether the nodes that we start can be given leave to load this codec."""
        return self._plugins_file is not None or codec in self._plugins

    def allow_codecs(self, scenario: Scenario) -> None:
        """Let the nodes load an updated scenario's codecs. A `welcome` alone gives no leave."""
        if self._plugins_file is not None:
            with self._plugins_file.open("a", encoding="utf-8") as file:
                file.writelines(f"{path}\n" for path in codecs_of(scenario).values())

    def start_cpu(self, **changes: Any) -> None:
        """Start a CPU process, with these settings changed from the last one's."""
        self.cpu_settings = replace(self.cpu_settings, token=secrets.token_hex(16), **changes)
        is_ours = self.cpu_settings.outside is None
        # Released programs find the proxy's log under the name "wiretap".
        name, module = ("cpu", _CPU_MODULE) if is_ours else ("wiretap", _PROXY_MODULE)
        if self.cpu_program is not None:
            self.commands.send_signal(self.cpu_program, KILL)
        self.cpu = self._local.start(name, module, asdict(self.cpu_settings))
        self.cpu_program = None

    def offer_cpu_endpoint(self, endpoint: str) -> None:
        """Start the outside CPU's program for the current proxy, if that is still to be done."""
        if "cpu" in self.commands and self.cpu_program is None:
            self.cpu_program = self.commands.start("cpu", endpoint)

    @property
    def is_cpu_by_hand(self) -> bool:
        return self._scenario.run.external_cpu and "cpu" not in self.commands

    @property
    def are_any_by_hand(self) -> bool:
        """Whether the run must wait for the user to start a node."""
        external = self._scenario.run.external_aps
        return self.is_cpu_by_hand or any(ap not in self.commands for ap in external)

    def signal_cpu(self, number: int) -> None:
        assert self.cpu is not None
        if self.cpu_program is not None:
            self.commands.send_signal(self.cpu_program, number)
        self._local.send_signal(self.cpu, number)

    def start_ap(self, ap: int) -> None:
        """Start an AP's or a hub's process, ending its previous one."""
        if ap in self.aps:
            self.signal_ap(ap, KILL)
        is_ours = ap not in self.commands
        self.aps[ap] = self._start_ours(ap) if is_ours else self.commands.start(ap, self.connect)
        self.killed.discard(ap)
        self.frozen.discard(ap)

    def _start_ours(self, ap: int) -> Process:
        window = self.cpu_settings.window
        is_hub = ap >= self._scenario.network.aps
        settings = NodeSettings(
            ap,
            self.connect,
            self._security.launched_ap,
            self._plugins,
            window=window,
            returns_memory=window is not None and not is_hub,  # A hub is seldom idle.
            plugins_file=str(self._plugins_file) if self._plugins_file else None,
        )
        role, module = ("hub", _HUB_MODULE) if is_hub else ("ap", _AP_MODULE)
        return self._hosts.start(f"{role}-{ap}", module, asdict(settings))

    def _place_of(self, ap: int) -> Processes | Commands:
        return self.commands if ap in self.commands else self._hosts

    def signal_ap(self, ap: int, number: int) -> None:
        self._place_of(ap).send_signal(self.aps[ap], number)

    def is_able(self, ap: int) -> bool:
        """Whether nothing known to the emulator keeps this AP from serving."""
        has_ended = ap in self.aps and self.aps[ap].ending is not None
        return not (has_ended or ap in self.killed or ap in self.frozen or ap in self.cut_off)

    def activity(self, ap: int | None) -> Activity:
        """Return what an AP's process is doing, or with None the CPU's. Others' are not seen."""
        if ap is None:
            if self.cpu_program is not None and self.commands.activity(self.cpu_program) == "busy":
                return "busy"
            return "stopped" if self.cpu is None else self._local.activity(self.cpu)
        if not self.is_able(ap):
            return "stopped"
        return self._place_of(ap).activity(self.aps[ap]) if ap in self.aps else "asleep"

    def ended(self) -> list[Process]:
        """Return the processes that have ended since the last call."""
        return [process for place in self._places for process in place.ended()]

    def logs(self) -> dict[str, str]:
        return {name: text for place in self._places for name, text in place.logs().items()}

    @property
    def _places(self) -> list[Processes | Commands]:
        return list(dict.fromkeys([self._local, self._hosts, self.commands]))
