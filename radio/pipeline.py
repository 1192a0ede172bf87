"""The design of an epoch. The nodes share its steps; `analyze` and the figures take them all."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from radio.arrays import IntArray
from radio.clusters import ClusterRule
from radio.design import Brief, Design, Quantisation
from radio.equalizer import Equalizer
from radio.errors import InputError
from radio.estimators import Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.interface import AirInterface
from radio.moments import Draws
from radio.prediction import SinrSums
from radio.reports import Report
from radio.schemes.families import NetworkScheme
from radio.schemes.table import load_scheme
from radio.statistics import LinkStatistics
from radio.tree import Tree
from radio.weights import PowerRule, downlink_powers


@dataclass(frozen=True)
class DesignSettings:
    """A scheme's name and the CPU's choices around it, as plain values."""

    scheme: str
    fusion: Literal["auto", "sum", "lsfd"]
    power_rule: PowerRule
    clusters: ClusterRule
    training: Draws
    quantisation: Quantisation = field(default_factory=Quantisation)


@dataclass(frozen=True)
class Rehearsal:
    """An epoch worked out in one process: the design, and what the APs know and apply."""

    scheme: NetworkScheme
    design: Design
    knowledge: Knowledge
    equalizer: Equalizer | None
    slowest_ap_s: float
    cpu_s: float

    def sinr_sums(
        self, truth: LinkStatistics, draws: Draws, directions: Collection[Direction] = DIRECTIONS
    ) -> SinrSums:
        """Evaluate it on the true channel of its APs."""
        parts = self.design, self.knowledge, self.equalizer
        return self.scheme.sinr_sums(*parts, truth, draws, directions)


class Designer:
    """Loads the scheme, and settles how its soft estimates are fused. Raises InputError."""

    def __init__(self, settings: DesignSettings, interface: AirInterface) -> None:
        self.settings, self.interface = settings, interface
        self.scheme = load_scheme(settings.scheme)
        self._fusion = self._settled_fusion()
        if not self.scheme.takes_clusters and settings.clusters != ClusterRule():
            raise InputError(
                f"[clusters] has no meaning with {settings.scheme}, where every link carries one "
                'joint estimate of all UEs. Remove it, or use "team_mmse" or "centralized_mmse".'
            )

    def _settled_fusion(self) -> str | None:
        settings, fusions = self.settings, self.scheme.fusions
        if settings.fusion not in ("auto", *fusions):
            raise InputError(
                f'processing.fusion = "{settings.fusion}" has no meaning with {settings.scheme}, '
                f"which settles itself how its {self.scheme.carries} are fused. Remove the key."
            )
        if settings.fusion == "sum" and settings.quantisation.budget is not None:
            raise InputError(
                'processing.fusion = "sum" has no meaning with fronthaul.format = "adaptive", '
                "whose widths and weights are chosen together. Remove processing.fusion."
            )
        if settings.fusion != "auto":
            return settings.fusion
        # OBE's weights are 1 only while the links add no noise.
        allows_for_noise = "lsfd" in fusions and settings.quantisation.affects_uplink
        return "lsfd" if allows_for_noise else next(iter(fusions), None)

    def design(self, aps: IntArray, report: Report, tree: Tree | None = None) -> Design:
        """The CPU's step, from stacked reports: clusters, combiners, widths, weights and powers.

        No tree means a star.
        """
        settings, interface, gains = self.settings, self.interface, report.gains
        serving, tree = settings.clusters.serving(gains, aps), tree or Tree.star(aps)
        brief = Brief(
            interface, tree, serving, settings.training, settings.quantisation, self._fusion
        )
        powers_w = downlink_powers(settings.power_rule, gains, interface.pilots.powers_w, serving)
        return self.scheme.completed(brief, self.scheme.combining(report, brief), powers_w)

    def rehearse(self, aps: IntArray, knowledge: Knowledge, tree: Tree | None = None) -> Rehearsal:
        """Take the APs' step, and then the CPU's."""
        report, own, slowest_s = self.scheme.reports(knowledge, self.settings.training, aps)
        began = time.perf_counter()
        design = self.design(aps, report, tree)
        cpu_s = time.perf_counter() - began
        return Rehearsal(self.scheme, design, knowledge, own or design.equalizer, slowest_s, cpu_s)
