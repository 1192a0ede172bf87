"""Carrying out faults."""

import signal

from deploy.emulator.driver import Driver
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import EventLog
from deploy.emulator.fault_schedule import FaultSchedule
from deploy.emulator.relay_faults import hits_batches
from deploy.errors import InputError
from deploy.processes.commands import Commands
from deploy.processes.signals import FREEZE, KILL, THAW
from deploy.scenario.fault_checks import MESSAGE_ACTIONS
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Fault
from protocol.emulator import NO_LIMIT, WireFault
from protocol.wording import name_node


def require_signals(fault: Fault, key: str, scenario: Scenario, commands: Commands) -> None:
    """Refuse a fault on a process that the testbed cannot signal."""
    if fault.action in (*MESSAGE_ACTIONS, "cut_off", "reconnect"):
        return
    can_freeze = hasattr(signal, "SIGSTOP") or scenario.run.backend == "simulated"
    if fault.action in ("freeze", "thaw") and not can_freeze:
        raise InputError(f'{key}: this system cannot freeze a process. Use "cut_off".')
    remedy = "so its process is not the testbed's to signal. Give Testbed its command"
    if fault.cpu and scenario.run.external_cpu and "cpu" not in commands:
        raise InputError(f"{key}: run.external_cpu is set, {remedy}.")
    if fault.ap in scenario.run.external_aps and fault.ap not in commands:
        raise InputError(
            f'{key}: AP {fault.ap} is in run.external_aps, {remedy}. Or use "cut_off".'
        )


def require_own_end(fault: Fault, key: str, port: EmulatorPort, due: FaultSchedule) -> None:
    """Refuse a fault on batches that no end of their link can apply. The nodes must have joined."""
    on_the_wire = wire_fault(fault)
    if fault.ap is None or not hits_batches(on_the_wire):
        return
    routes = port.relay_faults.routes
    parent = routes.parents[fault.ap]
    outside = port.outside_relays
    end = fault.ap if outside.is_tapped_by_child(fault.ap, parent) else parent
    if outside.can_inject(end, on_the_wire) or due.takes_out(parent, fault.block):
        return
    messages = fault.message or f"the {fault.direction} data"
    crossing = f"{messages} of {name_node(fault.ap, routes.aps)} crosses its link to AP {parent}"
    if parent in outside.aps:
        raise InputError(
            f"{key}: {crossing}, which is not the testbed's own relay, and AP {fault.ap} cannot "
            "inject faults there either. Aim at another link, or let the testbed run one of them."
        )
    raise InputError(
        f'{key}: {crossing}, whose release lacks "delay", skip, probability, and faults without '
        f"message. Upgrade AP {parent}, or aim at another link."
    )


def wire_fault(fault: Fault) -> WireFault:
    """Return what the end of a link needs to know of a fault."""
    keys = fault.model_dump(include=set(WireFault.model_fields))
    keys["count"] = fault.count or NO_LIMIT
    return WireFault(**keys)


def log_fault(fault: Fault, log: EventLog) -> None:
    """Record that a fault takes effect now."""
    log.add("fault", **fault.model_dump(exclude_defaults=True, exclude={"block"}))


def carry_out(fault: Fault, driver: Driver, log: EventLog) -> None:
    """Make a fault happen. With `wait`, return only when the CPU has drawn the consequences."""
    driver.wait_for_the_cpu(lambda: driver.cpu_is_serving)
    log_fault(fault, log)
    nodes = driver.nodes
    if not fault.wait or fault.action in MESSAGE_ACTIONS:
        strike(fault, driver)
    elif fault.ap is None:
        victim = nodes.cpu
        driver.sync()  # So that the meter loses nothing.
        strike(fault, driver)
        driver.wait_for_the_cpu(lambda: nodes.cpu is not victim and driver.cpu_is_serving)
    else:
        joins = driver.port.joins[fault.ap]
        if fault.action == "restart":
            joins += 1
        strike(fault, driver)
        _await_membership(fault.ap, joins, driver, log)


def strike(fault: Fault, driver: Driver) -> None:
    """Make a fault happen, and wait for nothing."""
    if fault.action in MESSAGE_ACTIONS:
        driver.port.apply(wire_fault(fault))
    elif fault.ap is None:
        driver.cpu_restarts = 0
        driver.nodes.signal_cpu(FREEZE if fault.action == "freeze" else KILL)
    else:
        _hit_ap(fault, fault.ap, driver)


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
            nodes.signal_ap(ap, FREEZE)
        case "thaw":
            nodes.frozen.discard(ap)
            nodes.signal_ap(ap, THAW)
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
