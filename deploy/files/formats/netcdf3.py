"""NetCDF 3 files, classic or with 64-bit offsets. NetCDF 4 is HDF5."""

import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from scipy.io import netcdf_file

from deploy.files.formats.conventions import decoded, default_integer_fill, note_on
from deploy.files.formats.variable import OtherValue, Part, StoredArray, Variable, take


def list_netcdf3(path: Path, cleanup: ExitStack) -> dict[str, Variable]:
    """Return the variables of a file, which stays mapped into memory until `cleanup`."""
    stream = cleanup.enter_context(path.open("rb"))
    file = netcdf_file(stream, mmap=True)
    cleanup.callback(_close, file)
    return {name: _describe(variable) for name, variable in file.variables.items()}


def _close(file: Any) -> None:
    # SciPy warns that arrays still refer to the mapping. It goes when they do.
    with warnings.catch_warnings(action="ignore"):
        file.close()


def _describe(variable: Any) -> Variable:
    if variable.typecode() == "c":
        return OtherValue("text")
    note = note_on(variable.dimensions, vars(variable))
    load = partial(_load, variable)
    return StoredArray(variable.shape, load, note=note, axis_names=variable.dimensions)


def _load(variable: Any, part: Part) -> NDArray[Any]:
    stored = take(variable.data, part)
    return decoded(stored, vars(variable), default_integer_fill(stored.dtype))
