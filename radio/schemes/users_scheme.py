"""A user's scheme, fitted into the family that its `designed_at` asks for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.runtime.checks import Check
from radio.runtime.errors import InputError
from radio.runtime.hooks import Hook
from radio.runtime.plugins import load_plugin
from radio.schemes.families.base import Scheme
from radio.schemes.families.joint import JointScheme
from radio.schemes.families.local import LocalScheme
from radio.schemes.families.network import NetworkScheme


def users_scheme(hook: Hook, name: str) -> NetworkScheme:
    """Return a joint or a local scheme that runs the `design` and `combine` at this import path.

    Only those steps are copied, so that no other name of the user's can hide one of ours.
    """
    kind = load_plugin(name, hook.key, hook.built_in)
    if not (isinstance(kind, type) and issubclass(kind, Scheme)):
        raise InputError(f"{hook.key}: {name} must be a subclass of cellfree.Scheme.")
    plugin = hook.call_users(name, kind)
    steps = _CheckedSteps(hook, name, plugin)
    scheme = JointScheme() if plugin.designed_at == "cpu" else LocalScheme()
    vars(scheme).update(
        design=steps.design, combine=steps.combine, has_closed_form=plugin.has_closed_form
    )
    return scheme


@dataclass(frozen=True)
class _CheckedSteps:
    """Calls a user's two steps, and checks what they return."""

    hook: Hook
    name: str
    plugin: Scheme

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer | None:
        equalizer: Equalizer | None = self.hook.call_users(
            self.name, self.plugin.design, knowledge, serving
        )
        # What an AP makes for a `combine` of the user's own may have any form.
        if equalizer is None or not (
            self.plugin.has_closed_form or self.plugin.designed_at == "cpu"
        ):
            return equalizer
        shape = knowledge.estimator.shape
        remedy = (
            f"It must return None or an Equalizer, with finite matrices (M, K, N, N) = {shape}."
        )
        check = self.hook.check(self.name, remedy, did="has a design() that returned")
        if not isinstance(equalizer, Equalizer):
            check.refuse(f"a value of type {type(equalizer).__name__}")
        aps = _ids(knowledge)
        matrices = _stretched(check, equalizer.matrices, shape)
        check.require_finite(matrices, aps)
        offsets = equalizer.offsets
        if offsets is not None:
            offsets = _stretched(check, offsets, shape[:-1])
            check.require_finite(offsets, aps)
        return replace(equalizer, matrices=matrices, offsets=offsets)

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        combiners: ComplexArray = self.hook.call_users(
            self.name, self.plugin.combine, knowledge, equalizer, estimates
        )
        shape = estimates.channels.shape
        remedy = f"It must return finite values like estimates.channels, (B, K, N) = {shape}."
        check = self.hook.check(self.name, remedy, did="has a combine() that returned")
        by_ue = _stretched(check, combiners, shape).swapaxes(0, 1)
        check.require_finite(by_ue[None], _ids(knowledge))
        return combiners


def _stretched(check: Check, value: Any, shape: tuple[int, ...]) -> ComplexArray:
    values = check.array(value, "numbers")
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        check.refuse(f"the shape {values.shape}")


def _ids(knowledge: StatisticalCsi) -> IntArray:
    assert knowledge.aps is not None
    return np.atleast_1d(knowledge.aps)
