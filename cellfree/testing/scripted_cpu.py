"""A CPU that does only what a test tells it to, with an emulator that answers by itself."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, get_args

import zmq

from cellfree.testing.formats import Formats
from cellfree.testing.network import LOOPBACK, ScenarioLike, network_of, require_local
from cellfree.testing.scripted_air import ScriptedAir
from cellfree.testing.scripted_links import ScriptedChild, ScriptedParent
from cellfree.testing.stand_in import TIMEOUT_S, TURN_S, Asker
from deploy.errors import InputError, as_bad_input, require_among, require_ap
from deploy.processes.environment import child_command
from deploy.processes.program import Program
from protocol.codec import Frames
from protocol.errors import DropReason
from protocol.extensions import Vocabulary
from protocol.meter import MeterRow
from protocol.transport.endpoints import await_free, reached_from
from protocol.transport.sockets import FRONTHAUL_LIMITS, Router, new_context
from radio.arrays import BoolArray, ComplexArray

OUR_AP = (*child_command("cellfree.cli"), "ap", "--connect", "{endpoint}", "--id", "{id}")
_LAST_WORDS_S = 0.5


class ScriptedCpu(Asker):
    """Plays the CPU for one AP, and listens for it on loopback. Use it in a `with` block.

    It has no thread: the emulator answers the AP while a method of this class waits.
    """

    def __init__(self, scenario: ScenarioLike = None, ap: int = 0) -> None:
        self._network = network = network_of(scenario)
        require_ap(ap, network.aps)
        vocabulary = Vocabulary(network.scenario.fronthaul.extensions)
        super().__init__(ap, 0, Formats(vocabulary).after(network.welcome))
        context = new_context()
        self._cleanup.callback(context.term)
        self._air = ScriptedAir(context, network, ap)
        self._cleanup.callback(self._air.router.close)
        self._listen(LOOPBACK)
        self._cleanup.callback(self._stop_listening)
        self._program: Program | None = None
        self._air_is_stalled = False

    @property
    def endpoint(self) -> str:
        """Where the AP should connect."""
        return self._router.endpoint

    def start_ap(self, command: Sequence[Any] = OUR_AP) -> Program:
        """Start the AP, by default ours. It ends with the `with` block, as do its children.

        `{endpoint}` and `{id}` in the command are replaced, and are also in the environment.
        """
        self._program = Program(command, self.endpoint, self.ap)
        self._cleanup.callback(self._program.close)
        return self._program

    def send(self, type: str, /, **fields: Any) -> None:
        self._air.allow(type, fields)
        if type == "equalizer":
            widths = fields.get("downlink_widths") or ()
            self.formats = replace(self.formats, downlink_widths=widths)
        super().send(type, **fields)

    def send_frames(self, frames: Frames) -> None:
        if self._peer is None:
            raise InputError('no AP has spoken yet. Call expect("hello") before sending.')
        self._record("cpu_to_ap", frames)
        self._router.send(self._peer, frames)

    def welcome(self, **changes: Any) -> None:
        """Send the scenario's `welcome`, with these fields changed."""
        scenario = self._network.scenario
        fields = self._network.welcome | {
            "heartbeat_s": scenario.run.heartbeat_s,
            "air": self._air.router.endpoint,
        }
        self.send("welcome", **(fields | changes))

    def play_parent(self, parent: int, endpoint: str) -> ScriptedParent:
        """Return a node with this id, which dials the `endpoint` of the AP's `listening`."""
        with as_bad_input():
            dialled = require_local(reached_from(self.endpoint, endpoint))
            node = ScriptedParent(dialled, parent, self, self._air, self._wait_for)
        return self._cleanup.enter_context(node)

    def play_child(self, child: int) -> ScriptedChild:
        """Return a node with this id, for the AP to dial."""
        node = ScriptedChild(child, self, self._wait_for)
        return self._cleanup.enter_context(node)

    def set_on_time(self, batch: int, on_time: BoolArray) -> None:
        """Have the emulator answer a batch's `link_request` with this mask, shape (B, nodes)."""
        self._air.on_time[batch] = on_time

    def traffic(self, batch: int, *, timeout_s: float = TIMEOUT_S) -> list[MeterRow]:
        """Return the rows of the AP's next `link_traffic` for a batch."""
        told = self._air.traffic[batch]
        self._attend_until(lambda: bool(told), f"link_traffic of batch {batch}", timeout_s)
        return list(told.pop(0))

    def heard(self, batch: int, *, timeout_s: float = TIMEOUT_S) -> ComplexArray:
        """Return what the UEs receive of a downlink batch, without noise, shape (B, K, τ_d)."""
        self._attend_until(
            lambda: batch in self._air.heard, f"transmission of batch {batch}", timeout_s
        )
        return self._air.heard[batch]

    def dropped(self, reason: str, *, timeout_s: float = TIMEOUT_S) -> int:
        """Wait until our own AP reports drops for this reason, and return their number so far."""
        require_among(reason, get_args(DropReason), "no message is dropped as")
        self._attend_until(lambda: reason in self._air.dropped, f"drop as {reason}", timeout_s)
        return self._air.dropped[reason]

    @contextmanager
    def stalled_radio(self) -> Iterator[None]:
        """Within this block the emulator holds its answers back, which keeps the AP busy."""
        self._air_is_stalled = True
        try:
            yield
        finally:
            self._air_is_stalled = False

    def restart(self) -> None:
        """Close the fronthaul socket, and listen again at the same endpoint."""
        self._stop_listening()
        await_free(self.endpoint)
        self._listen(self.endpoint)

    def _listen(self, endpoint: str) -> None:
        # Only the end of its context tells when a socket has let go of its port.
        self._context = new_context()
        self._router = Router(self._context, endpoint, FRONTHAUL_LIMITS)
        self._peer: bytes | None = None

    def _stop_listening(self) -> None:
        self._router.close()
        self._context.term()

    def _attend_until(self, is_done: Callable[[], bool], what: str, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not is_done():
            if time.monotonic() > deadline:
                raise TimeoutError(f"the emulator was told of no {what} in {timeout_s:g} s")
            self._air.attend(TURN_S)

    def _wait_for(self, socket: zmq.Socket[bytes]) -> None:
        ending = self._program.ending if self._program else None
        sockets = [socket] if self._air_is_stalled else [socket, self._air.router.socket]
        waiting = zmq.select(sockets, [], [], _LAST_WORDS_S if ending else TURN_S)[0]
        if ending and not waiting:
            raise AssertionError(f"the AP ended: {ending}")
        if not self._air_is_stalled:
            self._air.attend()

    def _receive(self) -> Frames | None:
        self._wait_for(self._router.socket)
        if (parcel := self._router.receive()) is None:
            return None
        self._peer = parcel[0]
        self._record("ap_to_cpu", parcel[1])
        return parcel[1]

    def _passes_over(self, message: SimpleNamespace) -> bool:
        if message.type == "hello":
            return bool(message.session == self.session)
        return bool(message.type == "heartbeat" and message.probe == 0)

    def _note(self, message: SimpleNamespace) -> None:
        if message.type == "hello":
            self.session = message.session
