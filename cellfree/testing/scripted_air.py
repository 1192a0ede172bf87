"""The emulator's socket, for one AP under test."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import zmq

from cellfree.testing.network import LOOPBACK
from deploy.analysis.network import Network
from deploy.emulator.air_service import AirService
from protocol import emulator
from protocol.codec import Encodable, encode
from protocol.errors import ProtocolError
from protocol.meter import MeterRow
from protocol.samples.tensor import Tensor
from protocol.transport.sockets import Router
from radio.arrays import BoolArray, ComplexArray


class ScriptedAir:
    """Answers the requests that an AP under test sends to the emulator.

    It raises AssertionError where the real emulator would drop a message.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], network: Network, ap: int) -> None:
        self.router = Router(context, LOOPBACK, emulator.EMULATOR_LIMITS)
        self._ap = ap
        self._service = AirService(network)
        self._downlink_blocks: dict[int, range] = {}
        self.heard: dict[int, ComplexArray] = {}
        self.dropped: Counter[str] = Counter()
        self.on_time: dict[int, BoolArray] = {}
        self.traffic: dict[int, list[tuple[MeterRow, ...]]] = defaultdict(list)
        self.messages = 0

    def allow(self, type: str, fields: Mapping[str, Any]) -> None:
        """Learn of the blocks that a message to the AP names."""
        # A message that is malformed on purpose tells the emulator nothing.
        with suppress(KeyError, TypeError):
            block = fields["block" if "block" in fields else "first_block"]
            self._service.furthest_block = max(self._service.furthest_block, block)
            if type in ("dl_symbols", "dl_samples"):
                self._downlink_blocks[fields["batch"]] = range(block, block + fields["blocks"])

    def attend(self, timeout_s: float = 0) -> None:
        """Handle the next message, if one comes in time."""
        if (parcel := self.router.receive(timeout_s)) is None:
            return
        self.messages += 1
        try:
            reply = self._answer(emulator.decode_at_emulator(parcel[1]))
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
            if (blocks := self._downlink_blocks.get(message.batch)) is None:
                raise ProtocolError("late", f"{message.type} of the unknown batch {message.batch}")
            self.heard[message.batch] = self._service.radiated(message, blocks).at_the_ues
        elif isinstance(message, emulator.LinkTraffic):
            self.traffic[message.batch].append(message.rows)
        elif isinstance(message, emulator.LinkRequest):
            mask = self.on_time.get(message.batch)
            on_time = None if mask is None else Tensor.pack(mask, "uint1")
            return emulator.LinkState(batch=message.batch, on_time=on_time)
        return self._service.answer(message)
