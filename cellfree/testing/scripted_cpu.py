"""A CPU that does only what a test tells it to, with an emulator that answers by itself."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any, get_args

import zmq

from cellfree.testing.network import LOOPBACK, ScenarioLike, network_of
from cellfree.testing.program import Program
from cellfree.testing.scripted_air import ScriptedAir
from cellfree.testing.stand_in import TIMEOUT_S, TURN_S, StandIn
from deploy.errors import InputError, require_among, require_ap
from deploy.processes.environment import child_command
from protocol.codec import Frames
from protocol.errors import DropReason
from protocol.transport.endpoints import await_free
from protocol.transport.sockets import FRONTHAUL_LIMITS, Router, new_context
from radio.arrays import ComplexArray

OUR_AP = (*child_command("cellfree.cli"), "ap", "--connect", "{endpoint}", "--id", "{id}")
_LAST_WORDS_S = 0.5


class ScriptedCpu(StandIn):
    """Listens on loopback for one AP. Use it in a `with` block.

    It has no thread: the emulator answers the AP while a method of this class waits.
    """

    def __init__(self, scenario: ScenarioLike = None, ap: int = 0) -> None:
        super().__init__(ap, session=0)
        self._network = network = network_of(scenario)
        require_ap(ap, network.aps)
        self._use_formats(network.scenario.fronthaul.format, network.interface.modulation)
        context = new_context()
        self._cleanup.callback(context.term)
        self._air = ScriptedAir(context, network, ap)
        self._cleanup.callback(self._air.router.close)
        self._listen(LOOPBACK)
        self._cleanup.callback(self._stop_listening)
        self._program: Program | None = None
        self._air_is_stalled = False
        self._probes = 0

    @property
    def endpoint(self) -> str:
        """Where the AP should connect."""
        return self._router.endpoint

    def start_ap(self, command: Sequence[Any] = OUR_AP) -> Program:
        """Start the AP, by default ours. It ends with the `with` block, as do its children.

        `{endpoint}` and `{id}` in the command are replaced, and are also in the environment.
        """
        endpoint, ap = self.endpoint, str(self.ap)
        words = [str(word).replace("{endpoint}", endpoint).replace("{id}", ap) for word in command]
        self._program = Program(words, {"CELLFREE_ENDPOINT": endpoint, "CELLFREE_AP_ID": ap})
        self._cleanup.callback(self._program.close)
        return self._program

    def send(self, type: str, /, **fields: Any) -> None:
        # A message that is malformed on purpose tells the emulator nothing.
        with suppress(KeyError, TypeError):
            block = fields["block" if "block" in fields else "first_block"]
            self._air.service.furthest_block = max(self._air.service.furthest_block, block)
            if type in ("dl_symbols", "dl_samples"):
                self._air.downlink_blocks[fields["batch"]] = range(block, block + fields["blocks"])
        super().send(type, **fields)

    def send_frames(self, frames: Frames) -> None:
        if self._peer is None:
            raise InputError('no AP has spoken yet. Call expect("hello") before sending.')
        self._router.send(self._peer, frames)

    def welcome(self, **changes: Any) -> None:
        """Send the scenario's `welcome`, with these fields changed."""
        scenario = self._network.scenario
        fields = self._network.welcome | {
            "heartbeat_s": scenario.run.heartbeat_s,
            "air": self._air.router.endpoint,
        }
        self.send("welcome", **(fields | changes))

    def replies(self, *, timeout_s: float = TIMEOUT_S) -> list[SimpleNamespace]:
        """Send a probe, and return what comes before its echo.

        An AP answers in order, so an empty list proves that it has answered nothing.
        """
        self._probes += 1
        self.send("heartbeat", probe=self._probes)
        replies: list[SimpleNamespace] = []
        deadline = time.monotonic() + timeout_s
        with suppress(TimeoutError):
            while (left_s := deadline - time.monotonic()) > 0:
                message = self.expect(timeout_s=left_s)
                if message.type == "heartbeat" and message.probe == self._probes:
                    return replies
                replies.append(message)
        raise TimeoutError(f"probe {self._probes} was not echoed in {timeout_s:g} s")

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

    def _receive(self) -> Frames | None:
        ending = self._program.ending if self._program else None
        sockets = [self._router] if self._air_is_stalled else [self._router, self._air.router]
        waiting = zmq.select(
            [router.socket for router in sockets], [], [], _LAST_WORDS_S if ending else TURN_S
        )[0]
        if ending and not waiting:
            raise AssertionError(f"the AP ended: {ending}")
        if not self._air_is_stalled:
            self._air.attend()
        if (parcel := self._router.receive()) is None:
            return None
        self._peer = parcel[0]
        return parcel[1]

    def _passes_over(self, message: SimpleNamespace) -> bool:
        if message.type == "hello":
            return bool(message.session == self.session)
        return bool(message.type == "heartbeat" and message.probe == 0)

    def _note(self, message: SimpleNamespace) -> None:
        if message.type == "hello":
            self.session = message.session
