"""The interface between a scheme and the network: all that the nodes ask of a scheme.

Its default methods suit soft estimates that are weighted and added.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, stacked
from radio.bits.allocation import StreamModel
from radio.bits.model import WidthModel
from radio.bits.objective import Objective
from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.combining.stage import CombiningStage, LocalCombiners, Route, StageConfig
from radio.design.inputs import DesignInput
from radio.design.reports import MomentsReport, Report, StatisticsReport
from radio.design.result import Combining, Design, LinkPayload
from radio.design.weights import streams_of_moments, with_lsfd_weights, with_quantised_weights
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import DIRECTIONS, Direction
from radio.prediction.moments import Draws, Moments, aged_closed_form_moments
from radio.prediction.sinr import SinrSums
from radio.schemes.families.added_sums import added_sums, symbol_exposure
from radio.schemes.families.base import Scheme

Scales = RealArray | ComplexArray
"""The factors η that turn combiners into precoders, (M, K) or (1, K)."""


class ApReports(NamedTuple):
    """Several APs' parts of a design, stacked, and the longest time that one of them took."""

    report: Report
    own_equalizer: Equalizer | None
    slowest_s: float


class NetworkScheme(Scheme):
    """A scheme as the nodes see it: what APs report, what links carry, and how it is designed.

    A subclass must supply `design_combiners`. It may take every other member as it is, if its
    APs form soft estimates that are weighted and added. The members stand in the order of an
    epoch: the APs report, the CPU designs, the nodes combine, and the SINR is predicted.
    """

    report_kind: Literal["statistics", "moments"] = "statistics"
    """What the CPU asks each AP for."""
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
    """Whether an AP can serve some UEs and not others."""
    has_joint_downlink: ClassVar[bool] = False
    """Whether its design follows a virtual uplink's powers and noise, as the joint rules need.

    Such a scheme can also be designed anew for the smaller clusters that a budget affords.
    """
    is_optimal_in_clusters: ClassVar[bool] = False
    """Whether clusters leave it the best of its kind."""
    option: ClassVar[str | None] = None
    """What an AP must list in its `hello` to serve with this scheme."""

    # What follows from those, for the code that checks a scenario or sizes a run.

    @property
    def idle_keys(self) -> set[str]:
        """The scenario's keys and tables that have no meaning with this scheme."""
        has_meaning = {
            "clusters": self.takes_clusters,
            "processing.fusion": bool(self.fusions),
            "downlink.share_exponent": not self.scales_each_ap,
            "fronthaul.transform": self.carries == "samples",
            "fronthaul.pilot_format": self.carries == "samples",
            "fronthaul.covariance_format": self.sends_covariance,
        }
        return {key for key, is_used in has_meaning.items() if not is_used}

    @property
    def needs_all_answers_at_once(self) -> bool:
        """Whether a parent must hold all its children's answers, and not add each as it comes."""
        return self.carries == "samples" or self.sends_covariance

    @property
    def precoders_wait_for_cpu(self) -> bool:
        """Whether a downlink block cannot be sent until the CPU has heard of its pilots."""
        return self.carries == "samples" or self.sends_covariance

    @property
    def relays_round_again(self) -> bool:
        """Whether a relay decodes and encodes its rows anew, and does not pass their bytes on."""
        return self.carries == "streams"

    @property
    def keeps_moments(self) -> bool:
        """Whether a design holds K² moments for each AP even without LSFD."""
        return not (self.sends_equalizer and self.has_closed_form)

    def mixes(self, at_cpu: bool) -> bool:
        """Return whether the CPU, or else a relay, passes down mixtures in place of symbols."""
        return False

    def downlink_rows_are_mixed(self, *, has_relays: bool) -> bool:
        """Return whether a downlink row holds several UEs' symbols, on some link of the network."""
        return self.carries == "samples" or self.mixes(at_cpu=not has_relays)

    # The APs' part of the design.

    def allow_for_power_control(self) -> None:
        """Get ready for data powers that are only chosen after the reports."""

    def report(
        self, kind: str, csi: StatisticalCsi, training: Draws, ap: int
    ) -> tuple[Report, Equalizer | None]:
        """Do one AP's part of the design. Return its report, and any equalizer of its own."""
        links = csi.statistics
        if kind == "statistics":
            parts = links.parts
            return StatisticsReport(parts.mean, parts.covariance, csi.estimator), None
        own = self.design_alone(csi)
        moments = self.moments(csi[None], own and own[None], links[None], training, [ap])[0]
        return MomentsReport(**vars(moments), gains=links.gains), own

    def reports(self, csi: StatisticalCsi, training: Draws, aps: IntArray) -> ApReports:
        """Do several APs' parts in one process, for an offline design."""
        report, own = self.report("statistics", csi, training, ap=0)
        return ApReports(report, own, slowest_s=0.0)

    def own_equalizer(self, csi: StatisticalCsi) -> Equalizer | None:
        """Return what an AP that has reported statistics designs when the epoch begins."""
        return None

    # The CPU's part, in the order in which `radio.designer.Designer.design` asks for it.

    def design_uplink(self, inputs: DesignInput) -> Combining:
        """Return the combiners, weights and widths for the input's data powers."""
        combining = self.design_combiners(inputs)
        combining = self.design_weights(inputs, combining)
        return self.design_widths(inputs, combining)

    def design_combiners(self, inputs: DesignInput) -> Combining:
        """Return the combiners that suit the reports and the powers, over links without noise."""
        raise NotImplementedError

    def design_weights(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Add the weights a (M, K) with which the soft estimates are fused, as Σ_m a*_mk ŝ_mk."""
        return with_lsfd_weights(inputs, combining)

    def design_widths(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Allow for an uplink that is quantised, and choose its widths if it has a budget."""
        if not inputs.quantisation.affects_uplink:
            return combining
        combining = replace(self.transformed(inputs, combining), widths=inputs.widths)
        budget = inputs.budget_of("uplink")
        if budget is not None and inputs.widths is None:
            model = self.width_model(inputs, combining)
            widths = model.allocate(budget, Objective(inputs.quantisation.objective))
            combining = replace(combining, widths=widths, width_model=model)
        return self.quantised(inputs, combining)

    def transformed(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Add any transform that the APs apply before they round."""
        return combining

    def width_model(self, inputs: DesignInput, combining: Combining) -> WidthModel:
        """Return the model by which the uplink's bits are allocated."""
        return StreamModel(streams_of_moments(inputs, combining), inputs.worth_bits, inputs.tree)

    def quantised(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Fit the combining to the noise that the links add, at its widths if it has any."""
        return with_quantised_weights(inputs, combining)

    def complete_design(self, inputs: DesignInput, combining: Combining, scales: Scales) -> Design:
        """Return the design whose precoders are the combiners times η, (M, K) or (1, K)."""
        link_payload: dict[Direction, LinkPayload] = {
            "uplink": self.link_payload(inputs, combining.widths),
            "downlink": self.link_payload(inputs, inputs.downlink_widths),
        }
        # An AP that gets any row transmits, if only zeros.
        downlink = link_payload["downlink"]
        if self.carries == "streams":
            active = inputs.busy & downlink.sent[: len(inputs.aps)].any(axis=1)
            link_payload["downlink"] = replace(downlink, active=active)
        return Design(inputs, scales * inputs.serving, link_payload, combining)

    def without_downlink(self, inputs: DesignInput, combining: Combining) -> Design:
        """Return the design with silent precoders, which is enough to predict its uplink."""
        return self.complete_design(inputs, combining, np.zeros((1, inputs.interface.ues)))

    def why_not_optimal(self, inputs: DesignInput) -> str | None:
        """Return what keeps the design for a virtual uplink from being the best of its kind.

        This is the answer for the schemes that rest on MMSE estimates of Gaussian channels.
        """
        csi = inputs.csi
        causes = {
            "an estimator other than mmse": not csi.uses_mmse,
            "a LoS of unknown phase": not csi.statistics.is_gaussian,
            "a calibration error": inputs.calibration_rad > 0,
            "a quantised downlink": inputs.quantisation.affects_downlink,
            "rounded pilots": inputs.quantisation.pilots > 0,
            "clusters": not (inputs.serving.all() or self.is_optimal_in_clusters),
        }
        found = " and ".join(cause for cause, applies in causes.items() if applies)
        return f"with {found}" if found else None

    def link_payload(self, inputs: DesignInput, widths: IntArray | None) -> LinkPayload:
        """Return what each link carries: the streams that its subtree serves, if they have bits."""
        sent = inputs.streams if widths is None else widths > 0
        active = np.asarray((sent[: len(inputs.aps)] & inputs.serving).any(axis=1))
        return LinkPayload(np.arange(inputs.interface.ues), inputs.streams, sent, widths, active)

    def has_rows(self, design: Design, direction: Direction) -> BoolArray:
        """Return whether any row that is sent in a direction is for UE k, shape (K,)."""
        return np.asarray(design.link_payload[direction].sent.any(axis=0))

    # What a node does in each batch.

    def combining_stage(
        self,
        config: StageConfig,
        local: LocalCombiners | None,
        covariances: Mapping[int, ComplexArray],
    ) -> CombiningStage:
        """Return a node's step for B blocks. Here it adds its weighted estimates to the others.

        `covariances` are those that its children have sent, if the scheme has any.
        """
        own = None if local is None else local.combiners
        if own is not None and config.gains is not None:
            own = own * config.gains[:, None]
        return CombiningStage(own, [Route(None, tuple(config.children))])

    # Predicted SINR.

    def moments(
        self,
        csi: StatisticalCsi,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        aps: IntArray | list[int],
    ) -> Moments:
        """Return the moments of M APs' combiners over the true channel.

        They are E{v_kᴴ g_l} and Var{v_kᴴ g_l}, each (M, K, K), and E{‖v_k‖²}, (M, K). They come in
        closed form where there is one (the paper's Theorems 1 and 3), and else from the draws.
        """
        return self._aged_moments(csi, equalizer, truth, draws, aps, STILL)[0]

    def _aged_moments(
        self,
        csi: StatisticalCsi,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        aps: IntArray | list[int],
        ages: Ages,
    ) -> list[Moments]:
        if self.has_closed_form:
            return aged_closed_form_moments(csi, equalizer, truth, ages)
        each_ap = []
        for row, ap in enumerate(aps):
            own = csi[row]
            combine = partial(self.combine, own, equalizer and equalizer[row])
            each_ap.append(draws.moments(combine, own, truth[row], int(ap), ages[row]))
        return [stacked(at_one_instant) for at_one_instant in zip(*each_ap, strict=True)]

    def sinr_sums(
        self,
        design: Design,
        csi: StatisticalCsi,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        directions: Collection[Direction] = DIRECTIONS,
        ages: Ages = STILL,
    ) -> list[SinrSums]:
        """Evaluate a design on the true channel, at each instant of its `ages`.

        That channel may differ from what the APs know.
        """

        def moments(rows: slice) -> list[Moments]:
            part = equalizer and equalizer[rows]
            aps = design.aps[rows]
            return self._aged_moments(csi[rows], part, truth[rows], draws, aps, ages[rows])

        return added_sums(design, moments, len(ages), traces_noise=False)

    def expected_sums(self, design: Design, direction: Direction) -> SinrSums:
        """Evaluate a design as the CPU can: from the reports, with the training draws."""
        if (moments := design.combining.moments) is not None:
            all_aps = moments()
            sums = added_sums(design, lambda rows: [all_aps[rows]], 1, traces_noise=True)[0]
            if direction == "downlink" and design.inputs.awaits_downlink_widths:
                sums.exposure = symbol_exposure(design, all_aps)
            return sums
        csi = design.inputs.csi
        draws = design.inputs.draws
        return self.sinr_sums(design, csi, None, csi.statistics, draws, [direction])[0]
