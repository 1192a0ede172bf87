"""An AP's radio: it draws the air itself, from its share of the scenario."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from protocol import emulator
from protocol.codec import Encodable, encode
from protocol.errors import EndpointError, ProtocolError
from protocol.messages import AIR_TIMEOUT_S, Welcome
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
_LISTEN_S = 0.05
_LEARNING = TypeAdapter(Learning)


class RadioError(Exception):
    """The emulator does not answer. The AP leaves its session and joins again."""


class AbandonedError(Exception):
    """While the AP waited for the emulator, the CPU ended its session."""


class LabLink:
    """An AP's connection to the emulator, which is beside the CPU at `cpu`.

    A wait calls `meanwhile` again and again. If it `is_patient`, only that can end it unanswered.
    """

    def __init__(
        self,
        ap: int,
        cpu: str,
        keys: Credentials | None,
        context: Any,
        meanwhile: Callable[[], None],
        *,
        is_patient: bool,
    ) -> None:
        self._ap, self._cpu, self._keys, self._context = ap, cpu, keys, context
        self._meanwhile, self._is_patient = meanwhile, is_patient
        self._dealer: Dealer | None = None

    def connect(self, welcome: Welcome) -> None:
        self._timeout_s = math.inf if self._is_patient else welcome.air_timeout_s or AIR_TIMEOUT_S
        try:
            endpoint = endpoints.beside(self._cpu, welcome.air)
        except EndpointError as error:
            raise ProtocolError("bad_value", f"welcome.air: {error}") from None
        # A new session gets a new socket: the lab behind the old one may be gone.
        self.close()
        self._dealer = Dealer(self._context, endpoint, emulator.EMULATOR_LIMITS, self._keys)

    def send(self, message: Encodable) -> None:
        if self._dealer is not None:
            self._dealer.send(encode(message))

    def answers(self) -> Iterator[Encodable]:
        """Yield what the emulator sends, until the time for an answer is up."""
        assert self._dealer is not None
        began, notice_s = time.monotonic(), WAITING_NOTICE_S
        while (waited_s := time.monotonic() - began) < self._timeout_s:
            if (frames := self._dealer.receive(_LISTEN_S)) is not None:
                yield emulator.decode_at_node(frames)
            self._meanwhile()
            if waited_s > notice_s:
                notice_s += WAITING_NOTICE_S
                log(f"AP {self._ap}", f"waiting for the emulator at {self._dealer.endpoint}")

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
        self._lab.connect(welcome)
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
        for reply in self._lab.answers():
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
