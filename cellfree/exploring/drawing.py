"""Drawing a schedule: the timing of a run, and its faults."""

import random
from collections.abc import Sequence
from typing import Any, get_args

from deploy.errors import InputError
from deploy.processes.nodes import liveness_of
from deploy.scenario.fault_checks import MESSAGE_ACTIONS, UNDO, check_fault
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Corruption, Fault
from protocol.meter import Way

TYPES_OF_RECOVERY = ("heartbeat", "prune", "refuse")
"""A run with no faults may have none of these."""
_TYPES_OF_AN_EPOCH = ("equalizer", "equalizer_ack")
_MOST_FAULTS = 8
_LARGEST_SEED = 10**6


def random_schedule(rng: random.Random, scenario: Scenario, types: Sequence[str]) -> Scenario:
    """Return the scenario with a timing, and with more faults on these types of message."""
    faults = list(scenario.faults)
    for _ in range(rng.randint(0, _MOST_FAULTS)):
        # Most races need a second fault while the network still deals with the first.
        earlier = rng.choice(faults) if faults and rng.random() < 0.5 else None
        faults.append(random_fault(rng, scenario, types, earlier))
    return scenario.updated({"run.schedule_seed": rng.randrange(_LARGEST_SEED), "faults": faults})


def random_fault(
    rng: random.Random, scenario: Scenario, types: Sequence[str], earlier: Fault | None = None
) -> Fault:
    """Return a fault that the scenario allows, at the block of `earlier` if that is given.

    One on messages hits only a few of them.
    """
    while True:
        kind = rng.random()
        block = earlier.block if earlier else rng.randrange(scenario.run.blocks)
        fields: dict[str, Any] = {"block": block}
        if kind < 0.5:
            fields |= _on_messages(rng, scenario, types)
        else:
            fields |= _on_the_cpu(rng) if kind < 0.62 else _on_a_node(rng, scenario)
            fields |= _moment(rng, scenario, types, fields)
        fault = Fault(**fields)
        try:
            check_fault(fault, scenario, "fault")
        except InputError:
            continue
        return fault


def _any_node(rng: random.Random, scenario: Scenario) -> int:
    return rng.randrange(scenario.topology.nodes(scenario.network.aps))


def _on_the_cpu(rng: random.Random) -> dict[str, Any]:
    return {"action": rng.choice(["kill", "kill", "freeze"]), "cpu": True}


def _on_a_node(rng: random.Random, scenario: Scenario) -> dict[str, Any]:
    action = rng.choice([*UNDO, "restart"])
    fields = {"action": action, "ap": _any_node(rng, scenario)}
    if action in UNDO and rng.random() < 0.8:
        fields["for_blocks"] = rng.randint(1, max(1, scenario.run.blocks // 2))
    return fields


def _moment(
    rng: random.Random, scenario: Scenario, types: Sequence[str], fields: dict[str, Any]
) -> dict[str, Any]:
    """Strike between two messages, or before a block. An AP that fails at once ends the run."""
    has_joined = fields["block"] > 0 or "cpu" in fields
    if scenario.run.backend == "simulated" and rng.random() < 0.5:
        after = rng.choice([*types, *_TYPES_OF_AN_EPOCH] if has_joined else _TYPES_OF_AN_EPOCH)
        return {"after": after, "after_count": 1 + _any_node(rng, scenario)}
    return {} if rng.random() < 0.3 else {"wait": False}


def _on_messages(rng: random.Random, scenario: Scenario, types: Sequence[str]) -> dict[str, Any]:
    action = rng.choice(MESSAGE_ACTIONS)
    fields: dict[str, Any] = {"action": action, "count": rng.choice([1, 1, 2, 7])}
    if rng.random() < 0.8:
        fields["message"] = rng.choice([*types, *_TYPES_OF_AN_EPOCH])
    else:
        fields["direction"] = rng.choice(get_args(Way))
    if rng.random() < 0.7:
        fields["ap"] = _any_node(rng, scenario)
    if rng.random() < 0.2:
        fields["skip"] = rng.randint(1, 4)
    if rng.random() < 0.1:
        fields["probability"] = 0.5
    if action == "corrupt":
        fields["how"] = rng.choice(get_args(Corruption))
    if action == "delay":
        liveness = liveness_of(scenario)
        delays_s = (liveness.heartbeat_s / 2, 3 * liveness.heartbeat_s, 1.2 * liveness.lost_after_s)
        fields["delay_s"] = round(rng.choice(delays_s), 3)
    return fields
