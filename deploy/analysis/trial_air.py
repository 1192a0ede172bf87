"""The air in a prediction's trial blocks: the symbols, and what the APs or the UEs receive."""

from dataclasses import replace

import numpy as np

from deploy.analysis.plan import Plan
from radio.arrays import ComplexArray, RealArray
from radio.channel.ageing import Ageing
from radio.channel.statistics import LinkStatistics
from radio.combining.stage import LocalCombiners
from radio.phy.aged_channels import AgedChannels
from radio.phy.estimators import Estimates
from radio.phy.frame import Direction
from radio.prediction.moments import Draws
from radio.runtime.generators import BlockGenerator, Purpose, generator


class TrialAir:
    """B trial blocks on the true channel of a plan's APs, in one direction.

    `ageing` is that of all APs, and so are any `waits_s` for the downlink's samples.
    """

    def __init__(
        self,
        plan: Plan,
        direction: Direction,
        truth: LinkStatistics,
        ageing: Ageing | None,
        waits_s: RealArray | None,
        blocks: range,
    ) -> None:
        self.direction = direction
        self._plan = plan
        self._truth = truth
        self._ageing = ageing
        self._waits_s = np.zeros(plan.network.aps) if waits_s is None else waits_s
        self._blocks = blocks
        network = plan.network
        # A seed of their own keeps these blocks apart from those that a run measures.
        self._seed = int(generator(network.scenario.seed, Purpose.TRIAL_BLOCKS).integers(2**63))
        self.symbols = network.interface.symbol_source(self._seed, direction).symbols(blocks)
        """The UEs' unit symbols, (B, K, τ)."""
        self._draws = draws = Draws(blocks.stop, self._seed, Purpose.FADING)
        links = truth, plan.csi.pilots, plan.design.aps, blocks
        self._channels, despread = draws.channels_and_pilots(*links)
        self._estimates = plan.csi.estimate(despread)
        self._fresh = self._channels
        if ageing is not None:
            self._fresh, _ = replace(draws, purpose=Purpose.AGEING).channels_and_pilots(*links)

    def combiners(self, row: int) -> LocalCombiners:
        """Return what one AP makes of its pilots."""
        plan = self._plan
        csi = plan.csi[row]
        estimates = Estimates(self._estimates.innovations[:, row], self._estimates.channels[:, row])
        equalizer = plan.equalizer and plan.equalizer[row]
        return LocalCombiners(csi, estimates, plan.scheme.combine(csi, equalizer, estimates))

    def data_samples(self, row: int) -> ComplexArray:
        """Return what one AP's antennas receive while the UEs send their data, (B, N, τ_u)."""
        signal = self._signal(row)
        return signal + self.white_noise(row, signal.shape[1:])

    def white_noise(self, row: int, shape: tuple[int, ...]) -> ComplexArray:
        """Return one node's noise of unit power, (B, *shape). It is the same at every call."""
        node = int(self._plan.design.tree.nodes[row])
        return BlockGenerator(self._seed, Purpose.DATA_NOISE, node).gaussian(self._blocks, shape)

    def at_the_ues(self, row: int, versions: list[ComplexArray]) -> ComplexArray:
        """Return g_kᴴ x, (V, B, K, τ_d), for V versions of one AP's samples x (B, N, τ_d)."""
        design = self._plan.design
        turns = self._draws.miscalibrated(
            np.ones((1, 1, 1), complex),
            int(design.aps[row]),
            self._blocks,
            design.inputs.calibration_rad,
        )
        samples = np.array(versions)
        samples *= turns.conj()
        if self._ageing is None:
            return np.asarray(self._channels[:, row].conj().astype(samples.dtype) @ samples)
        return np.array(list(map(self._aged(row, self._ageing).at_the_ues, samples)))

    def _signal(self, row: int) -> ComplexArray:
        amplitudes = np.sqrt(self._plan.design.data_powers_w)
        if self._ageing is None:
            gains = (amplitudes[:, None] * self._channels[:, row]).swapaxes(1, 2)
            return gains.astype(self._plan.network.payloads.dtype, order="C") @ self.symbols
        return self._aged(row, self._ageing).at_the_antennas(slice(None), amplitudes, self.symbols)

    def _aged(self, row: int, ageing: Ageing) -> AgedChannels:
        network = self._plan.network
        ap = int(self._plan.design.aps[row])
        return AgedChannels(
            ageing[ap],
            self._truth.mean[row],
            (self._channels[:, row], self._fresh[:, row]),
            waits_s=self._waits_s[[ap]],
            uses=network.interface.frame.data_uses(self.direction),
            dtype=network.payloads.dtype,
        )
