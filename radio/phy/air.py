"""The air around one AP: what its antennas receive, and what the UEs hear of it."""

import numpy as np

from radio.arrays import ComplexArray, RealArray, parts_in_cache
from radio.channel.statistics import LinkStatistics
from radio.phy.frame import DIRECTIONS, Direction
from radio.phy.interface import AirInterface
from radio.phy.symbol_buffer import SymbolBufferAddress, SymbolBufferReader
from radio.runtime.generators import BlockGenerator, Purpose, generator
from radio.runtime.scratch import scratch


def replay_indices(seed: int, key: int, samples: int, blocks: range) -> list[int]:
    """Return the sample that every AP replays in each block: passes over all, each shuffled."""
    passes = {
        number: generator(seed, Purpose.REPLAY, key, number).permutation(samples)
        for number in range(blocks.start // samples, (blocks.stop - 1) // samples + 1)
    }
    return [int(passes[block // samples][block % samples]) for block in blocks]


def radiated_power(samples: ComplexArray) -> RealArray:
    """Return the mean of ‖x‖² over each block of antenna samples (B, N, τ_d), shape (B,)."""
    flat = samples.reshape(len(samples), -1)
    powers: RealArray = np.vecdot(flat, flat).real.astype(float) / samples.shape[-1]
    return powers


class Air:
    """The channels of one AP, drawn from `statistics` or replayed from `samples` (S, K, N).

    Noise has unit power. Data samples are computed in the precision of `dtype`.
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
        board: SymbolBufferAddress | None = None,
    ) -> None:
        self._interface = interface
        self._seed = seed
        self._dtype = dtype
        self._statistics = statistics
        self._samples = samples
        pilots = interface.pilots
        keys = {direction: interface.frame.fading_key(direction) for direction in DIRECTIONS}
        self._fading = {d: BlockGenerator(seed, Purpose.FADING, ap, keys[d]) for d in keys}
        self._pilot_noise = {
            d: BlockGenerator(seed, Purpose.PILOT_NOISE, ap, keys[d]) for d in keys
        }
        self._data_noise = BlockGenerator(seed, Purpose.DATA_NOISE, ap)
        self._uplink_symbols = interface.symbol_source(seed, "uplink")
        self._board = SymbolBufferReader(board, (interface.ues, interface.frame.tau_u))
        self._sent_pilots = np.sqrt(pilots.powers_w)[:, None] * pilots.sequences[pilots.assignment]
        self._latest: tuple[Direction, range, ComplexArray] | None = None

    def channels(self, direction: Direction, blocks: range) -> ComplexArray:
        """Return g_k in each block, shape (B, K, N)."""
        # Pilots and data of a batch come in two calls, and share one draw.
        if self._latest is None or self._latest[:2] != (direction, blocks):
            channels: ComplexArray
            if self._samples is None:
                stream = self._fading[direction]
                shape = self._statistics.mean.shape
                channels = self._statistics.channels(
                    stream.gaussian(blocks, shape), lambda: stream.los_phases(blocks, shape[0])
                )
            else:
                key = self._interface.frame.fading_key(direction)
                channels = self._samples[
                    replay_indices(self._seed, key, len(self._samples), blocks)
                ]
            self._latest = (direction, blocks, channels)
        return self._latest[2]

    def pilot_samples(self, direction: Direction, blocks: range) -> ComplexArray:
        """Return Σ_k √p_k g_k φ_kᵀ + noise, shape (B, N, τ_p)."""
        channels = self.channels(direction, blocks).swapaxes(1, 2)
        noise = self._pilot_noise[direction].gaussian(
            blocks, (channels.shape[1], self._interface.frame.tau_p)
        )
        signal = channels.reshape(-1, self._interface.ues) @ self._sent_pilots
        return signal.reshape(noise.shape) + noise

    def data_samples(self, blocks: range, powers_w: RealArray | None = None) -> ComplexArray:
        """Return the uplink's Σ_k √q_k g_k s_kᵀ + noise, (B, N, τ_u). An epoch may set q."""
        amplitudes = np.sqrt(self._interface.data_powers_w if powers_w is None else powers_w)
        gains = (amplitudes[:, None] * self.channels("uplink", blocks)).swapaxes(1, 2)
        gains = gains.astype(self._dtype, order="C")
        tau_u = self._interface.frame.tau_u

        def receive(posted: ComplexArray | None) -> ComplexArray:
            received = scratch((*gains.shape[:2], tau_u), self._dtype)
            draw = self._uplink_symbols
            for part in parts_in_cache(len(blocks), 8 * self._interface.ues * tau_u):
                symbols = draw.symbols(blocks[part]) if posted is None else posted[part]
                np.matmul(gains[part], symbols, out=received[part])
                received[part] += self._data_noise.gaussian(blocks[part], received.shape[1:])
            return received

        received = self._board.use(blocks, receive)
        return receive(None) if received is None else received

    def at_the_ues(self, blocks: range, transmitted: ComplexArray) -> ComplexArray:
        """Return g_kᴴ x for antenna samples x (B, N, τ_d), shape (B, K, τ_d), without noise."""
        return self.channels("downlink", blocks).conj().astype(self._dtype, order="C") @ transmitted
