"""Load a variable within the limits, with the axes, units, APs and UEs that are asked for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.files import units
from deploy.files.axes import Arrangement, AxesError, arrange
from deploy.files.formats.variable import Part
from deploy.files.limits import MAX_ANTENNAS, MAX_APS, MAX_FILE_BYTES, MAX_UES, describe_bytes
from deploy.files.record import VariableRead
from deploy.files.request import ROLES
from deploy.files.source import Source

_LIMITS = {
    "ap": (MAX_APS, "APs", "Choose some with channel.aps"),
    "ue": (MAX_UES, "UEs", "Choose some with channel.ues"),
    "antenna": (MAX_ANTENNAS, "antennas an AP", "Save fewer"),
}


def load(source: Source, name: str) -> NDArray[Any]:
    """Return all of a variable's values, with the axes that they are stored in."""
    _require_room(source, name, math.prod(source.shape(name)))
    return _converted(source, name, _load(source, name, None), None)


def arrangement(source: Source, name: str, defaults: Sequence[str]) -> Arrangement:
    """Fit the scenario's axes to a variable or, without any, the first default that fits."""
    shape, axes, is_matlab = source.shape(name), source.request.axes, source.workspace.is_matlab
    reasons = []
    for description in [axes[name]] if name in axes else defaults:
        try:
            return arrange(description, shape, ROLES[name], source.sizes, is_matlab=is_matlab)
        except AxesError as reason:
            reasons.append(f'"{description}" ({reason})')
    remedy = "Correct" if name in axes else "Check the array, or give its order in"
    raise source.error(
        name, f"does not fit the axes {' or '.join(reasons)}. {remedy} channel.axes.{name}."
    )


def load_arranged(source: Source, name: str, defaults: Sequence[str]) -> NDArray[np.complex128]:
    """Return the values of the chosen APs and UEs, with the axes of `ROLES`."""
    stored = arrangement(source, name, defaults)
    source.sizes = source.sizes or {role: stored.sizes[role] for role in _LIMITS}
    chosen = stored.choosing(source.request.choice)
    _check_sizes(source, name, chosen)
    _require_room(source, name, math.prod(chosen.shape))
    try:
        values = chosen.apply(_load(source, name, chosen.part(len(source.shape(name)))))
    except AxesError as reason:
        raise source.error(
            name, f"does not fit its axes ({reason}). Correct channel.axes.{name}."
        ) from None
    return np.asarray(_converted(source, name, values, chosen), np.complex128)


def _check_sizes(source: Source, name: str, chosen: Arrangement) -> None:
    other_order = f"or, if the axes are in another order, give it in channel.axes.{name}."
    for role, (limit, things, remedy) in _LIMITS.items():
        size, last = source.sizes[role], max(source.request.choice.get(role, [0]))
        if last >= size:
            raise source.error(
                name,
                f"has {size:,} {things}, but channel.{role}s holds {last}. Choose from 0 to "
                f"{size - 1} {other_order}",
            )
        if (count := chosen.sizes.get(role, 0)) > limit:
            raise source.error(
                name,
                f"would give {count:,} {things}, above the limit of {limit:,}. {remedy} "
                f"{other_order}",
            )


def _require_room(source: Source, name: str, wanted: int) -> None:
    """A small file may unpack to any size."""
    array = source.array(name)
    needed_bytes = 16 * (wanted if array.is_seekable else math.prod(array.shape))
    if needed_bytes > MAX_FILE_BYTES:
        remedy = "Choose fewer APs or UEs with channel.aps and channel.ues, or save fewer samples"
        if not array.is_seekable:
            remedy = "This format is unpacked whole: save less, or use -v7.3 or numpy.savez"
        raise source.error(
            name,
            f"would take {describe_bytes(needed_bytes)} in memory, above the limit of "
            f"{describe_bytes(MAX_FILE_BYTES)}. {remedy}.",
        )


def _load(source: Source, name: str, part: Part | None) -> NDArray[Any]:
    with source.explaining(name):
        return source.workspace.load(*source.request.stored_names(name), part=part)


def _converted(
    source: Source, name: str, values: NDArray[Any], axes: Arrangement | None
) -> NDArray[Any]:
    """Return the values in linear units, and note how they were read."""
    unit = source.request.units.get(name)
    source.read[name] = VariableRead(
        name,
        source.workspace.path.name,
        stored_as=" + j ".join(source.request.stored_names(name)),
        shape=list(source.shape(name)),
        unit=unit,
        axes=axes.description if axes else None,
        axes_assumed=axes is not None and name not in source.request.axes,
        sizes=axes.sizes if axes else {},
    )
    if unit is None:
        return values
    has_matrices = axes is not None and "row" in axes.roles and axes.sizes["antenna"] > 1
    if units.is_logarithmic(unit) and (has_matrices or np.nan_to_num(values.imag).any()):
        raise source.error(
            name,
            f"cannot be in {unit}, which is for real gains and powers, not for matrices or "
            f"complex values. Remove channel.units.{name}.",
        )
    return units.to_linear(values, unit, units.EXPONENTS[name])
