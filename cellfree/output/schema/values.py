"""Values for the examples' fields.

The models do not say which format and shape a receiver expects, nor which values go together. The
tables here do, for one small network. A field that they lack gets a value from its schema, so a new
field or type has examples at once.
"""

import math
import zlib
from typing import Any

import numpy as np
from zmq.utils import z85

from cellfree.output.schema.catalogue import MessageType
from cellfree.output.schema.draft import Array
from cellfree.output.schema.headers import BYTES_PATTERN, DESCRIPTOR, Schema, reference
from protocol.samples.codecs import CODECS
from protocol.samples.custom import CUSTOM
from protocol.samples.tensor import Tensor

# The sizes differ where they can, so that swapped axes show.
_B = 2
_N = 2
_K = 3
_S = 2
_NODES = 6
_TAU_P = 3
_TAU_U = 14  # More than one group of block floating point.
_TAU_D = 5
_WIDTHS = 6, 3
_KEY = z85.encode(bytes(range(32))).decode()

_PLAIN: dict[str, Any] = {
    "ap": 3,
    "session": 7,
    "pid": 4242,
    "options": ["shared_pilots", "relay"],
    "antennas": _N,
    "tau_c": _TAU_P + _TAU_U + _TAU_D,
    "tau_p": _TAU_P,
    "tau_u": _TAU_U,
    "tau_d": _TAU_D,
    "pilots": [0, 2, 1],
    "powers_w": [0.25, 0.125, 0.25],
    "format": "complex64",
    "codec": "mine.py:Codec",
    "downlink_codec": "mine.py:Codec",
    "codec_parameters": '{"bits":4}',
    "scheme": "obe",
    "air": "tcp://127.0.0.1:5556",
    "air_timeout_s": 60.0,
    "lost_after_s": 10.0,
    "endpoint": "tcp://127.0.0.1:5557",
    "key": _KEY,
    "parent_key": _KEY,
    "detail": "say hello",
    "goodbye.reason": "stopped by its operator",
    "block": 300,
    "first_block": 300,
    "blocks": _B,
    "batch": 5,
    "ues": [0, 2],
    "rows": [0, 2],
    "widths": list(_WIDTHS),
    "downlink_widths": [4, 0],
    "pilot_format": "bfp9",
    "parent": 5,
    "parent_id": 5,
    "child": 4,
    "lost": [4],
    "nodes": [3, 4],
    "answered": [3, 4],
    "aps": [3, 4],
    "network.aps": _NODES,
    "link_request.children": [4],
    "equalizer.children": [
        {
            "ap": 4,
            "session": 9,
            "endpoint": "tcp://127.0.0.1:5558",
            "key": _KEY,
            "rows": [2],
            "widths": [3],
            "downlink_widths": [0],
        }
    ],
    "link_traffic.rows": [[4, "soft_estimates", "ap_to_cpu", 5, 1, 224, 352]],
    "lengths": [[4, 5, [101, 98]]],
    "faults": [{"action": "drop", "ap": 4, "message": "soft_estimates", "count": 1}],
    "idle_faults": [["drop", "soft_estimates"]],
}
_ARRAYS: dict[str, tuple[str, tuple[int, ...]]] = {
    "mean": ("complex128", (_K, _N)),
    "statistics.covariance": ("hermitian", (_K, _N, _N)),
    "knowledge.covariance": ("hermitian", (_K, _N, _N)),
    "covariance": ("hermitian", (_B, _K, _K)),
    "estimator": ("complex128", (_K, _N, _N)),
    "gains": ("float64", (_K,)),
    "moments.mean": ("complex128", (_K, _K)),
    "variance": ("float64", (_K, _K)),
    "norm": ("float64", (_K,)),
    "scales": ("float64", (_S,)),
    "matrices": ("complex128", (_S, _N, _N)),
    "offsets": ("complex128", (_S, _N)),
    "weights": ("complex128", (_S,)),
    "filter": ("complex128", (2, _K, _K)),
    "downlink_filter": ("complex128", (2, _K, _K)),
    "data_powers_w": ("float64", (_K,)),
    "downlink_matrices": ("complex128", (_S, _N, _N)),
    "downlink_offsets": ("complex128", (_S, _N)),
    "virtual_powers_w": ("float64", (_K,)),
    "transform": ("complex128", (_N, _N)),
    "phases": ("float64", (_S,)),
    "soft_estimates.symbols": ("complex64", (_B, _S, _TAU_U)),
    "dl_symbols.symbols": ("complex64", (_B, _S, _TAU_D)),
    "raw_samples.samples": ("complex64", (_B, _N, _TAU_P + _TAU_U)),
    "raw_samples.pilots": ("complex64", (_B, _N, _TAU_P)),
    "pilot_samples.samples": ("complex64", (_B, _N, _TAU_P)),
    "dl_samples.samples": ("complex64", (_B, _N, _TAU_D)),
    "air_samples.pilots": ("complex128", (_B, _N, _TAU_P)),
    "air_samples.data": ("complex128", (_B, _N, _TAU_U)),
    "transmission.samples": ("complex128", (_B, _N, _TAU_D)),
    "on_time": ("uint1", (_B, _NODES)),
    "order.symbols": ("complex64", (_B, _K, _TAU_D)),
    "fused": ("complex64", (_B, _K, _TAU_U)),
}
_ANY_ARRAY = "complex64", (_B, _S, _S)  # Every format can have this shape.


def without_null(schema: Schema) -> Schema:
    """Return the schema of an optional field's value when it has one."""
    others = [choice for choice in schema.get("anyOf", ()) if choice != {"type": "null"}]
    return others[0] if others else schema


def is_array(schema: Schema) -> bool:
    """Return whether a field holds a descriptor."""
    return reference(DESCRIPTOR).items() <= without_null(schema).items()


def value_of(kind: MessageType, field: str, schema: Schema) -> Any:
    """Return a valid value of a field, or an `Array`."""
    is_declared = any(info.alias == field for info in kind.model.model_fields.values())
    keys = [] if is_declared else [f"{kind.name}.{field}", field]
    if is_array(schema):
        format, shape = next((_ARRAYS[key] for key in keys if key in _ARRAYS), _ANY_ARRAY)
        return array_of(kind.formats.get(field, format), shape)
    for key in keys:
        if key in _PLAIN:
            return _PLAIN[key]
    return _from_schema(kind, without_null(schema))


def array_of(format: str, shape: tuple[int, ...]) -> Array:
    """Return an array of values that suit a format. All but an inverse are exact in binary32."""
    index = np.arange(math.prod(shape)).reshape(shape)
    values = (index * 5 % 17 - 8) / 4 + 1j * (index * 7 % 19 - 9) / 8
    if format == "float64":
        values = (index % 4 + 1) / 32  # Powers and variances are positive.
    elif format == "hermitian":
        values = values @ values.conj().swapaxes(-1, -2)
    elif format == "factor16":
        known = np.eye(shape[-1]) + values @ values.conj().swapaxes(-1, -2)
        values = np.asarray(np.linalg.inv(known))
    elif format.startswith("uint"):
        values = (index * 11 + index // 3) % 2 ** int(format.removeprefix("uint"))
    elif format == CUSTOM:
        return Array(values, _custom(shape))
    widths = _WIDTHS if CODECS[format].has_widths else None
    return Array(values, Tensor.pack(values, format, widths))


def _custom(shape: tuple[int, ...]) -> Tensor:
    """Bytes of no codec in particular. The first block has none, which is allowed."""
    lengths = tuple(5 * block for block in range(shape[0]))
    frame = memoryview(bytes(range(sum(lengths))))
    return Tensor(format="custom", shape=shape, data=frame, lengths=lengths, crc=zlib.crc32(frame))


def _from_schema(kind: MessageType, schema: Schema) -> Any:
    if "const" in schema:
        return schema["const"]
    if "enum" in schema:
        return schema["enum"][0]
    match schema.get("type"):
        case "boolean":
            return True
        case "number":
            return 0.5
        case "string":
            return b"\x00\xff" if schema.get("pattern") == BYTES_PATTERN else "text"
        case "array":
            return [_from_schema(kind, schema.get("items", {}))]
        case "object" if "required" in schema:
            return {n: value_of(kind, n, schema["properties"][n]) for n in schema["required"]}
        case "object":
            return {"name": 1}
    return 1
