"""What the CPU decides for one epoch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray
from radio.combining.equalizer import Equalizer
from radio.combining.stage import StageConfig
from radio.design.inputs import DesignInput
from radio.network.tree import Tree
from radio.phy.frame import Direction
from radio.prediction.moments import Moments

JointCombiner = Callable[[ComplexArray, BoolArray], ComplexArray]
"""From despread pilots (B, M, τ_p, N) and the mask (B, M) of those in hand, to v (B, M, K, N)."""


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
class LinkPayload:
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

    inputs: DesignInput
    precoder_scales: RealArray | ComplexArray
    link_payload: Mapping[Direction, LinkPayload]
    combining: Combining
    root_scales: RealArray | None = None
    radiated_w: RealArray | None = None
    control: Mapping[Direction, Control] = field(default_factory=dict)

    @property
    def data_powers_w(self) -> RealArray:
        return self.inputs.interface.data_powers_w

    @property
    def ue_scales(self) -> RealArray:
        """η (K,) of a scheme whose APs all have the same."""
        scales: RealArray = np.abs(self.precoder_scales).max(axis=0)
        return scales

    @property
    def aps(self) -> IntArray:
        return self.inputs.aps

    @property
    def serving(self) -> BoolArray:
        return self.inputs.serving

    @property
    def tree(self) -> Tree:
        return self.inputs.tree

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
        up = self.link_payload["uplink"]
        down = self.link_payload["downlink"]
        uplink = self.inputs.quantisation.distortions(up.sent, up.widths)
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
            return StageConfig(
                None, children, outer=self.root_scales if direction == "downlink" else None
            )
        return StageConfig(None, children, filters[row] if filters else None)
