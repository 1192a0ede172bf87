"""The air in trial blocks: the symbols, and what the APs or the UEs receive."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from radio.arrays import ComplexArray, RealArray
from radio.bits.fusion import Streams
from radio.channel.ageing import Ageing
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.combining.stage import CombiningStage, LocalCombiners, Route, StageConfig
from radio.design.result import Design
from radio.phy.aged_channels import AgedChannels
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.phy.frame import Direction
from radio.prediction.moments import Draws
from radio.runtime.generators import BlockGenerator, Purpose, generator
from radio.schemes.families.network import NetworkScheme


class Air:
    """B trial blocks of one direction. A subclass supplies `stage` and `data_samples`."""

    def __init__(self, design: Design, direction: Direction, draws: Draws, blocks: range) -> None:
        self.direction = direction
        self._design = design
        self._blocks = blocks
        # A seed of their own keeps these blocks apart from those that a run measures.
        key = () if draws.purpose == Purpose.EVALUATION else (draws.purpose,)
        self._seed = int(generator(draws.seed, Purpose.TRIAL_BLOCKS, *key).integers(2**63))
        self.symbols = design.inputs.interface.symbol_source(self._seed, direction).symbols(blocks)
        """The UEs' unit symbols, (B, K, τ)."""

    def stage(
        self, row: int | None, config: StageConfig, covariances: Mapping[int, ComplexArray]
    ) -> CombiningStage:
        """Return the stage of the AP in this row, or with None of a node that has no antennas."""
        raise NotImplementedError

    def data_samples(self, row: int) -> ComplexArray:
        """Return what an AP's stage combines in the uplink, (B, ·, τ_u)."""
        raise NotImplementedError

    def white_noise(self, row: int, shape: tuple[int, ...]) -> ComplexArray:
        """Return one node's noise of unit power, (B, *shape). It is the same at every call."""
        node = int(self._design.tree.nodes[row])
        return BlockGenerator(self._seed, Purpose.DATA_NOISE, node).gaussian(self._blocks, shape)


class SoftEstimateAir(Air):
    """An uplink of which only the moments are known. The fading counts as Gaussian noise."""

    def __init__(self, design: Design, streams: Streams, draws: Draws, blocks: range) -> None:
        super().__init__(design, "uplink", draws, blocks)
        self._streams = streams

    def stage(
        self, row: int | None, config: StageConfig, covariances: Mapping[int, ComplexArray]
    ) -> CombiningStage:
        """Return a stage that weights the soft estimates, and adds the children's."""
        ues = self.symbols.shape[1]
        weights = np.eye(ues, dtype=complex) * (1 if config.gains is None else config.gains)
        own = None if row is None else weights[None]
        return CombiningStage(own, [Route(None, tuple(config.children))])

    def data_samples(self, row: int) -> ComplexArray:
        """Return one AP's soft estimates, (B, K, τ_u)."""
        signal = self._streams.gains[row] @ self.symbols
        deviations = np.sqrt(self._streams.noise[row, :, None])
        samples = signal + deviations * self.white_noise(row, signal.shape[1:])
        return np.asarray(samples, self.symbols.dtype)


@dataclass(frozen=True)
class TrialChannel:
    """What M APs know and apply, the channel that they have, and the draws that seed a trial.

    `ageing` and the `waits_s` (M,) for the downlink's samples are for a channel that ages.
    """

    csi: StatisticalCsi
    equalizer: Equalizer | None
    truth: LinkStatistics
    draws: Draws
    ageing: Ageing | None = None
    waits_s: RealArray | None = None


class TrialAir(Air):
    """Trial blocks with the APs' fading, pilots and noise."""

    def __init__(
        self,
        scheme: NetworkScheme,
        design: Design,
        direction: Direction,
        channel: TrialChannel,
        blocks: range,
    ) -> None:
        super().__init__(design, direction, channel.draws, blocks)
        self._scheme = scheme
        self._channel = channel
        self._dtype = design.inputs.real_formats.dtype
        self._draws = draws = Draws(blocks.stop, self._seed, Purpose.FADING)
        links = channel.truth, channel.csi.pilots, design.aps, blocks
        self._channels, despread = draws.channels_and_pilots(*links)
        self._estimates = channel.csi.estimate(despread)
        self._fresh = self._channels
        if channel.ageing is not None:
            self._fresh, _ = replace(draws, purpose=Purpose.AGEING).channels_and_pilots(*links)

    def stage(
        self, row: int | None, config: StageConfig, covariances: Mapping[int, ComplexArray]
    ) -> CombiningStage:
        """Return the scheme's own stage, from what the AP makes of its pilots."""
        local = None
        if row is not None:
            csi = self._channel.csi[row]
            estimates = Estimates(
                self._estimates.innovations[:, row], self._estimates.channels[:, row]
            )
            equalizer = self._channel.equalizer and self._channel.equalizer[row]
            local = LocalCombiners(csi, estimates, self._scheme.combine(csi, equalizer, estimates))
        return self._scheme.combining_stage(config, local, covariances)

    def data_samples(self, row: int) -> ComplexArray:
        """Return what one AP's antennas receive while the UEs send their data, (B, N, τ_u)."""
        signal = self._signal(row)
        return signal + self.white_noise(row, signal.shape[1:])

    def at_the_ues(self, row: int, versions: list[ComplexArray]) -> ComplexArray:
        """Return g_kᴴ x, (V, B, K, τ_d), for V versions of one AP's samples x (B, N, τ_d)."""
        design = self._design
        turns = self._draws.miscalibrated(
            np.ones((1, 1, 1), complex),
            int(design.aps[row]),
            self._blocks,
            design.inputs.calibration_rad,
        )
        samples = np.array(versions)
        samples *= turns.conj()
        if self._channel.ageing is None:
            return np.asarray(self._channels[:, row].conj().astype(samples.dtype) @ samples)
        return np.array(list(map(self._aged(row, self._channel.ageing).at_the_ues, samples)))

    def _signal(self, row: int) -> ComplexArray:
        amplitudes = np.sqrt(self._design.data_powers_w)
        if self._channel.ageing is None:
            gains = (amplitudes[:, None] * self._channels[:, row]).swapaxes(1, 2)
            return gains.astype(self._dtype, order="C") @ self.symbols
        return self._aged(row, self._channel.ageing).at_the_antennas(
            slice(None), amplitudes, self.symbols
        )

    def _aged(self, row: int, ageing: Ageing) -> AgedChannels:
        waits_s = self._channel.waits_s
        return AgedChannels(
            ageing[row],
            self._channel.truth.mean[row],
            (self._channels[:, row], self._fresh[:, row]),
            waits_s=np.zeros(1) if waits_s is None else waits_s[[row]],
            uses=self._design.inputs.interface.frame.data_uses(self.direction),
            dtype=self._dtype,
        )
