"""The CPU's design step: from the APs' reports to all that an epoch needs."""

from dataclasses import dataclass
from typing import Literal

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray
from radio.clusters import ClusterRule
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.moments import (
    Draws,
    Moments,
    closed_form_moments,
    combiner_moments,
    combiner_norms,
    stack_moments,
)
from radio.schemes.base import CentralizedScheme, Scheme
from radio.schemes.centralized import joint_moments
from radio.statistics import LinkStatistics
from radio.weights import PowerRule, downlink_powers, lsfd_weights, precoder_scales


@dataclass(frozen=True)
class Design:
    """One epoch's design. Every array's first axis runs over `aps`, the members' ids."""

    aps: IntArray
    serving: BoolArray
    precoder_scales: RealArray
    fusion_weights: ComplexArray | None
    equalizer: Equalizer | None = None
    knowledge: Knowledge | None = None


def moments_of(
    scheme: Scheme,
    knowledge: Knowledge,
    equalizer: Equalizer | None,
    truth: LinkStatistics,
    draws: Draws,
    aps: IntArray,
) -> Moments:
    """Return the moments of several APs' combiners, stacked."""
    if scheme.has_closed_form:
        return closed_form_moments(knowledge, equalizer, truth)
    return stack_moments(
        [
            combiner_moments(
                scheme, knowledge[row], equalizer and equalizer[row], truth[row], draws, int(ap)
            )
            for row, ap in enumerate(aps)
        ]
    )


@dataclass(frozen=True)
class Designer:
    """A scheme with the CPU's choices around it."""

    scheme: Scheme
    fusion: Literal["sum", "lsfd"]
    power_rule: PowerRule
    clusters: ClusterRule
    powers_w: RealArray
    training: Draws

    def from_statistics(self, aps: IntArray, knowledge: Knowledge) -> Design:
        """Design a scheme that is designed at the CPU."""
        scheme, believed = self.scheme, knowledge.statistics
        gains = believed.gains
        serving = self.clusters.serving(gains)
        powers = downlink_powers(self.power_rule, gains, self.powers_w, serving)
        if isinstance(scheme, CentralizedScheme):
            # One scale a UE: a scale for each AP would undo the joint interference nulling.
            norms = joint_moments(scheme, knowledge, believed, serving, self.training, aps).norm
            scales = precoder_scales(powers.sum(axis=0), norms) * serving
            return Design(aps, serving, scales, None, knowledge=knowledge)
        equalizer = scheme.design(knowledge, serving)
        weights = None
        if self.fusion == "sum" and scheme.has_closed_form:
            norms = combiner_norms(knowledge, equalizer)
        else:
            moments = moments_of(scheme, knowledge, equalizer, believed, self.training, aps)
            norms, weights = moments.norm, self._fusion_weights(moments, serving)
        return Design(aps, serving, precoder_scales(powers, norms), weights, equalizer)

    def from_moments(self, aps: IntArray, gains: RealArray, moments: Moments) -> Design:
        """Design around combiners that the APs form on their own."""
        serving = self.clusters.serving(gains)
        powers = downlink_powers(self.power_rule, gains, self.powers_w, serving)
        scales = precoder_scales(powers, moments.norm)
        return Design(aps, serving, scales, self._fusion_weights(moments, serving))

    def _fusion_weights(self, moments: Moments, serving: BoolArray) -> ComplexArray | None:
        return lsfd_weights(moments, self.powers_w, serving) if self.fusion == "lsfd" else None
