"""A run's result, from what the emulator has scored and metered."""

from typing import Any

import numpy as np

from deploy import result as model
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import Event
from deploy.emulator.losses import loss_warnings, unplanned_loss
from deploy.scenario.sections import Fault
from deploy.scoring import summary
from deploy.scoring.agreement import disagreement
from deploy.scoring.intervals import performance
from deploy.scoring.scorer import Scorer
from radio.phy.frame import Direction

_SHORTEST_INTERVAL = 20


def run_result(
    scorer: Scorer,
    port: EmulatorPort,
    events: list[Event],
    armed_faults: list[Fault],
    startup_s: float | None,
    stop_reason: str | None,
) -> model.ResultData:
    """Return what has been measured so far. `armed_faults` still wait for their messages."""
    network = scorer.first_plan.network
    batches = port.batches
    batches.score()
    meter = batches.accounts.meter()
    fronthaul: dict[str, Any] = summary.traffic_tables(meter, metered=True) | {
        "dropped": dict(sorted(port.drops.counts.items())),
        "links": {flow: links.report() for flow, links in batches.links.models.items()},
    }
    epochs = [epoch for epoch in scorer.epochs.values() if epoch.first_block is not None]
    directions: dict[str, Any] = {}
    disagreements = []
    for direction, done in zip(network.directions, batches.done, strict=True):
        intervals = [
            interval
            for epoch in epochs
            for interval in epoch.intervals(direction)
            if interval.blocks
        ]
        measured = performance(intervals or [scorer.first_intervals[direction]])
        directions[direction] = measured.model_dump() | {
            "blocks_per_second": done / batches.wall_s[direction] if done else None,
            "constellation": _constellation(scorer, direction),
        }
        if done and measured.se_measured is not None:
            fronthaul[direction] = load = summary.direction_load(
                network,
                direction,
                intervals,
                batches.tallies,
                meter,
                efficiency=measured.se_delivered,
                epochs=len(scorer.epochs),
            )
            directions[direction] |= summary.energy(network, intervals, measured, load)
            if warning := disagreement(network, measured, intervals, batches.tallies):
                disagreements.append(warning)
    partial = stop_reason is not None or min(batches.done) < network.scenario.run.blocks
    first = next(iter(scorer.epochs.values()), scorer.first_plan)
    scored = dict(zip(network.directions, batches.done, strict=True))
    return summary.result_of(
        scorer.first_plan,
        epochs,
        _warnings(scorer, port, events, disagreements) + list(map(_never_struck, armed_faults)),
        unplanned_loss=unplanned_loss(port, events, network.topology, scored),
        command="run",
        backend=network.scenario.run.backend,
        partial=partial,
        stop_reason=stop_reason or ("stopped before run.blocks" if partial else None),
        fronthaul=fronthaul,
        timing={"design_s": first.design_s, "startup_s": startup_s},
        **directions,
    )


def _constellation(scorer: Scorer, direction: Direction) -> list[list[list[float]]] | None:
    by_block = scorer.constellations[direction]
    if not by_block:
        return None
    points = np.concatenate([by_block[block] for block in sorted(by_block)], axis=1).astype(complex)
    pairs: list[list[list[float]]] = np.stack([points.real, points.imag], axis=-1).round(3).tolist()
    return pairs


def _never_struck(fault: Fault) -> str:
    return (
        f'the fault "{fault.action}" had no effect: too few {fault.after} messages came after its '
        "block."
    )


def _warnings(
    scorer: Scorer, port: EmulatorPort, events: list[Event], disagreements: list[str]
) -> list[str]:
    network = scorer.first_plan.network
    warnings = loss_warnings(events, network.aps)
    if network.scenario.run.external_cpu:
        warnings.append(
            "the CPU was an outside one. What is measured is its work, and what is predicted is "
            "the testbed's own design for the same APs."
        )
    scored = [
        interval.blocks
        for epoch in scorer.epochs.values()
        for interval in epoch.intervals(network.directions[0])
    ]
    if 0 < sum(scored) < _SHORTEST_INTERVAL * np.count_nonzero(scored):
        warnings.append(
            f"SE was measured over stretches of fewer than {_SHORTEST_INTERVAL} blocks, so it "
            "tends to be too high. Raise run.blocks or mobility.every_blocks."
        )
    warnings += [
        f'the fault "{action}" hit no {message} message, so it had no effect.'
        for action, message in port.relay_faults.idle()
    ]
    if restarts := sum(event["event"] == "cpu_lost" for event in events):
        times = "once" if restarts == 1 else f"{restarts} times"
        warnings.append(f"the CPU process was lost {times}; see the cpu_lost events.")
    warnings += disagreements
    warnings += port.outside_relays.warnings(port.batches.unmetered)
    warnings += port.batches.links.diagnoses()
    if port.drops.counts:
        counts = ", ".join(
            f"{count} {reason}" for reason, count in sorted(port.drops.counts.items())
        )
        warnings.append(f"messages were dropped: {counts}.")
    return warnings
