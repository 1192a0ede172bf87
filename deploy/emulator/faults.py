"""Faults: when they are due, and carrying them out."""

import signal
from collections.abc import Iterable

from deploy.emulator.driver import Driver
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import EventLog
from deploy.errors import InputError
from deploy.processes.commands import Commands
from deploy.processes.nodes import KILL
from deploy.scenario.combinations import MESSAGE_ACTIONS, UNDO
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Fault
from protocol.emulator import WireFault
from protocol.messages import is_data
from protocol.wording import name_node


def require_signals(fault: Fault, key: str, scenario: Scenario, commands: Commands) -> None:
    """Refuse a fault on a process that the testbed cannot signal."""
    if fault.action in (*MESSAGE_ACTIONS, "cut_off", "reconnect"):
        return
    if fault.action in ("freeze", "thaw") and not hasattr(signal, "SIGSTOP"):
        raise InputError(f'{key}: this system cannot freeze a process. Use "cut_off".')
    remedy = "so its process is not the testbed's to signal. Give Testbed its command"
    if fault.cpu and scenario.run.external_cpu and "cpu" not in commands:
        raise InputError(f"{key}: run.external_cpu is set, {remedy}.")
    if fault.ap in scenario.run.external_aps and fault.ap not in commands:
        raise InputError(
            f'{key}: AP {fault.ap} is in run.external_aps, {remedy}. Or use "cut_off".'
        )


def require_own_parent(fault: Fault, key: str, port: EmulatorPort, due: "FaultSchedule") -> None:
    """Refuse a fault on the batches below someone else's relay. The nodes must have joined."""
    if fault.ap is None or not is_data(fault.message or ""):
        return
    routes = port.relay_faults.routes
    parent = routes.parents[fault.ap]
    if parent in port.outside_relays.aps and not due.takes_out(parent, fault.block):
        raise InputError(
            f"{key}: {fault.message} of {name_node(fault.ap, routes.aps)} crosses its link to AP "
            f"{parent}, which is not the testbed's own relay and so injects no faults. Aim at "
            f"another link, or let the testbed run AP {parent}."
        )


def wire_fault(fault: Fault) -> WireFault:
    """Return what the parent's end of a link needs to know of a fault."""
    return WireFault(**fault.model_dump(include=set(WireFault.model_fields)))


class FaultSchedule:
    """The faults yet to come, in the order of their blocks and then as listed."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self._pending: list[Fault] = []
        for fault in faults:
            self.add(fault)

    def add(self, fault: Fault) -> None:
        """Schedule a fault and, if it lasts for some blocks, its end."""
        self._pending.append(fault)
        if fault.for_blocks is not None:
            end = {"action": UNDO[fault.action], "block": fault.block + fault.for_blocks}
            self._pending.append(fault.model_copy(update=end | {"for_blocks": None}))
        self._pending.sort(key=lambda pending: pending.block)

    def take_from_the_start(self) -> list[Fault]:
        """Remove the message faults of block 0. They apply to the handshake too."""
        early = [f for f in self._pending if f.block == 0 and f.action in MESSAGE_ACTIONS]
        self._pending = [fault for fault in self._pending if fault not in early]
        return early

    def take_due(self, block: int) -> Fault | None:
        """Remove the next fault that is due by this block."""
        return self._pending.pop(0) if self._pending and self._pending[0].block <= block else None

    def takes_out(self, node: int, block: int) -> bool:
        """Return whether a node is to be killed, frozen or cut off by this block."""
        return any(f.ap == node and f.action in UNDO and f.block <= block for f in self._pending)

    def next_block(self, limit: int) -> int:
        """Return the block of the next fault, or `limit` if that comes first."""
        return min([limit, *(fault.block for fault in self._pending[:1])])


def log_fault(fault: Fault, log: EventLog) -> None:
    """Record that a fault takes effect now."""
    log.add("fault", **fault.model_dump(exclude_defaults=True, exclude={"block"}))


def carry_out(fault: Fault, driver: Driver, log: EventLog) -> None:
    """Make a fault happen. With `wait`, return only when the CPU has drawn the consequences."""
    driver.wait_for_the_cpu(lambda: driver.cpu_is_serving)
    log_fault(fault, log)
    if fault.action in MESSAGE_ACTIONS:
        driver.port.apply(wire_fault(fault))
    elif fault.ap is None:
        _hit_cpu(fault, driver)
    else:
        joins = driver.port.joins[fault.ap]
        if fault.action == "restart":
            joins += 1
        _hit_ap(fault, fault.ap, driver)
        if fault.wait:
            _await_membership(fault.ap, joins, driver, log)


def _hit_cpu(fault: Fault, driver: Driver) -> None:
    nodes = driver.nodes
    victim = driver.nodes.cpu
    driver.cpu_restarts = 0
    if fault.wait:
        driver.sync()  # So that the meter loses nothing.
    nodes.signal_cpu(signal.SIGSTOP if fault.action == "freeze" else KILL)
    if fault.wait:
        driver.wait_for_the_cpu(lambda: nodes.cpu is not victim and driver.cpu_is_serving)


def _hit_ap(fault: Fault, ap: int, driver: Driver) -> None:
    nodes = driver.nodes
    match fault.action:
        case "kill":
            nodes.killed.add(ap)
            nodes.signal_ap(ap, KILL)
        case "restart":
            nodes.start_ap(ap)
        case "freeze":
            nodes.frozen.add(ap)
            nodes.signal_ap(ap, signal.SIGSTOP)
        case "thaw":
            nodes.frozen.discard(ap)
            nodes.signal_ap(ap, signal.SIGCONT)
        case _:
            if fault.action == "cut_off":
                nodes.cut_off.add(ap)
            else:
                nodes.cut_off.discard(ap)
            driver.port.apply(wire_fault(fault))


def _await_membership(ap: int, joins: int, driver: Driver, log: EventLog) -> None:
    port = driver.port
    nodes = driver.nodes
    topology = driver.nodes.cpu_settings.topology

    def has_taken_effect() -> bool:
        if not nodes.is_able(ap):
            return ap not in port.joined
        if ap in nodes.commands:  # Its hello may have no pid, or that of a child of the command.
            return ap in port.joined and port.joins[ap] >= joins
        return ap in port.joined and (ap not in nodes.aps or port.joined[ap] == nodes.aps[ap].pid)

    def what() -> str:
        name = name_node(ap, topology.aps)
        return f"{name} to join again" if nodes.is_able(ap) else f"the CPU to miss {name}"

    timeout_s = driver.join_timeout_s + driver.liveness.lost_after_s
    if limit_s := driver.wait.times_out(has_taken_effect, timeout_s, what, starting=lambda: [ap]):
        log.add("join_failed", ap=ap, reason=f"it was not back within {limit_s:g} s")

    def is_in_the_epoch() -> bool:
        too_few = topology.aps_among(port.joined) < nodes.cpu_settings.min_aps
        is_in = port.epoch is not None and port.epoch.parents[ap] is not None
        return is_in or too_few or ap not in topology.repaired(port.joined)

    driver.wait_for_the_cpu(is_in_the_epoch)
