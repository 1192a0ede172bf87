"""The nodes' combining stages in trial blocks."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from radio.arrays import ComplexArray
from radio.combining.stage import CombiningStage
from radio.design.result import Design
from radio.network.tree import ROOT
from radio.trials.air import Air


class Stages(NamedTuple):
    """One node's stage, from covariances that are rounded as on the links, and from exact ones."""

    rounded: CombiningStage
    exact: CombiningStage


def is_weighted_by_cpu(design: Design, row: int) -> bool:
    """Whether an AP is a childless child of the CPU, whose streams are weighted on arrival."""
    is_alone = design.tree.parents[row] == ROOT and not design.tree.children[row]
    return is_alone and design.fusion_weights is not None


class TrialStages:
    """Forms the stages of the air's direction. Each node must come after its children."""

    def __init__(self, design: Design, air: Air) -> None:
        self._design = design
        self._air = air
        # The children's covariances, by the parent's row and then by the child's id.
        self._rounded: dict[int, dict[int, ComplexArray]] = defaultdict(dict)
        self._exact: dict[int, dict[int, ComplexArray]] = defaultdict(dict)

    def of(self, row: int) -> Stages:
        """Return a node's stages, and hand any covariances to its parent."""
        design = self._design
        config = design.stage_config(row, self._air.direction)
        ap = row if 0 <= row < len(design.aps) and design.serving[row].any() else None
        if (
            ap is not None
            and self._air.direction == "uplink"
            and not is_weighted_by_cpu(design, ap)
        ):
            config = replace(config, gains=design.weights[ap])
        exact = rounded = self._air.stage(ap, config, self._exact.pop(row, {}))
        if below := self._rounded.pop(row, {}):
            rounded = self._air.stage(ap, config, below)
        if row != ROOT:
            self._hand_up(row, Stages(rounded, exact))
        return Stages(rounded, exact)

    def _hand_up(self, row: int, stages: Stages) -> None:
        if stages.exact.covariance is None or stages.rounded.covariance is None:
            return
        node = int(self._design.tree.nodes[row])
        parent = int(self._design.tree.parents[row])
        self._exact[parent][node] = stages.exact.covariance
        arrived = self._design.inputs.real_formats.covariances(stages.rounded.covariance)
        if arrived is not None:
            self._rounded[parent][node] = arrived
