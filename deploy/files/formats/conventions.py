"""The attributes with which NetCDF and HDF5 files mark gaps, pack values and name a unit."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NEVER_WRITTEN = 15 * 2.0**119  # NetCDF's default fill value for floats, 9.97e36
# Bytes have none, because their range is too small to spare a value.
_INTEGER_FILLS = {
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}


def default_integer_fill(dtype: np.dtype[Any]) -> int | None:
    """Return what NetCDF leaves in integers that were never written."""
    return _INTEGER_FILLS.get(f"{dtype.kind}{dtype.itemsize}")


def decoded(
    stored: NDArray[Any], attributes: Mapping[str, Any], integer_fill: int | None
) -> NDArray[Any]:
    """Return a copy in double precision, with NaN for gaps and any packing undone.

    `integer_fill` marks a gap too, unless the attributes name a fill value of their own.
    """
    stored = _with_declared_sign(stored, attributes)
    gaps = stored == _NEVER_WRITTEN if stored.dtype.itemsize >= 4 else np.zeros_like(stored, bool)
    # With the sign changed, the default fill lies amid the data, so it is no longer the default.
    is_default = integer_fill is not None and integer_fill == default_integer_fill(stored.dtype)
    if is_default and "_FillValue" not in attributes:
        gaps |= stored == integer_fill
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            gaps |= np.isin(stored, np.asarray(attributes[name]).astype(stored.dtype))
    values = stored.astype(np.result_type(stored, np.float64))
    for name, undo in (("scale_factor", np.multiply), ("add_offset", np.add)):
        if name in attributes:
            undo(values, np.asarray(attributes[name]).item(), out=values)
    if not np.iscomplexobj(stored):
        gaps |= _outside_valid_range(stored, values, attributes)
    values[gaps] = np.nan
    return values


def _with_declared_sign(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """NetCDF 3 has no unsigned types, so an attribute says how its integers are meant."""
    kind = {"true": "u", "false": "i"}.get(_text(attributes.get("_Unsigned", "")).lower())
    if kind is None or stored.dtype.kind not in "iu":
        return stored
    return stored.astype(f"{kind}{stored.dtype.itemsize}")


def _outside_valid_range(
    stored: NDArray[Any], unpacked: NDArray[Any], attributes: Mapping[str, Any]
) -> NDArray[np.bool_]:
    bounds = np.ravel(attributes.get("valid_range", []))
    if len(bounds) == 2:
        attributes = {"valid_min": bounds[0], "valid_max": bounds[1]}
    outside = np.zeros_like(stored, bool)
    for name, is_beyond in (("valid_min", np.less), ("valid_max", np.greater)):
        bound = np.ravel(attributes.get(name, []))
        if bound.size != 1 or bound.dtype.kind not in "iuf":
            continue
        if bound.dtype.kind == "f" and stored.dtype.kind != "f":
            # Bounds should have the packed type. Those of the other type are for unpacked values.
            outside |= is_beyond(unpacked, bound[0])
        elif stored.dtype.kind == "f" or bound.itemsize == stored.itemsize:
            outside |= is_beyond(stored, bound.astype(stored.dtype)[0])
        else:
            outside |= is_beyond(stored, bound[0])
    return outside


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def note_on(dimensions: Iterable[str], attributes: Mapping[str, Any]) -> str:
    """Return words such as "stop, receiver, in dB"."""
    unit = _text(attributes.get("units", ""))
    return ", ".join(filter(None, [*dimensions, unit and f"in {unit}"]))
