"""A result as a .mat file, with one variable for each key of result.json."""

import io
import re
from typing import Any

import numpy as np
from scipy.io import savemat

from deploy.result import ResultData

_LONGEST_NAME = 63


def mat_bytes(result: ResultData) -> bytes:
    """Return a version 5 file, which MATLAB, Octave and SciPy all read."""
    keys = result.model_dump()
    serving = np.zeros((len(result.network.serving), len(result.network.pilots)), bool)
    for ap, ues in enumerate(result.network.serving):
        serving[ap, ues] = True
    keys["network"]["serving"] = serving
    if result.network.cpu_position:  # A row, like every other position.
        keys["network"]["cpu_position"] = [result.network.cpu_position]
    fronthaul = keys["fronthaul"]
    fronthaul["by_ap"] = _columns(fronthaul["by_ap"])
    fronthaul["links"] = {name: _columns(rows) for name, rows in fronthaul["links"].items()}
    for name, part in result.directions().items():
        for rates in filter(None, (fronthaul[name], (fronthaul[name] or {}).get("pilots"))):
            rates["per_ap"] = _columns(rates["per_ap"])
            rates["over_time"] = rates["over_time"] and _columns(rates["over_time"])
        if part.constellation:
            keys[name]["constellation"] = [[complex(*p) for p in ue] for ue in part.constellation]
    file = io.BytesIO()
    target: Any = file  # The stubs of savemat admit only paths.
    savemat(target, _converted(keys), long_field_names=True, do_compression=True, oned_as="column")
    return file.getvalue()


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}


def _converted(value: Any) -> Any:
    """Every number becomes a double, because MATLAB rounds any arithmetic on an integer."""
    if isinstance(value, dict):
        return {_field_name(name): _converted(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return _array(list(value))
    if isinstance(value, str):
        return _text(value)
    if value is None:
        return np.zeros((0, 0))
    return value if isinstance(value, bool | np.ndarray) else float(value)


def _text(value: str) -> str:
    """Return text that both programs read whole, though they count its length differently.

    SciPy declares the length in characters. Octave takes it as UTF-8 bytes, hence the padding,
    and MATLAB as UTF-16 units, hence the escapes for characters that need two.
    """
    narrow = "".join(c if c <= "\uffff" else ascii(c)[1:-1] for c in value)
    encoded = narrow.encode(errors="backslashreplace")
    return encoded.decode().ljust(len(encoded))


def _array(items: list[Any]) -> Any:
    if not items:
        return np.zeros((0, 0))
    if all(item is None or isinstance(item, int | float) for item in items):
        return np.array(items, float)  # None becomes NaN.
    if all(isinstance(item, complex) for item in items):
        return np.array(items)
    converted = [_converted(item) for item in items]
    first = converted[0]
    if all(_is_column(item) and item.shape == first.shape for item in converted):
        return np.stack(converted)
    if all(isinstance(item, dict) and item and list(item) == list(first) for item in converted):
        return np.array([tuple(item.values()) for item in converted], [(n, object) for n in first])
    return np.fromiter(converted, object)


def _is_column(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "fc"


def _field_name(name: str) -> str:
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (plain if plain[:1].isalpha() else f"x{plain}")[:_LONGEST_NAME]
