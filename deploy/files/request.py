"""The testbed's names and units for a channel file's variables, and the keys that give them."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.ranges import expanded

# The axes of each array once it is read.
ROLES = {
    "R": ("ap", "ue", "row", "column"),
    "A": ("ap", "ue", "row", "column"),
    "g_los": ("ap", "ue", "antenna"),
    "H": ("sample", "ap", "ue", "antenna"),
    "delay": ("sample", "ap", "ue", "antenna", "path"),
    "p": ("ue",),
    "pilot": ("ue",),
    "serving": ("ap", "ue"),
}
NAMES = (*ROLES, "tau_p", "tau_c", "noise_power", "ap_positions", "ue_positions")

Unit = Literal["linear", "W", "mW", "dB", "dBW", "dBm", "-dB"]

EXPONENTS = {"R": 1.0, "g_los": 0.5, "H": 0.5, "p": 1.0, "noise_power": 1.0}
"""The variables that may have a unit: each is a power, or the root of one."""

_DECIBELS = re.compile(r"(dB|[dD]b)[mwWi]?(?![a-z])|DB[MW]?(?![A-Za-z])|\bdB|(?i:decibel)")


@dataclass(frozen=True)
class Request:
    """How to read a file. All but `replaced` are the keys of the scenario's `channel` table."""

    variables: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    aps: Sequence[int | str] | None = None
    ues: Sequence[int | str] | None = None
    samples: Sequence[int | str] | None = None
    subcarriers: int | None = None
    subcarrier_spacing_hz: float | None = None
    drop_nan_samples: bool = False
    replaced: Collection[str] = ()
    """The variables for which the scenario has no use. They are neither read nor doubted."""

    def __post_init__(self) -> None:
        for table, allowed in (("variables", NAMES), ("axes", ROLES), ("units", EXPONENTS)):
            for key in getattr(self, table):
                if key not in allowed:
                    by_lower_case = {name.lower(): name for name in allowed}
                    near = difflib.get_close_matches(key.lower(), by_lower_case, n=1)
                    hint = f" Did you mean {by_lower_case[near[0]]}?" if near else ""
                    raise InputError(
                        f"channel.{table}.{key} is not a known key.{hint} The keys are the "
                        f"testbed's names for the variables: {', '.join(allowed)}."
                    )

    @cached_property
    def choice(self) -> dict[str, Sequence[int]]:
        """The indices to keep along "ap", "ue" and the last "sample" axis, where not all are."""
        listed = {"ap": self.aps, "ue": self.ues, "sample": self.samples}
        return {role: expanded(kept, f"channel.{role}s") for role, kept in listed.items() if kept}

    @property
    def has_paths(self) -> bool:
        """Whether H holds the amplitudes of paths, which add up on each subcarrier."""
        return re.search(r"\bpath\b", self.axes.get("H", ""), re.IGNORECASE) is not None

    def roles(self, name: str) -> tuple[str, ...]:
        """Return the axes of an array as it is loaded."""
        return (*ROLES[name], "path") if name == "H" and self.has_paths else ROLES[name]

    def choice_for(self, name: str) -> dict[str, Sequence[int]]:
        """Return the choice among an array's stored values. With paths, samples come later."""
        roles = set(ROLES[name]) - ({"sample"} if self.has_paths else set())
        return {role: kept for role, kept in self.choice.items() if role in roles}

    @property
    def mapped(self) -> list[str]:
        """All the file's names that `variables` holds."""
        return [stored for name in self.variables for stored in self.stored_names(name)]

    def stored_names(self, name: str) -> list[str]:
        """Return the file's name for one of ours, those of its two parts, or none to omit it."""
        if name not in self.variables:
            return [] if name in self.mapped else [name]
        given = self.variables[name]
        return list(filter(None, [given]) if isinstance(given, str) else given)

    def asks_for(self, name: str) -> bool:
        """Tell whether the scenario names a variable, or gives its axes or its unit."""
        return bool(self.stored_names(name)) and name in {*self.variables, *self.axes, *self.units}


def is_logarithmic(unit: str) -> bool:
    """Tell whether a unit is one of the decibels."""
    return "dB" in unit


def to_linear(values: NDArray[Any], unit: str, exponent: float) -> NDArray[Any]:
    """Return powers in watts or as ratios or, with an exponent of ½, their roots."""
    if is_logarithmic(unit):
        sign = -1 if unit.startswith("-") else 1
        with np.errstate(over="ignore"):  # What is infinite is refused later, by name.
            values = 10 ** (values.real.astype(float) * sign * exponent / 10)
    return values * np.float64(1e-3**exponent) if "m" in unit else values


def decibels_named(text: str) -> str | None:
    """Return "dB" or "dBm" if a name such as gainOverNoisedB or P_DBM says so."""
    found = _DECIBELS.search(text)
    return found and ("dBm" if "dbm" in found[0].lower() else "dB")
