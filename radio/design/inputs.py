"""What an epoch is designed from."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray
from radio.bits.budget import Budget
from radio.bits.objective import ObjectiveName
from radio.design.formats import Formats
from radio.design.reports import Report, StatisticsReport
from radio.network.tree import ROOT, Tree
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction
from radio.phy.interface import AirInterface
from radio.prediction.moments import Draws
from radio.prediction.rounded_downlink import RoundedDownlink
from radio.runtime.hooks import PluginContext

SILENCE = 1e-12
"""The share of p that stands for no power, since the combiners' formulas divide by q."""


@dataclass(frozen=True)
class Quantisation:
    """How much the fronthaul's formats distort the rows that the links carry.

    `uplink` and `downlink` are each a distortion ρ, the quantiser's mean squared error for a row of
    unit power. In a direction that has a budget, the ρ follow from the widths instead. A format
    whose noise has no formula counts as exact. See "Quantisation" in
    docs/explanation/mathematics.md.
    """

    uplink: float = 0.0
    downlink: float = 0.0
    budget: Budget | None = None
    """The uplink's."""
    downlink_budget: Budget | None = None
    objective: ObjectiveName = "sum_se"
    allocator: str | None = None
    """The import path of a user's allocator."""
    has_transform: bool = False
    """Whether the APs send their raw samples through a KLT."""
    pilots: float = 0.0
    """The ρ of the pilots that the APs send with raw samples."""
    saves_last_covariance: bool = False
    """Whether the CPU's only child, if it has one, sends no error covariance in the uplink."""

    @property
    def affects_uplink(self) -> bool:
        """Whether the design must allow for what the uplink's links do to their rows."""
        return bool(self.uplink or self.budget or self.has_transform)

    @property
    def affects_downlink(self) -> bool:
        """Whether the design must allow for rounding noise in the downlink."""
        return bool(self.downlink or self.downlink_budget)

    def distortions(self, sent: BoolArray, widths: IntArray | None) -> RealArray:
        """Return the ρ of each uplink row, and 1 for a row that is not sent.

        `sent`, any `widths` and the result have one shape.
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
    """The uplink's widths, if they are to be kept in place of a new allocation."""
    fused: BoolArray | None = None
    """Which of the serving APs' soft estimates get a weight, (M, K), unless all may."""
    downlink_widths: IntArray | None = None
    """The downlink's widths. Under a budget, None stands for links without noise."""
    context: PluginContext = field(default_factory=PluginContext)
    prices: RealArray | None = None
    """The price λ (M,) of each AP's power, if this is the virtual uplink of a joint downlink."""
    formats: Formats | None = None
    """The real formats. Without them, a design relies on the formulas of `quantisation` alone."""

    @property
    def real_formats(self) -> Formats:
        """The `formats`, for code that cannot do without them."""
        assert self.formats is not None
        return self.formats

    @cached_property
    def csi(self) -> StatisticalCsi:
        """The APs' statistical CSI, as the CPU has it. The reports must be statistics."""
        assert isinstance(self.report, StatisticsReport)
        csi = self.report.csi(self.interface)
        csi = replace(csi, aps=self.aps, parameters=self.context.parameters)
        if rho := self.quantisation.pilots:
            csi = csi.with_rounded_pilots(rho / (1 - rho), self.real_formats.pilots)
        if self.prices is None:
            return csi
        return replace(csi, data_noise=self.prices, calibration_rad=self.calibration_rad)

    @property
    def omits_covariance(self) -> bool:
        """Whether the CPU has nothing to merge, and so is spared the uplink's error covariances."""
        return self.quantisation.saves_last_covariance and len(self.tree.children[ROOT]) == 1

    def budget_of(self, direction: Direction) -> Budget | None:
        """Return one direction's budget on this epoch's tree, if it has one."""
        if direction == "downlink":
            return self.quantisation.downlink_budget
        budget = self.quantisation.budget
        if budget is None or not self.omits_covariance:
            return budget
        return replace(budget, link_without_overhead=self.tree.children[ROOT][0])

    def with_exact_uplink(self) -> "DesignInput":
        """Return the input for a downlink's own design, which the uplink's links do not concern."""
        quantisation = replace(self.quantisation, uplink=0.0, budget=None, has_transform=False)
        return replace(self, quantisation=quantisation, widths=None)

    @cached_property
    def rounded_downlink(self) -> RoundedDownlink | None:
        """How the downlink's rows are rounded, unless all are exact."""
        quantisation = self.quantisation
        budget = quantisation.downlink_budget
        if budget is not None and self.downlink_widths is not None:
            distortions = np.array(budget.distortions)
            return RoundedDownlink.of(
                self.downlink_widths, distortions, np.array(budget.correlations)
            )
        if not quantisation.downlink:
            return None
        kinds = np.ones((len(self.tree), self.interface.ues), int)
        return RoundedDownlink.of(kinds, np.array([0, quantisation.downlink]), np.eye(2))

    @property
    def awaits_downlink_widths(self) -> bool:
        """Whether the downlink has a budget that is yet to be spent."""
        return self.quantisation.downlink_budget is not None and self.downlink_widths is None

    @property
    def rounded_symbols(self) -> RoundedDownlink | None:
        """The same for symbols that travel unmixed. Those of a constellation are exact labels."""
        return self.rounded_downlink if self.interface.modulation == "gaussian" else None

    @property
    def symbol_noise(self) -> RealArray | float:
        """The share of rounding noise in the symbols that reach the APs unmixed, (M, K)."""
        rounded = self.rounded_symbols
        return 0.0 if rounded is None else rounded.noise_shares[: len(self.aps)]

    @property
    def sending(self) -> BoolArray:
        """Whether each UE sends its data with more than `SILENCE`, shape (K,)."""
        interface = self.interface
        return np.asarray(interface.data_powers_w > SILENCE * interface.pilots.powers_w)

    @property
    def worth_bits(self) -> BoolArray:
        """`serving`, but without silent UEs if the objective would spend all on the weakest."""
        return self.serving & (self.sending | (self.quantisation.objective == "sum_se"))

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
