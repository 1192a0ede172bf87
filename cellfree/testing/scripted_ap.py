"""An AP that does only what a test tells it to."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from cellfree.testing.stand_in import BATCH_FIELDS, TURN_S, StandIn
from deploy.errors import InputError, as_bad_input
from protocol.codec import Frames
from protocol.transport import endpoints
from protocol.transport.sockets import FRONTHAUL_LIMITS, Dealer, new_context


class ScriptedAp(StandIn):
    """Connects to a CPU on this machine. Use it in a `with` block.

    It has no thread. It echoes the probes that it meets in `expect`, and is otherwise silent.
    """

    def __init__(self, endpoint: str, ap: int = 0) -> None:
        super().__init__(ap, session=1)
        with as_bad_input():
            if not endpoints.is_local(endpoint):
                raise InputError(f"{endpoint}: a stand-in has no keys. Use loopback or ipc.")
        context = new_context()
        self._cleanup.callback(context.term)
        self._dealer = Dealer(context, endpoint, FRONTHAUL_LIMITS)
        self._cleanup.callback(self._dealer.close, linger_s=0.2)

    def send_frames(self, frames: Frames) -> None:
        self._dealer.send(frames)

    def join(self, **changes: Any) -> SimpleNamespace:
        """Say hello, and report links of unit gain with these changes. Return the `welcome`."""
        self.send("hello")
        welcome, request = self.expect("welcome"), self.expect("report_request")
        ues, antennas = len(welcome.pilots), welcome.antennas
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

    def answer(self, request: SimpleNamespace, type: str, /, **fields: Any) -> None:
        """Send a batch message that names the epoch, batch and blocks of a request."""
        self.send(type, **({name: getattr(request, name) for name in BATCH_FIELDS} | fields))

    def _receive(self) -> Frames | None:
        return self._dealer.receive(TURN_S)

    def _passes_over(self, message: SimpleNamespace) -> bool:
        if message.type == "heartbeat":
            self.send("heartbeat", session=message.session, probe=message.probe)
        return bool(message.type == "heartbeat")

    def _note(self, message: SimpleNamespace) -> None:
        if message.type == "welcome":
            self._use_formats(message.format, message.modulation)
