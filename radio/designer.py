"""The design of an epoch, step by step. `Designer.design` is the place to start reading."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from radio.allocation.downlink import design_downlink
from radio.allocation.uplink import Uplink, design_uplink
from radio.arrays import BoolArray, IntArray
from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.design.formats import Formats
from radio.design.inputs import DesignInput, Quantisation
from radio.design.reports import Report
from radio.design.result import Design
from radio.network.clusters import ClusterRule
from radio.network.tree import Tree
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import DIRECTIONS, Direction
from radio.phy.interface import AirInterface
from radio.power.downlink import DownlinkRule
from radio.power.precoding import design_precoders, with_own_downlink
from radio.power.uplink import UplinkRule
from radio.prediction.moments import Draws
from radio.prediction.sinr import SinrSums
from radio.runtime.errors import InputError
from radio.runtime.hooks import PluginContext
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import SCHEMES, load_scheme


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
    aps_take_two_equalizers: bool = True
    """Whether every AP is known to take other matrices W for the downlink than for the uplink."""


@dataclass(frozen=True)
class OfflineDesign:
    """An epoch worked out in one process: the design, and what the APs know and apply."""

    scheme: NetworkScheme
    design: Design
    csi: StatisticalCsi
    equalizer: Equalizer | None
    slowest_ap_s: float
    cpu_s: float

    def sinr_sums(
        self, truth: LinkStatistics, draws: Draws, directions: Collection[Direction] = DIRECTIONS
    ) -> SinrSums:
        """Return the terms of this design's SINR on `truth`, the true channel of its APs."""
        return self.aged_sums(truth, draws, directions, STILL)[0]

    def aged_sums(
        self, truth: LinkStatistics, draws: Draws, directions: Collection[Direction], ages: Ages
    ) -> list[SinrSums]:
        """Return those terms at each instant of a channel that ages."""
        return self.scheme.sinr_sums(
            self.design, self.csi, self.equalizer, truth, draws, directions, ages
        )

    def of(self, direction: Direction) -> "OfflineDesign":
        """Return the design by which a direction is predicted. The downlink may have its own."""
        own = self.design.own_downlink
        if direction == "uplink" or own is None:
            return self
        csi = own.inputs.csi if own.is_joint else self.csi
        return replace(self, design=own, csi=csi, equalizer=own.equalizer or self.equalizer)


class Designer:
    """Designs every epoch of a run: in the CPU's process, and offline for the prediction.

    Making one loads the scheme, and raises InputError if the settings do not suit it.
    """

    def __init__(
        self, settings: DesignSettings, interface: AirInterface, formats: Formats | None = None
    ) -> None:
        self.settings = settings
        self.interface = interface
        self._formats = formats
        self.scheme = load_scheme(settings.scheme)
        self._fusion = self._settled_fusion()
        if settings.uplink.controls:
            self.scheme.allow_for_power_control()
        if settings.downlink.is_joint and not self.scheme.has_joint_downlink:
            raise InputError(_no_joint_downlink(settings))
        if "clusters" in self.scheme.idle_keys and settings.clusters != ClusterRule():
            raise InputError(
                f"[clusters] has no meaning with {settings.scheme}, where every link carries one "
                'joint estimate of all UEs. Remove it, or use "team_mmse" or "centralized_mmse".'
            )

    def design(
        self,
        aps: IntArray,
        report: Report,
        tree: Tree | None = None,
        context: PluginContext | None = None,
    ) -> Design:
        """Return the design of one epoch, from the stacked reports of these APs.

        `aps` (M,) are their ids. No tree means a star. The `context` is for users' rules.
        """
        settings = self.settings
        scheme = self.scheme
        context = context or PluginContext()

        # 1. Clusters: which AP serves which UE.
        pilots = self.interface.pilots.assignment
        serving = settings.clusters.serving(report.gains, aps, pilots, context)
        inputs = self._design_input(report, tree or Tree.star(aps), serving, context)

        # 2. The uplink: the UEs' powers, the combiners, their weights, and any widths. For OBE the
        # combiners are the matrices W, from radio/schemes/obe.py.
        may_narrow = settings.aps_take_two_equalizers
        uplink = design_uplink(settings.uplink, scheme, inputs, may_narrow=may_narrow)

        # 3. The downlink: the same combiners, scaled by its power rule, or new ones.
        design = self._with_downlink(uplink, serving)

        if uplink.control is None:
            return design
        return replace(design, control={"uplink": uplink.control, **design.control})

    def _with_downlink(self, uplink: Uplink, serving: BoolArray) -> Design:
        """The downlink starts from all serving APs' combiners, whatever the uplink's budget."""
        scheme = self.scheme
        rule = self.settings.downlink
        inputs = uplink.inputs
        combining = uplink.combining
        if is_narrowed := not np.array_equal(inputs.serving, serving):
            inputs = replace(inputs, serving=serving)
            combining = scheme.design_combiners(inputs)
        if inputs.quantisation.downlink_budget is not None:
            exact = replace(combining, widths=None, rounded_samples=None)
            downlink = design_downlink(rule, scheme, inputs.with_exact_uplink(), exact)
        elif is_narrowed:
            downlink = design_precoders(rule, scheme, inputs.with_exact_uplink(), combining)
        elif not (downlink := design_precoders(rule, scheme, inputs, combining)).is_joint:
            return downlink
        return with_own_downlink(scheme, inputs, uplink.combining, downlink)

    def design_offline(
        self,
        aps: IntArray,
        csi: StatisticalCsi,
        tree: Tree | None = None,
        context: PluginContext | None = None,
    ) -> OfflineDesign:
        """Work out an epoch in one process, with no messages: the APs' part, and then the CPU's."""
        report, own, slowest_ap_s = self.scheme.reports(csi, self.settings.training, aps)
        began = time.perf_counter()
        design = self.design(aps, report, tree, context)
        cpu_s = time.perf_counter() - began
        csi = replace(csi, data_powers_w=design.data_powers_w, serving=design.serving)
        equalizer = own or design.combining.own or design.equalizer
        return OfflineDesign(self.scheme, design, csi, equalizer, slowest_ap_s, cpu_s)

    @property
    def precoders_have_phases(self) -> bool:
        """Whether the precoders take the fusion weights, and so have a phase at each AP."""
        return self.settings.downlink.takes_weights and self._fusion not in (None, "sum")

    @property
    def aps_get_own_precoders(self) -> bool:
        """Whether the APs form the downlink's precoders from more than the uplink's design."""
        settings = self.settings
        has_own_matrices = settings.quantisation.downlink_budget and self.scheme.sends_equalizer
        return bool(has_own_matrices) or (
            settings.downlink.is_joint and self.scheme.carries == "streams"
        )

    def _design_input(
        self, report: Report, tree: Tree, serving: BoolArray, context: PluginContext
    ) -> DesignInput:
        return DesignInput(
            report=report,
            interface=self.interface,
            tree=tree,
            serving=serving,
            draws=self.settings.training,
            quantisation=self.settings.quantisation,
            fusion=self._fusion,
            calibration_rad=self.settings.calibration_rad,
            context=context,
            formats=self._formats,
        )

    def _settled_fusion(self) -> str | None:
        settings = self.settings
        fusions = self.scheme.fusions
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


def _no_joint_downlink(settings: DesignSettings) -> str:
    if settings.scheme in SCHEMES:
        reason = "each AP designs alone, so the combiners are not the best for the whole network"
    else:
        reason = "its design() is not known to give the best combiners for any noise at each AP"
    able = ", ".join(name for name, scheme in SCHEMES.items() if scheme.has_joint_downlink)
    return (
        f'downlink.power = "{settings.downlink.name}" cannot serve {settings.scheme}: {reason}, '
        f'and the rule rests on that. Use "max_min" or "duality", or one of these schemes: {able}.'
    )
