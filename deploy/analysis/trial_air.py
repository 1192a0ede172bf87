"""The uplink's air in a prediction's trial blocks: what the UEs send, and what each AP receives."""

from dataclasses import replace

import numpy as np

from deploy.analysis.plan import Plan
from radio.arrays import ComplexArray
from radio.channel.ageing import Ageing
from radio.channel.statistics import LinkStatistics
from radio.combining.stage import LocalCombiners
from radio.phy.aged_channels import AgedChannels
from radio.phy.estimators import Estimates
from radio.prediction.moments import Draws
from radio.runtime.generators import BlockGenerator, Purpose, generator


class TrialAir:
    """B trial blocks on the true channel of a plan's APs. `ageing` is that of all APs."""

    def __init__(
        self, plan: Plan, truth: LinkStatistics, ageing: Ageing | None, blocks: range
    ) -> None:
        self._plan = plan
        self._truth = truth
        self._ageing = ageing
        self._blocks = blocks
        network = plan.network
        # A seed of their own keeps these blocks apart from those that a run measures.
        self._seed = int(generator(network.scenario.seed, Purpose.TRIAL_BLOCKS).integers(2**63))
        self.symbols = network.interface.symbol_source(self._seed, "uplink").symbols(blocks)
        """The UEs' unit symbols, (B, K, τ_u)."""
        draws = Draws(blocks.stop, self._seed, Purpose.FADING)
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
        ap = int(self._plan.design.aps[row])
        signal = self._signal(row, ap)
        noise = BlockGenerator(self._seed, Purpose.DATA_NOISE, ap)
        return signal + noise.gaussian(self._blocks, signal.shape[1:])

    def _signal(self, row: int, ap: int) -> ComplexArray:
        network = self._plan.network
        dtype = network.payloads.dtype
        amplitudes = np.sqrt(self._plan.design.data_powers_w)
        channels = self._channels[:, row]
        if self._ageing is None:
            gains = (amplitudes[:, None] * channels).swapaxes(1, 2)
            return gains.astype(dtype, order="C") @ self.symbols
        aged = AgedChannels(
            self._ageing[ap],
            self._truth.mean[row],
            (channels, self._fresh[:, row]),
            waits_s=np.zeros(1),
            uses=network.interface.frame.data_uses("uplink"),
            dtype=dtype,
        )
        return aged.at_the_antennas(slice(None), amplitudes, self.symbols)
