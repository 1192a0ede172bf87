"""The formats and shapes of a session's data: for packing, checking and counting."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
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

    They belong to UEs, or for raw samples to APs. With a transform, each AP has N widths in turn.
    """

    rows: tuple[int, ...]
    widths: tuple[int, ...] | None = None

    @classmethod
    def of(cls, rows: Sequence[int], widths: Sequence[int] | None) -> "StreamAllocation":
        """Return the allocation of those rows that have any bits."""
        whole = cls(tuple(rows), None if widths is None else tuple(widths))
        if widths is None:
            return whole
        return whole.only([row for row, own in whole._widths_by_id().items() if any(own)])

    def only(self, wanted: Sequence[int]) -> "StreamAllocation":
        """Return those of these ids that the link carries, in their order."""
        by_id = self._widths_by_id()
        kept = tuple(row for row in wanted if row in by_id)
        return StreamAllocation(kept, self.widths and tuple(w for row in kept for w in by_id[row]))

    def _widths_by_id(self) -> dict[int, tuple[int, ...]]:
        widths = self.widths or ()
        each = len(widths) // max(len(self.rows), 1)
        return {row: widths[at * each : (at + 1) * each] for at, row in enumerate(self.rows)}


def allocations(
    rows: Sequence[int], widths: Sequence[int] | None, downlink_widths: Sequence[int] | None
) -> dict[wire.Direction, StreamAllocation]:
    """Return a link's allocation in each direction."""
    return {
        "uplink": StreamAllocation.of(rows, widths),
        "downlink": StreamAllocation.of(rows, downlink_widths),
    }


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
    has_transform: bool = False
    pilot_format: str | None = None
    """The format of the pilots that go with raw samples, if `welcome` names one."""
    covariance_format: str = "hermitian"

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
        return replace(
            cls(format, downlink, label_bits, len(welcome["pilots"]), *sizes),
            has_transform=bool(welcome.get("transform")),
            pilot_format=welcome.get("pilot_format"),
            covariance_format=welcome.get("covariance_format") or "hermitian",
        )

    def codec(self, direction: wire.Direction) -> Codec:
        """Return the codec of one direction's samples."""
        return CODECS[format_name(self.uplink if direction == "uplink" else self.downlink)]

    @property
    def dtype(self) -> type[np.complexfloating]:
        """The precision in which the nodes compute samples."""
        return self.codec("uplink").dtype

    @property
    def sends_pilots_apart(self) -> bool:
        """Whether the pilots that go with raw samples are an array of their own.

        A few pilots are not Gaussian, so they stay out of the formats that may assume so.
        """
        codec = self.codec("uplink")
        return (
            codec.assumes_gaussian
            or codec.has_lengths
            or self.has_transform
            or bool(self.pilot_format)
        )

    def widths_for_each_id(self, direction: wire.Direction) -> int:
        """Return how many widths an `equalizer` has for each of its `rows`."""
        if not self.codec(direction).has_widths:
            return 0
        return self.antennas if self.has_transform and direction == "uplink" else 1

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
        pilots: tuple[Encoding, tuple[int, ...], None] = self.uplink, (*rows, self.tau_p), None
        if self.pilot_format is not None:  # An AP's few pilot samples share one scale.
            each_ap = blocks, len(allocation.rows), self.antennas * self.tau_p
            pilots = self.pilot_format, each_ap, None
        elif self.sends_pilots_apart:
            pilots = "complex64", (*rows, self.tau_p), None
        if kind is wire.PilotSamples:
            return {"samples": pilots}
        widths = None
        if (each_row := self.row_widths(allocation)) is not None:
            widths = tuple(each_row[each_row > 0].tolist())
            rows = blocks, len(widths)
        if kind is wire.DownlinkSamples:
            return {"samples": (self.downlink, (*rows, self.tau_d), widths)}
        if not self.sends_pilots_apart:
            return {"samples": (self.uplink, (*rows, self.tau_p + self.tau_u), None)}
        return {"samples": (self.uplink, (*rows, self.tau_u), widths), "pilots": pilots}

    def row_widths(self, allocation: StreamAllocation) -> Array | None:
        """Return the width of each of these APs' N rows in turn, if they have widths."""
        if allocation.widths is None:
            return None
        is_for_each_ap = len(allocation.widths) == len(allocation.rows)
        return np.repeat(np.array(allocation.widths, int), self.antennas if is_for_each_ap else 1)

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
        shape = message.blocks, self.ues, self.ues
        values = message.unpack("covariance", self.covariance_format, shape)
        if self.covariance_format != "hermitian":  # A factor can stand for no other Q.
            return values
        low, high = (bound * np.eye(self.ues) for bound in (_LEAST_ERROR, 1 + _ROUNDING))
        try:
            np.linalg.cholesky(np.array([values - low, high - values]))
        except np.linalg.LinAlgError:
            detail = f"{message.type}.covariance has an eigenvalue outside ({_LEAST_ERROR}, 1]"
            raise ProtocolError("bad_value", detail) from None
        return values
