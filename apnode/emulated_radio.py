"""An AP's radio: it draws the air itself, from its share of the scenario."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from protocol import emulator
from protocol.codec import Encodable, encode
from protocol.errors import EndpointError, ProtocolError
from protocol.messages import Welcome
from protocol.samples.tensor import Tensor, working_dtype
from protocol.transport import endpoints
from protocol.transport.keys import Credentials
from protocol.transport.sockets import Dealer
from protocol.wording import log
from radio.air import Air
from radio.arrays import ComplexArray
from radio.estimators import Knowledge
from radio.frame import Direction
from radio.interface import AirInterface
from radio.learning import Learning
from radio.moments import Draws
from radio.plugins import is_plugin
from radio.statistics import LinkStatistics
from radio.streams import Purpose

WAITING_NOTICE_S = 15
_SHARE_TIMEOUT_S = 60
_LEARNING = TypeAdapter(Learning)


class RadioError(Exception):
    """The emulator does not answer. The AP leaves its session and joins again."""


class LabLink:
    """An AP's connection to the emulator, which is beside the CPU at `cpu`."""

    def __init__(self, ap: int, cpu: str, keys: Credentials | None, context: Any) -> None:
        self._ap, self._cpu, self._keys, self._context = ap, cpu, keys, context
        self._dealer: Dealer | None = None

    def connect(self, announced: str) -> None:
        try:
            endpoint = endpoints.beside(self._cpu, announced)
        except EndpointError as error:
            raise ProtocolError("bad_value", f"welcome.air: {error}") from None
        # A new session gets a new socket: the lab behind the old one may be gone.
        self.close()
        self._dealer = Dealer(self._context, endpoint, emulator.EMULATOR_LIMITS, self._keys)

    def send(self, message: Encodable) -> None:
        if self._dealer is not None:
            self._dealer.send(encode(message))

    def receive(self, timeout_s: float) -> Encodable | None:
        assert self._dealer is not None
        frames = self._dealer.receive(min(timeout_s, WAITING_NOTICE_S))
        if frames is None:
            log(f"AP {self._ap}", f"waiting for the emulator at {self._dealer.endpoint}")
        return None if frames is None else emulator.decode_at_node(frames)

    def close(self) -> None:
        if self._dealer is not None:
            self._dealer.close(linger_s=0.2)


@dataclass(frozen=True)
class _Surroundings:
    share: emulator.Share
    learning: Learning
    truth: LinkStatistics
    given_estimator: ComplexArray | None
    air: Air


class EmulatedRadio:
    """An AP's antennas, and what it can learn. `own_plugin` finds its own copy of a plugin."""

    def __init__(self, ap: int, lab: LabLink, own_plugin: Callable[[str], str]) -> None:
        self._ap, self._lab, self._own_plugin = ap, lab, own_plugin
        self._here: _Surroundings | None = None

    def tune(self, welcome: Welcome, interface: AirInterface) -> None:
        self._lab.connect(welcome.air)
        self._interface, self._antennas, self._here = interface, welcome.antennas, None
        self._dtype = working_dtype(welcome.format)

    def knowledge(self, block: int) -> Knowledge:
        here = self._at(block)
        return here.learning.of_one(
            here.truth, here.given_estimator, self._interface, self._ap, here.share.step
        )

    def training(self) -> Draws:
        here = self._here or self._at(0)
        return Draws(here.share.training_draws, here.learning.seed, Purpose.TRAINING)

    def pilot_samples(self, direction: Direction, blocks: range) -> ComplexArray:
        return self._at(blocks.start).air.pilot_samples(direction, blocks)

    def data_samples(self, blocks: range) -> ComplexArray:
        return self._at(blocks.start).air.data_samples(blocks)

    def transmit(self, batch: int, blocks: range, samples: ComplexArray) -> None:
        air, ues, format = self._at(blocks.start).air, self._interface.ues, self._dtype.__name__
        if self._antennas <= ues:
            gains = air.channels("downlink", blocks).conj()
        else:
            gains = np.tile(np.eye(ues), (len(blocks), 1, 1))
            samples = air.at_the_ues(blocks, samples)
        packed = {"gains": Tensor.pack(gains, format), "streams": Tensor.pack(samples, format)}
        self._lab.send(emulator.Heard(ap=self._ap, batch=batch, **packed))

    def _at(self, block: int) -> _Surroundings:
        if self._here is None or not _covers(self._here.share, block):
            self._here = self._unpack(self._fetch(block))
        return self._here

    def _fetch(self, block: int) -> emulator.Share:
        self._lab.send(emulator.ShareRequest(ap=self._ap, block=block))
        deadline = time.monotonic() + _SHARE_TIMEOUT_S
        while (left_s := deadline - time.monotonic()) > 0:
            reply = self._lab.receive(left_s)
            if isinstance(reply, emulator.Share) and _covers(reply, block):
                return reply
        raise RadioError

    def _unpack(self, share: emulator.Share) -> _Surroundings:
        vectors = (self._interface.ues, self._antennas)
        matrices = (*vectors, self._antennas)
        truth = LinkStatistics(
            share.mean.unpack("complex128", vectors),
            share.covariance.unpack("complex128", matrices),
        )
        samples = estimator = None
        if share.samples is not None:
            samples = share.samples.unpack("complex128", (share.samples.shape[0], *vectors))
        if share.estimator is not None:
            estimator = share.estimator.unpack("complex128", matrices)
        try:
            learning = _LEARNING.validate_python(share.learning)
        except ValidationError:
            raise ProtocolError("malformed", "share.learning is not understood") from None
        if is_plugin(learning.estimator):
            learning = replace(learning, estimator=self._own_plugin(learning.estimator))
        seed = learning.seed
        air = Air(self._interface, truth, samples, seed=seed, ap=self._ap, dtype=self._dtype)
        return _Surroundings(share, learning, truth, estimator, air)


def _covers(share: emulator.Share, block: int) -> bool:
    return share.first_block <= block < share.stop_block
