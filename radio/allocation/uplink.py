"""The uplink of an epoch: its powers, its combiners and, within a budget, its widths.

See "Allocation of bits" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from radio.allocation.narrowing import fixed_settings
from radio.allocation.users_allocator import users_widths
from radio.arrays import IntArray, RealArray
from radio.bits.budget import Budget
from radio.bits.objective import Merit, Objective
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Control, Design
from radio.power.solvers import max_min_sensitivities
from radio.power.uplink import UplinkRule, choose_uplink_powers
from radio.prediction.sinr import SinrSums
from radio.schemes.families.network import NetworkScheme
from radio.trials.trial import sinr_at_the_cpu

ROUGH_DRAWS = 64
"""A search compares designs on so many training draws, and then tries the best on all."""
RIVALS_TRIED = 4
_GAIN_BY_ROUNDING_ALIKE = 2.5
"""Times √ρ, a generous guess of the share by which equal widths beat the formulas on a tree."""
_MODEL_ERROR = 0.15
"""A fixed format that the quick model puts this far behind is not designed."""
_GAIN_BY_NEW_MATRICES = 0.5
_SAMPLING_ERROR = 0.02
_ALTERNATIONS = 8
_STRIDE = 0.25


@dataclass(frozen=True)
class Uplink:
    """An uplink's design: its input with the data powers, how their rule fared, and the rest."""

    scheme: NetworkScheme
    inputs: DesignInput
    control: Control | None
    combining: Combining

    @cached_property
    def _design(self) -> Design:
        return self.scheme.without_downlink(self.inputs, self.combining)

    @cached_property
    def sums(self) -> SinrSums:
        """The terms of the SINR, as the formulas give them at the CPU."""
        return self.scheme.expected_sums(self._design, "uplink")

    @cached_property
    def sinr(self) -> RealArray:
        """The SINR (K,), with what trial blocks show of any relays' rounding."""
        return sinr_at_the_cpu(self.scheme, self._design, "uplink", self.sums)

    def merit(self) -> Merit:
        """Return how well it serves the scenario's objective."""
        return self._merit_of(self.sinr)

    def merit_by_formulas(self) -> Merit:
        """Return the same without trial blocks, which is quicker."""
        return self._merit_of(self.sums.couplings("uplink").sinr())

    def _merit_of(self, sinr: RealArray) -> Merit:
        objective = Objective(self.inputs.quantisation.objective)
        return objective.merit(np.log1p(sinr) * self.inputs.sending)


def design_uplink(
    rule: UplinkRule, scheme: NetworkScheme, inputs: DesignInput, *, may_narrow: bool
) -> Uplink:
    """Return the uplink under a power rule.

    If it `may_narrow` the clusters, its matrices W can be those of fewer APs than serve a UE. The
    downlink then needs matrices of its own.
    """
    budget = inputs.budget_of("uplink")
    if budget is None:
        return _designed(rule, scheme, inputs)
    if inputs.quantisation.allocator is None:
        narrows = may_narrow and scheme.sends_equalizer and scheme.has_joint_downlink
        return _Search(rule, scheme, inputs, budget, narrows).best()

    def with_widths(widths: IntArray) -> Uplink:
        return _designed(rule, scheme, replace(inputs, widths=widths))

    return with_widths(
        users_widths("uplink", scheme, inputs, lambda widths: with_widths(widths).sinr)
    )


def _designed(rule: UplinkRule, scheme: NetworkScheme, inputs: DesignInput) -> Uplink:
    """Choose the powers, and then design for them, unless the rule has done so in its search."""
    inputs, control, combining = choose_uplink_powers(rule, scheme, inputs)
    return Uplink(scheme, inputs, control, combining or scheme.design_uplink(inputs))


class _Hope(NamedTuple):
    """The most that a fixed format may reach, and its design if finding that has given one."""

    merit: Merit
    rival: DesignInput
    design: Uplink | None


@dataclass(frozen=True)
class _Search:
    """Lets the scheme's own allocation compete with the fixed formats that fit the budget."""

    rule: UplinkRule
    scheme: NetworkScheme
    inputs: DesignInput
    budget: Budget
    narrows: bool

    def best(self) -> Uplink:
        own = _designed(self.rule, self.scheme, self.inputs)
        finalists = [own, *self._best_rival(own)]
        if self._is_joint:
            finalists += [self._alternated(each) for each in finalists]
        return max(finalists, key=Uplink.merit) if len(finalists) > 1 else own

    def _best_rival(self, own: Uplink) -> list[Uplink]:
        """Return the best of the fixed formats, if any comes close to the scheme's own widths."""
        draws = self.inputs.draws
        is_rough = not self._is_exact(own) and draws.count > ROUGH_DRAWS
        rough = draws.at_most(ROUGH_DRAWS) if is_rough else draws
        rivals = [replace(each, draws=rough) for each in self._rivals(own)]
        if not rivals:
            return []
        ours = own
        if is_rough:
            ours = self._fitted(replace(self.inputs, draws=rough, widths=own.combining.widths), own)

        margin = _SAMPLING_ERROR * is_rough
        hopes = [self._hope_for(rival, ours) for rival in rivals]
        to_beat = ours.merit_by_formulas()
        close = [hope for hope in hopes if not to_beat.exceeds(hope.merit, margin)]
        if not close:
            return []
        tried = sorted(close, key=lambda hope: hope.merit)[-RIVALS_TRIED:]
        designs = [hope.design or self._fitted(hope.rival, ours) for hope in tried]
        best = max(designs, key=Uplink.merit)
        if not is_rough:
            return [best]
        if ours.merit().exceeds(best.merit(), margin):
            return []
        return [
            self._fitted(replace(best.inputs, draws=draws, interface=self.inputs.interface), own)
        ]

    def _hope_for(self, rival: DesignInput, ours: Uplink) -> _Hope:
        assert rival.widths is not None
        widths = self._without_passing_on(rival)
        design = self._fitted(replace(rival, widths=widths), ours)
        merit = self._at_best(design.merit_by_formulas(), rival)
        return _Hope(merit, rival, design if np.array_equal(widths, rival.widths) else None)

    def _without_passing_on(self, rival: DesignInput) -> IntArray:
        """Return a fixed format's widths, but the widest where a relay only passes a stream on.

        Rounding again at the same width then costs next to nothing, which the formulas do not know.
        """
        assert rival.widths is not None
        assert rival.fused is not None
        if not self._has_rounding_relays:
            return rival.widths
        tree = rival.tree
        senders = tree.gathered(rival.fused.astype(int))
        most_from_one_child = np.zeros((len(tree) + 1, senders.shape[1]), int)
        np.maximum.at(most_from_one_child, tree.parents, senders)
        passes_on = (senders > 0) & (senders == most_from_one_child[:-1])
        return np.where(passes_on, self.budget.widest, rival.widths)

    def _at_best(self, merit: Merit, rival: DesignInput) -> Merit:
        """Equal widths also suit relays that add little, the more so the coarser they are."""
        if not self._has_rounding_relays or rival.widths is None:
            return merit
        gain = _GAIN_BY_ROUNDING_ALIKE * np.sqrt(self.budget.distortions[rival.widths.max()])
        return merit._replace(value=merit.value * (1 + gain))

    @property
    def _has_rounding_relays(self) -> bool:
        is_star = self.inputs.tree.is_star_of(len(self.inputs.aps))
        return self.scheme.relays_round_again and not is_star

    @property
    def _is_joint(self) -> bool:
        return self.rule.name == "max_min" == self.inputs.quantisation.objective

    def _is_exact(self, own: Uplink) -> bool:
        """Whether the design needs no draws."""
        return self.scheme.has_closed_form or not (
            self.rule.searches or own.combining.moments is None
        )

    def _rivals(self, own: Uplink) -> Iterator[DesignInput]:
        """Yield the clusters and widths of the fixed formats that may beat the scheme's own."""
        model = own.combining.width_model
        widths = own.combining.widths
        assert widths is not None
        objective = Objective(self.inputs.quantisation.objective)
        redesigns = self.narrows or self.inputs.quantisation.has_transform
        if self.rule.searches:  # The model knows only the present powers.
            model = None
        margin = _MODEL_ERROR + _GAIN_BY_NEW_MATRICES * self.narrows
        ours = model and objective.merit(model.rates(widths, self.budget))
        for serving, equal in fixed_settings(self.inputs, self.budget):
            rival = replace(self.inputs, widths=equal, fused=serving)
            if redesigns:
                rival = replace(rival, serving=serving)
            elif (equal <= widths).all() and not self._has_rounding_relays:
                continue
            theirs = model and self._at_best(
                objective.merit(model.rates(self._without_passing_on(rival), self.budget)), rival
            )
            if not (ours and theirs and ours.exceeds(theirs, margin)):
                yield rival

    def _fitted(self, inputs: DesignInput, like: Uplink) -> Uplink:
        """Design for the input's widths. Keep another design's combiners if they still hold."""
        is_alike = (
            inputs.draws == like.inputs.draws and (inputs.serving == like.inputs.serving).all()
        )
        if self.rule.searches or not is_alike:
            return _designed(self.rule, self.scheme, inputs)
        inputs = replace(inputs, interface=like.inputs.interface)
        return replace(
            like, inputs=inputs, combining=self.scheme.design_widths(inputs, like.combining)
        )

    def _alternated(self, best: Uplink) -> Uplink:
        """Find widths for the powers, and powers for the widths, in turn.

        With equalised powers, the common SINR follows a weighted mean of the UEs' own gains.
        """
        latest = best
        weights = np.full(self.inputs.interface.ues, 1 / self.inputs.interface.ues)
        tried = [best.combining.widths]
        for _ in range(_ALTERNATIONS):
            model = self.scheme.width_model(best.inputs, best.combining)
            widths = model.allocate(self.budget, Objective("fair", weights))
            if not any((widths == earlier).all() for earlier in tried):
                tried.append(widths)
                inputs = replace(self.inputs, serving=best.inputs.serving, widths=widths)
                latest = _designed(self.rule, self.scheme, inputs)
                best = max(best, latest, key=Uplink.merit_by_formulas)
            # The shares hold only for small changes, so the weights follow them slowly.
            weights = weights + _STRIDE * (_sensitivities(latest) - weights)
        return best


def _sensitivities(uplink: Uplink) -> RealArray:
    interface = uplink.inputs.interface
    couplings = uplink.sums.couplings("uplink")
    ues = uplink.inputs.sending & (couplings.wanted > 0)
    weights = np.full(len(ues), 1 / len(ues))
    if ues.any():
        shares = (interface.data_powers_w / interface.pilots.powers_w)[ues]
        weights[ues] = max_min_sensitivities(couplings.among(ues), int(shares.argmax()))
    return weights
