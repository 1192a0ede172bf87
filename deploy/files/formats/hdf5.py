"""Plain HDF5 and NetCDF 4 files, and what MAT files of version 7.3 share with them."""

import importlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from deploy.files.formats.conventions import decoded, note_on
from deploy.files.formats.variable import (
    OtherValue,
    Part,
    StoredArray,
    Struct,
    UnreadableError,
    Variable,
    complex_from,
    take,
)

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_FILTER_NAMES = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "Bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}


def list_hdf5(path: Path, cleanup: ExitStack) -> dict[str, Variable]:
    """Return the data sets and groups at the root of a file, which stays open until `cleanup`."""
    return members(open_hdf5(path, cleanup), _describe)


def open_hdf5(path: Path, cleanup: ExitStack) -> Any:
    """Open a file for reading, whoever else has it open."""
    # Locks fail on network drives, and while MATLAB has the file open. But HDF5 shares a file
    # that this process has open, unsaved changes included, and then the settings must match.
    for locking in (False, "best-effort", True):
        with suppress(OSError):
            return cleanup.enter_context(h5py.File(path, "r", locking=locking))
    # Through a stream, HDF5 overlooks the mark that another writer has left in the file.
    return cleanup.enter_context(h5py.File(cleanup.enter_context(path.open("rb")), "r"))


def members(group: Any, describe: Callable[[Any], Variable]) -> dict[str, Variable]:
    """Describe what a group holds, and follow no link, since it may lead to another file."""
    found: dict[str, Variable] = {}
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            found[name] = OtherValue("link")
        elif _BARE_DIMENSION not in str((node := group[name]).attrs.get("NAME")):
            found[name] = describe(node)
    return found


def non_numeric(node: Any) -> OtherValue | None:
    """Return what a node is, unless it is a data set of numbers that lie in this file."""
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return OtherValue("object")
    if node.external or node.is_virtual:
        return OtherValue("link")
    if (
        node.dtype.kind in "biufc"
        or tuple(map(str.lower, node.dtype.names or ())) in _COMPLEX_FIELDS
    ):
        return None
    return OtherValue("text" if h5py.check_string_dtype(node.dtype) else "object")


def load_numbers(node: Any, part: Part) -> NDArray[Any]:
    """Return a part of a data set, real or complex."""
    try:
        stored = take(node, part)
    except OSError:
        if not _missing_filters(node):
            raise
        _load_filters(node)
        stored = take(node, part)
    names = stored.dtype.names
    return complex_from(*(stored[name] for name in names)) if names else stored


def _missing_filters(node: Any) -> list[str]:
    """Return the names of a data set's compression filters that HDF5 does not have."""
    settings = node.id.get_create_plist()
    filters = map(settings.get_filter, range(settings.get_nfilters()))
    return [
        f"{_FILTER_NAMES.get(number, name.decode(errors='replace'))} (HDF5 filter {number})"
        for number, _, _, name in filters
        if not h5py.h5z.filter_avail(number)
    ]


def _load_filters(node: Any) -> None:
    try:
        importlib.import_module("hdf5plugin")  # Importing it registers its filters.
        remedy = "Put that filter's plugin in HDF5_PLUGIN_PATH"
    except ImportError:
        remedy = "Install the common filters with `pip install hdf5plugin`"
    if missing := _missing_filters(node):
        raise UnreadableError(
            f"is compressed with {' and '.join(missing)}, which is not installed. {remedy}, or "
            "save the file again with gzip (zlib) compression."
        )


def _describe(node: Any) -> Variable:
    if isinstance(node, h5py.Group):
        return Struct(cache(partial(members, node, _describe)), "group", "/")
    if other := non_numeric(node):
        return other
    axis_names = tuple(map(_dimension_name, node.dims))
    return StoredArray(
        node.shape,
        lambda part: decoded(load_numbers(node, part), node.attrs, _integer_fill(node)),
        note=note_on(axis_names, node.attrs),
        axis_names=axis_names,
    )


def _integer_fill(node: Any) -> int | None:
    """NetCDF 4 declares its default fill to HDF5. In other files that number is ordinary data."""
    return int(node.fillvalue) if node.dtype.kind in "iu" else None


def _dimension_name(dimension: Any) -> str:
    return str(dimension[0].name.rpartition("/")[2] if len(dimension) else dimension.label)
