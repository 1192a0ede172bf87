"""What an export in emulated time needs: the length of a block, and packets in block order."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile

from deploy.errors import InputError

_SHORTEST_BLOCK_S = 1e-9  # The resolution of the file's times.
_LONGEST_BLOCK_S = 1e3
_REMEDY = "Give the folder that the run wrote with --out, or a block's seconds, such as 10e-6."


def block_length_s(source: str) -> float:
    """Return `network.block_s`, given as a number or by a result. A capture does not hold it."""
    try:
        block_s = float(source)
    except ValueError:
        block_s = math.nan
    if source and Path(source).exists():
        if not math.isnan(block_s):
            raise InputError(
                f"--emulated-time {source} is both a number and a path. Write ./{source} for the "
                "path, or spell the number in another way."
            )
        from deploy.result import ResultData  # Slow to import, and seldom needed by `inspect`.

        block_s = ResultData.load(source).network.block_s
    elif math.isnan(block_s):
        raise InputError(f"--emulated-time {source!r} is neither a result nor a number. {_REMEDY}")
    if not _SHORTEST_BLOCK_S <= block_s <= _LONGEST_BLOCK_S:
        raise InputError(
            f"--emulated-time {source}: a block must last from {_SHORTEST_BLOCK_S:g} to "
            f"{_LONGEST_BLOCK_S:g} s, not {block_s:g} s. {_REMEDY}"
        )
    return block_s


def in_block_order(packets: Iterable[tuple[int, bytes]], folder: Path) -> Iterator[bytes]:
    """Sort packets by their block, and keep the order of those that share one.

    The two directions take turns over the same blocks, so a capture is not in this order. The
    packets wait in a file in `folder`, and memory holds only where each one is.
    """
    places: dict[int, array[int]] = defaultdict(lambda: array("Q"))
    with TemporaryFile(dir=folder) as waiting:
        for block, packet in packets:
            places[block].extend((waiting.tell(), len(packet)))
            waiting.write(packet)
        for block in sorted(places):
            for start, size in zip(places[block][::2], places[block][1::2], strict=True):
                waiting.seek(start)
                yield waiting.read(size)
