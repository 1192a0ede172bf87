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
from radio.design.result import Combining, Control
from radio.power.solvers import max_min_sensitivities
from radio.power.uplink import UplinkRule, choose_uplink_powers
from radio.power.uplink_input import evaluated
from radio.prediction.sinr import Couplings
from radio.schemes.families.network import NetworkScheme

ROUGH_DRAWS = 64
"""A search compares designs on so many training draws, and then tries the best on all."""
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
    def couplings(self) -> Couplings:
        """The terms of the SINR that the CPU predicts."""
        return evaluated(self.scheme, self.inputs, self.combining).couplings

    @property
    def merit(self) -> Merit:
        """How well it serves the scenario's objective."""
        objective = Objective(self.inputs.quantisation.objective)
        return objective.merit(np.log1p(self.couplings.sinr()) * self.inputs.sending)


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
        users_widths("uplink", scheme, inputs, lambda widths: with_widths(widths).couplings.sinr())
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
        if not (rivals := list(self._rivals(own))):
            return self._alternated(own) if self._is_joint else own
        rough = self.inputs.draws if self._is_exact(own) else self.inputs.draws.at_most(ROUGH_DRAWS)

        def roughly(serving: BoolArray, widths: IntArray | None) -> Uplink:
            return self._with(replace(self.inputs, draws=rough), serving, widths, own)

        rival = max((roughly(*each) for each in rivals), key=lambda each: each.merit)
        if rough != self.inputs.draws:
            own_roughly = roughly(self.inputs.serving, own.combining.widths)
            if own_roughly.merit.exceeds(rival.merit, _SAMPLING_ERROR) and not self._is_joint:
                return own
            rival = self._with(self.inputs, rival.inputs.serving, rival.combining.widths, own)
        finalists = map(self._alternated, (own, rival)) if self._is_joint else (own, rival)
        return max(finalists, key=lambda each: each.merit)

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
                if ours.exceeds(theirs, _MODEL_ERROR):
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
                best = max(best, latest, key=lambda each: each.merit)
            # The shares hold only for small changes, so the weights follow them slowly.
            weights = weights + _STRIDE * (_sensitivities(latest) - weights)
        return best


def _sensitivities(uplink: Uplink) -> RealArray:
    interface = uplink.inputs.interface
    ues = uplink.inputs.sending & (uplink.couplings.wanted > 0)
    weights = np.full(len(ues), 1 / len(ues))
    if ues.any():
        shares = (interface.data_powers_w / interface.pilots.powers_w)[ues]
        weights[ues] = max_min_sensitivities(uplink.couplings.among(ues), int(shares.argmax()))
    return weights
