"""Nothing is fused across epochs."""

from collections import defaultdict
from typing import Any

from cellfree.exploring.invariants.base import Invariant, ViolationError
from deploy.simulation.system import SocketStep
from protocol import messages as wire
from protocol.emulator import BatchDone, CpuStatus

_NAME = "nothing is fused across epochs"


class OneEpochAtATime(Invariant):
    """Goes by what the nodes themselves send, before any fault can change it."""

    def __init__(self) -> None:
        self._installed: dict[int, list[int]] = defaultdict(list)
        """The epochs that each node has acknowledged, in order."""
        self._answered_in: dict[int, dict[int, int]] = defaultdict(dict)
        """By batch and node, the epoch that the node had when it answered."""

    def after_step(self, step: SocketStep) -> None:
        if step.verb != "sent":
            return
        header = step.header
        kind = step.type
        if kind == BatchDone.type:
            self._check_batch(header)
        elif kind == CpuStatus.type:
            for event in header["events"]:
                if event["event"] == "epoch_started":
                    self._check_start(event)
        elif kind == wire.EqualizerAck.type:
            self._installed[header["ap"]].append(header["epoch"])
        elif wire.is_data(kind) and wire.way_of(kind) == "ap_to_cpu":
            self._answered_in[header["batch"]][header["ap"]] = self._installed[header["ap"]][-1]

    def _check_start(self, event: dict[str, Any]) -> None:
        epoch = event["epoch"]
        for node, parent in enumerate(event["parents"]):
            if parent is not None and epoch not in self._installed[node]:
                detail = f"the CPU began epoch {epoch}, which node {node} has not installed"
                raise ViolationError(_NAME, detail)

    def _check_batch(self, done: dict[str, Any]) -> None:
        epochs = self._answered_in.pop(done["batch"], {})
        for ap in done["answered"]:
            if epochs.get(ap) != done["epoch"]:
                answer = f"answered in epoch {epochs[ap]}" if ap in epochs else "never answered"
                batch = f"batch {done['batch']} of epoch {done['epoch']}"
                raise ViolationError(_NAME, f"{batch} counts AP {ap}, which {answer}")
