"""Whether a fault's keys fit together, and fit the network."""

from deploy.errors import InputError
from deploy.scenario.combinations import require_node, require_unused
from deploy.scenario.keys import wire_format
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Fault, FaultAction
from protocol.extensions import Vocabulary
from protocol.messages import MESSAGE_TYPES, Heartbeat, default_downlink_format, way_of
from protocol.samples.codecs import CODECS
from protocol.samples.tensor import Tensor
from radio.runtime.errors import choose_from

MESSAGE_ACTIONS = ("drop", "duplicate", "reorder", "corrupt", "delay")
UNDO: dict[FaultAction, FaultAction] = {"kill": "restart", "freeze": "thaw", "cut_off": "reconnect"}
_FOR_ANY_TYPE = '"garbage", "truncate", "oversize" or "version"'


def check_faults(scenario: Scenario) -> None:
    """Check a scenario's faults, once the network's size is known."""
    for index, fault in enumerate(scenario.faults):
        check_fault(fault, scenario, f"faults[{index}]")
        if fault.block >= scenario.run.blocks:
            raise InputError(
                f"faults[{index}].block is {fault.block}, after the run's last block, "
                f"{scenario.run.blocks - 1}. Lower it, or raise run.blocks."
            )


def check_fault(fault: Fault, scenario: Scenario, key: str) -> None:
    """Check that a fault can happen in this network."""
    action = fault.action
    because = f'on "{fault.action}"'
    if fault.ap is not None:
        require_node(f"{key}.ap", fault.ap, scenario)
    _check_after(fault, scenario, key)
    if action != "corrupt":
        require_unused(fault, key, ("how",), because)
    if action != "delay":
        require_unused(fault, key, ("delay_s",), because)
    elif fault.delay_s is None:
        raise InputError(f'{key}: "delay" needs delay_s. Set it to a time in seconds.')
    if action not in UNDO:
        require_unused(fault, key, ("for_blocks",), because)
    if action in MESSAGE_ACTIONS:
        require_unused(fault, key, ("cpu",), f"{because}, which hits messages in either direction")
        _check_count(fault, key)
        if fault.message is None:
            _check_every_type(fault, key)
        else:
            _check_message(fault, scenario, key)
        return
    require_unused(fault, key, ("message", "direction", "skip", "probability", "count"), because)
    if fault.cpu == (fault.ap is not None):
        raise InputError(f'{key}: "{action}" needs one target. Set either ap = N or cpu = true.')
    if fault.cpu:
        if action not in ("kill", "restart", "freeze"):
            raise InputError(f'{key}: the CPU can only get "kill", "restart" or "freeze".')
        require_unused(fault, key, ("for_blocks",), "on the CPU, without which no block passes")


def _check_after(fault: Fault, scenario: Scenario, key: str) -> None:
    if fault.after is None:
        require_unused(fault, key, ("after_count",), "without after")
    elif scenario.run.backend != "simulated":
        raise InputError(
            f"{key}.after: real processes cannot be stopped between two messages. "
            'Set run.backend = "simulated", or remove the key.'
        )
    elif fault.after not in MESSAGE_TYPES:
        raise InputError(f"{key}.after must name a message type. {choose_from(MESSAGE_TYPES)}")
    elif fault.wait and "wait" in fault.model_fields_set:
        raise InputError(f"{key}.wait: a fault with after holds no block back. Remove wait.")


def _check_count(fault: Fault, key: str) -> None:
    if fault.count is None and fault.probability is None:
        raise InputError(f"{key}.count must be a number. For no limit, set probability = 1.")


def _check_every_type(fault: Fault, key: str) -> None:
    if fault.direction is None:
        raise InputError(
            f'{key}: "{fault.action}" needs messages to hit. Set message to a type, or direction '
            'to "ap_to_cpu" or "cpu_to_ap".'
        )
    if fault.how in ("epoch", "shape", "nan"):
        raise InputError(
            f'{key}: how = "{fault.how}" cannot change every type of message. Set message, or '
            f"use {_FOR_ANY_TYPE}."
        )
    if fault.action == "reorder" and fault.probability == 1 and fault.count is None:
        raise InputError(
            f'{key}: "reorder" would hold every message, so none could overtake another. Set '
            "count, or lower probability."
        )


def _check_direction(fault: Fault, key: str) -> None:
    """A heartbeat travels both ways, and so may a type of the user's."""
    if fault.message not in MESSAGE_TYPES or fault.message == Heartbeat.type:
        return
    if fault.direction not in (None, way := way_of(fault.message)):
        raise InputError(
            f'{key}.direction: {fault.message} never travels "{fault.direction}". Remove '
            f'direction, or make it "{way}".'
        )


def _check_message(fault: Fault, scenario: Scenario, key: str) -> None:
    types = Vocabulary(scenario.fronthaul.extensions).types
    if fault.message not in types:
        raise InputError(
            f"{key}.message must name a message type, of the protocol or in fronthaul.extensions. "
            + choose_from(types)
        )
    _check_direction(fault, key)
    fields = {n: f for n, f in types[fault.message].model_fields.items() if f.is_required()}
    has_array = any(field.annotation is Tensor for field in fields.values())
    format: str = scenario.fronthaul.format
    if fault.message.startswith("dl_"):
        format = scenario.fronthaul.downlink_format or default_downlink_format(format)
    is_integers = "samples" in fields or "symbols" in fields
    is_integers = is_integers and (
        not CODECS[wire_format(format)].can_hold_nan
        or (fault.message == "dl_symbols" and scenario.run.modulation != "gaussian")
    )
    lacks = {"epoch": "epoch" not in fields, "shape": not has_array}
    lacks["nan"] = not has_array or is_integers
    if lacks.get(fault.how or ""):
        raise InputError(
            f'{key}: {fault.message} has nothing that how = "{fault.how}" could change. '
            f"Use {_FOR_ANY_TYPE}."
        )
