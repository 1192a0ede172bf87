"""Hooks: the scenario's keys that name either a built-in rule or a plugin.

Both kinds are loaded and called in the same way, and get the same argument.
docs/how-to/extending.md describes each hook.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radio.arrays import IntArray, RealArray
from radio.runtime.checks import Check
from radio.runtime.errors import InputError
from radio.runtime.generators import Purpose, generator
from radio.runtime.parameters import Parameters
from radio.runtime.plugins import blamed, is_plugin, load_plugin


@dataclass(frozen=True)
class Hook:
    """A key of the scenario, and its built-in rules by name."""

    key: str
    built_in: Mapping[str, Callable[..., Any]]

    def load(self, name: str) -> Callable[..., Any]:
        """Return the built-in rule of this name, or the user's at this import path."""
        if name in self.built_in:
            return self.built_in[name]
        rule: Callable[..., Any] = load_plugin(name, self.key, self.built_in)
        if not callable(rule):
            raise InputError(f"{self.key}: {name} is no function. Name one after the colon.")
        return rule

    def call(self, name: str, *arguments: Any) -> Any:
        """Return what the rule of this name makes of these arguments."""
        rule = self.load(name)
        if not is_plugin(name):
            return rule(*arguments)
        return self.call_users(name, rule, *arguments)

    def call_users(self, name: str, code: Callable[..., Any], *arguments: Any) -> Any:
        """Run a part of the plugin of this name. An exception is reported with its line."""
        # What comes back is checked for NaN. One on the way there is the plugin's own affair.
        with blamed(self.key, name), np.errstate(all="ignore"):
            return code(*arguments)

    def check(self, name: str, remedy: str, did: str = "returned") -> Check:
        """Return the check for an array that the rule of this name has handed over."""
        return Check(f"{self.key}: {name} {did}", remedy)


@dataclass(frozen=True)
class PluginInput:
    """What the argument of every rule has. M counts the APs in `aps`, and K the UEs."""

    parameters: Mapping[str, Any]
    """The scenario's `[parameters]`. A built-in rule gets the keys of its own table instead."""
    rng: np.random.Generator
    """A generator that follows from the scenario's seed."""
    aps: IntArray
    """The ids of the APs that the rows of all other arrays belong to, (M,)."""
    ap_positions: RealArray | None
    """Those APs' [x, y] in metres, (M, 2), or None if they are unknown."""
    ue_positions: RealArray | None
    """The UEs' [x, y] in metres, (K, 2), or None if they are unknown."""


@dataclass(frozen=True)
class PluginContext:
    """What rules can know beside the channels, as of one block. It serves one design.

    `ap_positions` has a row for each AP of the whole network.
    """

    seed: int = 0
    parameters: Parameters = field(default_factory=Parameters)
    ap_positions: RealArray | None = None
    ue_positions: RealArray | None = None
    block: int = 0
    answers: dict[str, list[Any]] = field(default_factory=dict)
    """What users' rules have returned, by key. An answer that is here already is not asked for.

    That is how the emulator predicts for what the CPU chose, though a second call may differ.
    """

    def common_input(
        self, name: str, purpose: Purpose, aps: IntArray, own_keys: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Return the fields of `PluginInput` for the rule of this name."""
        return {
            "parameters": self.parameters if is_plugin(name) else own_keys or {},
            "rng": generator(self.seed, purpose, self.block),
            "aps": aps.copy(),
            "ap_positions": None if self.ap_positions is None else self.ap_positions[aps],
            "ue_positions": None if self.ue_positions is None else self.ue_positions.copy(),
        }

    def ask(
        self,
        hook: Hook,
        name: str,
        argument: PluginInput,
        checked: Callable[[Any], NDArray[Any]],
        occasion: str = "",
    ) -> Any:
        """Return a rule's answer. A user's is passed through `checked`, and kept in `answers`.

        A rule that is asked more than once in a design has an answer for each `occasion`.
        """
        if not is_plugin(name):
            return hook.call(name, argument)
        key = f"{hook.key}.{occasion}" if occasion else hook.key
        if key not in self.answers:
            self.answers[key] = checked(hook.call(name, argument)).tolist()
        return np.array(self.answers[key])
