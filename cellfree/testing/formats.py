"""The format that the protocol gives each array, for stand-ins that are told no other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from numpy.typing import NDArray

from deploy.errors import InputError
from protocol.extensions import Vocabulary
from protocol.payloads import Payloads
from protocol.samples.codecs import CODECS
from protocol.samples.custom import format_name
from protocol.samples.tensor import Tensor
from radio.phy.symbols import BITS_PER_SYMBOL
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import SCHEMES

Format = str | Sequence[int]
"""A format's name, or for `adaptive` and `companded` the width of each row."""
_BEFORE_WELCOME = Payloads("complex64", "complex64", 0, 1, 1, 1, 0, 0)


@dataclass(frozen=True)
class Formats:
    """Chooses the format of each array that a stand-in sends in a session.

    `widths` and `downlink_widths` are those of its link, from the latest `equalizer`.
    """

    vocabulary: Vocabulary
    payloads: Payloads = _BEFORE_WELCOME
    scheme: NetworkScheme = field(default_factory=NetworkScheme)
    widths: Sequence[int] = ()
    downlink_widths: Sequence[int] = ()

    def after(self, welcome: Mapping[str, Any]) -> Self:
        payloads = Payloads.of(welcome, BITS_PER_SYMBOL[welcome["modulation"]])
        scheme = SCHEMES.get(welcome["scheme"], NetworkScheme)()
        return replace(self, payloads=payloads, scheme=scheme, widths=(), downlink_widths=())

    def pack(
        self, type: str, name: str, values: NDArray[Any], chosen: Format | None, *, at_cpu: bool
    ) -> Tensor:
        """Encode a message's array, in any `chosen` format. `at_cpu`: the link ends there."""
        usual = self._usual(type, name, at_cpu)
        format = chosen or usual
        if not isinstance(format, str):
            return packed(values, usual if CODECS[usual].has_widths else "adaptive", format)
        unit_gain = _is_pilots(type, name) and self.payloads.pilot_format is not None
        return packed(values, format, self._row_widths(type), unit_gain=unit_gain)

    def _usual(self, type: str, name: str, at_cpu: bool) -> str:
        payloads = self.payloads
        if name in self.vocabulary.extensions.get(type, ()):
            return self.vocabulary.format_of(type, name) or "complex128"
        if type == "dl_symbols":
            return format_name(payloads.symbols_format(mixed=self.scheme.mixes(at_cpu)))
        if type == "dl_samples":
            return format_name(payloads.downlink)
        if payloads.sends_pilots_apart and _is_pilots(type, name):
            return payloads.pilot_format or "complex64"
        if name in ("symbols", "samples"):
            return format_name(payloads.uplink)
        if name in ("scales", "phases", "gains", "variance", "norm") or name.endswith("powers_w"):
            return "float64"
        if name == "covariance":
            return "hermitian" if type == "statistics" else payloads.covariance_format
        return "complex128"

    def _row_widths(self, type: str) -> list[int]:
        """An AP's raw samples have one width for all N rows, unless they are transformed."""
        widths = self.downlink_widths if type.startswith("dl_") else self.widths
        is_shared = type == "dl_samples" or (
            type == "raw_samples" and not self.payloads.has_transform
        )
        rows_each = self.payloads.antennas if is_shared else 1
        return [width for width in widths if width for _ in range(rows_each)]


def _is_pilots(type: str, name: str) -> bool:
    return type == "pilot_samples" or name == "pilots"


def packed(
    values: NDArray[Any], format: str, widths: Sequence[int], *, unit_gain: bool = False
) -> Tensor:
    """Encode an array. Only a format with a width for each row reads `widths`."""
    if CODECS[format].has_widths and (values.ndim != 3 or values.shape[1] != len(widths)):
        raise InputError(
            f"an array of shape {values.shape} in the {format} format needs three axes, and a "
            'width for each row of a block. Give them as in formats={"symbols": [4, 2]}.'
        )
    return Tensor.pack(values, format, widths, unit_gain=unit_gain)
