"""When faults are due: before a block, or after some messages that follow it."""

from collections.abc import Iterable
from dataclasses import dataclass

from deploy.scenario.fault_checks import MESSAGE_ACTIONS, UNDO
from deploy.scenario.sections import Fault


@dataclass
class _Armed:
    fault: Fault
    messages_left: int


class FaultSchedule:
    """The faults yet to come, in the order of their blocks and then as listed.

    A fault with `after` is armed at its block, and is due once its messages have been sent.
    """

    def __init__(self, faults: Iterable[Fault]) -> None:
        self._pending: list[Fault] = []
        self._armed: list[_Armed] = []
        for fault in faults:
            self.add(fault)

    def add(self, fault: Fault) -> None:
        """Schedule a fault and, if it lasts for some blocks, its end."""
        self._insert(fault)
        if fault.after is None:
            self._add_end(fault, fault.block)

    def _insert(self, fault: Fault) -> None:
        self._pending.append(fault)
        self._pending.sort(key=lambda pending: pending.block)

    def _add_end(self, fault: Fault, first_block: int) -> None:
        if fault.for_blocks is not None:
            block = first_block + fault.for_blocks
            wait = fault.wait and fault.after is None
            self._insert(Fault(action=UNDO[fault.action], ap=fault.ap, block=block, wait=wait))

    def take_from_the_start(self) -> list[Fault]:
        """Remove the message faults of block 0, and arm those with `after`, for the handshake."""
        early = []
        for fault in [fault for fault in self._pending if fault.block == 0]:
            if fault.after is not None:
                self._pending.remove(fault)
                self._armed.append(_Armed(fault, fault.after_count))
            elif fault.action in MESSAGE_ACTIONS:
                self._pending.remove(fault)
                early.append(fault)
        return early

    def take_due(self, block: int) -> Fault | None:
        """Remove the next fault that is due by this block."""
        while self._pending and self._pending[0].block <= block:
            fault = self._pending.pop(0)
            if fault.after is None:
                return fault
            self._armed.append(_Armed(fault, fault.after_count))
        return None

    @property
    def armed(self) -> list[Fault]:
        """The faults that are waiting for a message."""
        return [armed.fault for armed in self._armed]

    def take_after(self, message_type: str, block: int) -> list[Fault]:
        """Count a message that was sent at this block. Remove the faults that it makes due."""
        due = []
        for armed in self._armed:
            if armed.fault.after == message_type:
                armed.messages_left -= 1
                if not armed.messages_left:
                    due.append(armed.fault)
                    self._add_end(armed.fault, block)
        if due:
            self._armed = [armed for armed in self._armed if armed.messages_left]
        return due

    def clear(self) -> None:
        """Call off every fault that has not happened."""
        self._pending = []
        self._armed = []

    def takes_out(self, node: int, block: int) -> bool:
        """Return whether a node is to be killed, frozen or cut off by this block."""
        return any(f.ap == node and f.action in UNDO and f.block <= block for f in self._pending)

    def next_block(self, block: int, limit: int) -> int:
        """Return the first block after this one at which a fault may be due, or else `limit`."""
        ends = (block + fault.for_blocks for fault in self.armed if fault.for_blocks is not None)
        return min([limit, *ends, *(fault.block for fault in self._pending[:1])])
