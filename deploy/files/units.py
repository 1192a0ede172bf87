"""The units of `channel.units`, and names that hint at one."""

import re
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Unit = Literal["linear", "W", "mW", "dB", "dBW", "dBm", "-dB"]

EXPONENTS = {"R": 1.0, "g_los": 0.5, "H": 0.5, "p": 1.0, "noise_power": 1.0}
"""The variables that may have a unit: each is a power, or the root of one."""

_DECIBELS = re.compile(r"(dB|[dD]b)[mwWi]?(?![a-z])|DB[MW]?(?![A-Za-z])|\bdB|(?i:decibel)")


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
