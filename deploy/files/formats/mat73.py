"""MAT files of version 7.3, which are HDF5 behind a MATLAB header."""

from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py

from deploy.files.formats.hdf5 import load_numbers, members, non_numeric, open_hdf5
from deploy.files.formats.variable import (
    EMPTY,
    Cells,
    OtherValue,
    StoredArray,
    Struct,
    Variable,
    struct_array,
)

_READ_CLASSES = {"double", "single", "logical", "cell", "struct", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def list_mat73(path: Path, cleanup: ExitStack) -> dict[str, Variable]:
    """Return the variables of a version 7.3 MAT file, which stays open until `cleanup`."""
    variables = members(open_hdf5(path, cleanup), _describe)
    # Names such as "#refs#" hold the contents of cells and objects.
    return {name: variable for name, variable in variables.items() if not name.startswith("#")}


def _describe(node: Any) -> Variable:
    stored_class = node.attrs.get("MATLAB_class", "double")
    matlab_class = stored_class.decode() if isinstance(stored_class, bytes) else str(stored_class)
    if "MATLAB_sparse" in node.attrs:
        return OtherValue("sparse matrix")
    if matlab_class not in _READ_CLASSES:
        return OtherValue("text" if matlab_class == "char" else "object")
    if node.attrs.get("MATLAB_empty"):  # such a data set holds the dimensions, not values
        return EMPTY
    if matlab_class == "struct" and isinstance(node, h5py.Group):
        return _describe_struct(node)
    # HDF5 is row-major, so MATLAB lists the dimensions backwards.
    if _holds_references(node):
        return Cells(node.shape[::-1], cache(partial(_elements, node)))
    return non_numeric(node) or StoredArray(
        node.shape[::-1], lambda part: load_numbers(node, part[::-1]).T
    )


def _describe_struct(group: Any) -> Variable:
    # Each field of a struct array is like a cell array, but has no class.
    first = next(iter(group.values()), None)
    if first is None or not _holds_references(first) or "MATLAB_class" in first.attrs:
        return Struct(cache(partial(members, group, _describe)))
    columns = cache(lambda: {name: _elements(field) for name, field in group.items()})
    return struct_array(first.shape[::-1], columns)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _elements(node: Any) -> list[Variable]:
    file = node.file
    return [_describe(file[reference]) for reference in node[...].flat]
