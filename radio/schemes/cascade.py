"""Schemes whose nodes filter the streams that pass them."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from radio.design import Brief, Combining, Design
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.moments import Draws
from radio.prediction import SinrSums
from radio.schemes.cascade_sums import cascade_sums
from radio.schemes.families import NetworkScheme, Scales
from radio.statistics import LinkStatistics


class CascadeScheme(NetworkScheme):
    """An AP's antennas then reach every stream on its link, and the downlink has a scale a UE."""

    fusions = ()
    has_closed_form = False
    scales_each_ap = False

    def completed(self, brief: Brief, combining: Combining, scales: Scales) -> Design:
        widened = replace(brief, serving=brief.streams[: len(brief.aps)])
        return super().completed(widened, combining, scales)

    def sinr_sums(
        self,
        design: Design,
        knowledge: Knowledge,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        directions: Collection[Direction] = DIRECTIONS,
    ) -> SinrSums:
        return cascade_sums(self, design, knowledge, truth, draws, directions, traces_noise=False)

    def expected_sums(self, report: Any, design: Design, direction: Direction) -> SinrSums:
        known, draws = report.knowledge(design.brief.interface), design.brief.draws
        links = known.statistics
        return cascade_sums(self, design, known, links, draws, [direction], traces_noise=True)
