"""The uplink of an epoch: its powers, its combiners and, within a budget, its widths.

See "Allocation of bits" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from radio.allocation.narrowing import fixed_settings
from radio.allocation.users_allocator import users_widths
from radio.arrays import BoolArray, IntArray, RealArray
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
GAIN_BY_ROUNDING_ALIKE = 0.3
"""Equal widths suit relays that round again, and may be this much better than the formulas say."""
_MODEL_ERROR = 0.15
"""A fixed format that the quick model puts this far behind is not designed."""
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
        no_downlink = np.zeros((1, self.inputs.interface.ues))
        return self.scheme.complete_design(self.inputs, self.combining, no_downlink)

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
        rough = (
            self.inputs
            if self._is_exact(own)
            else replace(self.inputs, draws=draws.at_most(ROUGH_DRAWS))
        )
        if not (rivals := [self._with(rough, *each, own) for each in self._rivals(own)]):
            return []
        ours = (
            own
            if rough.draws == draws
            else self._with(rough, own.inputs.serving, own.combining.widths, own)
        )
        margin = self._margin_for_relays + _SAMPLING_ERROR * (rough.draws != draws)
        rivals = sorted(rivals, key=Uplink.merit_by_formulas)[-RIVALS_TRIED:]
        close = [
            each
            for each in rivals
            if not ours.merit_by_formulas().exceeds(each.merit_by_formulas(), margin)
        ]
        if not close:
            return []
        best = max(close, key=Uplink.merit)
        if rough.draws == draws:
            return [best]
        if ours.merit().exceeds(best.merit(), _SAMPLING_ERROR):
            return []
        return [self._with(self.inputs, best.inputs.serving, best.combining.widths, own)]

    @property
    def _margin_for_relays(self) -> float:
        has_relays = not self.inputs.tree.is_star_of(len(self.inputs.aps))
        return GAIN_BY_ROUNDING_ALIKE * (has_relays and self.scheme.relays_round_again)

    @property
    def _is_joint(self) -> bool:
        return self.rule.name == "max_min" == self.inputs.quantisation.objective

    def _is_exact(self, own: Uplink) -> bool:
        """Whether the design needs no draws."""
        return self.scheme.has_closed_form or not (
            self.rule.searches or own.combining.moments is None
        )

    def _rivals(self, own: Uplink) -> Iterator[tuple[BoolArray, IntArray]]:
        """Yield the clusters and widths of the fixed formats that may beat the scheme's own."""
        model = own.combining.width_model
        widths = own.combining.widths
        assert widths is not None
        objective = Objective(self.inputs.quantisation.objective)
        has_transform = self.inputs.quantisation.has_transform
        # The model knows only the present powers and matrices.
        is_screened = model is not None and not (self.rule.searches or self.narrows)
        for serving, equal in fixed_settings(self.inputs, self.budget):
            if (equal <= widths).all() and not (self.narrows or has_transform):
                continue
            if model is not None and is_screened:
                ours, theirs = (
                    objective.merit(model.rates(w, self.budget)) for w in (widths, equal)
                )
                if ours.exceeds(theirs, _MODEL_ERROR + self._margin_for_relays):
                    continue
            yield serving if self.narrows or has_transform else self.inputs.serving, equal

    def _with(
        self, inputs: DesignInput, serving: BoolArray, widths: IntArray | None, own: Uplink
    ) -> Uplink:
        """Design for these clusters and widths. Keep the combiners of `own` if they still hold."""
        inputs = replace(inputs, serving=serving, widths=widths)
        is_alike = inputs.draws == own.inputs.draws and (serving == own.inputs.serving).all()
        if self.rule.searches or not is_alike:
            return _designed(self.rule, self.scheme, inputs)
        inputs = replace(inputs, interface=own.inputs.interface)
        return replace(
            own, inputs=inputs, combining=self.scheme.design_widths(inputs, own.combining)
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
                latest = self._with(self.inputs, best.inputs.serving, widths, latest)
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
