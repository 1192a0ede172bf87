"""Load a variable within the limits, with the axes, units, APs and UEs that are asked for."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.files.axes import Arrangement, AxesError, arrange, without_ap
from deploy.files.formats.variable import StoredArray
from deploy.files.limits import MAX_ANTENNAS, MAX_APS, MAX_FILE_BYTES, MAX_UES, describe_bytes
from deploy.files.ranges import as_ranges
from deploy.files.request import EXPONENTS, is_logarithmic, to_linear
from deploy.files.source import Source, VariableRead

_LIMITS = {
    "ap": (MAX_APS, "APs", "Choose some with channel.aps"),
    "ue": (MAX_UES, "UEs", "Choose some with channel.ues"),
    "antenna": (MAX_ANTENNAS, "antennas an AP", "Save fewer"),
}
_AXIS_NAMES = {
    "ap": re.compile(r"(n_?)?(ap|bs)s?(?![a-z])", re.IGNORECASE),
    "ue": re.compile(r"(n_?)?(ue|user)s?(?![a-z])", re.IGNORECASE),
}
_OTHER_ORDER = "or, if the axes are in another order, give it in channel.axes."


def load(source: Source, name: str) -> NDArray[Any]:
    """Return all of a variable's values, with the axes that they are stored in."""
    _require_room(source, name, math.prod(source.array(name).shape))
    return _converted(source, name, source.load(name), None)


def fitted(source: Source, array: StoredArray, name: str, description: str) -> Arrangement:
    """Fit one order of axes to an array that would be the variable `name`. Raises AxesError."""
    known = source.sizes
    if name == "delay":  # All antennas of an AP may share a path's delay.
        known = {role: size for role, size in known.items() if role != "antenna"}
    return arrange(
        description,
        array.shape,
        source.request.roles(name),
        known,
        is_matlab=source.workspace.is_matlab,
        is_per_ap=array.is_per_ap,
    )


def usual_orders(array: StoredArray, defaults: Sequence[str]) -> list[str]:
    """Return the orders in which to try an array, given those for a whole network's."""
    return list(dict.fromkeys(map(without_ap, defaults) if array.is_per_ap else defaults))


def arrangement(source: Source, name: str, defaults: Sequence[str]) -> Arrangement:
    """Fit the scenario's axes to a variable or, without any, the first default that fits."""
    array = source.array(name)
    axes = source.request.axes
    reasons = []
    for description in [axes[name]] if name in axes else usual_orders(array, defaults):
        try:
            return fitted(source, array, name, description)
        except AxesError as reason:
            reasons.append(f'"{description}" ({reason})')
    remedy = "Correct" if name in axes else "Check the array, or give its order in"
    if name == "R" and name not in axes and len(array.shape) == 2:
        remedy = 'For a table of gains, give "ap,ue" or "ue,ap" in'
    raise source.error(
        name, f"does not fit the axes {' or '.join(reasons)}. {remedy} channel.axes.{name}."
    )


def load_arranged(source: Source, name: str, defaults: Sequence[str]) -> NDArray[np.complex128]:
    """Return the chosen values, with the axes of `Request.roles`."""
    stored = arrangement(source, name, defaults)
    if not source.sizes:
        source.sizes = {role: stored.sizes[role] for role in _LIMITS}
        _warn_of_missing_aps(source, name)
    _warn_of_swapped_axes(source, name, stored)
    choice = source.request.choice_for(name)
    for role in choice:
        require_choice_within(source, name, role, math.prod(stored.choosable(role)))
    chosen = stored.choosing(choice)
    _check_sizes(source, name, chosen)
    _require_room(source, name, math.prod(chosen.loaded_shape))
    try:
        values = chosen.apply(source.load(name, chosen.part(len(source.array(name).shape))))
    except AxesError as reason:
        raise source.error(
            name, f"does not fit its axes ({reason}). Correct channel.axes.{name}."
        ) from None
    return np.asarray(_converted(source, name, values, chosen), np.complex128)


def require_choice_within(source: Source, name: str, role: str, size: int) -> None:
    """Refuse a choice of APs, UEs or samples that goes beyond those that there are."""
    last = max(source.request.choice.get(role, [0]))
    if last >= size:
        things = _LIMITS[role][1] if role in _LIMITS else "samples along its last sample axis"
        raise source.error(
            name,
            f"has {size:,} {things}, but channel.{role}s holds {last}. Choose from 0 to "
            f"{size - 1} {_OTHER_ORDER}{name}.",
        )


def _warn_of_missing_aps(source: Source, name: str) -> None:
    numbers = list(map(int, source.workspace.ap_numbers(source.request.stored_names(name)[0])))
    if numbers and numbers[-1] - min(numbers[0], 1) >= len(numbers):
        source.warn(
            name,
            f"is found for the numbers {as_ranges(numbers)}, so some may be missing. In this order "
            f"they become APs 0 to {len(numbers) - 1}, also in channel.aps.",
        )


def _warn_of_swapped_axes(source: Source, name: str, stored: Arrangement) -> None:
    for axis_name, group in zip(source.array(name).axis_names, stored.groups, strict=False):
        taken_for = [axis.word for axis in group]
        for role, other in ("ap", "ue"), ("ue", "ap"):
            if taken_for == [other] and _AXIS_NAMES[role].match(axis_name):
                source.warn(
                    name,
                    f'is read as "{stored.description}", which takes the axis that the file labels '
                    f"{axis_name!r} for the {_LIMITS[other][1]}. Check channel.axes.{name}.",
                )
                return


def _check_sizes(source: Source, name: str, chosen: Arrangement) -> None:
    for role, (limit, things, remedy) in _LIMITS.items():
        if (count := chosen.sizes.get(role, 0)) > limit:
            raise source.error(
                name,
                f"would give {count:,} {things}, above the limit of {limit:,}. {remedy} "
                f"{_OTHER_ORDER}{name}.",
            )


def _require_room(source: Source, name: str, wanted: int) -> None:
    """A small file may unpack to any size."""
    array = source.array(name)
    needed_bytes = 16 * (wanted if array.is_seekable else math.prod(array.shape))
    if needed_bytes > MAX_FILE_BYTES:
        remedy = "Choose a smaller part with channel.aps, channel.ues or channel.samples"
        if not array.is_seekable:
            remedy = "This format is unpacked whole: save less, or use -v7.3 or numpy.savez"
        raise source.error(
            name,
            f"would take {describe_bytes(needed_bytes)} in memory, above the limit of "
            f"{describe_bytes(MAX_FILE_BYTES)}. {remedy}.",
        )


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
    if is_logarithmic(unit) and (has_matrices or np.nan_to_num(values.imag).any()):
        raise source.error(
            name,
            f"cannot be in {unit}, which is for real gains and powers, not for matrices or "
            f"complex values. Remove channel.units.{name}.",
        )
    return to_linear(values, unit, EXPONENTS[name])
