"""What an epoch is designed from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray
from radio.bits.budget import Budget
from radio.design.reports import Report, StatisticsReport
from radio.network.tree import Tree
from radio.phy.estimators import StatisticalCsi
from radio.phy.interface import AirInterface
from radio.prediction.moments import Draws
from radio.runtime.hooks import PluginContext


@dataclass(frozen=True)
class Quantisation:
    """How much the fronthaul's formats distort the rows that the links carry.

    `uplink` and `downlink` are each a distortion ρ, the quantiser's mean squared error for a row of
    unit power. With a `budget`, the uplink's ρ follow from the widths instead. A format whose noise
    has no formula counts as exact. See "Quantisation" in docs/explanation/mathematics.md.
    """

    uplink: float = 0.0
    downlink: float = 0.0
    budget: Budget | None = None

    @property
    def affects_uplink(self) -> bool:
        """Whether the design must allow for quantisation noise in the uplink."""
        return bool(self.uplink or self.budget)

    @property
    def downlink_noise(self) -> float:
        """The noise that the downlink's format adds, as a share of a row's power: ρ / (1 - ρ)."""
        return self.downlink / (1 - self.downlink)

    def distortions(self, sent: BoolArray, widths: IntArray | None) -> RealArray:
        """Return the ρ of each uplink row, and 1 for a row that is not sent.

        `sent`, `widths` and the result have one shape: (nodes, K) for streams, or (M,) for samples.
        """
        if self.budget is None or widths is None:
            return np.where(sent, self.uplink, 1.0)
        return np.array(self.budget.distortions)[widths]


@dataclass(frozen=True)
class DesignInput:
    """All that a scheme designs an epoch from. The M APs are the first rows of `tree`."""

    report: Report
    """The APs' reports, stacked."""
    interface: AirInterface
    """The frame, the pilots, and the UEs' data powers."""
    tree: Tree
    serving: BoolArray
    """Whether AP m serves UE k, (M, K)."""
    draws: Draws
    """The training draws, for whatever has no closed form."""
    quantisation: Quantisation
    fusion: str | None
    """How soft estimates are fused, or None if the scheme settles that itself."""
    calibration_rad: float = 0.0
    """The standard deviation of each AP's downlink phase error."""
    widths: IntArray | None = None
    """Widths that are to be kept, in place of a new allocation."""
    context: PluginContext = field(default_factory=PluginContext)
    prices: RealArray | None = None
    """The price λ (M,) of each AP's power, if this is the virtual uplink of a joint downlink."""

    @cached_property
    def csi(self) -> StatisticalCsi:
        """The APs' statistical CSI, as the CPU has it. The reports must be statistics."""
        assert isinstance(self.report, StatisticsReport)
        csi = self.report.csi(self.interface)
        csi = replace(csi, aps=self.aps, parameters=self.context.parameters)
        if self.prices is None:
            return csi
        return replace(csi, data_noise=self.prices, calibration_rad=self.calibration_rad)

    def allocated(self, allocate: Callable[[Budget], IntArray]) -> IntArray | None:
        """Return the uplink's widths, if it has a budget: those to be kept, or else new ones."""
        budget = self.quantisation.budget
        if budget is None or self.widths is not None:
            return self.widths
        return allocate(budget)

    @property
    def symbol_noise(self) -> float:
        """The share of quantisation noise in downlink symbols that reach the APs unmixed.

        Only Gaussian symbols have any. Those of a constellation travel as exact labels.
        """
        return self.quantisation.downlink_noise if self.interface.modulation == "gaussian" else 0.0

    @property
    def aps(self) -> IntArray:
        """The APs' ids, shape (M,)."""
        return self.tree.nodes[: len(self.serving)]

    @property
    def busy(self) -> BoolArray:
        """Whether each AP serves any UE, shape (M,)."""
        return np.asarray(self.serving.any(axis=1))

    @cached_property
    def streams(self) -> BoolArray:
        """Whether each link's subtree serves UE k, shape (nodes, K)."""
        return self.tree.gathered(self.serving)
