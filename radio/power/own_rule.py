"""A user's rule for the uplink's powers. docs/how-to/extending.md describes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray
from radio.runtime.errors import InputError
from radio.runtime.plugins import blamed, load_plugin

KEY = "uplink.power"
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Uplink:
    """The argument of a user's power rule: what the CPU knows of the uplink."""

    gains: RealArray
    """The links' gains β, (M, K), for the APs that are present."""
    serving: BoolArray
    """Whether AP m serves UE k, (M, K)."""
    pilots: IntArray
    """Each UE's pilot, (K,)."""
    max_powers_w: RealArray
    """The most that each UE may send, (K,)."""
    sinr: Callable[[Any], RealArray]
    """Designs the scheme anew for some powers (K,), and returns the predicted SINR (K,)."""


def own_powers(path: str, uplink: Uplink) -> RealArray:
    """Return the powers (K,) that the function at this import path chooses."""
    rule = load_plugin(path, KEY, ())
    most_w = uplink.max_powers_w.copy()

    def sinr(powers_w: Any) -> RealArray:
        return uplink.sinr(_checked(powers_w, most_w, f"{KEY}: {path} called sinr() with"))

    with blamed(KEY, path), np.errstate(all="ignore"):
        chosen = rule(replace(uplink, sinr=sinr))
    return _checked(chosen, most_w, f"{KEY}: {path} returned")


def _checked(values: Any, most_w: RealArray, did: str) -> RealArray:
    remedy = f"Give {len(most_w)} powers in watts, each from 0 to that UE's network.power_w."
    try:
        powers_w = np.asarray(values)
    except ValueError:
        raise InputError(f"{did} rows of unequal length. {remedy}") from None
    if powers_w.dtype.kind not in "fiu":
        what = powers_w.dtype.name if isinstance(values, np.ndarray) else type(values).__name__
        raise InputError(f"{did} a value of type {what}, and no real numbers. {remedy}")
    if powers_w.shape != most_w.shape:
        raise InputError(f"{did} the shape {powers_w.shape}, not {most_w.shape}. {remedy}")
    # Room for a rule that works in single precision.
    slack = max(_ROUNDING, np.finfo(np.result_type(powers_w, np.float32)).eps)
    for ue, (power_w, limit_w) in enumerate(zip(powers_w.tolist(), most_w.tolist(), strict=True)):
        if not 0 <= power_w <= limit_w * (1 + slack):
            value = "NaN" if np.isnan(power_w) else f"{power_w:.9g} W"
            raise InputError(f"{did} {value} for UE {ue}, whose limit is {limit_w:g} W. {remedy}")
    return powers_w.astype(float)
