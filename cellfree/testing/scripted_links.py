"""The parent and the children of an AP that relays. A `ScriptedCpu` makes them."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import zmq

from cellfree.testing.network import LOOPBACK
from cellfree.testing.scripted_air import ScriptedAir
from cellfree.testing.stand_in import Answerer, Asker, read
from deploy.errors import InputError
from protocol.codec import Frames
from protocol.transport.sockets import FRONTHAUL_LIMITS, Dealer, Router, new_context

Wait = Callable[[zmq.Socket[bytes]], None]
"""Waits a moment for a socket, while the emulator answers the AP."""


class ScriptedParent(Asker):
    """Dials an AP, and sends it batches and probes as the node `parent`."""

    def __init__(
        self, endpoint: str, parent: int, cpu: Asker, air: ScriptedAir, wait: Wait
    ) -> None:
        super().__init__(cpu.ap, cpu.session, cpu.formats)
        self.parent = parent
        self._recorder = cpu._recorder
        self._cpu = cpu
        self._air = air
        self._wait = wait
        context = new_context()
        self._cleanup.callback(context.term)
        self._dealer = Dealer(context, endpoint, FRONTHAUL_LIMITS)
        self._cleanup.callback(self._dealer.close)

    def send(self, type: str, /, **fields: Any) -> None:
        self._air.allow(type, fields)
        self.formats = self._cpu.formats  # The CPU's latest `equalizer` has this link's widths.
        super().send(type, **fields)

    def send_frames(self, frames: Frames) -> None:
        self._record("cpu_to_ap", frames)
        self._dealer.send(frames)

    def _receive(self) -> Frames | None:
        self._wait(self._dealer.socket)
        frames = self._dealer.receive()
        self._record("ap_to_cpu", frames)
        return frames

    def _passes_over(self, message: SimpleNamespace) -> bool:
        return bool(message.type == "heartbeat" and message.probe == 0)


class ScriptedChild(Answerer):
    """Plays a child of the AP `parent`, and listens for that AP to dial it.

    It echoes no probe by itself, so the AP waits for it. `crossed` has the frames of every message
    that it has read or sent.
    """

    def __init__(self, ap: int, cpu: Asker, wait: Wait) -> None:
        super().__init__(ap, 1, cpu.formats)
        self.parent = cpu.ap
        self._recorder = cpu._recorder
        self._wait = wait
        self.crossed: list[Frames] = []
        self._peer: bytes | None = None
        context = new_context()
        self._cleanup.callback(context.term)
        self._router = Router(context, LOOPBACK, FRONTHAUL_LIMITS)
        self._cleanup.callback(self._router.close)

    def entry(
        self,
        rows: list[int],
        widths: list[int] | None = None,
        downlink_widths: list[int] | None = None,
    ) -> dict[str, Any]:
        """Return its item in the `children` of an `equalizer`, whose widths it then uses."""
        self._use_widths(widths)
        item = {"ap": self.ap, "session": self.session, "endpoint": self._router.endpoint}
        link = {"rows": rows, "widths": widths, "downlink_widths": downlink_widths}
        return item | {name: value for name, value in link.items() if value is not None}

    def unread(self) -> list[SimpleNamespace]:
        """Return the messages that have already come, but for probes."""
        messages = (read(frames, self.formats.vocabulary) for frames in iter(self._take, None))
        return [message for message in messages if not self._passes_over(message)]

    def send_frames(self, frames: Frames) -> None:
        if self._peer is None:
            raise InputError("the parent has not spoken yet. Expect its request before sending.")
        self.crossed.append(frames)
        self._record("ap_to_cpu", frames)
        self._router.send(self._peer, frames)

    def _receive(self) -> Frames | None:
        self._wait(self._router.socket)
        return self._take()

    def _take(self) -> Frames | None:
        if (parcel := self._router.receive()) is None:
            return None
        self._peer = parcel[0]
        self.crossed.append(parcel[1])
        self._record("cpu_to_ap", parcel[1])
        return parcel[1]

    def _passes_over(self, message: SimpleNamespace) -> bool:
        return bool(message.type == "heartbeat")
