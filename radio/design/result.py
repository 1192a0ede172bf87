"""What the CPU decides for one epoch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray
from radio.bits.model import WidthModel
from radio.combining.equalizer import Equalizer
from radio.combining.rounded_samples import RoundedSamples
from radio.combining.stage import StageConfig
from radio.design.inputs import DesignInput
from radio.network.tree import Tree
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction
from radio.prediction.moments import Moments

JointCombiner = Callable[[ComplexArray, BoolArray], ComplexArray]
"""From despread pilots (B, M, τ_p, N) and the mask (B, M) of those in hand, to v (B, M, K, N)."""


@dataclass(frozen=True)
class Combining:
    """A scheme's combiners v for one epoch, with the weights and widths that go with them.

    Each step of the design fills in more of it, and a scheme leaves out what it does not use.
    """

    norms: Callable[[], RealArray]
    """Gives E{‖v‖²} for each AP and UE, (M, K), or over all APs together, (1, K)."""
    equalizer: Equalizer | None = None
    """What the CPU sends for the APs to apply."""
    weights: ComplexArray | None = None
    """The fusion weights a, (M, K). None means a plain sum."""
    widths: IntArray | None = None
    """The uplink's widths under a budget: (nodes, K) for streams, (M, 1 or N) for samples."""
    width_model: WidthModel | None = None
    """What they were allocated by."""
    rounded_samples: RoundedSamples | None = None
    """What quantised links do to the uplink's raw samples."""
    from_pilots: Mapping[Direction, JointCombiner] = field(default_factory=dict)
    """How the CPU forms each block's combiners, if the APs send it raw samples."""
    filters: Mapping[Direction, list[ComplexArray]] = field(default_factory=dict)
    """Each node's K × K matrices, by its row in the tree."""
    own: Equalizer | None = None
    """What the APs will design themselves."""
    exact_weights: ComplexArray | None = None
    """The fusion weights (M, K) for links without noise."""
    moments: Callable[[], Moments] | None = None
    """Gives each AP's moments, if its soft estimates are only weighted and added."""


@dataclass(frozen=True)
class LinkPayload:
    """What the links carry in one direction: rows for some of the UEs or APs in `ids`.

    `wanted` (nodes, ids) are the rows that a link would carry without a budget, and `sent` those
    that it does. Any `widths` are as `Budget` has them. `active` (M,) marks the APs whose antennas
    take part.
    """

    ids: IntArray
    wanted: BoolArray
    sent: BoolArray
    widths: IntArray | None
    active: BoolArray
    has_widths_by_ap: bool = False

    def ids_on(self, row: int) -> tuple[int, ...]:
        """Return the ids that one link would carry without a budget."""
        return tuple(self.ids[self.wanted[row]].tolist())

    def widths_on(self, row: int) -> tuple[int, ...] | None:
        """Return the widths of those ids in turn, if there is a budget."""
        if self.widths is None:
            return None
        widths = self.widths if self.has_widths_by_ap else self.widths[row]
        return tuple(widths[self.wanted[row]].ravel().tolist())


@dataclass(frozen=True)
class Excess:
    """An AP that some powers would put over its limit."""

    ap: int
    power_w: float
    limit_w: float

    def __str__(self) -> str:
        return (
            f"AP {self.ap} would radiate {self.power_w:.7g} W, and its limit is {self.limit_w:g} W"
        )


@dataclass(frozen=True)
class Control:
    """How a power rule fared."""

    left_out: tuple[int, ...] = ()
    """The UEs that it gave up on."""
    has_settled: bool = True
    """Whether its iteration ended."""
    unpowered: tuple[int, ...] = ()
    """The UEs that get no downlink power, for whatever reason."""
    excess: Excess | None = None
    """Why the scenario's own watts had to be scaled down, if they were."""
    silenced: tuple[int, ...] = ()
    """The UEs that it could serve, and gives nothing for the others' sake."""
    sinr_bound: float | None = None
    """A common SINR that no precoders of the scheme's kind can exceed, if the rule proves one."""
    why_no_bound: str | None = None
    """What keeps a rule that looks for such a bound from proving one."""


@dataclass(frozen=True)
class Design:
    """All that the CPU has decided for one epoch. Arrays have a row for each of `aps`.

    `precoder_scales` η (M, K) turn the combiners into the downlink's precoders.
    `root_scales` (K,) multiply the downlink's symbols at the CPU, if no other node applies η.
    `radiated_w` (M,) is what the CPU expects of each AP, if its rule has worked that out.
    `control` has the directions whose powers are controlled.

    If the downlink does not precode with the uplink's combiners, it has its `own_downlink` design.
    If that one `is_joint`, its combiners are those of a virtual uplink.
    """

    inputs: DesignInput
    precoder_scales: RealArray | ComplexArray
    link_payload: Mapping[Direction, LinkPayload]
    combining: Combining
    root_scales: RealArray | None = None
    radiated_w: RealArray | None = None
    control: Mapping[Direction, Control] = field(default_factory=dict)
    own_downlink: "Design | None" = None
    is_joint: bool = False

    @property
    def data_powers_w(self) -> RealArray:
        """The power q at which each UE sends its data, shape (K,)."""
        return self.inputs.interface.data_powers_w

    @property
    def ue_scales(self) -> RealArray:
        """Each UE's scale η (K,), for a scheme in which it is the same at all APs."""
        scales: RealArray = np.abs(self.precoder_scales).max(axis=0)
        return scales

    @property
    def aps(self) -> IntArray:
        """The ids of the APs that take part, shape (M,)."""
        return self.inputs.aps

    @property
    def serving(self) -> BoolArray:
        """Whether AP m serves UE k, shape (M, K)."""
        return self.inputs.serving

    @property
    def tree(self) -> Tree:
        """The fronthaul's tree, whose first M rows are the APs."""
        return self.inputs.tree

    @property
    def equalizer(self) -> Equalizer | None:
        """The equalizer that the CPU sends to the APs, if the scheme has one."""
        return self.combining.equalizer

    @property
    def matrices_for_aps(self) -> dict[str, ComplexArray]:
        """The equalizers' arrays (M, K, ...) that the CPU sends, by their names in the message."""
        equalizers = {"": self.equalizer}
        if (own := self.own_downlink) and (own.is_joint or own.equalizer is not self.equalizer):
            equalizers["downlink_"] = own.equalizer
        return {
            prefix + name: values
            for prefix, equalizer in equalizers.items()
            for name, values in (vars(equalizer) if equalizer else {}).items()
            if values is not None
        }

    @property
    def virtual_csi(self) -> StatisticalCsi | None:
        """The virtual uplink's powers and noise, if the APs form its combiners in each block."""
        own = self.own_downlink
        if own is None or not own.is_joint or own.equalizer or own.combining.from_pilots:
            return None
        return own.inputs.csi

    @property
    def transforms(self) -> ComplexArray | None:
        """The matrices (M, N, N) that the APs apply to their raw samples, if any."""
        rounded = self.combining.rounded_samples
        return None if rounded is None else rounded.transforms

    @property
    def fusion_weights(self) -> ComplexArray | None:
        """The fusion weights a (M, K), or None for a plain sum."""
        return self.combining.weights

    @property
    def weights(self) -> ComplexArray:
        """The weight (M, K) of each soft estimate. In a plain sum it is 1 at each serving AP."""
        return self.serving + 0j if self.fusion_weights is None else self.fusion_weights

    @cached_property
    def distortions(self) -> Mapping[Direction, RealArray]:
        """The ρ on each link, (nodes, ids), that the design allows for. An AP's is its least."""
        up = self.link_payload["uplink"]
        down = self.link_payload["downlink"]
        widths = up.widths
        if widths is not None and up.has_widths_by_ap:
            widths = up.sent * widths.max(axis=1)
        uplink = self.inputs.quantisation.distortions(up.sent, widths)
        return {"uplink": uplink, "downlink": 1.0 - down.sent}

    def stage_config(self, row: int, direction: Direction) -> StageConfig:
        """Return the configuration of a node that filters streams. The CPU's row is ROOT."""
        distortions = self.distortions[direction]
        filters = self.combining.filters.get(direction)
        children = {
            int(self.tree.nodes[child]): distortions[child]
            for child in self.tree.children[row]
            if self.link_payload[direction].sent[child].any()
        }
        if row < 0:
            if direction == "downlink":
                return StageConfig(None, children, outer=self.root_scales)
            return StageConfig(None, children, only_adds=self.inputs.omits_covariance)
        return StageConfig(None, children, filters[row] if filters else None)
