"""The downlink within a budget: which AP sends to which UE, and with how many bits.

A link that loses a stream changes the precoders and the powers of all others. So each set of
clusters is designed whole. See "The downlink's budget" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from radio.allocation.downlink_widths import filled_widths, rounding_rows
from radio.allocation.narrowing import by_usefulness, fixed_settings
from radio.allocation.uplink import RIVALS_TRIED, ROUGH_DRAWS
from radio.allocation.users_allocator import users_widths
from radio.arrays import BoolArray, IntArray, RealArray
from radio.bits.budget import Budget
from radio.bits.objective import LEAST_RATE, Merit, Objective
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design
from radio.power.downlink import DownlinkRule
from radio.power.precoding import design_precoders
from radio.prediction.sinr import SinrSums
from radio.runtime.plugins import is_plugin
from radio.schemes.families.network import NetworkScheme
from radio.trials.trial import sinr_at_the_cpu

_FINALISTS = 3
_SEARCH_ERROR = 0.05
"""How far behind a search on few draws, or with another rule, may put the best choice."""


class _Choice(NamedTuple):
    """Clusters and widths, and their merit as the search has found it."""

    merit: Merit
    serving: BoolArray
    widths: IntArray
    is_fixed: bool


def design_downlink(
    rule: DownlinkRule, scheme: NetworkScheme, inputs: DesignInput, combining: Combining
) -> Design:
    """Return the downlink's own design. `combining` has the combiners of all serving APs."""
    budget = inputs.quantisation.downlink_budget
    assert budget is not None
    designs = _Designs(rule, scheme, inputs, combining, budget)
    # A user's rule is called once, for the final design. A joint rule is too slow for a search.
    searching = designs
    if rule.is_joint or is_plugin(rule.name):
        stand_in = "max_min" if rule.name == "joint_max_min" else "duality"
        searching = replace(designs, rule=replace(rule, choice=stand_in))
    if inputs.quantisation.allocator is not None:
        predicting = searching if is_plugin(rule.name) else designs
        widths = users_widths(
            "downlink", scheme, inputs, lambda widths: predicting.sinr(designs.sent(widths), widths)
        )
        return designs.design(designs.sent(widths), widths)
    if scheme.has_joint_downlink and not scheme.has_closed_form:
        searching = replace(
            searching, inputs=replace(inputs, draws=inputs.draws.at_most(ROUGH_DRAWS))
        )
    margin = 0 if searching is designs else _SEARCH_ERROR
    choices = sorted(searching.choices(margin), key=lambda choice: choice.merit, reverse=True)
    if not choices:
        return designs.design(
            False & inputs.serving, 0 * budget.carried(inputs.serving, inputs.tree)
        )
    best = choices[0]
    if searching is not designs:
        fixed = [choice for choice in choices[_FINALISTS:] if choice.is_fixed]
        finalists = [*choices[:_FINALISTS], *fixed[:RIVALS_TRIED]]
        judge = searching if is_plugin(rule.name) else designs
        best = max(
            finalists,
            key=lambda each: judge.merit(each.serving, judge.sinr(each.serving, each.widths)),
        )
    return designs.design(best.serving, best.widths)


@dataclass(frozen=True)
class _Designs:
    """Designs the downlink for parts of the epoch's clusters."""

    rule: DownlinkRule
    scheme: NetworkScheme
    inputs: DesignInput
    combining: Combining
    budget: Budget

    def choices(self, margin: float) -> Iterator[_Choice]:
        """Yield what fits the budget, but for clusters this share behind even without rounding."""
        best = Merit(0, 0, 0)
        for ceiling, serving, each_widths in sorted(self._candidates(), key=itemgetter(0))[::-1]:
            if best.exceeds(ceiling, margin):
                return
            combining = self._combining(serving)
            for widths, is_fixed in each_widths:
                sums = self.sums(serving, widths, combining)
                merit = self.merit(serving, sums.couplings("downlink").sinr())
                best = max(best, merit)
                yield _Choice(merit, serving, widths, is_fixed)

    def _candidates(self) -> Iterator[tuple[Merit, BoolArray, list[tuple[IntArray, bool]]]]:
        """Yield clusters that fit, with their merit without rounding, and the widths to try.

        Each of those widths comes with whether a fixed format and cluster size would give them.
        """
        inputs = self.inputs
        tree = inputs.tree
        budget = self.budget
        objective = Objective(inputs.quantisation.objective)
        rounded_at = rounding_rows(self.scheme, tree, len(inputs.aps))
        fixed = {serving.tobytes(): serving for serving, _ in fixed_settings(inputs, budget)}
        useful = by_usefulness(inputs, self._unlimited, budget)
        for key, serving in (fixed | {serving.tobytes(): serving for serving in useful}).items():
            carried = budget.carried(serving, tree)
            if not (equal := budget.equal_widths(carried, tree)).any():
                continue
            exact = self.sums(serving, None)
            ceiling = self.merit(serving, exact.couplings("downlink").sinr())
            if self._saves_for_the_next_ue(serving):
                least = budget.with_labels(carried * budget.useful_widths()[1], tree)
                yield ceiling, serving, [(least, False)]
                continue
            filled = filled_widths(exact, carried, rounded_at, tree, budget, objective)
            others = [] if np.array_equal(filled, equal) else [(filled, False)]
            yield ceiling, serving, [*others, (equal, key in fixed)]

    def design(
        self, serving: BoolArray, widths: IntArray | None, combining: Combining | None = None
    ) -> Design:
        """Return the design for these clusters. No widths stand for links without noise."""
        inputs = replace(self.inputs, serving=serving, downlink_widths=widths)
        if not serving.any():
            return self.scheme.complete_design(inputs, self.combining, np.zeros(serving.shape))
        return design_precoders(
            self.rule, self.scheme, inputs, combining or self._combining(serving)
        )

    def sums(
        self, serving: BoolArray, widths: IntArray | None, combining: Combining | None = None
    ) -> SinrSums:
        """Return the terms of the SINR that the CPU predicts for that design."""
        return self.scheme.expected_sums(self.design(serving, widths, combining), "downlink")

    def sinr(self, serving: BoolArray, widths: IntArray) -> RealArray:
        """Return that design's SINR (K,), with what trial blocks show of any relays' rounding."""
        design = self.design(serving, widths)
        sums = self.scheme.expected_sums(design, "downlink")
        return sinr_at_the_cpu(self.scheme, design, "downlink", sums)

    def merit(self, serving: BoolArray, sinr: RealArray) -> Merit:
        """Return how well these clusters' SINR (K,) serves the scenario's objective.

        For `sum_se`, a UE is served if any AP sends to it, whatever its rate. To keep a faint UE
        above some rate could cost the others most of theirs.
        """
        objective = Objective(self.inputs.quantisation.objective)
        merit = objective.merit(np.log1p(sinr))
        if objective.name != "sum_se":
            return merit
        return merit._replace(served=int((self._reachable & serving.any(axis=0)).sum()))

    def sent(self, widths: IntArray) -> BoolArray:
        """Return whether AP m still serves UE k at these widths, (M, K)."""
        return self.inputs.serving & (widths[: len(self.inputs.aps)] > 0)

    @cached_property
    def _unlimited(self) -> SinrSums:
        return self.sums(self.inputs.serving, None)

    @cached_property
    def _reachable(self) -> BoolArray:
        """Whether each UE gets anything without a budget, (K,)."""
        return np.asarray(self._unlimited.couplings("downlink").sinr() > LEAST_RATE)

    def _saves_for_the_next_ue(self, serving: BoolArray) -> bool:
        """Whether a total budget leaves a UE out. A larger one would take spare bits back."""
        is_short = (self._reachable & ~serving.any(axis=0)).any()
        return bool(is_short) and self.budget.link_bytes is None

    def _combining(self, serving: BoolArray) -> Combining:
        inputs = replace(self.inputs, serving=serving)
        if self.scheme.has_joint_downlink:  # Its best weights are 1.
            return self.scheme.design_combiners(inputs)
        return self.scheme.design_weights(inputs, self.combining)
