"""The result of a run or of one step, from what the emulator has scored and metered."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from deploy import result as model
from deploy.analysis.motion import SHORTEST_INTERVAL
from deploy.analysis.plan import Plan
from deploy.emulator.batches import BatchTotals
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import Event
from deploy.emulator.losses import loss_warnings, unplanned_loss
from deploy.scenario.sections import Fault
from deploy.scoring import summary
from deploy.scoring.aged_score import FEWEST_BLOCKS
from deploy.scoring.agreement import disagreement
from deploy.scoring.caveats import caveats
from deploy.scoring.intervals import EpochRecord, performance
from deploy.scoring.scorer import Scorer
from protocol.meter import Meter
from radio.phy.frame import Direction


@dataclass(frozen=True)
class _Covered:
    """The blocks that a result covers, and all that was counted with them."""

    first: Plan
    epochs: list[EpochRecord]
    """Those that served any of the blocks."""
    designs: int
    """The number of epochs whose set-up the meter holds."""
    totals: BatchTotals
    meter: Meter
    dropped: Counter[str]
    updates: list[model.Update]
    first_event: int
    is_a_step: bool


class Results:
    """Makes the result of the whole run so far, and that of each step.

    A step's result has its own blocks, and all else that has happened since the blocks before.
    """

    def __init__(self, scorer: Scorer, port: EmulatorPort, events: list[Event]) -> None:
        self._scorer = scorer
        self._port = port
        self._events = events
        self.startup_s: float | None = None
        self.note_blocks_done()

    def note_blocks_done(self) -> None:
        """Leave all that has happened so far out of the next step's result."""
        self._meter_before = self._port.batches.accounts.meter().rows()
        self._dropped_before = self._port.drops.counts.copy()
        self._designs_before = len(self._scorer.epochs)
        self._updates_before = len(self._scorer.history.updates)
        self._events_before = len(self._events)

    def of_the_run(self, armed_faults: list[Fault], stop_reason: str | None) -> model.ResultData:
        """Return what has been measured so far. `armed_faults` still wait for their messages."""
        scorer = self._scorer
        batches = self._port.batches
        batches.score()
        covered = _Covered(
            first=scorer.first_plan,
            epochs=[epoch for epoch in scorer.epochs.values() if epoch.first_block is not None],
            designs=len(scorer.epochs),
            totals=batches.totals,
            meter=batches.accounts.meter(),
            dropped=self._port.drops.counts,
            updates=scorer.history.updates,
            first_event=0,
            is_a_step=False,
        )
        if stop_reason is None and min(batches.done) < scorer.network.scenario.run.blocks:
            stop_reason = "stopped before run.blocks"
        return self._result(covered, stop_reason, list(map(_never_struck, armed_faults)))

    def of_the_step(self) -> model.ResultData:
        """Return what has been measured since `BatchTracker.begin_step`, and end that step."""
        scorer = self._scorer
        batches = self._port.batches
        assert scorer.step is not None and batches.step_totals is not None
        covered = _Covered(
            first=scorer.step.first_plan or scorer.latest_plan,
            epochs=list(scorer.step.epochs.values()),
            designs=len(scorer.epochs) - self._designs_before,
            totals=batches.step_totals,
            meter=batches.accounts.meter().since(self._meter_before),
            dropped=self._port.drops.counts - self._dropped_before,
            updates=scorer.history.updates[self._updates_before :],
            first_event=self._events_before,
            is_a_step=True,
        )
        result = self._result(covered, None, [])
        batches.end_step()
        self.note_blocks_done()
        return result

    def _result(
        self, covered: _Covered, stop_reason: str | None, last_warnings: list[str]
    ) -> model.ResultData:
        network = covered.first.network
        totals = covered.totals
        links = self._port.batches.links.reports(of_the_step=covered.is_a_step)
        fronthaul: dict[str, Any] = summary.traffic_tables(covered.meter, metered=True)
        fronthaul |= {"dropped": dict(sorted(covered.dropped.items())), "links": links}
        directions = {}
        disagreements = []
        for direction in network.directions:
            directions[direction], fronthaul[direction], warning = self._direction(
                covered, direction
            )
            disagreements += [warning] if warning else []
        if covered.is_a_step:
            warnings = caveats(covered.first, covered.epochs, links)
            first_epoch = next(iter(covered.epochs), covered.first)
        else:
            warnings = self._scorer.history.warnings(covered.epochs, links)
            first_epoch = next(iter(self._scorer.epochs.values()), covered.first)
        done = {direction: totals.tallies[direction].blocks for direction in network.directions}
        return summary.result_of(
            covered.first,
            covered.epochs,
            [*warnings, *self._warnings(covered, disagreements), *last_warnings],
            first_block=totals.first_block,
            unplanned_loss=unplanned_loss(self._port, totals, self._events, network.topology, done),
            command="run",
            backend=network.scenario.run.backend,
            partial=stop_reason is not None,
            stop_reason=stop_reason,
            updates=covered.updates,
            fronthaul=fronthaul,
            timing={"design_s": first_epoch.design_s, "startup_s": self.startup_s},
            **directions,
        )

    def _direction(
        self, covered: _Covered, direction: Direction
    ) -> tuple[dict[str, Any], model.Load | None, str | None]:
        """Return a direction's figures, its load, and any warning of a gap to the prediction."""
        network = covered.first.network
        totals = covered.totals
        intervals = [
            interval
            for epoch in covered.epochs
            for interval in epoch.intervals(direction)
            if interval.blocks
        ]
        if not intervals:
            unused = self._scorer.predicted(covered.first, totals.first_block)[direction]
            return performance([unused]).model_dump(), None, None
        measured = performance(intervals)
        load = summary.direction_load(
            network,
            direction,
            intervals,
            totals.tallies,
            covered.meter,
            efficiency=measured.se_delivered,
            epochs=max(1, covered.designs),
        )
        figures = summary.direction_figures(network, intervals, measured, load)
        figures["blocks_per_second"] = measured.blocks / totals.wall_s[direction]
        figures["constellation"] = self._constellation(direction, totals.first_block)
        return figures, load, disagreement(network, measured, intervals, totals.tallies)

    def _constellation(self, direction: Direction, first_block: int) -> Any:
        by_block = self._scorer.constellations[direction]
        kept = [by_block[block] for block in sorted(by_block) if block >= first_block]
        if not kept:
            return None
        points = np.concatenate(kept, axis=1).astype(complex)
        return np.stack([points.real, points.imag], axis=-1).round(3).tolist()

    def _warnings(self, covered: _Covered, disagreements: list[str]) -> list[str]:
        port = self._port
        network = covered.first.network
        warnings = loss_warnings(self._events, network.aps, covered.first_event)
        if network.scenario.run.external_cpu:
            warnings.append(
                "the CPU was an outside one. What is measured is its work, and what is predicted "
                "is the testbed's own design for the same APs."
            )
        scored = [
            interval.blocks
            for epoch in covered.epochs
            for interval in epoch.intervals(network.directions[0])
        ]
        if 0 < sum(scored) < SHORTEST_INTERVAL * np.count_nonzero(scored):
            is_stepped = covered.is_a_step or covered.updates
            length = "the blocks of a step" if is_stepped else "run.blocks"
            errs = "tends to be too high"
            if network.doppler_hz is not None:
                is_useless = sum(scored) < FEWEST_BLOCKS * np.count_nonzero(scored)
                errs = "is far off, and of no use" if is_useless else "may be off either way"
            warnings.append(
                f"SE was measured over stretches of fewer than {SHORTEST_INTERVAL} blocks, so it "
                f"{errs}. Raise {length} or mobility.every_blocks."
            )
        if not covered.is_a_step:
            warnings += [
                f'the fault "{action}" hit no {message} message, so it had no effect.'
                for action, message in port.relay_faults.idle()
            ]
        events = self._events[covered.first_event :]
        if restarts := sum(event["event"] == "cpu_lost" for event in events):
            times = "once" if restarts == 1 else f"{restarts} times"
            warnings.append(f"the CPU process was lost {times}; see the cpu_lost events.")
        warnings += disagreements
        warnings += port.outside_relays.warnings(port.batches.unmetered)
        warnings += port.batches.links.diagnoses(of_the_step=covered.is_a_step)
        if covered.dropped:
            counts = (f"{count} {reason}" for reason, count in sorted(covered.dropped.items()))
            warnings.append(f"messages were dropped: {', '.join(counts)}.")
        return warnings


def _never_struck(fault: Fault) -> str:
    return (
        f'the fault "{fault.action}" had no effect: too few {fault.after} messages came after its '
        "block."
    )
