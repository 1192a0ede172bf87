"""A record's frames as they were sent. A selection keeps only their sizes and the parsed header."""

import sys
from collections.abc import Iterable, Iterator
from tempfile import TemporaryFile

from protocol.capture import Capture, Record, whole_bodies


def with_frames(
    records: Iterable[Record], capture: Capture
) -> Iterator[tuple[Record, list[bytes]]]:
    """Yield each record with the frames that the capture stores of it, in any order of records."""
    # Where each record ends is kept on disk, so that memory stays flat.
    with capture.path.open("rb") as file, TemporaryFile() as ends:
        bodies = whole_bodies(file, sys.maxsize)
        located = 0
        for record in records:
            ends.seek(8 * located)
            while located <= record.index:
                _, end, _ = next(bodies)
                ends.write(end.to_bytes(8))
                located += 1
            ends.seek(8 * record.index)
            sizes = record.frame_bytes if capture.has_payloads else record.frame_bytes[:1]
            file.seek(int.from_bytes(ends.read(8)) - sum(sizes))
            yield record, [file.read(size) for size in sizes]
