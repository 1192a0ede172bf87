"""What to tell of the APs that a run had to do without."""

import math
from collections import Counter

from cpunode.node import CLOSED, SAID_GOODBYE
from deploy.emulator.batches import BatchTotals
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import Event
from protocol.topology.graph import Topology
from protocol.wording import name_aps, name_node
from radio.phy.frame import Direction


def unplanned_loss(
    port: EmulatorPort,
    totals: BatchTotals,
    events: list[Event],
    topology: Topology,
    done: dict[Direction, int],
) -> str | None:
    """Say how many blocks ran without APs that no fault had been aimed at, if any did."""
    if not totals.absences:
        return None
    losses, first_faults = _unplanned(events, topology)
    aps: dict[int, str | None] = {}
    blocks: Counter[Direction] = Counter()
    for (direction, epoch, absent), runs in totals.absences.items():
        end = max(run.stop for run in runs)
        lost = losses[epoch]
        planned_from = {ap: end if ap in lost else first_faults.get(ap, end) for ap in absent}
        for run in runs:
            unplanned = [ap for ap in absent if run.start < planned_from[ap]]
            aps |= {ap: aps.get(ap) or lost.get(ap) for ap in unplanned}
            blocks[direction] += len(range(run.start, min(run.stop, max(planned_from.values()))))
    if not aps:
        return None
    cost = " and ".join(f"{blocks[name]} of {done[name]} {name}" for name in done if blocks[name])
    why = next(filter(None, aps.values()), None)
    cause = f" ({why})." if why else "." + (port.drops.cited() or " No valid answer came.")
    return (
        f"{cost} blocks ran without {name_aps(sorted(aps), topology.aps)}, and no fault asked for "
        f"that{cause} The figures are not those of the whole network."
    )


def _unplanned(
    events: list[Event], topology: Topology
) -> tuple[dict[int, dict[int, str]], dict[int, int]]:
    """By epoch, the APs that were lost unasked, and why. Then the block of each AP's first fault.

    When a fault will take effect is not known, so it explains all later trouble but a crash, at
    its node and below.
    """
    losses: dict[int, dict[int, str]] = {}
    lost: dict[int, str] = {}
    first_faults: dict[int, int] = {}
    is_killed: dict[int, bool] = {}
    closed_in: dict[int, int] = {}  # The CPU can start new epochs before an exit is seen.
    for event in events:
        name = event["event"]
        ap = event.get("ap", -1)
        action = event.get("action")
        if name == "fault" and not event.get("cpu") and action != "duplicate":
            for hit in [ap, *topology.below(ap)]:
                first_faults.setdefault(hit, event["block"])
            if action in ("kill", "restart"):
                is_killed[ap] = action == "kill"
                closed_in.pop(ap, None)
        elif name == "ap_exited" and not is_killed.get(ap):
            since = closed_in.get(ap, math.inf)
            for each in (lost, *(losses[epoch] for epoch in losses if epoch >= since)):
                each.update(_with_descendants(ap, event["reason"], topology))
        elif name == "ap_joined":
            closed_in.pop(ap, None)
        elif name == "ap_lost":
            if event["reason"] == CLOSED:
                closed_in[ap] = max(losses, default=0)
            has_left = ap not in is_killed and event["reason"].startswith((CLOSED, SAID_GOODBYE))
            if has_left or ap not in first_faults:
                lost |= _with_descendants(ap, event["reason"], topology) | lost
        elif name == "epoch_started":
            lost = {ap: why for ap, why in lost.items() if event["parents"][ap] is None}
            losses[event["epoch"]] = lost
    return losses, first_faults


def _with_descendants(node: int, reason: str, topology: Topology) -> dict[int, str]:
    behind = f"the way to the CPU led through {name_node(node, topology.aps)}: {reason}"
    return {node: reason} | dict.fromkeys(topology.below(node), behind)


def loss_warnings(events: list[Event], total: int, first_event: int = 0) -> list[str]:
    """Say which APs were lost, when and why, planned or not.

    One that was back before the event of this index is left out.
    """
    joins: Counter[int] = Counter()
    exits: dict[int, str] = {}
    losses: list[tuple[Event, int]] = []
    for index, event in enumerate(events):
        name = event["event"]
        ap = event.get("ap", -1)
        if name == "ap_joined":
            joins[ap] += 1
            if index < first_event and joins[ap] > 1:
                losses = [loss for loss in losses if loss[0]["ap"] != ap]
            exits.pop(ap, None)
        elif name == "ap_exited":
            exits[ap] = event["reason"]
        elif name == "ap_lost":
            losses.append((event, joins[ap]))
    groups: dict[tuple[int, object, bool], list[int]] = {}
    for event, stay in losses:
        ap = event["ap"]
        is_back = joins[event["ap"]] > stay
        reason = event["reason"] if is_back else exits.get(ap, event["reason"])
        groups.setdefault((event["block"], reason, is_back), []).append(ap)
    warnings = [
        f"{name_aps(sorted(set(aps)), total)} {'was' if len(set(aps)) == 1 else 'were'} lost at "
        f"block {block} ({reason}) and " + ("came back." if is_back else "did not come back.")
        for (block, reason, is_back), aps in groups.items()
    ]
    rest = [f"there were {len(warnings) - 5} more losses; see the ap_lost events."]
    return warnings[:5] + (rest if len(warnings) > 5 else [])
