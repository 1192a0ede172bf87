"""Capture files: an append-only record of fronthaul messages, which survives a crash.

docs/how-to/capture.md gives the layout. There is no index and no trailer, so a file cut at any
byte is whole up to its last full record.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import msgpack
import numpy as np
from numpy.typing import NDArray

from protocol.errors import ProtocolError
from protocol.extensions import FORMATS, Vocabulary, field_names
from protocol.messages import MESSAGE_TYPES
from protocol.meter import Way
from protocol.samples.tensor import Tensor

if TYPE_CHECKING:
    from typing_extensions import Buffer

VERSION = 1
EXTENSION_NOTE = "extension"
"""It begins the note of a message whose type the scenario declared."""
RULE_NOTE = "rule: "
"""It begins the note of a message of `check-ap` or `check-cpu`. The rule's name follows."""

_DIRECTIONS: tuple[Way, ...] = ("ap_to_cpu", "cpu_to_ap")
_SIGNATURE = b"\x89CFCAP\r\n"
_HAS_PAYLOADS = 1
_FILE_HEADER = struct.Struct("<8sHH")
_SIZE_AND_CRC = struct.Struct("<QI")
_PREFIX_BYTES = _SIZE_AND_CRC.size + 4
_FIXED_FIELDS = struct.Struct("<dBQII")


class CaptureError(ValueError):
    """A file is not a capture, is of another version, is damaged, or lacks what is asked for."""


@dataclass(frozen=True)
class Record:
    """One captured message."""

    index: int  # From 0, in the order written.
    time_s: float  # Unix time.
    direction: Way
    type: str | None  # This and `ap` are None if the header does not give them.
    ap: int | None
    header: dict[str, Any]  # Empty if the first frame is missing, or is not a msgpack map.
    frame_bytes: tuple[int, ...]  # The size of every frame, the header's first.
    payload_bytes: int  # The size of all frames but the header.
    wire_bytes: int
    note: str
    frames: tuple[bytes, ...] | None  # Every frame, the header first; None without payloads.
    parent: int | None = None  # The node at the other end from `ap`; None for the CPU.

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return the message's arrays by field name, decoded as its receiver would decode them.

        For an array from a user's codec, it returns each block's `bytes`, shape (B,).
        """
        if self.frames is None:
            raise CaptureError("this capture holds headers only. Record with --capture-payloads.")
        try:
            message = Vocabulary(_added_arrays(self)).decode(self.frames)
            names = field_names(type(message))
            return {names[a]: _unpacked(value) for a, value in message if isinstance(value, Tensor)}
        except (ProtocolError, ValueError) as error:
            why = "; ".join(filter(None, (self.note, str(error))))
            raise CaptureError(f"record {self.index} is not a valid message ({why})") from None


def _added_arrays(record: Record) -> dict[str, dict[str, str]]:
    """A capture holds no declarations, but an array describes itself."""
    kind = MESSAGE_TYPES.get(record.type or "")
    added = {
        name: "array"
        for name, value in record.header.items()
        if isinstance(value, dict) and value.get("format") in FORMATS and "frame" in value
        if kind is None or name not in kind.model_fields
    }
    is_extended = added if kind else record.note.startswith(EXTENSION_NOTE)
    return {str(record.type): added} if is_extended else {}


class CaptureWriter:
    """Creates a capture, or continues one after its last whole record. One writer a file."""

    def __init__(self, path: Path, *, payloads: bool) -> None:
        self._payloads = payloads
        self._failure: OSError | None = None
        end = _end_of_whole_records(path, payloads) if path.is_file() else 0
        if path.is_file():
            os.truncate(path, end)
        if end == 0:
            flags = _HAS_PAYLOADS if payloads else 0
            path.write_bytes(_FILE_HEADER.pack(_SIGNATURE, VERSION, flags))
        self._file = path.open("ab")

    def write(
        self,
        time_s: float,
        direction: Way,
        frames: Sequence["Buffer"],
        wire_bytes: int,
        note: str = "",
    ) -> None:
        """Append a message. It may stay in memory until `flush` or `close`."""
        if self._failure is not None:
            # The failed write may have left half a record, which must remain the last.
            raise self._failure
        views = [memoryview(frame) for frame in frames]
        text = note.encode(errors="replace")
        fixed = (time_s, _DIRECTIONS.index(direction), wire_bytes, len(views), len(text))
        body = b"".join(
            [
                _FIXED_FIELDS.pack(*fixed),
                struct.pack(f"<{len(views)}Q", *(view.nbytes for view in views)),
                text,
                *(view.tobytes() for view in (views if self._payloads else views[:1])),
            ]
        )
        try:
            self._file.write(_prefix(len(body), zlib.crc32(body)))
            self._file.write(body)
        except OSError as error:
            self._failure = error
            raise

    def flush(self) -> None:
        """Hand all records to the operating system, so that they outlive this process."""
        self._file.flush()

    def close(self) -> None:
        self._file.close()


class Capture:
    """A capture on disk. Each iteration reads it anew, one record at a time.

    `truncated` tells, once an iteration has ended, whether the file stops part-way through a
    record. A file cut inside its first 12 bytes has no records, and reads as the current version.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.version = VERSION
        self.has_payloads = False
        with path.open("rb") as file:
            start = file.read(_FILE_HEADER.size)
        if not _SIGNATURE.startswith(start[: len(_SIGNATURE)]):
            raise CaptureError(f"{path} is not a cellfree capture file")
        self.truncated = len(start) < _FILE_HEADER.size
        if not self.truncated:
            _, self.version, flags = _FILE_HEADER.unpack(start)
            self.has_payloads = bool(flags & _HAS_PAYLOADS)
        if self.version != VERSION:
            advice = ": upgrade cellfree-testbed" if self.version > VERSION else ""
            raise CaptureError(
                f"{path} is a capture of version {self.version}, "
                f"but this program reads version {VERSION}{advice}"
            )

    def __iter__(self) -> Iterator[Record]:
        with self.path.open("rb") as file:
            file_bytes = os.fstat(file.fileno()).st_size
            end = _FILE_HEADER.size
            for index, (start, end, crc) in enumerate(whole_bodies(file, file_bytes)):
                body = file.read(end - start)
                if zlib.crc32(body) != crc:
                    raise _damaged(file, start - _PREFIX_BYTES)
                try:
                    record = _parse_record(index, body, self.has_payloads)
                except (struct.error, IndexError, ValueError) as error:
                    raise _damaged(file, start - _PREFIX_BYTES) from error
                yield record
            self.truncated = end != file_bytes


def read_capture(path: Path | str) -> Capture:
    """Open a capture. Raise CaptureError for any other file, and OSError if it cannot be read."""
    if path == "":
        raise CaptureError("the capture is an empty path. Name a file.")
    return Capture(Path(path))


def _unpacked(tensor: Tensor) -> NDArray[Any]:
    if tensor.lengths is not None:
        return np.array(tensor.each_block(), object)
    values = tensor.unpack(tensor.format, tensor.shape, tensor.widths)
    return np.array(values)  # A copy, so that it is writable.


def _prefix(size: int, crc: int) -> bytes:
    fields = _SIZE_AND_CRC.pack(size, crc)
    return fields + zlib.crc32(fields).to_bytes(4, "little")


def _damaged(file: BinaryIO, offset: int) -> CaptureError:
    return CaptureError(f"{file.name} is damaged in the record that starts at byte {offset}")


def whole_bodies(file: BinaryIO, file_bytes: int) -> Iterator[tuple[int, int, int]]:
    """Yield the start, end and CRC of each whole record's body, with the file at that start."""
    offset = _FILE_HEADER.size
    while (start := offset + _PREFIX_BYTES) <= file_bytes:
        file.seek(offset)
        prefix = file.read(_PREFIX_BYTES)
        size, crc = _SIZE_AND_CRC.unpack_from(prefix)
        if prefix != _prefix(size, crc):
            raise _damaged(file, offset)
        offset = start + size
        if offset <= file_bytes:
            yield start, offset, crc


def _end_of_whole_records(path: Path, payloads: bool) -> int:
    """Return where to continue an existing capture, or 0 if it has to start again."""
    capture = Capture(path)
    if capture.truncated:
        return 0
    if capture.has_payloads != payloads:
        holds = "whole messages" if capture.has_payloads else "headers only"
        raise CaptureError(f"{path} holds {holds}, so this capture needs another file")
    with path.open("rb") as file:
        ends = (end for _, end, _ in whole_bodies(file, path.stat().st_size))
        return max(ends, default=_FILE_HEADER.size)


def _parse_record(index: int, body: bytes, has_payloads: bool) -> Record:
    time_s, direction, wire_bytes, frame_count, note_bytes = _FIXED_FIELDS.unpack_from(body)
    sizes = struct.unpack_from(f"<{frame_count}Q", body, _FIXED_FIELDS.size)
    stored = sizes if has_payloads else sizes[:1]
    edges = list(accumulate([_FIXED_FIELDS.size + 8 * frame_count, note_bytes, *stored]))
    if edges[-1] != len(body):
        raise ValueError("the sizes of the parts do not add up to that of the record")
    note, *frames = (body[start:end] for start, end in pairwise(edges))
    header = parse_header(frames[0]) if frames else {}
    message_type = header.get("type")
    ap = header.get("ap")
    parent = header.get("parent")
    return Record(
        index=index,
        time_s=time_s,
        direction=_DIRECTIONS[direction],
        type=message_type if isinstance(message_type, str) else None,
        ap=ap if type(ap) is int else None,
        header=header,
        frame_bytes=sizes,
        payload_bytes=sum(sizes[1:]),
        wire_bytes=wire_bytes,
        note=note.decode(),
        frames=tuple(frames) if has_payloads else None,
        parent=parent if type(parent) is int else None,
    )


def parse_header(frame: bytes) -> dict[str, Any]:
    """Return the fields in a message's first frame, unchecked, or none if it is no map."""
    try:
        header = msgpack.unpackb(frame)
    except (ValueError, TypeError, msgpack.UnpackException):
        return {}
    if isinstance(header, dict) and all(isinstance(key, str) for key in header):
        return header
    return {}
