"""A block that is called complete has the value that it has without faults."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cellfree.exploring.invariants.base import Invariant, ViolationError
from cellfree.exploring.watched_run import WatchedRun
from deploy.analysis.waits import can_wait
from deploy.scenario.model import Scenario, plain
from deploy.scoring.scorer import ScoredBatch
from deploy.simulation.system import SocketStep
from protocol.messages import PilotGrant, RawGrant
from radio.arrays import ComplexArray

_NAME = "a complete block has its value"
_ROUNDING = 1e-4
"""The APs' parts are summed in the order of their arrival, and single precision holds 1e-7."""
_KEPT_RUNS = 64


@dataclass
class _CalmRun:
    signals: dict[tuple[str, int], ComplexArray] = field(default_factory=dict)
    answers: dict[int, dict[str, list[Any]]] = field(default_factory=dict)
    """Those of users' rules, by the block as of which the APs reported."""
    types: set[str] = field(default_factory=set)

    def keep(self, batch: ScoredBatch) -> None:
        self.answers[batch.epoch.report_block] = batch.epoch.answers
        for block, signal in zip(batch.blocks, batch.signal, strict=True):
            self.signals[batch.direction, block] = signal.copy()

    def note_type(self, step: SocketStep) -> None:
        if step.is_on_the_fronthaul:
            self.types.add(step.type)


class CalmRuns:
    """Runs of one network with ideal links and no faults, each without some of its nodes."""

    def __init__(self, scenario: Scenario) -> None:
        keys = plain(scenario)
        keys.pop("links", None)
        keys.pop("faults", None)
        calm = {"backend": "simulated", "schedule_seed": 0, "min_aps": 1}
        # Large batches and few heartbeats make it quick, and change no value.
        quick = {"batch_blocks": None, "heartbeat_s": 1.0, "lost_after_s": None}
        self._scenario = Scenario(**keys).updated({"run": calm | quick})
        self._runs: dict[tuple[int, ...], _CalmRun] = {}

    @property
    def message_types(self) -> list[str]:
        """The types of fronthaul message that the whole network uses."""
        return sorted(self.without(()).types)

    def without(self, absent: tuple[int, ...]) -> _CalmRun:
        if absent not in self._runs:
            if len(self._runs) >= _KEPT_RUNS:
                self._runs.popitem()
            self._runs[absent] = self._run(absent)
        return self._runs[absent]

    def _run(self, absent: tuple[int, ...]) -> _CalmRun:
        calm = _CalmRun()
        kills = [{"action": "kill", "ap": node, "wait": node == absent[-1]} for node in absent]
        run = WatchedRun(self._scenario.updated({"faults": kills}), calm.keep, capture=False)
        if not absent:
            run.backend.machine.watchers.append(calm.note_type)
        with run:
            run.run_blocks()
        return calm


class CompleteBlocksAreRight(Invariant):
    """Compares each with the same block of a calm run that has the same nodes, and so design."""

    def __init__(self, run: WatchedRun, calm_runs: CalmRuns) -> None:
        self._calm_runs = calm_runs
        codec = run.network.payloads.codec("uplink")
        self._keeps_rounded_pilots = run.network.keeps_pilots and codec.has_unpredicted_noise
        self._ages_on_the_links = can_wait(run.network)
        self._rounded_in: dict[int, int | None] = {}
        """By first block, the epoch whose uplink data shared their exponents with the pilots."""

    def after_step(self, step: SocketStep) -> None:
        if step.verb == "sent" and step.type in (RawGrant.type, PilotGrant.type):
            has_data = step.type == RawGrant.type
            self._rounded_in[step.header["first_block"]] = (
                step.header["epoch"] if has_data else None
            )

    def _has_other_rounding(self, batch: ScoredBatch) -> bool:
        """Whether its pilots were rounded beside other data than in a calm run, or beside none."""
        if batch.direction == "uplink" or not self._keeps_rounded_pilots:
            return False
        return self._rounded_in.get(batch.blocks[0]) != batch.epoch.epoch

    def after_scoring(self, batch: ScoredBatch) -> None:
        if not batch.is_complete.any() or self._has_other_rounding(batch):
            return
        if batch.direction == "downlink" and self._ages_on_the_links:
            return  # A calm run has no delays, and so another channel at the time of the data.
        epoch = batch.epoch
        absent = tuple(node for node, parent in enumerate(epoch.parents) if parent is None)
        calm = self._calm_runs.without(absent)
        if calm.answers.get(epoch.report_block, epoch.answers) != epoch.answers:
            return  # A user's rule may choose otherwise at each call. Then this is another design.
        for row in np.flatnonzero(batch.is_complete):
            block = batch.blocks[row]
            expected = calm.signals[batch.direction, block]
            error = float(np.linalg.norm(batch.signal[row] - expected))
            size = float(np.linalg.norm(expected))
            if not error <= _ROUNDING * size:
                raise ViolationError(
                    _NAME,
                    f"{batch.direction} block {block} of epoch {epoch.epoch} is off by {error:.3g}"
                    f" from its value without faults, whose norm is {size:.3g}",
                )
