"""Every block is accounted for exactly once."""

from collections import defaultdict

from cellfree.exploring.invariants.base import Invariant, ViolationError
from cellfree.result import Result
from deploy.scoring.scorer import ScoredBatch
from deploy.simulation.system import SocketStep
from protocol.emulator import BatchDone

_NAME = "every block is accounted for exactly once"


class EachBlockOnce(Invariant):
    def __init__(self, blocks: int) -> None:
        self._blocks = blocks
        self._finished_batches: set[int] = set()
        self._scored: dict[str, set[int]] = defaultdict(set)

    def after_step(self, step: SocketStep) -> None:
        if step.verb == "sent" and step.type == BatchDone.type:
            if (batch := step.header["batch"]) in self._finished_batches:
                raise ViolationError(_NAME, f"the CPU finished batch {batch} twice")
            self._finished_batches.add(batch)

    def after_scoring(self, batch: ScoredBatch) -> None:
        scored = self._scored[batch.direction]
        if again := scored.intersection(batch.blocks):
            raise ViolationError(_NAME, f"{batch.direction} block {min(again)} was scored twice")
        scored.update(batch.blocks)

    def at_the_end(self, result: Result) -> None:
        for direction, part in result.directions().items():
            scored = self._scored[direction]
            if not result.partial and (missing := set(range(self._blocks)) - scored):
                raise ViolationError(_NAME, f"{direction} block {min(missing)} was never scored")
            counted = part.blocks_complete + part.blocks_partial + part.blocks_lost
            if counted != len(scored):
                detail = f"the result counts {counted} {direction} blocks, and {len(scored)} ran"
                raise ViolationError(_NAME, detail)
