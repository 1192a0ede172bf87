"""The arrays of an AP's reports: their formats and shapes, for packing, checking and counting."""

from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from protocol.messages import Message
from protocol.samples.tensor import Tensor

_ARRAYS = {
    "statistics": {
        "mean": ("complex128", "KN"),
        "covariance": ("hermitian", "KNN"),
        "estimator": ("complex128", "KNN"),
    },
    "moments": {
        "gains": ("float64", "K"),
        "mean": ("complex128", "KK"),
        "variance": ("float64", "KK"),
        "norm": ("float64", "K"),
    },
}


def report_arrays(kind: str, ues: int, antennas: int) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """Yield the name, format and shape of each array."""
    for name, (format, axes) in _ARRAYS[kind].items():
        yield name, format, tuple(ues if axis == "K" else antennas for axis in axes)


def pack_report(kind: str, arrays: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    """Return the array fields of a report's message."""
    return {name: Tensor.pack(arrays[name], format) for name, (format, _) in _ARRAYS[kind].items()}


def unpack_report(message: Message, ues: int, antennas: int) -> dict[str, NDArray[Any]]:
    """Return a report's arrays, or raise ProtocolError."""
    arrays = report_arrays(message.type, ues, antennas)
    return {name: message.unpack(name, format, shape) for name, format, shape in arrays}
