"""Checking that a testbed can run, and then putting its parts together."""

import shutil
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from deploy.analysis.network import Network
from deploy.analysis.resources import require_room_to_run
from deploy.dask.hosts import DaskHosts
from deploy.errors import InputError
from deploy.lab.driver import Driver
from deploy.lab.emulator_port import EmulatorPort
from deploy.lab.events import EventLog
from deploy.lab.faults import FaultSchedule, log_fault, require_signals, wire_fields
from deploy.lab.scorer import Scorer
from deploy.processes import addresses
from deploy.processes.launcher import Launcher, chosen_start_method, private_folder
from deploy.processes.nodes import Nodes, cpu_settings
from protocol.emulator import EMULATOR_LIMITS
from protocol.errors import EndpointError
from protocol.transport.sockets import Router, new_context


@dataclass(frozen=True)
class Options:
    """What a run needs beyond its scenario. `capture` is a path, or True for a private file."""

    capture: Path | bool
    capture_payloads: bool
    key: Path | None
    allow: list[Path]
    insecure: bool
    scheduler: str | None


class Startup:
    """Making one checks everything that can be checked before a process starts."""

    def __init__(self, network: Network, options: Options) -> None:
        self._network, self._options, scenario = network, options, network.scenario
        self._start_method = chosen_start_method(scenario.run.start_method)
        require_signals(scenario.faults)
        launched = 0 if options.scheduler else network.aps - len(scenario.run.external_aps)
        require_room_to_run(scenario, launched, self._start_method)
        try:
            self._security = addresses.choose_security(
                scenario.fronthaul,
                has_external_aps=bool(scenario.run.external_aps),
                on_dask=options.scheduler is not None,
                key=options.key,
                allow=options.allow,
                insecure=options.insecure,
            )
            addresses.check_addresses(scenario.fronthaul)
        except EndpointError as error:
            raise InputError(str(error)) from None
        self.capture = options.capture if isinstance(options.capture, Path) else None
        if options.capture_payloads and not options.capture:
            raise InputError("--capture-payloads needs a file to write. Pass --capture FILE too.")

    def build(
        self, cleanup: ExitStack, scorer: Scorer, schedule: FaultSchedule, log: EventLog
    ) -> Driver:
        """Bind the lab's socket and start the supervisor. `cleanup` undoes both."""
        network, workers, fronthaul = self._network, None, self._network.scenario.fronthaul
        if self._options.scheduler is not None:
            workers = DaskHosts(self._options.scheduler, network.scenario.run.start_method)
            cleanup.callback(workers.close)
            reachable = fronthaul.bind or f"tcp://{workers.own_address()}:0"
            fronthaul = fronthaul.model_copy(update={"bind": reachable})
        folder = private_folder()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        if self.capture is not None:
            self.capture.unlink(missing_ok=True)
        elif self._options.capture:
            self.capture = folder / "fronthaul.cap"
        bind, air = addresses.choose_addresses(fronthaul, folder)
        context = new_context()
        cleanup.callback(context.term)
        try:
            router = Router(context, air, EMULATOR_LIMITS, self._security.server)
        except EndpointError as error:
            raise InputError(f"fronthaul.air_port: {error}") from None
        cleanup.callback(router.close)
        launcher = Launcher(folder, self._start_method)
        cleanup.callback(launcher.close)
        early_faults = schedule.take_from_the_start()
        for fault in early_faults:
            log_fault(fault, log)
        settings = replace(
            cpu_settings(network, bind=bind, air=router.endpoint, security=self._security),
            faults=tuple(map(wire_fields, early_faults)),
            capture=str(self.capture) if self.capture else None,
            capture_payloads=self._options.capture_payloads,
        )
        nodes = Nodes(network, launcher, workers or launcher, self._security, settings)
        return Driver(network, EmulatorPort(network, router, scorer, log), nodes, scorer, log)
