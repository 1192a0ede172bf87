"""NumPy's .npy and .npz files. Headers are read first, and nothing is ever unpickled."""

import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from deploy.files.formats.variable import OtherValue, Part, StoredArray, Variable, take, whole

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]
_OTHER_KINDS = {"O": "pickled Python object", "S": "text", "U": "text", "V": "record array"}
_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the two fields that follow it


def describe_npy(path: Path) -> Variable:
    """Return the one array of a .npy file."""
    return _describe(lambda: path.open("rb"), path, 0)


def list_npz(path: Path) -> dict[str, Variable]:
    """Return the arrays of a .npz file."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return {
        member.filename.removesuffix(".npy"): _describe(
            partial(_open_member, path, member.filename), path, _start_of(path, member)
        )
        for member in members
    }


@contextmanager
def _open_member(path: Path, member: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file


def _start_of(path: Path, member: zipfile.ZipInfo) -> int | None:
    """Return where a member lies in the archive, unless it is compressed."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    with path.open("rb") as file:
        file.seek(member.header_offset)
        return file.seek(sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))), 1)


def _describe(opener: _Opener, path: Path, start: int | None) -> Variable:
    with opener() as file:
        version = npy.read_magic(file)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
        header_bytes = file.tell()
    if dtype.kind not in "biufc":
        return OtherValue(_OTHER_KINDS.get(dtype.kind, str(dtype)))

    def load(part: Part) -> NDArray[Any]:
        if start is None or part == whole(shape):
            return take(_load_whole(opener), part)
        order: Any = "F" if by_columns else "C"
        return np.array(take(np.memmap(path, dtype, "r", start + header_bytes, shape, order), part))

    return StoredArray(shape, load, is_seekable=start is not None)


def _load_whole(opener: _Opener) -> NDArray[Any]:
    with opener() as file:
        values = npy.read_array(file, allow_pickle=False)
        # Reading to the end also makes zipfile verify the checksum.
        if file.read(1):
            raise ValueError("more data follows the array")
    return values
