"""What the schedules have reached: types of message, reasons for a drop, and pairs of faults."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from deploy.emulator.events import Event
from deploy.scenario.fault_checks import MESSAGE_ACTIONS
from deploy.simulation.system import SocketStep
from protocol.capture import read_capture
from protocol.messages import MESSAGE_TYPES

FAULT_KINDS = (
    *("kill", "restart", "freeze", "cut_off", "kill the CPU", "freeze the CPU"),
    *MESSAGE_ACTIONS,
)
FAULT_PAIRS = tuple(itertools.combinations(FAULT_KINDS, 2))


@dataclass
class Coverage:
    """Totals over schedules. A pair of faults counts in each schedule in which both struck."""

    schedules: int = 0
    ended_early: int = 0
    """Those whose faults left fewer APs than `run.min_aps`."""
    steps: int = 0
    virtual_s: float = 0.0
    longest_recovery_s: float = 0.0
    message_types: Counter[str] = field(default_factory=Counter)
    drop_reasons: Counter[str] = field(default_factory=Counter)
    fault_pairs: Counter[tuple[str, str]] = field(default_factory=Counter)

    def note_step(self, step: SocketStep) -> None:
        self.steps += 1
        self.virtual_s = step.time_s
        if step.verb == "sent" and step.type in MESSAGE_TYPES:
            self.message_types[step.type] += 1

    def note_run(self, events: list[Event], capture: Path) -> None:
        """Complete the counts of one schedule. Its capture shows which message faults hit."""
        self.schedules = 1
        struck = set()
        for event in events:
            if event["event"] == "message_dropped":
                self.drop_reasons[event["reason"]] += event["count"]
            elif event["event"] == "fault" and event.get("cpu"):
                struck.add("freeze the CPU" if event["action"] == "freeze" else "kill the CPU")
            elif event["event"] == "fault" and event["action"] not in MESSAGE_ACTIONS:
                struck.add(event["action"])
        notes = {record.note for record in read_capture(capture)} if capture.exists() else set()
        struck |= {action for action in MESSAGE_ACTIONS if f"fault: {action}" in notes}
        self.fault_pairs.update(pair for pair in FAULT_PAIRS if struck.issuperset(pair))

    def add(self, other: "Coverage") -> None:
        self.schedules += other.schedules
        self.ended_early += other.ended_early
        self.steps += other.steps
        self.virtual_s += other.virtual_s
        self.longest_recovery_s = max(self.longest_recovery_s, other.longest_recovery_s)
        self.message_types += other.message_types
        self.drop_reasons += other.drop_reasons
        self.fault_pairs += other.fault_pairs
