"""Recognise a file of arrays by its contents, and open it with the reader of its format."""

import importlib
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from deploy.errors import InputError
from deploy.files.formats.gain_table import list_gain_table
from deploy.files.formats.mat5 import HEADER_BYTES, list_mat5
from deploy.files.formats.numpy_files import describe_npy, list_npz
from deploy.files.formats.octave_text import list_octave_text, looks_like_octave_text
from deploy.files.formats.per_ap import PerApWorkspace, files_of_aps
from deploy.files.formats.workspace import Workspace, reporting_damage
from deploy.files.limits import MAX_FILE_BYTES, read_start
from deploy.files.text import is_binary

_HDF5_SIGNATURE = b"\x89HDF"
_SMALLEST_USER_BLOCK = 512
_RESAVE = "Save it with save('-v7', ...) in MATLAB or Octave, or with numpy.savez."
_UNREAD_FORMATS = {
    b"Octave-1-": f"is in Octave's binary format, which is not read. {_RESAVE}",
    b"CDF\x05": "is NetCDF with 64-bit data (CDF-5), which is not read. Convert it to NetCDF 4.",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
    b"\x80": "looks like a Python pickle, which is never loaded. Save it with numpy.savez.",
    b"version https://git-lfs": "is only a Git LFS pointer. Fetch the data with git lfs pull.",
}


@contextmanager
def open_workspace(path: Path, what: str, bare_name: str) -> Iterator[Workspace]:
    """List a file's variables without loading them. The array of a .npy is called `bare_name`."""
    with ExitStack() as cleanup:
        with reporting_damage(path, "the file"):
            workspace = _workspace(path, what, bare_name, cleanup)
        yield workspace


@contextmanager
def open_per_ap(path: Path, what: str, bare_name: str) -> Iterator[PerApWorkspace]:
    """Like `open_workspace`, but `{ap}` may stand for each AP's number, here and in variables."""
    with ExitStack() as cleanup:
        files = {
            number: cleanup.enter_context(open_workspace(file, what, bare_name))
            for number, file in (files_of_aps(path) or {"": path}).items()
        }
        yield PerApWorkspace(path, files)


def _workspace(path: Path, what: str, bare_name: str, cleanup: ExitStack) -> Workspace:
    """The readers that need h5py or SciPy are imported late, because those are slow or absent."""
    start = read_start(path, what, count=4096, limit_bytes=math.inf)
    mat_version = start[HEADER_BYTES - 4 : HEADER_BYTES]
    if start.startswith(b"\x93NUMPY"):
        return Workspace(path, {bare_name: describe_npy(path)}, is_matlab=False)
    if start.startswith(b"PK"):
        return Workspace(path, list_npz(path), is_matlab=False)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        from deploy.files.formats.netcdf3 import list_netcdf3

        return Workspace(path, list_netcdf3(path, cleanup), is_matlab=False)
    if mat_version in (b"\x00\x02IM", b"\x02\x00MI"):
        _require_h5py(path, "a MAT file of version 7.3")
        from deploy.files.formats.mat73 import list_mat73

        return Workspace(path, list_mat73(path, cleanup), is_matlab=True)
    if mat_version in (b"\x00\x01IM", b"\x01\x00MI"):
        return Workspace(path, list_mat5(path), is_matlab=True)
    if _is_hdf5(path):
        _require_h5py(path, "an HDF5 or NetCDF 4 file")
        from deploy.files.formats.hdf5 import list_hdf5

        return Workspace(path, list_hdf5(path, cleanup), is_matlab=False)
    if looks_like_octave_text(start):
        text = read_start(path, what, count=MAX_FILE_BYTES, limit_bytes=MAX_FILE_BYTES)
        return Workspace(path, list_octave_text(text), is_matlab=True)
    if not start:
        raise InputError(f"{path} is empty. Save or copy the {what} file again.")
    for signature, problem in _UNREAD_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path} {problem}")
    if not is_binary(start) and (variables := list_gain_table(path, what)):
        return Workspace(path, variables, is_matlab=False)
    raise InputError(
        f"{path} is not a MAT file (v5 to v7.3), Octave text, .npz, .npy, NetCDF, HDF5 or a table "
        f"of numbers in plain text. {_RESAVE}"
    )


def _is_hdf5(path: Path) -> bool:
    """HDF5 may begin after a user block, whose length is a power of two."""
    offset = 0
    with path.open("rb") as file:
        while (found := file.read(len(_HDF5_SIGNATURE))) and found != _HDF5_SIGNATURE:
            offset = file.seek(2 * offset or _SMALLEST_USER_BLOCK)
    return bool(found)


def _require_h5py(path: Path, format: str) -> None:
    try:
        importlib.import_module("h5py")
    except ImportError as error:
        raise InputError(
            f"{path} is {format}, which needs the package h5py ({error}). Install it with "
            f"`pip install h5py`. If that fails on this Python, use another format. {_RESAVE}"
        ) from None
