"""The emulator's answers to the APs' questions about the air.

Our own APs get their share of the scenario, and draw their received samples themselves. For anyone
else's AP the emulator acts as the radio, and sends the samples.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from deploy.analysis.network import Network
from deploy.scenario.model import Scenario
from protocol import emulator
from protocol.codec import Encodable, most_blocks
from protocol.errors import ProtocolError
from protocol.reports import pack_report
from protocol.samples.tensor import Tensor
from radio.arrays import ComplexArray, RealArray
from radio.phy.air import Air, radiated_power
from radio.phy.symbol_buffer import SymbolBufferAddress
from radio.runtime.generators import BlockGenerator, Purpose
from radio.runtime.plugins import is_plugin

_FOREVER = 2**53 - 1


class Radiation(NamedTuple):
    """One AP's part of the downlink, over a batch of B blocks.

    The UEs hear `gains` (B, K, R) times `streams` (B, R, τ_d), and the AP radiates `power_w` (B,).
    """

    gains: ComplexArray
    streams: ComplexArray
    power_w: RealArray


def parameters_for_aps(scenario: Scenario) -> dict[str, Any]:
    """Return `[parameters]`, if the APs run a plugin."""
    processing = scenario.processing
    has_plugin = is_plugin(processing.scheme) or is_plugin(processing.estimator)
    return scenario.parameters if has_plugin else {}


class AirService:
    """Serves the APs from the true channels, and tells each AP only of its own links."""

    def __init__(self, network: Network, symbol_buffer: SymbolBufferAddress | None = None) -> None:
        self._network = network
        self._symbol_buffer = symbol_buffer
        self.furthest_block = 0
        self._airs: dict[int, tuple[int, Air]] = {}
        self._transmitters = cache(partial(BlockGenerator, network.scenario.seed, Purpose.FADING))

    def answer(self, request: Encodable) -> Encodable | None:
        """Return the reply to a request. Any other message has none."""
        # The UEs' walk is worked out step by step, so a block far ahead could take forever.
        field = "block" if hasattr(request, "block") else "first_block"
        block = getattr(request, field, 0)
        if block > self.furthest_block:
            detail = f"{request.type}.{field} is {block}, which the CPU has not named yet"
            raise ProtocolError("bad_value", detail)
        match request:
            case emulator.ShareRequest():
                return self._share(request)
            case emulator.KnowledgeRequest():
                return self._statistical_csi(request)
            case emulator.AirRequest():
                return self._received(request)
        return None

    def _share(self, request: emulator.ShareRequest) -> emulator.Share:
        """Return what one of our APs needs in order to draw its own air."""
        network = self._network
        ap = request.ap
        step = network.step_at(request.block)
        every = network.scenario.mobility.every_blocks
        truth = network.truth(request.block)[ap].parts
        samples = self._samples(ap)
        given = network.given_estimator
        return emulator.Share(
            step=step,
            first_block=step * (every or 0),
            stop_block=min((step + 1) * (every or _FOREVER), _FOREVER),
            learning=vars(network.learning) | {"parameters": parameters_for_aps(network.scenario)},
            training_draws=network.designer.settings.training.count,
            mean=_packed(truth.mean),
            covariance=_packed(truth.covariance),
            samples=None if samples is None else _packed(samples),
            estimator=None if given is None else _packed(given[ap]),
            board=None if self._symbol_buffer is None else (*self._symbol_buffer,),
        )

    def _statistical_csi(self, request: emulator.KnowledgeRequest) -> emulator.KnowledgeReply:
        """Return the statistical CSI that the scenario lets an AP have of its links."""
        csi = self._network.csi(np.array([request.ap]), request.block)[0]
        arrays = vars(csi.statistics.parts) | {"estimator": csi.estimator}
        return emulator.KnowledgeReply(block=request.block, **pack_report("statistics", arrays))

    def _received(self, request: emulator.AirRequest) -> emulator.AirSamples:
        """Return what an AP's antennas receive."""
        size = self._network.scenario.network
        frame = self._network.interface.frame
        most = most_blocks(size.ues, size.antennas, frame.tau_c)
        if request.blocks > most:
            detail = f"air_request.blocks is {request.blocks}, and may be at most {most}"
            raise ProtocolError("oversized", detail)
        blocks = range(request.first_block, request.first_block + request.blocks)
        air = self._air(request.ap, blocks.start)
        data = None
        if request.direction == "uplink":
            data = _packed(air.data_samples(blocks, self._data_powers(request)))
        return emulator.AirSamples(
            first_block=blocks.start,
            pilots=_packed(air.pilot_samples(request.direction, blocks)),
            data=data,
        )

    def _data_powers(self, request: emulator.AirRequest) -> RealArray | None:
        """Return the UEs' data powers, which the CPU chose and the AP's request passes on."""
        network = self._network
        if request.data_powers_w is not None:
            return network.payloads.data_powers(request, network.interface.pilots.powers_w)
        if network.designer.settings.uplink.controls:
            detail = "air_request.data_powers_w is needed with power control: copy the equalizer's"
            raise ProtocolError("malformed", detail)
        return None

    def radiated(self, message: emulator.Heard | emulator.Transmission, blocks: range) -> Radiation:
        """Return an AP's part of the downlink, with its transmitter's error."""
        sent = self._as_sent(message, blocks)
        if not (deviation_rad := self._network.designer.settings.calibration_rad):
            return sent
        errors = self._transmitters(message.ap).calibration_errors(blocks, deviation_rad)
        return sent._replace(gains=sent.gains * errors.astype(sent.gains.dtype)[:, None, None])

    def _as_sent(self, message: emulator.Heard | emulator.Transmission, blocks: range) -> Radiation:
        size = self._network.scenario.network
        tau_d = self._network.interface.frame.tau_d
        if isinstance(message, emulator.Transmission):
            samples = message.unpack("samples", "complex128", (len(blocks), size.antennas, tau_d))
            gains = self._air(message.ap, blocks.start).channels("downlink", blocks).conj()
            return Radiation(gains, samples, radiated_power(samples))
        format = self._network.payloads.dtype.__name__
        rows = min(size.antennas, size.ues)
        return Radiation(
            message.unpack("gains", format, (len(blocks), size.ues, rows)),
            message.unpack("streams", format, (len(blocks), rows, tau_d)),
            np.full(len(blocks), np.nan)
            if message.power_w is None
            else message.unpack("power_w", "float64", (len(blocks),)),
        )

    def _air(self, ap: int, block: int) -> Air:
        network = self._network
        step = self._network.step_at(block)
        if ap not in self._airs or self._airs[ap][0] != step:
            truth = network.truth(block)[ap]
            samples = self._samples(ap)
            seed = network.scenario.seed
            air = Air(
                network.interface,
                truth,
                samples,
                seed=seed,
                ap=ap,
                dtype=np.complex128,
                symbol_buffer=self._symbol_buffer,
            )
            self._airs[ap] = step, air
        return self._airs[ap][1]

    def _samples(self, ap: int) -> ComplexArray | None:
        samples = self._network.channels.samples
        return None if samples is None else samples[:, ap]


def _packed(values: ComplexArray) -> Tensor:
    return Tensor.pack(values, "complex128")
