"""Checking that a testbed can run, and then putting its parts together."""

import shutil
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from deploy.analysis.network import Network
from deploy.analysis.process_limits import spare_address_space
from deploy.analysis.resources import batch_blocks, window_for
from deploy.dask.hosts import DaskHosts
from deploy.emulator.driver import Driver
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import EventLog
from deploy.emulator.fault_schedule import FaultSchedule
from deploy.emulator.faults import log_fault, require_signals, strike, wire_fault
from deploy.errors import InputError, as_bad_input
from deploy.processes import addresses
from deploy.processes.backend import Backend, ProcessBackend
from deploy.processes.commands import Commands
from deploy.processes.nodes import Nodes, cpu_settings
from deploy.processes.starter import private_folder
from deploy.scoring.scorer import Scorer
from protocol.emulator import EMULATOR_LIMITS
from radio.phy.symbol_buffer import SymbolBufferWriter


def _backend_of(network: Network) -> Backend:
    if network.scenario.run.backend == "processes":
        return ProcessBackend(network)
    from deploy.simulation.backend import SimulatedBackend  # It loads the code of every node.

    return SimulatedBackend(network)


class Startup:
    """Checks that a scenario can run on this machine, and then builds its `Driver`.

    The constructor makes every check that needs no process. `capture` is a path, or True for a
    private file.
    """

    def __init__(
        self,
        network: Network,
        security: addresses.Security,
        scheduler: str | None,
        capture: Path | bool,
        capture_payloads: bool,
        commands: Commands,
    ) -> None:
        self._network = network
        self._security = security
        self._scheduler = scheduler
        self._captures = bool(capture)
        self._capture_payloads = capture_payloads
        self.capture = capture if isinstance(capture, Path) else None
        scenario = network.scenario
        self.backend = _backend_of(network)
        self.commands = commands
        for index, fault in enumerate(scenario.faults):
            require_signals(fault, f"faults[{index}]", scenario, commands)
        if scenario.run.external_cpu and security.server is not None:
            raise InputError(
                "run.external_cpu: an outside CPU has no keys yet. Keep the run on loopback and "
                "without --key, or pass --insecure."
            )
        ours = set(range(network.nodes)).difference(scenario.run.external_aps)
        local = set() if scheduler else ours
        self._batch_blocks = batch_blocks(scenario, network.rows_in_a_message, len(local))
        self.window = window_for(scenario, len(local))
        self.backend.require_runnable(local, security, scheduler)
        if capture_payloads and not capture:
            raise InputError("--capture-payloads needs a file to write. Pass --capture FILE too.")

    def build(
        self, cleanup: ExitStack, scorer: Scorer, schedule: FaultSchedule, log: EventLog
    ) -> Driver:
        """Bind the emulator's socket and get ready to start nodes. `cleanup` undoes both."""
        network = self._network
        backend = self.backend
        workers = None
        fronthaul = self._network.scenario.fronthaul
        bind = fronthaul.bind
        spare_address_space()
        if self._scheduler is not None:
            workers = DaskHosts(
                self._scheduler, network.scenario.run.start_method, network.topology
            )
            cleanup.callback(workers.close)
            bind = bind or f"tcp://{workers.own_address()}:0"
        folder = private_folder()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        if self._captures and self.capture is None:
            self.capture = folder / "fronthaul.cap"
        bind, air = backend.endpoints(folder, bind)
        cleanup.callback(backend.system.close)
        with as_bad_input("fronthaul.air_port: "):
            router = backend.system.router(air, EMULATOR_LIMITS, self._security.server)
        cleanup.callback(router.close)
        starter = backend.open_starter(folder)
        cleanup.callback(starter.close)
        cleanup.callback(self.commands.close)
        symbols = network.interface.symbol_source(network.scenario.seed, "uplink")
        symbol_buffer = SymbolBufferWriter(folder / "symbols", symbols, self._batch_blocks)
        port = EmulatorPort(network, router, scorer, log, symbol_buffer, is_captured=self._captures)
        at_the_cpu = []
        for fault in schedule.take_from_the_start():
            log_fault(fault, log)
            at_the_cpu += port.relay_faults.add(wire_fault(fault))
        settings = cpu_settings(network, bind=bind, air=router.endpoint, security=self._security)
        run = network.scenario.run
        by_hand = {ap for ap in run.external_aps if ap not in self.commands}
        launched = sorted(set(range(network.nodes)) - by_hand)
        settings = replace(
            settings,
            liveness=replace(settings.liveness, watched=tuple(launched)),
            faults=tuple(fault.model_dump() for fault in at_the_cpu),
            capture=str(self.capture) if self.capture else None,
            capture_payloads=self._capture_payloads,
            window=self.window,
            external_aps=tuple(run.external_aps),
            outside=addresses.outside_cpu_endpoint(fronthaul) if run.external_cpu else None,
            admits_any_user=fronthaul.cpu_port != 0,
            is_outside_by_hand="cpu" not in self.commands,
        )
        plugins_file = None if workers else folder / "plugins"
        nodes = Nodes(
            network,
            starter,
            workers or starter,
            self.commands,
            self._security,
            settings,
            plugins_file,
        )
        driver = Driver(network, backend, port, nodes, scorer, log, self._batch_blocks)

        def strike_if_due(message_type: str) -> None:
            for fault in schedule.take_after(message_type, log.block):
                log_fault(fault, log)
                strike(fault, driver)

        backend.watch_messages(strike_if_due)
        return driver
