"""The test harness around a CPU under check: the emulator and the APs, all in one thread."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any, TypeVar

import zmq

from cellfree.testing.conformance.reference import require
from cellfree.testing.network import LOOPBACK
from cellfree.testing.scripted_ap import ScriptedAp
from cellfree.testing.stand_in import TURN_S, Recorder, describe, read
from deploy.analysis.network import Network
from deploy.processes.program import Program
from protocol import outside_cpu
from protocol.codec import Encodable, Frames, encode
from protocol.emulator import EMULATOR_LIMITS
from protocol.errors import ProtocolError
from protocol.transport.sockets import Router, new_context

T = TypeVar("T")
_BUSY_TIME_COUNTS = 0.1
_LAST_WORDS_S = 0.3


class PlayedAp(ScriptedAp):
    """An AP or a hub that the harness plays towards the CPU.

    It echoes no probe by itself, since an echo tells the CPU that a request was lost. What the CPU
    repeats by its own clock gathers in `probes` and `prunes`, and all else in `inbox`.
    """

    def __init__(self, endpoint: str, ap: int, network: Network, recorder: Recorder | None) -> None:
        super().__init__(endpoint, ap)
        self._recorder = recorder
        self.formats = self.formats.after(network.welcome)
        self.socket = self._dealer.socket
        self.is_open = True
        self.inbox: deque[SimpleNamespace] = deque()
        self.probes: list[int] = []
        self.prunes: list[SimpleNamespace] = []

    def send_frames(self, frames: Frames) -> None:
        self._record("ap_to_cpu", frames)
        super().send_frames(frames)

    def take_in(self) -> None:
        """Read what has come."""
        while (frames := self._dealer.receive()) is not None:
            self._record("cpu_to_ap", frames)
            message = read(frames, self.formats.vocabulary)
            if message.type == "heartbeat":
                self.probes.append(message.probe)
            elif message.type == "prune":
                self.prunes.append(message)
            else:
                self.inbox.append(message)

    def close(self) -> None:
        self.is_open = False
        self._cleanup.close()


class CpuHarness:
    """Starts the CPU under check, and plays the emulator and the APs around it.

    What the CPU tells the emulator gathers in `attaches`, `memberships`, `epochs` and `outcomes`.
    """

    def __init__(
        self,
        network: Network,
        command: Sequence[str],
        timeout_s: float,
        recorder: Recorder | None,
        cleanup: ExitStack,
    ) -> None:
        self.network = network
        self.timeout_s = timeout_s
        self._recorder = recorder
        self._cleanup = cleanup
        context = new_context()
        cleanup.callback(context.term)
        self._emulator = Router(context, LOOPBACK, EMULATOR_LIMITS)
        cleanup.callback(self._emulator.close)
        self.program = Program(command, self._emulator.endpoint, None)
        cleanup.callback(self.program.close)
        self._peer = b""
        self._nodes = list[PlayedAp]()
        self.attaches: list[outside_cpu.Attach] = []
        self.memberships: list[set[int]] = [set()]
        self.epochs: list[outside_cpu.Epoch] = []
        self.outcomes: dict[int, outside_cpu.Outcome] = {}

    def tell(self, message: Encodable) -> None:
        """Send the CPU one of the emulator's messages."""
        self._emulator.send(self._peer, encode(message))

    def tell_frames(self, frames: list[bytes]) -> None:
        self._emulator.send(self._peer, frames)

    def connect(self, endpoint: str, ap: int) -> PlayedAp:
        """Return a new connection to the CPU, for an AP with this id."""
        node = PlayedAp(endpoint, ap, self.network, self._recorder)
        self._nodes.append(self._cleanup.enter_context(node))
        return node

    def until(self, find: Callable[[], T | None], what: str, least_s: float = 0) -> T:
        """Read from the CPU until something is found, or raise TimeoutError."""
        left_s = limit_s = max(self.timeout_s, least_s)
        while not (found := find()):
            if left_s <= 0:
                raise TimeoutError(f"expected {what}, and none came in {limit_s:g} s")
            began = time.monotonic()
            ending = self.program.ending
            has_news = self._take_in(_LAST_WORDS_S if ending else TURN_S)
            require(has_news or not ending, f"the CPU ended: {ending}")
            # Time in which this process waited for a core counts against nobody.
            elapsed_s = min(time.monotonic() - began, 2 * TURN_S)
            is_busy = not has_news and self.program.activity() == "busy"
            left_s -= elapsed_s * (_BUSY_TIME_COUNTS if is_busy else 1)
        return found

    def expect(self, node: PlayedAp, type: str, **fields: Any) -> SimpleNamespace:
        """Return an AP's next message, which must have this type and these values."""
        wanted = f"{describe(type, fields)} at AP {node.ap}"
        message = self.until(lambda: node.inbox.popleft() if node.inbox else None, wanted)
        why = f" ({message.reason})" if message.type == "refuse" else ""
        require(message.type == type, f"expected {wanted}, and got {message.type}{why}")
        for name, due in ({"ap": node.ap, "session": node.session} | fields).items():
            got = getattr(message, name)
            require(got == due, f"{type}.{name} is {got}, and must be {due}")
        return message

    def _take_in(self, timeout_s: float) -> bool:
        nodes = [node for node in self._nodes if node.is_open]
        ready = zmq.select(
            [self._emulator.socket, *(node.socket for node in nodes)], [], [], timeout_s
        )
        for node in nodes:
            node.take_in()
        while (parcel := self._emulator.receive()) is not None:
            try:
                self._note(parcel[0], outside_cpu.decode_from_cpu(parcel[1]))
            except ProtocolError as error:
                raise AssertionError(f"the emulator must refuse its message as {error}") from None
        return bool(ready[0])

    def _note(self, peer: bytes, message: Encodable) -> None:
        match message:
            case outside_cpu.Attach():
                self._peer = peer
                self.attaches.append(message)
            case outside_cpu.Members():
                self.memberships.append(set(message.aps))
            case outside_cpu.Epoch():
                self.epochs.append(message)
            case outside_cpu.Outcome():
                require(message.batch not in self.outcomes, "a batch has a second outcome")
                self.outcomes[message.batch] = message
