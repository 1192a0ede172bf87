"""The variables of a file, by name or by path, whatever its format."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from deploy.errors import InputError
from deploy.files.formats.nesting import NoArrayError, as_array, as_complex, follow
from deploy.files.formats.variable import (
    EMPTY,
    Cells,
    Part,
    StoredArray,
    Struct,
    UnreadableError,
    Variable,
    whole,
)

_LONGEST_LISTING = 40
_MOST_PATHS = 2000  # groups may even form a circle


class Workspace:
    """An open file. Where two names are given, they are a real and an imaginary part."""

    def __init__(self, path: Path, variables: Mapping[str, Variable], is_matlab: bool) -> None:
        self.path = path
        self.variables = variables
        self.is_matlab = is_matlab  # if so, it counts from 1 and drops trailing dimensions of 1
        self._follow = cache(partial(follow, Struct(lambda: variables)))

    def find(self, name: str) -> Variable | None:
        """Return the variable that has a name or lies at a path."""
        with reporting_damage(self.path, name):
            return self._follow(name)

    def array(self, *names: str) -> StoredArray:
        """Return the array that variables of the file make. Raises NoArrayError."""
        with reporting_damage(self.path, names[0]):
            arrays = [as_array(self._follow(name) or EMPTY) for name in names]
        return arrays[0] if len(arrays) == 1 else as_complex(*arrays)

    def load(self, *names: str, part: Part | None = None) -> NDArray[Any]:
        """Return an array's values, or a part of them."""
        array = self.array(*names)
        with reporting_damage(self.path, " or ".join(names)):
            return array.load(whole(array.shape) if part is None else part)

    def describe(self, *names: str) -> str:
        """Return a name with the shape of its array, or else with its kind."""
        variable = self.find(names[0])
        with suppress(NoArrayError):
            variable = self.array(*names)
        return self._described(" + j ".join(names), variable)

    def beside(self, name: str) -> list[str]:
        """Return the paths of all that shares a struct or a group with a variable."""
        stem = name.removesuffix(leaf(name))
        parent = self.find(stem[:-1] if stem.endswith(".") else stem)
        return [stem + field for field in parent.fields()] if isinstance(parent, Struct) else []

    def paths(self) -> dict[str, Variable]:
        """Return all variables by path, those in structs and groups included."""
        found = list(self.variables.items())
        for name, variable in found:
            if isinstance(variable, Struct) and len(found) < _MOST_PATHS:
                with reporting_damage(self.path, name):
                    fields = variable.fields().items()
                found += [(name + variable.separator + field, inner) for field, inner in fields]
        return dict(found)

    def listing(self) -> str:
        """Return a sentence that lists the variables, the largest first."""
        found = sorted(self.paths().items(), key=lambda pair: -_size(pair[1]))
        shown = [self._described(*pair) for pair in found[:_LONGEST_LISTING]]
        if len(found) > len(shown):
            shown.append(f"and {len(found) - len(shown)} more")
        return f"The file has: {', '.join(shown)}." if shown else "The file has no variables."

    def _described(self, name: str, variable: Variable | None) -> str:
        """Shapes are written as the file's own program writes them."""
        shape = (" x " if self.is_matlab else ", ").join(map(str, getattr(variable, "shape", ())))
        if isinstance(variable, StoredArray):
            return f"{name} ({': '.join(filter(None, (shape, variable.note))) or 'scalar'})"
        return f"{name} ({f'{shape} {variable.kind}'.strip()})" if variable else name


def leaf(path: str) -> str:
    """Return the last name in a path."""
    return re.split("/" if "/" in path else r"\.", path)[-1]


def _size(variable: Variable) -> int:
    return math.prod(variable.shape) if isinstance(variable, StoredArray | Cells) else 0


@contextmanager
def reporting_damage(path: Path, part: str) -> Iterator[None]:
    """Blame the file for whatever goes wrong while a part of it is read."""
    try:
        yield
    except (InputError, NoArrayError):
        raise
    except UnreadableError as reason:
        raise InputError(f"{path}: {part} {reason}") from None
    except MemoryError:
        raise InputError(
            f"{path}: there is not enough memory to read {part}. Save fewer samples, APs or UEs."
        ) from None
    # zlib, zipfile, NumPy and HDF5 between them raise a dozen unrelated types on a damaged file.
    except Exception as error:
        raise InputError(
            f"{path}: {part} is damaged or cut short ({error}). Save or copy the file again."
        ) from error
