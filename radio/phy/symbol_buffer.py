"""The shared symbol buffer: the uplink's symbols, drawn once for all APs of one machine.

It is a file of labels, and then of slots that each hold one batch. It only saves time: an AP that
cannot read it, or finds other blocks there, draws the same symbols itself.
"""

import mmap
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from radio.arrays import ComplexArray
from radio.phy.symbols import SymbolSource

T = TypeVar("T")
SLOTS = 4
_LABEL = struct.Struct("<16s2q")
"""The token, and the first and the stop of the blocks in a slot."""
_FIRST_SLOT = 4096


class SymbolBufferAddress(NamedTuple):
    """Tells an AP where the shared symbol buffer is.

    The token shows that a file at this path is that buffer, and not another machine's.
    """

    path: str
    token: bytes
    slot_bytes: int


class SymbolBufferWriter:
    """Makes the shared symbol buffer, and fills it with batches of up to `most_blocks`."""

    def __init__(self, path: Path, source: SymbolSource, most_blocks: int) -> None:
        self._source = source
        self._most_blocks = most_blocks
        self._batches_written = 0
        slot_bytes = most_blocks * source.symbols(range(1)).nbytes
        self.address = SymbolBufferAddress(str(path), os.urandom(16), slot_bytes)
        # Not sparse: on a full tmpfs, reading a hole through a mapping ends the AP with SIGBUS.
        try:
            with path.open("wb") as file:
                file.write(bytes(_FIRST_SLOT))
                for _ in range(SLOTS):
                    file.write(bytes(slot_bytes))
        except OSError:
            with suppress(OSError):
                path.unlink()

    def replaced_for(self, source: SymbolSource) -> "SymbolBufferWriter":
        """Return a new buffer for other symbols. An AP that has mapped this one keeps its file."""
        path = Path(self.address.path)
        with suppress(OSError):
            path.unlink()
        return SymbolBufferWriter(path, source, self._most_blocks)

    def write(self, blocks: range) -> None:
        """Draw these blocks' symbols, and write them in the place of the oldest batch.

        The slot's label is blank meanwhile, so that a reader can tell. A failed write is ignored.
        """
        slot = self._batches_written % SLOTS
        path, token, slot_bytes = self.address
        self._batches_written += 1
        # Not through a mapping: on a full disk that would end this process with a signal.
        with suppress(OSError), Path(path).open("r+b") as file:
            for offset, content in (
                (slot * _LABEL.size, bytes(_LABEL.size)),
                (_FIRST_SLOT + slot * slot_bytes, self._source.symbols(blocks).data),
                (slot * _LABEL.size, _LABEL.pack(token, blocks.start, blocks.stop)),
            ):
                file.seek(offset)
                file.write(content)
                file.flush()


class SymbolBufferReader:
    """Gives an AP the symbols in the shared symbol buffer, if it can read that.

    `shape` is that of one block's symbols, (K, τ_u).
    """

    def __init__(self, address: SymbolBufferAddress | None, shape: tuple[int, int]) -> None:
        self._address = address
        self._shape = shape
        self._map: mmap.mmap | None = None
        with suppress(OSError, ValueError):
            if address is not None and (path := Path(address.path)).is_file():
                with path.open("rb") as file:
                    size = _FIRST_SLOT + SLOTS * address.slot_bytes
                    self._map = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)

    def use(self, blocks: range, work: Callable[[ComplexArray], T]) -> T | None:
        """Return what `work` makes of these blocks' symbols (B, K, τ_u), without copying them.

        Return None if they are not in the buffer, or were written over while it worked.
        """
        if self._map is None or self._address is None:
            return None
        slot = self._slot_of(blocks)
        if slot is None:
            return None
        offset = _FIRST_SLOT + slot * self._address.slot_bytes
        with np.errstate(all="ignore"):  # The slot may be written over meanwhile.
            made = work(np.ndarray((len(blocks), *self._shape), np.complex64, self._map, offset))
        return made if self._slot_of(blocks) == slot else None

    def _slot_of(self, blocks: range) -> int | None:
        assert self._map is not None and self._address is not None
        labels = list(_LABEL.iter_unpack(self._map[: SLOTS * _LABEL.size]))
        wanted = self._address.token, blocks.start, blocks.stop
        return labels.index(wanted) if wanted in labels else None
