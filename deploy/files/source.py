"""A file's variables under the testbed's names, with the axes, units, APs and UEs asked for."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files import units
from deploy.files.axes import Arrangement, AxesError, arrange
from deploy.files.formats.nesting import NoArrayError
from deploy.files.formats.variable import Part, StoredArray
from deploy.files.formats.workspace import Workspace, leaf
from deploy.files.limits import MAX_ANTENNAS, MAX_APS, MAX_FILE_BYTES, MAX_UES, describe_bytes
from deploy.files.record import VariableRead
from deploy.files.request import ROLES, Request

_LIMITS = {
    "ap": (MAX_APS, "APs", "Choose some with channel.aps"),
    "ue": (MAX_UES, "UEs", "Choose some with channel.ues"),
    "antenna": (MAX_ANTENNAS, "antennas an AP", "Save fewer"),
}


class Source:
    """Finds, loads and rearranges variables, and words what is wrong with them."""

    def __init__(self, workspace: Workspace, request: Request, essential: tuple[str, ...]) -> None:
        self.workspace, self.request = workspace, request
        self.essential = essential  # leaving one of these out is never offered as a remedy
        self.first_index = int(workspace.is_matlab)
        self.sizes: dict[str, int] = {}  # of the file's whole network, as the first array has them
        self.warnings: list[str] = []
        self.read: dict[str, VariableRead] = {}

    def has(self, name: str) -> bool:
        """Tell whether the file holds a variable. MATLAB's [] counts only if it was asked for."""
        found = list(map(self.workspace.find, self.request.stored_names(name)))
        if not found or None in found:
            return False
        is_empty = 0 in getattr(found[0], "shape", ())
        return not is_empty or name in self.essential or self.request.asks_for(name)

    def uses(self, name: str) -> bool:
        """Tell whether the file holds a variable that no key replaces."""
        return name not in self.request.replaced and self.has(name)

    def describe_absence(self, name: str) -> str:
        """Return a message that the file lacks a variable, with what it holds instead."""
        workspace = self.workspace
        missing = next((n for n in self.request.stored_names(name) if not workspace.find(n)), name)
        # A name that is merely near, such as R_UE for R_AP, is another variable.
        same = [path for path in workspace.paths() if leaf(path).lower() == leaf(missing).lower()]
        hint = f" Did you mean {' or '.join(same[:3])}?" if same else ""
        return (
            f"{workspace.path} has no variable {missing}.{hint} Set channel.variables.{name} to "
            f"the file's name for it. {workspace.listing()}"
        )

    def describe(self, name: str) -> str:
        """Return the file's name for a variable, with its shape."""
        return self.workspace.describe(*self.request.stored_names(name))

    def describe_link(self, ap: int, ue: int) -> str:
        """Name a link of the chosen network as the file's own program would index it."""
        first = self.first_index
        ap, ue = (self.kept(role)[index] + first for role, index in (("ap", ap), ("ue", ue)))
        return f"AP {ap}, UE {ue} (counted from {first})"

    def error(self, name: str, problem: str) -> InputError:
        """Return an error that names the file and the variable, with its shape."""
        if name not in self.essential:
            problem += f' To leave it out, set channel.variables.{name} = "".'
        return InputError(f"{self.label(name)} {problem}")

    def warn(self, name: str, doubt: str) -> None:
        """Note a doubt about a variable."""
        self.warnings.append(f"{self.label(name)} {doubt}")

    def kept(self, role: str) -> Sequence[int]:
        """Return the file's indices of the chosen APs or UEs."""
        return self.request.choice.get(role, range(self.sizes[role]))

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's shape as stored."""
        return self._array(name).shape

    def load(self, name: str) -> NDArray[Any]:
        """Return all of a variable's values, with the axes that they are stored in."""
        self._require_room(name, math.prod(self.shape(name)))
        return self._converted(name, self._load(name, None), None)

    def arrangement(self, name: str, defaults: Sequence[str]) -> Arrangement:
        """Fit the scenario's axes to a variable or, without any, the first default that fits."""
        shape, axes, is_matlab = self.shape(name), self.request.axes, self.workspace.is_matlab
        reasons = []
        for description in [axes[name]] if name in axes else defaults:
            try:
                return arrange(description, shape, ROLES[name], self.sizes, is_matlab=is_matlab)
            except AxesError as reason:
                reasons.append(f'"{description}" ({reason})')
        remedy = "Correct" if name in axes else "Check the array, or give its order in"
        raise self.error(
            name, f"does not fit the axes {' or '.join(reasons)}. {remedy} channel.axes.{name}."
        )

    def load_arranged(self, name: str, defaults: Sequence[str]) -> NDArray[np.complex128]:
        """Return the values of the chosen APs and UEs, with the axes of `ROLES`."""
        stored = self.arrangement(name, defaults)
        self.sizes = self.sizes or {role: stored.sizes[role] for role in _LIMITS}
        chosen = stored.choosing(self.request.choice)
        self._check_sizes(name, chosen)
        self._require_room(name, math.prod(chosen.shape))
        try:
            values = chosen.apply(self._load(name, chosen.part(len(self.shape(name)))))
        except AxesError as reason:
            raise self.error(
                name, f"does not fit its axes ({reason}). Correct channel.axes.{name}."
            ) from None
        return np.asarray(self._converted(name, values, chosen), np.complex128)

    def _check_sizes(self, name: str, chosen: Arrangement) -> None:
        other_order = f"or, if the axes are in another order, give it in channel.axes.{name}."
        for role, (limit, things, remedy) in _LIMITS.items():
            size, last = self.sizes[role], max(self.request.choice.get(role, [0]))
            if last >= size:
                raise self.error(
                    name,
                    f"has {size:,} {things}, but channel.{role}s holds {last}. Choose from 0 to "
                    f"{size - 1} {other_order}",
                )
            if (count := chosen.sizes.get(role, 0)) > limit:
                raise self.error(
                    name,
                    f"would give {count:,} {things}, above the limit of {limit:,}. {remedy} "
                    f"{other_order}",
                )

    def _require_room(self, name: str, wanted: int) -> None:
        """A small file may unpack to any size."""
        array = self._array(name)
        needed_bytes = 16 * (wanted if array.is_seekable else math.prod(array.shape))
        if needed_bytes > MAX_FILE_BYTES:
            remedy = (
                "Choose fewer APs or UEs with channel.aps and channel.ues, or save fewer samples"
            )
            if not array.is_seekable:
                remedy = "This format is unpacked whole: save less, or use -v7.3 or numpy.savez"
            raise self.error(
                name,
                f"would take {describe_bytes(needed_bytes)} in memory, above the limit of "
                f"{describe_bytes(MAX_FILE_BYTES)}. {remedy}.",
            )

    def _load(self, name: str, part: Part | None) -> NDArray[Any]:
        with self._as_array(name):
            return self.workspace.load(*self.request.stored_names(name), part=part)

    def _converted(self, name: str, values: NDArray[Any], axes: Arrangement | None) -> NDArray[Any]:
        """Return the values in linear units, and note how they were read."""
        unit = self.request.units.get(name)
        self.read[name] = VariableRead(
            name,
            self.workspace.path.name,
            stored_as=" + j ".join(self.request.stored_names(name)),
            shape=list(self.shape(name)),
            unit=unit,
            axes=axes.description if axes else None,
            axes_assumed=axes is not None and name not in self.request.axes,
            sizes=axes.sizes if axes else {},
        )
        if unit is None:
            return values
        has_matrices = axes is not None and "row" in axes.roles and axes.sizes["antenna"] > 1
        if units.is_logarithmic(unit) and (has_matrices or np.nan_to_num(values.imag).any()):
            raise self.error(
                name,
                f"cannot be in {unit}, which is for real gains and powers, not for matrices or "
                f"complex values. Remove channel.units.{name}.",
            )
        return units.to_linear(values, unit, units.EXPONENTS[name])

    def label(self, name: str) -> str:
        """Return the words that begin a sentence about a variable."""
        alias = "" if self.request.stored_names(name) == [name] else f", read as {name},"
        return f"{self.workspace.path}: {self.describe(name)}{alias}"

    def _array(self, name: str) -> StoredArray:
        with self._as_array(name):
            stored = self.workspace.array(*self.request.stored_names(name))
        if 0 in stored.shape:
            raise self.error(name, "is empty. Save it with its values, or remove it.")
        return stored

    @contextmanager
    def _as_array(self, name: str) -> Iterator[None]:
        try:
            yield
        except NoArrayError as reason:
            raise self.error(name, f"is not an array of numbers. {reason}") from None
