"""All that the network asks of a scheme, and the answers of those that APs apply."""

import time
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import Any, ClassVar, Literal

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, stacked
from radio.bits.allocation import allocate_streams
from radio.bits.fusion import Streams, quantisation_noise, quantised_weights
from radio.design import Brief, Cargo, Combining, Design
from radio.equalizer import Equalizer
from radio.errors import InputError
from radio.estimators import Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.junction import Junction, Local, Post, Route
from radio.moments import Draws, Moments, closed_form_moments, combiner_norms
from radio.prediction import SinrSums
from radio.reports import MomentsReport, Report, StatisticsReport
from radio.schemes.base import Scheme
from radio.statistics import LinkStatistics
from radio.weights import lsfd_weights, precoder_scales

_MOMENTS_IN_A_CHUNK = 2**20
_Reports = tuple[Report, Equalizer | None, float]


class NetworkScheme(Scheme):
    """A scheme that says what its APs report, what links carry, and how it is designed."""

    report_kind: ClassVar[Literal["statistics", "moments"]] = "statistics"
    carries: ClassVar[Literal["streams", "samples"]] = "streams"
    """What a link has a row of in each block: each served UE's stream, or each antenna."""
    fusions: ClassVar[tuple[str, ...]] = ("sum", "lsfd")
    """The ways to fuse its soft estimates. The first is the default."""
    sends_covariance: ClassVar[bool] = False
    """Whether each block's K × K error covariance goes up every link, in both directions."""
    needs_filter: ClassVar[bool] = False
    """Whether the CPU designs K × K matrices for each node."""
    takes_clusters: ClassVar[bool] = True
    option: ClassVar[str | None] = None
    """What an AP must list in its `hello` to serve with this scheme."""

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

    def combining(self, report: Any, brief: Brief) -> Combining:
        """Do the CPU's part of the design, from the stacked reports of the APs."""
        raise NotImplementedError

    def completed(self, brief: Brief, combining: Combining, powers_w: RealArray) -> Design:
        """Return the design whose precoders radiate these powers, (M, K) or one for each UE."""
        scales = precoder_scales(powers_w, combining.norms) * brief.serving
        cargo: dict[Direction, Cargo] = {
            "uplink": self.cargo(brief, combining.widths),
            "downlink": self.cargo(brief, None),
        }
        return Design(brief, scales, cargo, combining)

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
        directions: Collection[Direction] = DIRECTIONS,
    ) -> SinrSums:
        """Evaluate a design on the true channel, which may differ from what the APs know."""
        powers_w, brief = knowledge.data_powers_w, design.brief
        sums, weights, streams = SinrSums(powers_w), design.weights, []
        step = max(1, _MOMENTS_IN_A_CHUNK // weights.shape[1] ** 2)
        for first in range(0, len(weights), step):
            rows = slice(first, first + step)
            part = equalizer and equalizer[rows]
            moments = self.moments(knowledge[rows], part, truth[rows], draws, design.aps[rows])
            sums.add(moments, weights[rows], design.precoder_scales[rows])
            if brief.quantisation.affects_uplink:
                streams.append(vars(Streams.of(moments, powers_w)).values())
        if streams:
            whole = Streams(*map(np.concatenate, zip(*streams, strict=True)))
            noise = quantisation_noise(whole, weights, design.tree, design.distortions["uplink"])
            sums.add_to("uplink", 0, noise)
        if brief.interface.modulation == "gaussian":
            sums.add_symbol_noise(brief.quantisation.downlink_noise)
        return sums


def _fused(
    brief: Brief, norms: RealArray, moments: Callable[[], Moments], equalizer: Equalizer | None
) -> Combining:
    """Choose the widths and weights of streams that are added up. Only LSFD needs `moments`."""
    powers_w, quantisation, widths = brief.interface.data_powers_w, brief.quantisation, None
    if brief.fusion != "lsfd":
        return Combining(norms, equalizer)
    if not quantisation.affects_uplink:
        return Combining(norms, equalizer, lsfd_weights(moments(), powers_w, brief.serving))
    streams = Streams.of(moments(), powers_w)
    if quantisation.budget is not None:
        widths = allocate_streams(streams, brief.serving, brief.tree, quantisation.budget)
    distortions = quantisation.distortions(brief.streams, widths)
    weights = quantised_weights(streams, brief.serving, brief.tree, distortions)
    return Combining(norms, equalizer, weights, widths)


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

    def combining(self, report: MomentsReport, brief: Brief) -> Combining:
        return _fused(brief, report.norm, lambda: report, None)


class JointScheme(NetworkScheme):
    """The CPU designs all APs' equalizers from their statistics, and the APs apply them."""

    designed_at = "cpu"

    def combining(self, report: Any, brief: Brief) -> Combining:
        knowledge = report.knowledge(brief.interface)
        equalizer = self.design(knowledge, brief.serving)
        believed = knowledge.statistics
        moments = cache(
            lambda: self.moments(knowledge, equalizer, believed, brief.draws, brief.aps)
        )
        norms = combiner_norms(knowledge, equalizer) if self.has_closed_form else moments().norm
        return _fused(brief, norms, moments, equalizer)


def in_its_family(plugin: Scheme) -> NetworkScheme:
    """Put a user's steps into a scheme of ours, so that no name of theirs can hide one of ours."""
    scheme = JointScheme() if plugin.designed_at == "cpu" else LocalScheme()
    for name in ("design", "combine", "has_closed_form"):
        setattr(scheme, name, getattr(plugin, name))
    return scheme
