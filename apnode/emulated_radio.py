"""An AP's radio. It draws the air itself, from its share of the scenario."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pydantic import TypeAdapter, ValidationError

from apnode.emulator_link import EmulatorLink, RadioError
from protocol import emulator
from protocol.errors import ProtocolError
from protocol.messages import Welcome
from protocol.samples.codecs import CODECS
from protocol.samples.tensor import Tensor
from radio.arrays import ComplexArray, RealArray
from radio.channel.ageing import Ageing
from radio.channel.statistics import LinkStatistics
from radio.phy.air import Air, radiated_power
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction
from radio.phy.interface import AirInterface
from radio.phy.learning import Learning
from radio.phy.symbol_buffer import SymbolBufferAddress
from radio.prediction.moments import Draws
from radio.runtime.generators import Purpose
from radio.runtime.parameters import Parameters
from radio.runtime.plugins import is_plugin

_LEARNING = TypeAdapter(Learning)


@dataclass(frozen=True)
class _Surroundings:
    share: emulator.Share
    learning: Learning
    truth: LinkStatistics
    given_estimator: ComplexArray | None
    air: Air


class EmulatedRadio:
    """Stands in for an AP's antennas, and for all that it could learn of its links.

    It fetches this AP's true links from the emulator whenever the UEs have moved. `own_plugin`
    finds this host's copy of a plugin that the emulator names.
    """

    def __init__(
        self, ap: int, emulator_link: EmulatorLink, own_plugin: Callable[[str], str]
    ) -> None:
        self._ap = ap
        self._emulator = emulator_link
        self._own_plugin = own_plugin
        self._here: _Surroundings | None = None
        self.data_powers_w: RealArray | None = None
        """What the UEs send their data with in this epoch."""

    def tune(self, welcome: Welcome, interface: AirInterface) -> None:
        """Get ready for a new session, with the emulator and the air interface of its `welcome`."""
        self._emulator.connect(welcome)
        self._interface = interface
        self._antennas = welcome.antennas
        self._here = None
        self._dtype = CODECS[welcome.format].dtype

    def csi(self, block: int) -> StatisticalCsi:
        """Return the statistical CSI that this AP has as of a block."""
        here = self._at(block)
        return here.learning.of_one(
            here.truth, here.given_estimator, self._interface, self._ap, here.share.step
        )

    def training(self) -> Draws:
        """Return the Monte Carlo draws with which this AP estimates its combiners' moments."""
        here = self._here or self._at(0)
        return Draws(here.share.training_draws, here.learning.seed, Purpose.TRAINING)

    def pilot_samples(self, direction: Direction, blocks: range) -> ComplexArray:
        """Return the pilots that the antennas receive in these blocks, (B, N, τ_p)."""
        return self._at(blocks.start).air.pilot_samples(direction, blocks)

    def data_samples(self, blocks: range) -> ComplexArray:
        """Return the uplink data y that the antennas receive in these blocks, (B, N, τ_u)."""
        return self._at(blocks.start).air.data_samples(blocks, self.data_powers_w)

    def transmit(self, batch: int, blocks: range, samples: ComplexArray) -> None:
        """Radiate samples x (B, N, τ_d): tell the emulator what the UEs hear of them, g_kᴴ x.

        That product is sent as its two factors, unless it is the smaller itself. A channel that
        ages is left to the emulator, which knows how long the samples have waited.
        """
        air = self._at(blocks.start).air
        if air.ageing is not None:
            sent = Tensor.pack(samples, "complex128")
            self._emulator.send(emulator.Transmission(ap=self._ap, batch=batch, samples=sent))
            return
        ues = self._interface.ues
        format = self._dtype.__name__
        packed = {"power_w": Tensor.pack(radiated_power(samples), "float64")}
        if self._antennas <= ues:
            gains = air.channels("downlink", blocks).conj()
        else:
            gains = np.tile(np.eye(ues), (len(blocks), 1, 1))
            samples = air.at_the_ues(blocks, samples)
        packed |= {"gains": Tensor.pack(gains, format), "streams": Tensor.pack(samples, format)}
        self._emulator.send(emulator.Heard(ap=self._ap, batch=batch, **packed))

    def _at(self, block: int) -> _Surroundings:
        if self._here is None or not _covers(self._here.share, block):
            self._here = self._unpack(self._fetch(block))
        return self._here

    def _fetch(self, block: int) -> emulator.Share:
        request = emulator.ShareRequest(ap=self._ap, block=block, has_all_faults=True, can_age=True)
        self._emulator.send(request)
        for reply in self._emulator.answers():
            if isinstance(reply, emulator.Share) and _covers(reply, block):
                return reply
        raise RadioError

    def _unpack(self, share: emulator.Share) -> _Surroundings:
        vectors = (self._interface.ues, self._antennas)
        matrices = (*vectors, self._antennas)
        truth = LinkStatistics(
            share.mean.unpack("complex128", vectors),
            share.covariance.unpack("complex128", matrices),
        ).with_phase(unknown=self._interface.unknown_phase)
        samples = estimator = None
        if share.samples is not None:
            samples = share.samples.unpack("complex128", (share.samples.shape[0], *vectors))
        if share.estimator is not None:
            estimator = share.estimator.unpack("complex128", matrices)
        try:
            learning = _LEARNING.validate_python(share.learning)
        except ValidationError:
            raise ProtocolError("malformed", "share.learning is not understood") from None
        learning = replace(learning, parameters=Parameters(learning.parameters))
        if is_plugin(learning.estimator):
            learning = replace(learning, estimator=self._own_plugin(learning.estimator))
        seed = learning.seed
        symbol_buffer = SymbolBufferAddress(*share.board) if share.board else None
        air = Air(
            self._interface,
            truth,
            samples,
            seed=seed,
            ap=self._ap,
            dtype=self._dtype,
            symbol_buffer=symbol_buffer,
            ageing=_ageing_of(share, self._interface.ues),
        )
        return _Surroundings(share, learning, truth, estimator, air)


def _ageing_of(share: emulator.Share, ues: int) -> Ageing | None:
    if share.use_s is None:
        return None
    doppler_hz = share.unpack("doppler_hz", "float64", (ues,))
    return Ageing(doppler_hz, share.unpack("los_shift_hz", "float64", (ues,)), share.use_s)


def _covers(share: emulator.Share, block: int) -> bool:
    return share.first_block <= block < share.stop_block
