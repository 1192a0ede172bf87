"""Rows on their way through a node, which may split them among links or join several links'."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from protocol.payloads import Array
from protocol.samples.codecs import Widths
from protocol.samples.custom import Encoding
from protocol.samples.tensor import Tensor


class Rows:
    """The `values` (B, R, n) of one array, and their bytes if they came `packed`.

    A built-in format is packed once, and its bytes are cut and joined. A user's codec makes one
    whole of a block, so other rows than those that came are encoded anew from their values.
    """

    def __init__(
        self,
        values: Array,
        format: Encoding,
        widths: Widths = None,
        *,
        unit_gain: bool = False,
        packed: Tensor | None = None,
    ) -> None:
        self.count = values.shape[1]
        self._format = format
        self._packed = packed
        self._values: Array | None = None
        if not isinstance(format, str):
            self._values = values
        elif packed is None:
            self._packed = Tensor.pack(values, format, widths, unit_gain=unit_gain)

    def whole(self) -> Tensor:
        """Return all the rows, packed."""
        if self._packed is None:
            assert self._values is not None
            self._packed = Tensor.pack(self._values, self._format)
        return self._packed

    def select(self, places: slice | NDArray[np.integer[Any]]) -> Tensor:
        """Return `values[:, places]`, packed."""
        if self._values is None:
            return self.whole().select_rows(places)
        every_row = np.arange(self.count)
        if np.array_equal(every_row[places], every_row):
            return self.whole()
        return Tensor.pack(self._values[:, places], self._format)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Tensor:
        """Return the rows of all these parts, which have one format, packed as one array."""
        parts = [part for part in parts if part.count] or parts[:1]
        values = [part._values for part in parts if part._values is not None]
        if len(values) > 1:
            return Tensor.pack(np.concatenate(values, axis=1), parts[0]._format)
        return Tensor.join_rows([part.whole() for part in parts])
