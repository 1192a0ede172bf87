"""The formats and shapes of a session's data: for packing, checking and counting."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from protocol import messages as wire
from protocol.codec import Encodable
from protocol.errors import ProtocolError
from protocol.samples.codecs import CODECS, Codec
from protocol.samples.custom import CUSTOM, BlockCodec, Encoding, format_name

Array = NDArray[Any]
Shapes = dict[str, tuple[Encoding, tuple[int, ...], tuple[int, ...] | None]]
"""For each array field of a message: its format, shape and widths."""
LoadCodec = Callable[[str, str, Mapping[str, Any]], BlockCodec]
"""It takes the scenario's key that names a user's codec, the import path, and the parameters."""
_ROUNDING = 1e-6
_LEAST_ERROR = 1e-14
"""A covariance with a smaller eigenvalue cannot be inverted in double precision."""


@dataclass(frozen=True)
class StreamAllocation:
    """The rows on one link in one direction: whose they are, and with a budget their widths.

    They belong to UEs, or for raw samples to APs.
    """

    rows: tuple[int, ...]
    widths: tuple[int, ...] | None = None

    def only(self, wanted: Sequence[int]) -> "StreamAllocation":
        """Return those of these ids that the link carries, in their order."""
        places = {row: place for place, row in enumerate(self.rows)}
        kept = [places[row] for row in wanted if row in places]
        widths = self.widths and tuple(self.widths[place] for place in kept)
        return StreamAllocation(tuple(self.rows[place] for place in kept), widths)


def allocations(
    rows: Sequence[int], widths: Sequence[int] | None
) -> dict[wire.Direction, StreamAllocation]:
    """Return a link's allocation in each direction. The uplink leaves out rows with no bits."""
    downlink = StreamAllocation(tuple(rows))
    if widths is None:
        return {"uplink": downlink, "downlink": downlink}
    uplink = StreamAllocation(tuple(compress(rows, widths)), tuple(filter(None, widths)))
    return {"uplink": uplink, "downlink": downlink}


def _users_codec(welcome: Mapping[str, Any], prefix: str, load: LoadCodec | None) -> Encoding:
    """Return the codec of the field `format`, or with the prefix "downlink_" of the downlink's."""
    if load is None:
        return CUSTOM
    if (name := welcome.get(f"{prefix}codec")) is None:
        raise ProtocolError("malformed", f"welcome.{prefix}codec is needed with {CUSTOM}")
    try:
        parameters = json.loads(welcome.get("codec_parameters") or "{}")
    except (ValueError, RecursionError):
        parameters = None
    if not isinstance(parameters, dict):
        raise ProtocolError("malformed", "welcome.codec_parameters is not a JSON object")
    return load(f"fronthaul.{prefix}format", name, parameters)


@dataclass(frozen=True)
class Payloads:
    """The formats and sizes of a session's data, as its `welcome` gives them.

    `uplink` and `downlink` are the formats. `label_bits` are those of a QAM symbol, or 0.
    """

    uplink: Encoding
    downlink: Encoding
    label_bits: int
    ues: int
    antennas: int
    tau_p: int
    tau_u: int
    tau_d: int

    @classmethod
    def of(cls, welcome: Mapping[str, Any], label_bits: int, load: LoadCodec | None = None) -> Self:
        """Return what the fields of a `welcome` describe. Only `load` brings in a user's codec."""
        format = welcome["format"]
        downlink = welcome.get("downlink_format") or wire.default_downlink_format(format)
        if format == CUSTOM:
            format = _users_codec(welcome, "", load)
        if welcome.get("downlink_format") == CUSTOM:
            downlink = _users_codec(welcome, "downlink_", load)
        elif downlink == CUSTOM:
            downlink = format
        sizes = (welcome[name] for name in ("antennas", "tau_p", "tau_u", "tau_d"))
        return cls(format, downlink, label_bits, len(welcome["pilots"]), *sizes)

    def codec(self, direction: wire.Direction) -> Codec:
        """Return the codec of one direction's samples."""
        return CODECS[format_name(self.uplink if direction == "uplink" else self.downlink)]

    @property
    def dtype(self) -> type[np.complexfloating]:
        """The precision in which the nodes compute samples."""
        return self.codec("uplink").dtype

    @property
    def has_exact_pilots(self) -> bool:
        """A few pilots are not Gaussian, so they stay out of the formats that may assume so."""
        codec = self.codec("uplink")
        return codec.assumes_gaussian or codec.has_lengths

    def symbols_format(self, *, mixed: bool) -> Encoding:
        """Return the format of `dl_symbols`. Only plain symbols have QAM labels."""
        if mixed or not self.label_bits:
            return self.downlink
        return wire.downlink_format(format_name(self.downlink), self.label_bits)

    def sample_shapes(
        self, kind: type[wire.Message], blocks: int, allocation: StreamAllocation
    ) -> Shapes:
        """Return the arrays of a message with the antennas of these APs."""
        rows = (blocks, len(allocation.rows) * self.antennas)
        if kind is wire.DownlinkSamples:
            return {"samples": (self.downlink, (*rows, self.tau_d), None)}
        pilots = "complex64" if self.has_exact_pilots else self.uplink, (*rows, self.tau_p), None
        if kind is wire.PilotSamples:
            return {"samples": pilots}
        if not self.has_exact_pilots:
            return {"samples": (self.uplink, (*rows, self.tau_p + self.tau_u), None)}
        widths = allocation.widths and tuple(np.repeat(allocation.widths, self.antennas).tolist())
        return {"samples": (self.uplink, (*rows, self.tau_u), widths), "pilots": pilots}

    def streams(self, message: wire.BatchMessage, allocation: StreamAllocation) -> Array:
        """Return the (B, R, τ_u) of a `soft_estimates`."""
        shape = (message.blocks, len(allocation.rows), self.tau_u)
        return message.unpack("symbols", self.uplink, shape, allocation.widths)

    def data_powers(self, message: Encodable, most_w: Sequence[float] | Array) -> Array:
        """Return a message's q, (K,), which must be above 0 and at most the pilots' power."""
        values = message.unpack("data_powers_w", "float64", (self.ues,))
        if not ((values > 0) & (values <= np.multiply(most_w, 1 + _ROUNDING))).all():
            detail = f"{message.type}.data_powers_w must be above 0, and at most welcome.powers_w"
            raise ProtocolError("bad_value", detail)
        return values

    def covariance(self, message: wire.BatchMessage) -> Array:
        """Return a message's Q, (B, K, K), which must lie between 0 and I."""
        values = message.unpack("covariance", "hermitian", (message.blocks, self.ues, self.ues))
        low, high = (bound * np.eye(self.ues) for bound in (_LEAST_ERROR, 1 + _ROUNDING))
        try:
            np.linalg.cholesky(np.array([values - low, high - values]))
        except np.linalg.LinAlgError:
            detail = f"{message.type}.covariance has an eigenvalue outside ({_LEAST_ERROR}, 1]"
            raise ProtocolError("bad_value", detail) from None
        return values
