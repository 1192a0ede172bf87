"""The air around one AP: what its antennas receive, and what the UEs hear of it."""

import numpy as np

from radio.arrays import ComplexArray, RealArray, parts_in_cache
from radio.channel.ageing import Ageing
from radio.channel.statistics import LinkStatistics
from radio.phy.aged_channels import AgedChannels
from radio.phy.frame import DIRECTIONS, Direction
from radio.phy.interface import AirInterface
from radio.phy.symbol_buffer import SymbolBufferAddress, SymbolBufferReader
from radio.runtime.generators import BlockGenerator, Purpose, generator
from radio.runtime.scratch import scratch


def replay_indices(seed: int, key: int, samples: int, blocks: range) -> list[int]:
    """Return which of a file's channel samples every AP replays in each of B blocks.

    The blocks pass over all the samples again and again, each time in a new random order.
    """
    passes = {
        number: generator(seed, Purpose.REPLAY, key, number).permutation(samples)
        for number in range(blocks.start // samples, (blocks.stop - 1) // samples + 1)
    }
    return [int(passes[block // samples][block % samples]) for block in blocks]


def radiated_power(samples: ComplexArray) -> RealArray:
    """Return the power that an AP radiates in each block, shape (B,).

    It is Σ_i ‖x_i‖² / τ_d, over the columns x_i of the antennas' samples (B, N, τ_d).
    """
    flat = samples.reshape(len(samples), -1)
    powers: RealArray = np.vecdot(flat, flat).real.astype(float) / samples.shape[-1]
    return powers


class Air:
    """Emulates the radio channel between one AP and all UEs, in both directions.

    The channels are drawn from `statistics`, or replayed from `samples` (S, K, N). Noise has unit
    power. Data samples are computed in the precision of `dtype`. The UEs' symbols are read from
    the `symbol_buffer` where it has them, and are otherwise drawn here, with the same values.
    With `ageing`, the data meets channels that have changed since the pilots.
    """

    def __init__(
        self,
        interface: AirInterface,
        statistics: LinkStatistics,
        samples: ComplexArray | None,
        *,
        seed: int,
        ap: int,
        dtype: type[np.complexfloating] = np.complex64,
        symbol_buffer: SymbolBufferAddress | None = None,
        ageing: Ageing | None = None,
    ) -> None:
        self.ageing = ageing
        self._interface = interface
        self._seed = seed
        self._dtype = dtype
        self._statistics = statistics
        self._samples = samples
        pilots = interface.pilots
        self._fading: dict[Direction, BlockGenerator] = {}
        self._pilot_noise: dict[Direction, BlockGenerator] = {}
        for direction in DIRECTIONS:
            key = interface.frame.fading_key(direction)
            self._fading[direction] = BlockGenerator(seed, Purpose.FADING, ap, key)
            self._pilot_noise[direction] = BlockGenerator(seed, Purpose.PILOT_NOISE, ap, key)
        self._data_noise = BlockGenerator(seed, Purpose.DATA_NOISE, ap)
        self._uplink_symbols = interface.symbol_source(seed, "uplink")
        self._symbol_buffer = SymbolBufferReader(
            symbol_buffer, (interface.ues, interface.frame.tau_u)
        )
        self._sent_pilots = np.sqrt(pilots.powers_w)[:, None] * pilots.sequences[pilots.assignment]
        self._latest: tuple[Direction, range, ComplexArray] | None = None

    def channels(self, direction: Direction, blocks: range) -> ComplexArray:
        """Return the true channel g_k of each UE at each block's pilots, shape (B, K, N)."""
        # Pilots and data of a batch come in two calls, and share one draw.
        if self._latest is None or self._latest[:2] != (direction, blocks):
            channels: ComplexArray
            if self._samples is None:
                channels = self._drawn(self._fading[direction], blocks)
            else:
                key = self._interface.frame.fading_key(direction)
                channels = self._samples[
                    replay_indices(self._seed, key, len(self._samples), blocks)
                ]
            self._latest = (direction, blocks, channels)
        return self._latest[2]

    def _drawn(self, fading: BlockGenerator, blocks: range) -> ComplexArray:
        shape = self._statistics.mean.shape
        return self._statistics.channels(
            fading.gaussian(blocks, shape), lambda: fading.los_phases(blocks, shape[0])
        )

    def _aged(self, direction: Direction, blocks: range, waits_s: RealArray | None) -> AgedChannels:
        assert self.ageing is not None
        fresh = self._drawn(self._fading[direction].branch(Purpose.AGEING), blocks)
        return AgedChannels(
            self.ageing,
            self._statistics.mean,
            (self.channels(direction, blocks), fresh),
            np.zeros(1) if waits_s is None else waits_s,
            self._interface.frame.data_uses(direction),
            self._dtype,
        )

    def pilot_samples(self, direction: Direction, blocks: range) -> ComplexArray:
        """Return what the antennas receive while the UEs send their pilots, shape (B, N, τ_p).

            Y = Σ_k √p_k g_k φ_kᵀ + noise

        φ_k (τ_p,) is UE k's pilot, and each entry of the noise is CN(0, 1).

        Source: docs/explanation/mathematics.md, "The received pilots".
        """
        channels = self.channels(direction, blocks).swapaxes(1, 2)
        noise = self._pilot_noise[direction].gaussian(
            blocks, (channels.shape[1], self._interface.frame.tau_p)
        )
        signal = channels.reshape(-1, self._interface.ues) @ self._sent_pilots
        return signal.reshape(noise.shape) + noise

    def data_samples(self, blocks: range, powers_w: RealArray | None = None) -> ComplexArray:
        """Return what the antennas receive while the UEs send their data, shape (B, N, τ_u).

            Y = Σ_k √q_k g_k s_kᵀ + noise

        s_k (τ_u,) holds UE k's unit symbols, and each entry of the noise is CN(0, 1). `powers_w`
        is an epoch's q (K,). Without it, q is that of the air interface.
        """
        amplitudes = np.sqrt(self._interface.data_powers_w if powers_w is None else powers_w)
        gains = (amplitudes[:, None] * self.channels("uplink", blocks)).swapaxes(1, 2)
        gains = gains.astype(self._dtype, order="C")
        aged = None if self.ageing is None else self._aged("uplink", blocks, None)
        tau_u = self._interface.frame.tau_u

        def receive(buffered: ComplexArray | None) -> ComplexArray:
            received = scratch((*gains.shape[:2], tau_u), self._dtype)
            source = self._uplink_symbols
            for part in parts_in_cache(len(blocks), 8 * self._interface.ues * tau_u):
                symbols = source.symbols(blocks[part]) if buffered is None else buffered[part]
                if aged is None:
                    np.matmul(gains[part], symbols, out=received[part])
                else:
                    received[part] = aged.at_the_antennas(part, amplitudes, symbols)
                received[part] += self._data_noise.gaussian(blocks[part], received.shape[1:])
            return received

        received = self._symbol_buffer.use(blocks, receive)
        return receive(None) if received is None else received

    def at_the_ues(
        self, blocks: range, transmitted: ComplexArray, waits_s: RealArray | None = None
    ) -> ComplexArray:
        """Return what each UE receives from this AP, g_kᴴ x without noise, shape (B, K, τ_d).

        `transmitted` holds the antennas' samples x, (B, N, τ_d). A channel that ages does so also
        for the `waits_s` (B,) by which each block's samples come late.
        """
        if self.ageing is not None:
            return self._aged("downlink", blocks, waits_s).at_the_ues(transmitted)
        return self.channels("downlink", blocks).conj().astype(self._dtype, order="C") @ transmitted
