"""The attributes with which NetCDF and HDF5 files mark gaps, pack values and name a unit."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NEVER_WRITTEN = 15 * 2.0**119  # NetCDF's default fill value, 9.97e36


def decoded(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """Return a copy in double precision, with NaN for gaps and any packing undone."""
    gaps = stored == _NEVER_WRITTEN if stored.dtype.itemsize >= 4 else False
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            gaps |= np.isin(stored, np.asarray(attributes[name]).astype(stored.dtype))
    values = stored.astype(np.result_type(stored, np.float64))
    for name, undo in (("scale_factor", np.multiply), ("add_offset", np.add)):
        if name in attributes:
            undo(values, np.asarray(attributes[name]).item(), out=values)
    values[gaps] = np.nan
    return values


def note_on(dimensions: Iterable[str], attributes: Mapping[str, Any]) -> str:
    """Return words such as "stop, receiver, in dB"."""
    unit = attributes.get("units", "")
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return ", ".join(filter(None, [*dimensions, unit and f"in {unit}"]))
