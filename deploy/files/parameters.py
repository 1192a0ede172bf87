"""The small optional variables of a channel file: powers, pilots, clusters, lengths, positions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.loading import load, load_arranged
from deploy.files.source import Source

_LARGEST_COUNT = 2**31 - 1
SERVING_LAYOUTS = ("ap,ue", "ue,ap")


def read_powers_w(source: Source) -> NDArray[np.float64] | None:
    """Return each UE's power, shape (K,). One value stands for all."""
    if not source.uses("p"):
        return None
    is_scalar = math.prod(source.shape("p")) == 1
    ues = len(source.kept("ue"))
    powers_w = np.full(ues, _scalar(source, "p")) if is_scalar else _per_ue(source, "p")
    _require_watts(source, "p", float(powers_w.min()))
    return powers_w


def read_noise_power_w(source: Source) -> float | None:
    """Return the noise power."""
    if not source.uses("noise_power"):
        return None
    noise_power_w = _scalar(source, "noise_power")
    _require_watts(source, "noise_power", noise_power_w)
    return noise_power_w


def read_block_lengths(source: Source) -> tuple[int | None, int | None]:
    """Return τ_p and τ_c."""
    tau_p = _length(source, "tau_p")
    tau_c = _length(source, "tau_c")
    if tau_p is not None and tau_c is not None and tau_p >= tau_c:
        raise source.error(
            "tau_p", f"is {tau_p}, which leaves no data in tau_c = {tau_c}. Make it smaller."
        )
    return tau_p, tau_c


def read_pilots(source: Source, tau_p: int | None) -> NDArray[np.int64] | None:
    """Return each UE's pilot, shape (K,), counted from 0."""
    # Even pilots that a key replaces tell τ_p, if nothing else does.
    lacks_tau_p = tau_p is None and "tau_p" not in source.request.replaced
    if not (source.has if lacks_tau_p else source.uses)("pilot"):
        return None
    stored = _per_ue(source, "pilot")
    first = source.first_index
    last = _LARGEST_COUNT if tau_p is None else tau_p - 1 + first
    wrong = stored[(stored % 1 != 0) | (stored < first) | (stored > last)]
    if wrong.size:
        family = "MATLAB or Octave" if source.workspace.is_matlab else "NumPy, NetCDF or HDF5"
        end = "" if tau_p is None else f" to {last}, as tau_p is {tau_p}"
        raise source.error(
            "pilot",
            f"holds {wrong[0]:g}, but in a {family} file pilots are whole numbers counted from "
            f"{first}{end}. Renumber them.",
        )
    is_whole = len(stored) == source.sizes["ue"]
    if tau_p is None and is_whole and first == 0 and stored.min() > 0:
        source.warn(
            "pilot",
            "never uses pilot 0. Such files count from 0: if it counts from 1, subtract 1.",
        )
    return stored.astype(np.int64) - first


def read_serving(source: Source) -> NDArray[np.bool_] | None:
    """Return whether AP m serves UE k, shape (M, K)."""
    if not source.uses("serving"):
        return None
    try:
        values = load_arranged(source, "serving", SERVING_LAYOUTS)
        if not np.isin(values, (0, 1)).all() or not values.any():
            raise source.error("serving", "must hold 1 where an AP serves a UE, and else 0.")
    except InputError as error:
        if source.request.asks_for("serving"):
            raise
        # A workspace may well have something else of that name.
        source.read.pop("serving", None)
        source.warnings.append(f"{error} It is not used.")
        return None
    return values.astype(bool)


def read_stored_positions(source: Source, role: str) -> NDArray[np.float64] | None:
    """Return x and y of the chosen APs or UEs, from x + jy or from rows or columns of x, y, z."""
    name = f"{role}_positions"
    count = source.sizes[role]
    if not source.uses(name):
        return None
    stored = load(source, name)
    if source.array(name).is_per_ap:
        stored = stored.reshape(len(stored), -1)
    if np.iscomplexobj(stored) and _is_vector(stored.shape, count):
        stored = np.column_stack([stored.real.ravel(), stored.imag.ravel()])
    # Cells that hold one position each put their own axes last.
    table = np.atleast_2d(stored.squeeze().T if stored.ndim > 2 else stored)
    for rows in (table, table.T):
        if rows.shape in ((count, 2), (count, 3)):
            return _real(source, name, rows[source.kept(role), :2])
    raise source.error(
        name,
        f"does not hold {count} positions. Save it as {count} rows of x and y, or as {count} "
        "complex numbers x + jy.",
    )


def _length(source: Source, name: str) -> int | None:
    if not source.uses(name):
        return None
    value = _scalar(source, name)
    if not (value.is_integer() and 1 <= value <= _LARGEST_COUNT):
        raise source.error(name, f"is {value:g}. It must be a whole number of symbols, from 1 up.")
    return int(value)


def _require_watts(source: Source, name: str, lowest: float) -> None:
    if lowest <= 0:
        raise source.error(
            name,
            f"holds {lowest:g}. It must be positive: in watts, not dBm, unless you set "
            f'channel.units.{name} = "dBm".',
        )


def _scalar(source: Source, name: str) -> float:
    if math.prod(source.shape(name)) != 1:
        raise source.error(name, "must be a single number.")
    return float(_real(source, name, load(source, name)).item())


def _per_ue(source: Source, name: str) -> NDArray[np.float64]:
    if name in source.request.axes:
        return _real(source, name, load_arranged(source, name, []))
    if not _is_vector(source.shape(name), ues := source.sizes["ue"]):
        raise source.error(
            name,
            f"must be a vector with one value for each of the {ues} UEs. If that is not the number "
            "of UEs, give the order of the channels' axes in channel.axes.",
        )
    return _real(source, name, load(source, name).ravel()[source.kept("ue")])


def _is_vector(shape: tuple[int, ...], length: int) -> bool:
    return math.prod(shape) == length == max(shape, default=1)


def _real(source: Source, name: str, values: NDArray[Any]) -> NDArray[np.float64]:
    if not np.isfinite(values).all():
        raise source.error(name, "has NaN or infinite values. Replace them.")
    if values.imag.any():
        raise source.error(name, "is complex. Save it as real numbers.")
    return np.array(values.real, np.float64, order="C")
