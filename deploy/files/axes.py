"""The notation of `channel.axes`, and the rearrangement of an array that it describes."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.files.formats.variable import Part

_WORD = re.compile(r"(\w+)(?:=(\d{1,9}))?", re.ASCII)
_SINGLE = "1"
_PICK = "pick"
_PARTS = "re_im"
_REPEATABLE = ("sample", "ue", _SINGLE, _PICK)


class AxesError(ValueError):
    """A description of axes is malformed, or does not fit the array."""


@dataclass(frozen=True)
class _Axis:
    word: str
    length: int | None
    chosen: Sequence[int] | None = None

    @property
    def kept(self) -> Sequence[int]:
        return self.chosen or range(self.length or 1)


@dataclass(frozen=True)
class Arrangement:
    """How to turn a stored array into one with an axis for each of `roles`."""

    description: str
    roles: tuple[str, ...]
    groups: tuple[tuple[_Axis, ...], ...]  # for each stored axis, those that are merged in it
    among_loaded: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """For a role with several axes, where the chosen indices lie in the block that is loaded."""

    def lengths(self, role: str) -> list[int]:
        """Return how much is loaded along each of the axes that play a role."""
        return [len(axis.kept) for axis in chain(*self.groups) if axis.word == role]

    @property
    def loaded_shape(self) -> tuple[int, ...]:
        """The length for each role of what is loaded. A role that no axis plays has length 1."""
        return tuple(math.prod(self.lengths(role)) for role in self.roles)

    @property
    def sizes(self) -> dict[str, int]:
        """The numbers of samples, APs, UEs, antennas and paths that the result has."""
        loaded = dict(zip(map(_counted, self.roles), self.loaded_shape, strict=True))
        return loaded | {role: len(kept) for role, kept in self.among_loaded.items()}

    def choosable(self, role: str) -> list[int]:
        """Return the lengths of the axes that a choice counts along: of samples, only the last."""
        return self.lengths(role)[-1:] if role == "sample" else self.lengths(role)

    def choosing(self, choice: Mapping[str, Sequence[int]]) -> "Arrangement":
        """Return one that keeps only these indices of these roles."""
        axes = list(chain(*self.groups))
        among_loaded = {}
        for role, kept in choice.items():
            lengths = self.choosable(role)
            along_each: Sequence[Sequence[int]] = [kept] * len(lengths)
            if len(lengths) > 1:
                along_each, among_loaded[role] = _enclosing_block(kept, lengths)
            places = [place for place, axis in enumerate(axes) if axis.word == role]
            for place, chosen in zip(reversed(places), reversed(along_each), strict=False):
                axes[place] = replace(axes[place], chosen=chosen)
        remaining = iter(axes)
        groups = tuple(tuple(islice(remaining, len(group))) for group in self.groups)
        return replace(self, groups=groups, among_loaded=among_loaded)

    def part(self, stored_axes: int) -> Part:
        """Return what to load of the stored array, which may have more or fewer trailing 1s."""
        return (*map(_merged_indices, self.groups), *[range(1)] * stored_axes)[:stored_axes]

    def apply(self, part: NDArray[Any]) -> NDArray[np.complex128]:
        """Return the loaded part rearranged, in an array that is writable and C-contiguous."""
        places = (*self.roles, _PARTS, _SINGLE, _PICK)
        axes = list(chain(*self.groups))
        order = sorted(range(len(axes)), key=lambda i: places.index(axes[i].word))
        values = part.reshape([len(axis.kept) for axis in axes]).transpose(order)
        if any(axis.word == _PARTS for axis in axes):
            if np.iscomplexobj(values):
                raise AxesError(f"{_PARTS} is for real arrays, and this one is complex")
            pairs = np.array(values, np.float64, order="C").reshape(*self.loaded_shape, 2)
            values = pairs.view(np.complex128)
        result: NDArray[np.complex128] = np.require(values, np.complex128, ["C", "W"])
        result = result.reshape(self.loaded_shape)
        for role, kept in self.among_loaded.items():
            result = result.take(kept, self.roles.index(role))
        return result


def arrange(
    description: str,
    shape: Sequence[int],
    roles: tuple[str, ...],
    known: Mapping[str, int],
    *,
    is_matlab: bool,
    is_per_ap: bool = False,
) -> Arrangement:
    """Fit a description such as "ap*antenna,ue" to a stored shape that has no length of 0.

    `known` gives the numbers of APs, UEs and antennas that it must have, which also split axes.
    With `is_per_ap`, the first axis runs over the APs, and the description is of the others.
    """
    groups = _parse(description, roles, first_index=int(is_matlab))
    ap_axis: tuple[tuple[_Axis, ...], ...] = ()
    if is_per_ap:
        if any(axis.word == "ap" for axis in chain(*groups)):
            raise AxesError("{ap} gives the APs, so list only the axes of one AP's array")
        ap_axis = ((_Axis("ap", shape[0]),),)
        shape = shape[1:]
    lengths = list(shape)
    if is_matlab:  # MATLAB drops trailing dimensions of 1, but never goes below two
        while lengths and lengths[-1] == 1:
            lengths.pop()
        lengths += [1] * (len(groups) - len(lengths))
    if len(lengths) != len(groups):
        raise AxesError(f"the array has {len(shape)} axes, not {len(groups)}")
    split = tuple(
        tuple(_split(group, length, known, f"axis {number}"))
        for number, (group, length) in enumerate(zip(groups, lengths, strict=True), start=1)
    )
    arrangement = Arrangement(description, roles, ap_axis + split)
    found = dict(zip(roles, arrangement.loaded_shape, strict=True))
    if found.get("row") != found.get("column"):
        raise AxesError(f"its matrices would be {found['row']} x {found['column']}, not square")
    for name, length in arrangement.sizes.items():
        if known.get(name, length) != length:
            raise AxesError(
                f"{name} would have length {length}, where the network has {known[name]}"
            )
    return arrangement


def without_ap(description: str) -> str:
    """Return the order of one AP's array, given that of the whole network's."""
    return re.sub(r"\bap[,*]|,ap$", "", description)


def _enclosing_block(
    kept: Sequence[int], lengths: Sequence[int]
) -> tuple[list[list[int]], list[int]]:
    """Return the indices that points of a grid use on each axis, and their places in that block."""
    found = [np.unique(along, return_inverse=True) for along in np.unravel_index(kept, lengths)]
    along_each = [list(map(int, indices)) for indices, _ in found]
    places = np.ravel_multi_index([inverse for _, inverse in found], list(map(len, along_each)))
    return along_each, list(map(int, places))


def _counted(role: str) -> str:
    return "antenna" if role in ("row", "column") else role


def _merged_indices(group: Sequence[_Axis]) -> Sequence[int]:
    lengths = [axis.length or 1 for axis in group]
    if not any(axis.chosen for axis in group):
        return range(math.prod(lengths))
    places = np.ravel_multi_index(np.ix_(*(axis.kept for axis in group)), lengths)
    return list(map(int, places.flat))


def _parse(description: str, roles: tuple[str, ...], first_index: int) -> list[list[_Axis]]:
    # In a matrix, the first "antenna" is the row and the second the column.
    antenna_roles = [role for role in roles if role in ("row", "column")]
    groups = []
    for entry in "".join(description.lower().split()).split(","):
        group = []
        for text in entry.split("*"):
            axis = _parse_word(text, first_index)
            if axis.word == "antenna" and antenna_roles:
                axis = replace(axis, word=antenna_roles.pop(0))
            if axis.word not in (*roles, _SINGLE, _PICK, _PARTS):
                words = dict.fromkeys(map(_counted, roles))
                raise AxesError(
                    f"{text!r} has no place here; the words are {', '.join(words)}, "
                    f"{_SINGLE}, {_PICK}=INDEX and {_PARTS}"
                )
            group.append(axis)
        groups.append(group)
    used = [axis.word for group in groups for axis in group]
    for word in used:
        if used.count(word) > 1 and word not in _REPEATABLE:
            raise AxesError(f"{word} appears twice")
    return groups


def _parse_word(text: str, first_index: int) -> _Axis:
    found = _WORD.fullmatch(text)
    if found is None:
        raise AxesError(f"{text!r} is not the name of an axis")
    word = found[1]
    number = int(found[2]) if found[2] else None
    if word == _PICK:
        if number is None or number < first_index:
            raise AxesError(f"{_PICK} needs an index, and the first is {_PICK}={first_index}")
        return _Axis(word, None, chosen=[number - first_index])
    if number == 0:
        raise AxesError(f"{text!r} gives a length of 0")
    return _Axis(word, {_SINGLE: 1, _PARTS: 2}.get(word, number))


def _split(group: list[_Axis], length: int, known: Mapping[str, int], place: str) -> list[_Axis]:
    """Give a length to each of the axes that are merged in one stored axis."""
    if len(group) > 1:
        group = [
            replace(axis, length=axis.length or known.get(_counted(axis.word))) for axis in group
        ]
    free = sum(axis.length is None for axis in group)
    fixed = math.prod(axis.length or 1 for axis in group)
    if free > 1:
        raise AxesError(f"{place} cannot be split without a length, as in ap*antenna=4")
    if length % fixed or (not free and length != fixed):
        expected = f"a multiple of {fixed}" if free else str(fixed)
        raise AxesError(f"{place} has length {length}, not {expected}")
    group = [replace(axis, length=axis.length or length // fixed) for axis in group]
    for axis in group:
        if axis.kept[-1] >= (axis.length or 1):
            raise AxesError(f"{place} has length {axis.length}, too short for its {_PICK}")
    return group
