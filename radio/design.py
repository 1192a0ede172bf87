"""What the CPU is given for one epoch, and what it decides."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray
from radio.bits.budget import Budget
from radio.equalizer import Equalizer
from radio.frame import Direction
from radio.interface import AirInterface
from radio.junction import Post
from radio.moments import Draws, Moments
from radio.tree import Tree

JointCombiner = Callable[[ComplexArray, BoolArray], ComplexArray]
"""From despread pilots (B, M, τ_p, N) and the mask (B, M) of those in hand, to v (B, M, K, N)."""


@dataclass(frozen=True)
class Quantisation:
    """The ρ that a link gives a row of samples. With a `budget`, the uplink's follow from widths.

    A format whose noise has no formula counts as exact.
    """

    uplink: float = 0.0
    downlink: float = 0.0
    budget: Budget | None = None

    @property
    def affects_uplink(self) -> bool:
        return bool(self.uplink or self.budget)

    @property
    def downlink_noise(self) -> float:
        """The noise that the downlink's format adds, as a share of a row's power."""
        return self.downlink / (1 - self.downlink)

    def distortions(self, sent: BoolArray, widths: IntArray | None) -> RealArray:
        """Return the ρ of uplink rows, and 1 for those that are not sent."""
        if self.budget is None or widths is None:
            return np.where(sent, self.uplink, 1.0)
        return np.array(self.budget.distortions)[widths]


@dataclass(frozen=True)
class Brief:
    """All that a scheme designs from, but the reports. The APs are the first rows of `tree`.

    `calibration_rad` is the deviation of each AP's downlink phase. `widths` are kept if given.
    """

    interface: AirInterface
    tree: Tree
    serving: BoolArray
    draws: Draws
    quantisation: Quantisation
    fusion: str | None
    calibration_rad: float = 0.0
    widths: IntArray | None = None

    def allocated(self, allocate: Callable[[Budget], IntArray]) -> IntArray | None:
        """Return the uplink's widths, if it has a budget."""
        budget = self.quantisation.budget
        return self.widths if budget is None or self.widths is not None else allocate(budget)

    @property
    def symbol_noise(self) -> float:
        """The share of noise in downlink symbols that reach the APs unmixed. Labels have none."""
        return self.quantisation.downlink_noise * (self.interface.modulation == "gaussian")

    @property
    def aps(self) -> IntArray:
        return self.tree.nodes[: len(self.serving)]

    @property
    def busy(self) -> BoolArray:
        """Whether each AP serves any UE."""
        return np.asarray(self.serving.any(axis=1))

    @cached_property
    def streams(self) -> BoolArray:
        """Whether each link's subtree serves UE k, shape (nodes, K)."""
        return self.tree.gathered(self.serving)


@dataclass(frozen=True)
class Combining:
    """A scheme's combiners v. `norms` gives E‖v‖² for each AP and UE, or one row for all APs.

    `equalizer` is sent for the APs to apply, `own` is what they will design themselves, and
    `from_pilots` is for the CPU. `exact_weights` are the fusion weights for links without noise.
    `widths` are the uplink's under a budget: (nodes, K) for streams, and (M,) for samples.
    `filters` has an entry a node. `moments` gives each AP's, where its streams are only added.
    """

    norms: Callable[[], RealArray]
    equalizer: Equalizer | None = None
    weights: ComplexArray | None = None
    widths: IntArray | None = None
    from_pilots: Mapping[Direction, JointCombiner] = field(default_factory=dict)
    filters: Mapping[Direction, list[ComplexArray]] = field(default_factory=dict)
    own: Equalizer | None = None
    exact_weights: ComplexArray | None = None
    moments: Callable[[], Moments] | None = None


@dataclass(frozen=True)
class Cargo:
    """What the links carry in one direction: rows for some of the UEs or APs in `ids`.

    `sent` and `widths` are (nodes, ids). `active` (M,) marks the APs whose antennas take part.
    """

    ids: IntArray
    sent: BoolArray
    widths: IntArray | None
    active: BoolArray


@dataclass(frozen=True)
class Control:
    """How a power rule fared: the UEs that it gave up on, and whether its iteration ended."""

    left_out: tuple[int, ...] = ()
    has_settled: bool = True


@dataclass(frozen=True)
class Design:
    """Arrays have a row for each of `aps`, the members' ids. No weights mean a plain sum.

    `root_scales` (K,) multiply the downlink's symbols at the CPU, if no other node applies η.
    `radiated_w` (M,) is what the CPU expects of each AP, if its rule has worked that out.
    `control` has the directions whose powers are controlled.
    """

    brief: Brief
    precoder_scales: RealArray | ComplexArray
    cargo: Mapping[Direction, Cargo]
    combining: Combining
    root_scales: RealArray | None = None
    radiated_w: RealArray | None = None
    control: Mapping[Direction, Control] = field(default_factory=dict)

    @property
    def data_powers_w(self) -> RealArray:
        return self.brief.interface.data_powers_w

    @property
    def ue_scales(self) -> RealArray:
        """η (K,) of a scheme whose APs all have the same."""
        scales: RealArray = np.abs(self.precoder_scales).max(axis=0)
        return scales

    @property
    def aps(self) -> IntArray:
        return self.brief.aps

    @property
    def serving(self) -> BoolArray:
        return self.brief.serving

    @property
    def tree(self) -> Tree:
        return self.brief.tree

    @property
    def equalizer(self) -> Equalizer | None:
        return self.combining.equalizer

    @property
    def fusion_weights(self) -> ComplexArray | None:
        return self.combining.weights

    @property
    def weights(self) -> ComplexArray:
        """The weight of each soft estimate in the sum, shape (M, K)."""
        return self.serving + 0j if self.fusion_weights is None else self.fusion_weights

    @cached_property
    def distortions(self) -> Mapping[Direction, RealArray]:
        """The ρ of each row on each link, (nodes, ids), as the design allows for it."""
        up, down = self.cargo["uplink"], self.cargo["downlink"]
        uplink = self.brief.quantisation.distortions(up.sent, up.widths)
        return {"uplink": uplink, "downlink": 1.0 - down.sent}

    def post(self, row: int, direction: Direction) -> Post:
        """Return the share of a node that filters streams, or with ROOT that of the CPU."""
        distortions, filters = self.distortions[direction], self.combining.filters.get(direction)
        children = {
            int(self.tree.nodes[child]): distortions[child]
            for child in self.tree.children[row]
            if self.cargo[direction].sent[child].any()
        }
        if row < 0:
            return Post(None, children, outer=self.root_scales if direction == "downlink" else None)
        return Post(None, children, filters[row] if filters else None)
