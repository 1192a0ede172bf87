"""The emulator's answers to the APs' questions about the air.

Our own APs get their share of the scenario, and draw their received samples themselves. For anyone
else's AP the emulator acts as the radio, and sends the samples.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    A channel that ages has no such gains, and the `streams` (B, K, τ_d) are what the UEs hear.
    """

    gains: ComplexArray | None
    streams: ComplexArray
    power_w: RealArray

    @property
    def at_the_ues(self) -> ComplexArray:
        """What the UEs hear, (B, K, τ_d)."""
        return self.streams if self.gains is None else self.gains @ self.streams

    def times(self, factors: NDArray[Any]) -> "Radiation":
        """Return the radiation that the UEs hear with a factor (B,) on each block."""
        factors = factors.astype(self.streams.dtype)[:, None, None]
        if self.gains is None:
            return self._replace(streams=self.streams * factors)
        return self._replace(gains=self.gains * factors)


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
        self._airs: dict[tuple[int, type], tuple[int, Air]] = {}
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
        samples = network.channels.samples
        given = network.given_estimator
        return emulator.Share(
            step=step,
            first_block=step * (every or 0),
            stop_block=min((step + 1) * (every or _FOREVER), _FOREVER),
            learning=vars(network.learning) | {"parameters": parameters_for_aps(network.scenario)},
            training_draws=network.designer.settings.training.count,
            mean=_packed(truth.mean),
            covariance=_packed(truth.covariance),
            samples=None if samples is None else _packed(samples[:, ap]),
            estimator=None if given is None else _packed(given[ap]),
            board=None if self._symbol_buffer is None else (*self._symbol_buffer,),
            **self._ageing_fields(request),
        )

    def _ageing_fields(self, request: emulator.ShareRequest) -> dict[str, Any]:
        if (ageing := self._network.ageing(request.block)) is None:
            return {}
        if not request.can_age:
            detail = "its release cannot age a channel. Upgrade it, or remove channel.doppler_hz"
            raise ProtocolError("lacks_option", detail)
        return {
            "doppler_hz": Tensor.pack(ageing.doppler_hz, "float64"),
            "los_shift_hz": Tensor.pack(ageing.los_shift_hz[request.ap], "float64"),
            "use_s": ageing.use_s,
        }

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

    def radiated(
        self,
        message: emulator.Heard | emulator.Transmission,
        blocks: range,
        waits_s: RealArray | None = None,
    ) -> Radiation:
        """Return an AP's part of the downlink, with its transmitter's error.

        `waits_s` (B,) is how long its samples took after the pilots, if the channel ages meanwhile.
        """
        if isinstance(message, emulator.Transmission):
            sent = self._through_the_air(message, blocks, waits_s)
        else:
            sent = self._as_heard(message, blocks)
        if not (deviation_rad := self._network.designer.settings.calibration_rad):
            return sent
        return sent.times(self._transmitters(message.ap).calibration_errors(blocks, deviation_rad))

    def _through_the_air(
        self, message: emulator.Transmission, blocks: range, waits_s: RealArray | None
    ) -> Radiation:
        network = self._network
        shape = len(blocks), network.scenario.network.antennas, network.interface.frame.tau_d
        samples = message.unpack("samples", "complex128", shape)
        power_w = radiated_power(samples)
        if network.doppler_hz is None:
            gains = self._air(message.ap, blocks.start).channels("downlink", blocks).conj()
            return Radiation(gains, samples, power_w)
        air = self._air(message.ap, blocks.start, network.payloads.dtype)
        return Radiation(None, air.at_the_ues(blocks, samples, waits_s), power_w)

    def _as_heard(self, message: emulator.Heard, blocks: range) -> Radiation:
        size = self._network.scenario.network
        tau_d = self._network.interface.frame.tau_d
        format = self._network.payloads.dtype.__name__
        rows = min(size.antennas, size.ues)
        return Radiation(
            message.unpack("gains", format, (len(blocks), size.ues, rows)),
            message.unpack("streams", format, (len(blocks), rows, tau_d)),
            np.full(len(blocks), np.nan)
            if message.power_w is None
            else message.unpack("power_w", "float64", (len(blocks),)),
        )

    def _air(self, ap: int, block: int, dtype: type = np.complex128) -> Air:
        step = self._network.step_at(block)
        if (ap, dtype) not in self._airs or self._airs[ap, dtype][0] != step:
            air = self._network.air(ap, block, dtype=dtype, symbol_buffer=self._symbol_buffer)
            self._airs[ap, dtype] = step, air
        return self._airs[ap, dtype][1]


def _packed(values: ComplexArray) -> Tensor:
    return Tensor.pack(values, "complex128")
