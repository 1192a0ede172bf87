"""All that the network asks of a scheme, and the answers of those that APs apply."""

import time
from functools import cache, partial
from typing import Any, ClassVar, Literal

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray, stacked
from radio.design import Combining, Design
from radio.equalizer import Equalizer
from radio.errors import InputError
from radio.estimators import Knowledge
from radio.interface import AirInterface
from radio.moments import Draws, Moments, closed_form_moments, combiner_norms
from radio.prediction import SinrSums
from radio.reports import MomentsReport, Report, StatisticsReport
from radio.schemes.base import Scheme
from radio.statistics import LinkStatistics
from radio.weights import precoder_scales

_MOMENTS_IN_A_CHUNK = 2**20
_Reports = tuple[Report, Equalizer | None, float]


class NetworkScheme(Scheme):
    """A scheme that says what its APs report, what links carry, and how it is designed."""

    report_kind: ClassVar[Literal["statistics", "moments"]] = "statistics"
    carries: ClassVar[Literal["streams", "samples"]] = "streams"
    """What a link has a row of in each block: each served UE's stream, or each antenna."""
    fusions: ClassVar[tuple[str, ...]] = ("sum", "lsfd")
    """The ways to fuse its soft estimates. The first is the default."""

    def report(
        self, kind: str, knowledge: Knowledge, training: Draws, ap: int
    ) -> tuple[Report, Equalizer | None]:
        """Do one AP's part of the design. Return its report, and any equalizer of its own."""
        links = knowledge.statistics
        if kind == "statistics":
            return StatisticsReport(links.mean, links.covariance, knowledge.estimator), None
        own = self.design_alone(knowledge)
        moments = self.moments(knowledge[None], own and own[None], links[None], training, [ap])[0]
        return MomentsReport(**vars(moments), gains=links.gains), own

    def reports(self, knowledge: Knowledge, training: Draws, aps: IntArray) -> _Reports:
        """Do several APs' parts. Return them stacked, and the longest time that one computed."""
        return *self.report("statistics", knowledge, training, ap=0), 0.0

    def combining(
        self, report: Any, interface: AirInterface, aps: IntArray, serving: BoolArray, draws: Draws
    ) -> Combining:
        """Do the CPU's part of the design, from the stacked reports of these APs."""
        raise NotImplementedError

    def precoder_scales(self, powers_w: RealArray, norms: RealArray) -> RealArray:
        """Return the η (M, K) with which the precoders radiate the powers (M, K)."""
        return precoder_scales(powers_w, norms)

    @property
    def keeps_moments(self) -> bool:
        """Whether a design holds K² moments for each AP even without LSFD."""
        return self.report_kind == "moments" or not self.has_closed_form

    def moments(
        self,
        knowledge: Knowledge,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        aps: IntArray | list[int],
    ) -> Moments:
        """Return several APs' moments: in closed form where there is one, else from the draws."""
        if self.has_closed_form:
            return closed_form_moments(knowledge, equalizer, truth)
        each_ap = []
        for row, ap in enumerate(aps):
            own = knowledge[row]
            combine = partial(self.combine, own, equalizer and equalizer[row])
            each_ap.append(draws.moments(combine, own, truth[row], int(ap)))
        return stacked(each_ap)

    def sinr_sums(
        self,
        design: Design,
        knowledge: Knowledge,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
    ) -> SinrSums:
        """Evaluate a design on the true channel, which may differ from what the APs know."""
        sums, weights = SinrSums(knowledge.data_powers_w), design.weights
        step = max(1, _MOMENTS_IN_A_CHUNK // weights.shape[1] ** 2)
        for first in range(0, len(weights), step):
            rows = slice(first, first + step)
            part = equalizer and equalizer[rows]
            moments = self.moments(knowledge[rows], part, truth[rows], draws, design.aps[rows])
            sums.add(moments, weights[rows], design.precoder_scales[rows])
        return sums


class LocalScheme(NetworkScheme):
    """Each AP designs and applies its own combiners, and reports their moments."""

    report_kind = "moments"
    fusions = ("lsfd", "sum")

    def reports(self, knowledge: Knowledge, training: Draws, aps: IntArray) -> _Reports:
        each_ap, times = [], [time.perf_counter()]
        for row, ap in enumerate(aps.tolist()):
            each_ap.append(self.report(self.report_kind, knowledge[row], training, ap))
            times.append(time.perf_counter())
        reports, own = zip(*each_ap, strict=True)
        if len({one and one.offsets is None for one in own}) > 1:
            forms = "None, Equalizer(W) or Equalizer(T, u)"
            raise InputError(f"processing.scheme: design() must give one form at all APs: {forms}.")
        return stacked(reports), own[0] and stacked(own), float(np.diff(times).max())

    def combining(self, report: MomentsReport, *_: Any, **__: Any) -> Combining:
        return Combining(report.norm, lambda: report)


class JointScheme(NetworkScheme):
    """The CPU designs all APs' equalizers from their statistics, and the APs apply them."""

    designed_at = "cpu"

    def combining(
        self, report: Any, interface: AirInterface, aps: IntArray, serving: BoolArray, draws: Draws
    ) -> Combining:
        knowledge = report.knowledge(interface)
        equalizer = self.design(knowledge, serving)
        believed = knowledge.statistics
        moments = cache(lambda: self.moments(knowledge, equalizer, believed, draws, aps))
        norms = combiner_norms(knowledge, equalizer) if self.has_closed_form else moments().norm
        return Combining(norms, moments, equalizer)


def in_its_family(plugin: Scheme) -> NetworkScheme:
    """Put a user's steps into a scheme of ours, so that no name of theirs can hide one of ours."""
    scheme = JointScheme() if plugin.designed_at == "cpu" else LocalScheme()
    for name in ("design", "combine", "has_closed_form"):
        setattr(scheme, name, getattr(plugin, name))
    return scheme
