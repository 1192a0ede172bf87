"""The design of an epoch. The nodes share its steps; `analyze` and the figures take them all."""

import time
from dataclasses import dataclass
from typing import Literal

from radio.arrays import IntArray
from radio.clusters import ClusterRule
from radio.design import Design
from radio.equalizer import Equalizer
from radio.errors import InputError
from radio.estimators import Knowledge
from radio.interface import AirInterface
from radio.moments import Draws
from radio.prediction import SinrSums
from radio.reports import Report
from radio.schemes.families import NetworkScheme
from radio.schemes.table import load_scheme
from radio.statistics import LinkStatistics
from radio.weights import PowerRule, downlink_powers, lsfd_weights


@dataclass(frozen=True)
class DesignSettings:
    """A scheme's name and the CPU's choices around it, as plain values."""

    scheme: str
    fusion: Literal["auto", "sum", "lsfd"]
    power_rule: PowerRule
    clusters: ClusterRule
    training: Draws


@dataclass(frozen=True)
class Rehearsal:
    """An epoch worked out in one process: the design, and what the APs know and apply."""

    scheme: NetworkScheme
    design: Design
    knowledge: Knowledge
    equalizer: Equalizer | None
    slowest_ap_s: float
    cpu_s: float

    def sinr_sums(self, truth: LinkStatistics, draws: Draws) -> SinrSums:
        """Evaluate it on the true channel of its APs."""
        return self.scheme.sinr_sums(self.design, self.knowledge, self.equalizer, truth, draws)


class Designer:
    """Loads the scheme, and settles how its soft estimates are fused. Raises InputError."""

    def __init__(self, settings: DesignSettings, interface: AirInterface) -> None:
        self.settings, self.interface = settings, interface
        self.scheme = load_scheme(settings.scheme)
        fusions = self.scheme.fusions
        if settings.fusion not in ("auto", *fusions):
            raise InputError(
                f'processing.fusion = "{settings.fusion}" has no meaning with {settings.scheme}, '
                f"whose APs send {self.scheme.carries}. Remove the key."
            )
        self._fusion = next(iter(fusions), None) if settings.fusion == "auto" else settings.fusion

    def design(self, aps: IntArray, report: Report) -> Design:
        """The CPU's step, from stacked reports: clusters, combiners, weights and powers."""
        settings, interface, gains = self.settings, self.interface, report.gains
        serving = settings.clusters.serving(gains, aps)
        combining = self.scheme.combining(report, interface, aps, serving, settings.training)
        weights = None
        if self._fusion == "lsfd":
            weights = lsfd_weights(combining.moments(), interface.data_powers_w, serving)
        powers_w = downlink_powers(settings.power_rule, gains, interface.pilots.powers_w, serving)
        scales = self.scheme.precoder_scales(powers_w, combining.norms) * serving
        return Design(aps, serving, scales, weights, combining.equalizer, combining.from_pilots)

    def rehearse(self, aps: IntArray, knowledge: Knowledge) -> Rehearsal:
        """Take the APs' step, and then the CPU's."""
        report, own, slowest_s = self.scheme.reports(knowledge, self.settings.training, aps)
        began = time.perf_counter()
        design = self.design(aps, report)
        cpu_s = time.perf_counter() - began
        return Rehearsal(self.scheme, design, knowledge, own or design.equalizer, slowest_s, cpu_s)
