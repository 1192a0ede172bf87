"""The emulator's socket, for one AP under test."""

from collections import Counter

import numpy as np
import zmq

from cellfree.testing.network import LOOPBACK
from deploy.analysis.network import Network
from deploy.lab.air_service import AirService
from protocol import emulator
from protocol.codec import Encodable, encode
from protocol.errors import ProtocolError
from protocol.transport.sockets import Router
from radio.arrays import ComplexArray


class ScriptedAir:
    """Answers as the lab does, but raises AssertionError where the lab would drop a message."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], network: Network, ap: int) -> None:
        self.router = Router(context, LOOPBACK, emulator.EMULATOR_LIMITS)
        self._ap, self.service = ap, AirService(network)
        self.downlink_blocks: dict[int, range] = {}
        self.heard: dict[int, ComplexArray] = {}
        self.dropped: Counter[str] = Counter()
        self.messages = 0

    def attend(self, timeout_s: float = 0) -> None:
        """Handle the next message, if one comes in time."""
        if (parcel := self.router.receive(timeout_s)) is None:
            return
        self.messages += 1
        try:
            reply = self._answer(emulator.decode_at_lab(parcel[1]))
        except ProtocolError as error:
            raise AssertionError(f"the emulator must drop the AP's message as {error}") from None
        if reply is not None:
            self.router.send(parcel[0], encode(reply))

    def _answer(self, message: Encodable) -> Encodable | None:
        if getattr(message, "ap", None) != self._ap:
            raise ProtocolError("unknown_ap", f"{message.type} does not name AP {self._ap}")
        if isinstance(message, emulator.ApDrops):
            for reason, count, _ in message.drops:
                self.dropped[reason] += count
        elif isinstance(message, emulator.Heard | emulator.Transmission):
            if (blocks := self.downlink_blocks.get(message.batch)) is None:
                raise ProtocolError("late", f"{message.type} of the unknown batch {message.batch}")
            self.heard[message.batch] = np.matmul(*self.service.radiated(message, blocks))
        return self.service.answer(message)
