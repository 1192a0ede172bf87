"""An AP that does only what a test tells it to."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import zmq

from cellfree.testing.formats import Formats
from cellfree.testing.network import LOOPBACK, require_local
from cellfree.testing.stand_in import TURN_S, Answerer
from deploy.scenario.combinations import vocabulary_of
from deploy.scenario.model import Scenario
from protocol.codec import Frames
from protocol.extensions import Extensions
from protocol.transport.sockets import FRONTHAUL_LIMITS, Dealer, Router, new_context


class ScriptedAp(Answerer):
    """Plays an AP towards a CPU on this machine. Use it in a `with` block.

    It has no thread. It echoes the probes that it meets in `expect`, and is otherwise silent.
    Once a parent has spoken on its link, a message with a `parent` goes there.
    """

    def __init__(self, endpoint: str, ap: int = 0, *, extensions: Extensions | None = None) -> None:
        declared = Scenario(fronthaul={"extensions": extensions or {}}).fronthaul.extensions
        super().__init__(ap, 1, Formats(vocabulary_of(declared, "extensions")))
        require_local(endpoint)
        self._context = context = new_context()
        self._cleanup.callback(context.term)
        self._dealer = Dealer(context, endpoint, FRONTHAUL_LIMITS)
        self._cleanup.callback(self._dealer.close, linger_s=0.2)
        self._listener: Router | None = None
        self._parent_peer: bytes | None = None

    def send(self, type: str, /, **fields: Any) -> None:
        if self._listener and self._parent_peer and fields.get("parent") is not None:
            self._listener.send(self._parent_peer, self.frames(type, **fields))
        else:
            super().send(type, **fields)

    def send_frames(self, frames: Frames) -> None:
        self._dealer.send(frames)

    def join(
        self, *, options: Sequence[str] | None = None, hub: bool = False, **changes: Any
    ) -> SimpleNamespace:
        """Say hello, answer any `listen`, and report links of unit gain with these changes.

        A hub makes no report. Return the `welcome`.
        """
        self.send("hello", options=options)
        welcome = self.expect("welcome")
        request = self.expect()
        if request.type == "listen":
            self.send("listening", endpoint=self._listen())
            if hub:
                return welcome
            request = self.expect()
        if request.type != "report_request":
            raise AssertionError(f"expected report_request, and got {request.type}")
        ues = len(welcome.pilots)
        antennas = welcome.antennas
        identities = np.tile(np.eye(antennas), (ues, 1, 1))
        reports: dict[str, dict[str, Any]] = {
            "statistics": {
                "mean": np.zeros((ues, antennas)),
                "covariance": identities,
                "estimator": identities,
            },
            "moments": {
                "gains": np.ones(ues),
                "mean": np.eye(ues),
                "variance": np.ones((ues, ues)),
                "norm": np.ones(ues),
            },
        }
        self.send(request.kind, **({"block": request.block} | reports[request.kind] | changes))
        return welcome

    def accept_epoch(self) -> SimpleNamespace:
        """Expect an `equalizer`, acknowledge it, and return it."""
        equalizer = self.expect("equalizer")
        self.send("equalizer_ack", epoch=equalizer.epoch)
        return equalizer

    def _listen(self) -> str:
        if self._listener is None:
            self._listener = Router(self._context, LOOPBACK, FRONTHAUL_LIMITS)
            self._cleanup.callback(self._listener.close, linger_s=0.2)
        return self._listener.endpoint

    def _receive(self) -> Frames | None:
        zmq.select([end.socket for end in (self._dealer, self._listener) if end], [], [], TURN_S)
        if self._listener is None or (parcel := self._listener.receive()) is None:
            return self._dealer.receive()
        self._parent_peer = parcel[0]
        return parcel[1]

    def _passes_over(self, message: SimpleNamespace) -> bool:
        if message.type == "heartbeat":
            echo = {name: getattr(message, name) for name in ("session", "probe", "parent")}
            self.send("heartbeat", **echo)
        return bool(message.type == "heartbeat")

    def _note(self, message: SimpleNamespace) -> None:
        if message.type == "welcome":
            self.formats = self.formats.after(vars(message))
        elif message.type == "equalizer":
            self._use_widths(message.widths)
