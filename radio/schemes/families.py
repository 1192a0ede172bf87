"""All that the network asks of a scheme, and the answers of those that APs apply."""

import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, ClassVar, Literal

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, stacked
from radio.design import Brief, Cargo, Combining, Design
from radio.equalizer import Equalizer
from radio.errors import InputError
from radio.estimators import Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.junction import Junction, Local, Post, Route
from radio.moments import Draws, Moments, closed_form_moments, combiner_norms
from radio.prediction import SinrSums
from radio.reports import MomentsReport, Report, StatisticsReport
from radio.schemes.added import added_sums, fused
from radio.schemes.base import Scheme
from radio.statistics import LinkStatistics

Scales = RealArray | ComplexArray
_Reports = tuple[Report, Equalizer | None, float]


class NetworkScheme(Scheme):
    """A scheme that says what its APs report, what links carry, and how it is designed."""

    report_kind: Literal["statistics", "moments"] = "statistics"
    carries: ClassVar[Literal["streams", "samples"]] = "streams"
    """What a link has a row of in each block: each served UE's stream, or each antenna."""
    fusions: ClassVar[tuple[str, ...]] = ("sum", "lsfd", "partial_lsfd")
    """The ways to fuse its soft estimates. The first is the default."""
    sends_covariance: ClassVar[bool] = False
    """Whether each block's K × K error covariance goes up every link, in both directions."""
    sends_equalizer: ClassVar[bool] = False
    """Whether the CPU designs N × N matrices for each AP."""
    needs_filter: ClassVar[bool] = False
    """Whether the CPU designs K × K matrices for each node."""
    scales_each_ap: ClassVar[bool] = True
    """Whether η may differ between APs. That would undo any nulling that they do together."""
    takes_clusters: ClassVar[bool] = True
    option: ClassVar[str | None] = None
    """What an AP must list in its `hello` to serve with this scheme."""

    def allow_for_power_control(self) -> None:
        """Get ready for data powers that are only chosen after the reports."""

    def own_equalizer(self, knowledge: Knowledge) -> Equalizer | None:
        """Return what an AP that has reported statistics designs when the epoch begins."""
        return None

    def report(
        self, kind: str, knowledge: Knowledge, training: Draws, ap: int
    ) -> tuple[Report, Equalizer | None]:
        """Do one AP's part of the design. Return its report, and any equalizer of its own."""
        links = knowledge.statistics
        if kind == "statistics":
            parts = links.parts
            return StatisticsReport(parts.mean, parts.covariance, knowledge.estimator), None
        own = self.design_alone(knowledge)
        moments = self.moments(knowledge[None], own and own[None], links[None], training, [ap])[0]
        return MomentsReport(**vars(moments), gains=links.gains), own

    def reports(self, knowledge: Knowledge, training: Draws, aps: IntArray) -> _Reports:
        """Do several APs' parts. Return them stacked, and the longest time that one computed."""
        return *self.report("statistics", knowledge, training, ap=0), 0.0

    def combining(self, report: Any, brief: Brief) -> Combining:
        """Do the CPU's part of the design, from the stacked reports of the APs."""
        raise NotImplementedError

    def completed(self, brief: Brief, combining: Combining, scales: Scales) -> Design:
        """Return the design whose precoders are the combiners times η, (M, K) or (1, K)."""
        cargo: dict[Direction, Cargo] = {
            "uplink": self.cargo(brief, combining.widths),
            "downlink": self.cargo(brief, None),
        }
        return Design(brief, scales * brief.serving, cargo, combining)

    def cargo(self, brief: Brief, widths: IntArray | None) -> Cargo:
        """Return what each link carries: the streams that its subtree serves, if they have bits."""
        sent = brief.streams if widths is None else widths > 0
        active = np.asarray((sent[: len(brief.aps)] & brief.serving).any(axis=1))
        return Cargo(np.arange(brief.interface.ues), sent, widths, active)

    def heard(self, design: Design) -> BoolArray:
        """Return whether any uplink row that reaches the CPU is for UE k, shape (K,)."""
        return np.asarray(design.cargo["uplink"].sent.any(axis=0))

    def mixes(self, at_cpu: bool) -> bool:
        """Return whether the CPU, or else a relay, passes down mixtures in place of symbols."""
        return False

    def junction(
        self, post: Post, local: Local | None, covariances: Mapping[int, ComplexArray]
    ) -> Junction:
        """Return a node's step for B blocks. Here it adds its weighted estimates to the others."""
        own = None if local is None else self.combine(*local)
        if own is not None and post.gains is not None:
            own = own * post.gains[:, None]
        return Junction(own, [Route(None, tuple(post.children))])

    @property
    def keeps_moments(self) -> bool:
        """Whether a design holds K² moments for each AP even without LSFD."""
        return not (self.sends_equalizer and self.has_closed_form)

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
        directions: Collection[Direction] = DIRECTIONS,
    ) -> SinrSums:
        """Evaluate a design on the true channel, which may differ from what the APs know."""

        def moments(rows: slice) -> Moments:
            part = equalizer and equalizer[rows]
            return self.moments(knowledge[rows], part, truth[rows], draws, design.aps[rows])

        return added_sums(design, moments, traces_noise=False)

    def expected_sums(self, report: Any, design: Design, direction: Direction) -> SinrSums:
        """Evaluate a design as the CPU can: from the reports, with the training draws."""
        if (moments := design.combining.moments) is not None:
            return added_sums(design, moments().__getitem__, traces_noise=True)
        known, draws = report.knowledge(design.brief.interface), design.brief.draws
        return self.sinr_sums(design, known, None, known.statistics, draws, [direction])


class LocalScheme(NetworkScheme):
    """Each AP designs and applies its own combiners, and reports their moments.

    Where the combiners depend on what the CPU has yet to decide, the APs report statistics, and
    the CPU works out the moments that they would have sent.
    """

    report_kind: Literal["statistics", "moments"] = "moments"
    fusions = ("lsfd", "sum", "partial_lsfd")

    def allow_for_power_control(self) -> None:
        self.report_kind = "statistics"

    def own_equalizer(self, knowledge: Knowledge) -> Equalizer | None:
        return self.design_alone(knowledge)

    def reports(self, knowledge: Knowledge, training: Draws, aps: IntArray) -> _Reports:
        if self.report_kind == "statistics":
            return super().reports(knowledge, training, aps)
        return self._moments_reports(knowledge, training, aps)

    def _moments_reports(self, knowledge: Knowledge, training: Draws, aps: IntArray) -> _Reports:
        each_ap, times = [], [time.perf_counter()]
        for row, ap in enumerate(aps.tolist()):
            each_ap.append(self.report("moments", knowledge[row], training, ap))
            times.append(time.perf_counter())
        reports, own = zip(*each_ap, strict=True)
        if len({one and one.offsets is None for one in own}) > 1:
            forms = "None, Equalizer(W) or Equalizer(T, u)"
            raise InputError(f"processing.scheme: design() must give one form at all APs: {forms}.")
        return stacked(reports), own[0] and stacked(own), float(np.diff(times).max())

    def combining(self, report: Any, brief: Brief) -> Combining:
        own = None
        if self.report_kind == "statistics":
            knowledge = replace(report.knowledge(brief.interface), serving=brief.serving)
            report, own, _ = self._moments_reports(knowledge, brief.draws, brief.aps)
        return fused(brief, Combining(lambda: report.norm, own=own, moments=lambda: report))


class JointScheme(NetworkScheme):
    """The CPU designs all APs' equalizers from their statistics, and the APs apply them."""

    designed_at = "cpu"
    sends_equalizer = True

    def combining(self, report: Any, brief: Brief) -> Combining:
        knowledge = report.knowledge(brief.interface)
        equalizer = self.design(knowledge, brief.serving)
        believed = knowledge.statistics
        moments = cache(
            lambda: self.moments(knowledge, equalizer, believed, brief.draws, brief.aps)
        )

        @cache
        def norms() -> RealArray:
            return combiner_norms(knowledge, equalizer) if self.has_closed_form else moments().norm

        return fused(brief, Combining(norms, equalizer, moments=moments))


def in_its_family(plugin: Scheme) -> NetworkScheme:
    """Put a user's steps into a scheme of ours, so that no name of theirs can hide one of ours."""
    scheme = JointScheme() if plugin.designed_at == "cpu" else LocalScheme()
    for name in ("design", "combine", "has_closed_form"):
        setattr(scheme, name, getattr(plugin, name))
    return scheme
