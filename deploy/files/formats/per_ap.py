"""One file, or one variable, for each AP: `{ap}` in a name stands for the AP's number."""

import glob
import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.formats.nesting import NoArrayError, enclosing_shape, require_part
from deploy.files.formats.variable import Cells, Part, StoredArray, UnreadableError, Variable
from deploy.files.formats.workspace import Workspace

AP = "{ap}"


def files_of_aps(path: Path) -> dict[str, Path]:
    """Return the files that a path with `{ap}` stands for, by rising number. Other paths: none."""
    if AP not in str(path) or os.path.lexists(path):
        return {}
    first, *others = pieces = str(path).split(AP)
    pattern = re.escape(first) + "([0-9]+)" + r"(?:\1)".join(map(re.escape, others))
    candidates = glob.glob("[0-9]*".join(map(glob.escape, pieces)))  # noqa: PTH207 (any folder)
    numbers = [found[1] for name in candidates if (found := re.fullmatch(pattern, name))]
    if not numbers:
        raise InputError(f"{path}: no file has this name with a number for {AP}. Check the path.")
    return {number: Path(number.join(pieces)) for number in _in_order(numbers, str(path))}


def _in_order(numbers: Iterable[str], name: str) -> list[str]:
    by_value: dict[int, str] = {}
    for number in sorted(set(numbers)):
        if (other := by_value.setdefault(int(number), number)) != number:
            raise InputError(f"{name}: {AP} is both {other} and {number}. Remove or rename one.")
    return [by_value[value] for value in sorted(by_value)]


class PerApWorkspace(Workspace):
    """Open files, by their APs' numbers as written. A file that holds all APs has the number "".

    A variable that each AP has for itself is found as the first AP's, and loaded as all of them.
    """

    def __init__(self, path: Path, files: Mapping[str, Workspace]) -> None:
        self._files = files
        self._first = next(iter(files.values()))
        self._numbers: dict[str, list[str]] = {}
        variables = {name: one for file in files.values() for name, one in file.variables.items()}
        super().__init__(path, variables, self._first.is_matlab)

    def ap_numbers(self, name: str) -> list[str]:
        """Return the numbers of the APs that have a variable each, or none if it is one for all."""
        if "" not in self._files:
            return list(self._files)
        if AP in name and name not in self._numbers:
            self._numbers[name] = self._numbers_in_file(name)
        return self._numbers.get(name, [])

    def find(self, name: str) -> Variable | None:
        found = (self._file(n).find(name.replace(AP, n)) for n in self.ap_numbers(name))
        return next(filter(None, found), None) or self._first.find(name)

    def array(self, *names: str) -> StoredArray:
        numbers = self.ap_numbers(names[0])
        if not numbers:
            return self._first.array(*names)
        arrays = [self._array_of(number, names) for number in numbers]
        shape = enclosing_shape(arrays, "Give every AP's array the same axes.")

        def load(part: Part) -> NDArray[Any]:
            for ap in part[0]:
                require_part(arrays[ap], part[1:], shape, f"that of {AP} = {numbers[ap]}")
            return np.stack([arrays[ap].load(part[1:]) for ap in part[0]])

        is_seekable = all(array.is_seekable for array in arrays)
        return StoredArray((len(arrays), *shape), load, is_seekable, arrays[0].note, is_per_ap=True)

    def describe(self, *names: str) -> str:
        with suppress(NoArrayError, InputError):
            if (array := self.array(*names)).is_per_ap:
                one = self._described(" + j ".join(names), replace(array, shape=array.shape[1:]))
                return f"{one} of each AP"
            return super().describe(*names)
        return self._described(" + j ".join(names), self.find(names[0]))

    def _file(self, number: str) -> Workspace:
        return self._files.get(number, self._first)

    def _array_of(self, number: str, names: Iterable[str]) -> StoredArray:
        """Return one AP's array, which names its own file if that is damaged."""
        file = self._file(number)
        own_names = [name.replace(AP, number) for name in names]
        for name in own_names:
            if file.find(name) is None:
                raise InputError(f"{file.path} has no variable {name}. Every AP needs one: add it.")
        return replace(file.array(*own_names), load=lambda part: file.load(*own_names, part=part))

    def _numbers_in_file(self, name: str) -> list[str]:
        """An AP's group counts even if it lacks the variable, so that the lack is noticed."""
        file = self._first
        before, _, after = name.partition(AP)
        group = before + AP + re.split("/" if "/" in name else r"\.", after)[0]
        candidates = re.findall("[0-9]+", " ".join([*file.variables, *file.beside(group)]))
        if isinstance(cells := file.find(re.sub(r"[({][0-9, ]*$", "", before)), Cells):
            candidates += map(str, range(1, math.prod(cells.shape) + 1))
        numbers = {
            number
            for number in candidates
            if file.find(group.replace(AP, number)) or file.find(name.replace(AP, number))
        }
        return _in_order(numbers, f"{self.path}: {name}")


def common_to_aps(array: StoredArray, remedy: str) -> StoredArray:
    """Return the one array of which every AP has a copy."""

    def load(part: Part) -> NDArray[Any]:
        copies = array.load((range(array.shape[0]), *part))
        if not all(np.array_equal(copy, copies[0], equal_nan=True) for copy in copies):
            raise UnreadableError(f"differs between the APs, but the network has one. {remedy}")
        return np.asarray(copies[0])

    return replace(array, shape=array.shape[1:], load=load, is_per_ap=False)
