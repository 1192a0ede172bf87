"""What to tell of the APs that a run had to do without."""

from collections import Counter

from deploy.lab.emulator_port import EmulatorPort
from deploy.lab.events import Event
from deploy.scenario.combinations import MESSAGE_ACTIONS
from protocol.wording import name_aps
from radio.frame import Direction


def unplanned_loss(
    port: EmulatorPort, events: list[Event], total: int, done: dict[Direction, int]
) -> str | None:
    """Say how many blocks ran without APs that no fault had been aimed at, if any did."""
    losses, targets = _unplanned(events, total)
    aps: dict[int, str | None] = {}
    blocks: Counter[Direction] = Counter()
    for (direction, epoch, absent), count in port.batches.absences.items():
        if unplanned := [ap for ap in absent if ap in losses[epoch] or ap not in targets]:
            aps |= {ap: aps.get(ap) or losses[epoch].get(ap) for ap in unplanned}
            blocks[direction] += count
    if not aps:
        return None
    cost = " and ".join(f"{blocks[name]} of {done[name]} {name}" for name in done if blocks[name])
    exits = _exits(events)
    lost = [why if ap in port.joined else exits.get(ap, why) for ap, why in aps.items() if why]
    cause = f" ({lost[0]})." if lost else "." + (port.drops.cited() or " No valid answer came.")
    return (
        f"{cost} blocks ran without {name_aps(sorted(aps), total)}, and no fault asked for "
        f"that{cause} The figures are not those of the whole network."
    )


def _unplanned(events: list[Event], total: int) -> tuple[dict[int, dict[int, str]], set[int]]:
    """By epoch, the APs that were lost unasked, and why. Then the APs that a fault was aimed at."""
    losses: dict[int, dict[int, str]] = {}
    lost: dict[int, str] = {}
    targets: set[int] = set()
    away: set[int] = set()
    garbled: set[int] = set()
    for event in events:
        name, ap = event["event"], event.get("ap", -1)
        if name == "fault" and not event.get("cpu"):
            hit = {ap} if ap >= 0 else set(range(total))
            targets |= hit
            (garbled if event["action"] in MESSAGE_ACTIONS else away).update(hit)
        elif name == "ap_joined":
            away.discard(ap)
        elif name == "ap_lost" and ap not in away and ap not in garbled:
            lost[ap] = event["reason"]
        elif name == "epoch_started":
            lost = {ap: why for ap, why in lost.items() if ap not in event["aps"]}
            losses[event["epoch"]] = lost
    return losses, targets


def _exits(events: list[Event]) -> dict[int, str]:
    return {event["ap"]: event["reason"] for event in events if event["event"] == "ap_exited"}


def loss_warnings(events: list[Event], present: set[int], total: int) -> list[str]:
    """Say which APs were lost, when and why, planned or not."""
    exits = _exits(events)
    groups: dict[tuple[int, object, bool], list[int]] = {}
    for event in events:
        if event["event"] == "ap_lost":
            ap, is_back = event["ap"], event["ap"] in present
            reason = event["reason"] if is_back else exits.get(ap, event["reason"])
            groups.setdefault((event["block"], reason, is_back), []).append(ap)
    warnings = [
        f"{name_aps(sorted(set(aps)), total)} {'was' if len(set(aps)) == 1 else 'were'} lost at "
        f"block {block} ({reason}) and " + ("came back." if is_back else "did not come back.")
        for (block, reason, is_back), aps in groups.items()
    ]
    rest = [f"there were {len(warnings) - 5} more losses; see the ap_lost events."]
    return warnings[:5] + (rest if len(warnings) > 5 else [])
