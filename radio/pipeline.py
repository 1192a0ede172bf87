"""The design of an epoch. The nodes share its steps; `analyze` and the figures take them all."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

from radio.arrays import IntArray, RealArray
from radio.clusters import ClusterRule
from radio.design import Brief, Design, Quantisation
from radio.equalizer import Equalizer
from radio.errors import InputError
from radio.estimators import Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.interface import AirInterface
from radio.moments import Draws
from radio.power.downlink import DownlinkRule, with_precoders
from radio.power.uplink import UplinkRule, controlled
from radio.prediction import SinrSums
from radio.reports import Report
from radio.schemes.families import NetworkScheme
from radio.schemes.table import load_scheme
from radio.statistics import LinkStatistics
from radio.tree import Tree


@dataclass(frozen=True)
class DesignSettings:
    """A scheme's name and the CPU's choices around it, as plain values."""

    scheme: str
    fusion: Literal["auto", "sum", "lsfd", "partial_lsfd"]
    downlink: DownlinkRule
    clusters: ClusterRule
    training: Draws
    quantisation: Quantisation = field(default_factory=Quantisation)
    uplink: UplinkRule = field(default_factory=UplinkRule)
    calibration_rad: float = 0.0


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
        if settings.uplink.controls:
            self.scheme.allow_for_power_control()
        if not self.scheme.takes_clusters and settings.clusters != ClusterRule():
            raise InputError(
                f"[clusters] has no meaning with {settings.scheme}, where every link carries one "
                'joint estimate of all UEs. Remove it, or use "team_mmse" or "centralized_mmse".'
            )

    @property
    def turns_precoders(self) -> bool:
        """Whether the precoders take the fusion weights, and so have a phase at each AP."""
        return self.settings.downlink.takes_weights and self._fusion not in (None, "sum")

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

    def design(
        self,
        aps: IntArray,
        report: Report,
        tree: Tree | None = None,
        data_powers_w: RealArray | None = None,
    ) -> Design:
        """The CPU's step, from stacked reports: clusters, powers, combiners, widths and weights.

        No tree means a star. `data_powers_w` stand in for the uplink's power rule.
        """
        settings, interface = self.settings, self.interface
        serving = settings.clusters.serving(report.gains, aps, interface.pilots.assignment)
        brief = Brief(
            interface,
            tree or Tree.star(aps),
            serving,
            settings.training,
            settings.quantisation,
            self._fusion,
            settings.calibration_rad,
        )
        brief, combining, uplink = controlled(
            settings.uplink, self.scheme, report, brief, data_powers_w
        )
        design = with_precoders(settings.downlink, self.scheme, report, brief, combining)
        if uplink is None:
            return design
        return replace(design, control={"uplink": uplink, **design.control})

    def rehearse(
        self,
        aps: IntArray,
        knowledge: Knowledge,
        tree: Tree | None = None,
        data_powers_w: RealArray | None = None,
    ) -> Rehearsal:
        """Take the APs' step, and then the CPU's."""
        report, own, slowest_s = self.scheme.reports(knowledge, self.settings.training, aps)
        began = time.perf_counter()
        design = self.design(aps, report, tree, data_powers_w)
        cpu_s = time.perf_counter() - began
        knowledge = replace(knowledge, data_powers_w=design.data_powers_w, serving=design.serving)
        equalizer = own or design.combining.own or design.equalizer
        return Rehearsal(self.scheme, design, knowledge, equalizer, slowest_s, cpu_s)
