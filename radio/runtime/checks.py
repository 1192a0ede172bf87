"""Checks of the arrays that a user's code hands to the testbed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from radio.arrays import BoolArray, IntArray
from radio.runtime.errors import InputError

_KINDS = {"real numbers": "fiu", "numbers": "fiuc", "numbers or booleans": "bfiu"}


@dataclass(frozen=True)
class Check:
    """Raises InputError for a wrong array, and names the code that made it and the AP or UE.

    An error opens with `source`, such as "uplink.power: mine.py:rule returned", and ends with the
    `remedy`. An array's axes are UEs and then any others. With `aps`, the ids of its rows, an axis
    of APs comes first.
    """

    source: str
    remedy: str

    def refuse(self, what: str) -> NoReturn:
        """Raise the error for this fault."""
        raise InputError(f"{self.source} {what}. {self.remedy}") from None

    def array(self, value: Any, kind: str, *shapes: tuple[int, ...]) -> NDArray[Any]:
        """Return a value as an array of this kind, which has one of these shapes if any are given.

        The kinds are "numbers", "real numbers" and "numbers or booleans".
        """
        try:
            values = np.asarray(value)
        except ValueError:
            self.refuse("rows of unequal length")
        if values.dtype.kind not in _KINDS[kind]:
            found = values.dtype.name if isinstance(value, np.ndarray) else type(value).__name__
            self.refuse(f"a value of type {found}, where {kind} are needed")
        if shapes and values.shape not in shapes:
            self.refuse(f"the shape {values.shape}, not {' or '.join(map(str, shapes))}")
        return values

    def require(
        self,
        is_right: BoolArray,
        values: NDArray[Any],
        aps: IntArray | None = None,
        unit: str = "",
        detail: Callable[[int], str] = lambda ue: "",
    ) -> None:
        """Refuse the first value that is not right. `detail` says more about its UE."""
        if is_right.all():
            return
        index = tuple(np.argwhere(~is_right)[0].tolist())
        ue = index[0] if aps is None else index[1]
        owner = f"UE {ue}" if aps is None else f"AP {aps[index[0]]} and UE {ue}"
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:.9g}{unit}"
        self.refuse(f"{value} for {owner}{detail(ue)}")

    def require_finite(self, values: NDArray[Any], aps: IntArray | None = None) -> None:
        """Refuse NaN and infinity."""
        self.require(np.isfinite(values), values, aps)
