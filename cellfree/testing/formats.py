"""The format that the protocol gives each array, for stand-ins that are told no other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from deploy.errors import InputError
from protocol.extensions import Vocabulary
from protocol.payloads import Payloads
from protocol.samples.custom import format_name
from protocol.samples.tensor import Tensor
from radio.phy.symbols import BITS_PER_SYMBOL
from radio.schemes.families.network import NetworkScheme
from radio.schemes.table import SCHEMES

Format = str | Sequence[int]
"""A format's name, or for `adaptive` the width of each row."""
_BEFORE_WELCOME = Payloads("complex64", "complex64", 0, 1, 1, 1, 0, 0)


@dataclass(frozen=True)
class Formats:
    """Chooses the format of each array that a stand-in sends in a session.

    `widths` are the stand-in's own, from its latest `equalizer`.
    """

    vocabulary: Vocabulary
    payloads: Payloads = _BEFORE_WELCOME
    scheme: NetworkScheme = field(default_factory=NetworkScheme)
    widths: Sequence[int] = ()

    def after(self, welcome: Mapping[str, Any]) -> Self:
        payloads = Payloads.of(welcome, BITS_PER_SYMBOL[welcome["modulation"]])
        scheme = SCHEMES.get(welcome["scheme"], NetworkScheme)()
        return replace(self, payloads=payloads, scheme=scheme, widths=())

    def default(self, type: str, name: str, *, at_cpu: bool) -> Format:
        """Return the format of a message's array. `at_cpu` says that the link ends there."""
        payloads = self.payloads
        if name in self.vocabulary.extensions.get(type, ()):
            return self.vocabulary.format_of(type, name) or "complex128"
        if type == "dl_symbols":
            return format_name(payloads.symbols_format(mixed=self.scheme.mixes(at_cpu)))
        if type == "dl_samples":
            return format_name(payloads.downlink)
        if payloads.sends_pilots_apart and (type == "pilot_samples" or name == "pilots"):
            return "complex64"
        if name in ("symbols", "samples") and payloads.codec("uplink").has_widths:
            rows_each = payloads.antennas if name == "samples" else 1
            return [width for width in self.widths if width for _ in range(rows_each)]
        if name in ("symbols", "samples"):
            return format_name(payloads.uplink)
        if name in ("scales", "phases", "gains", "variance", "norm") or name.endswith("powers_w"):
            return "float64"
        return "hermitian" if name == "covariance" else "complex128"


def packed(values: NDArray[Any], format: Format) -> Tensor:
    """Encode an array."""
    if isinstance(format, str) and format != "adaptive":
        return Tensor.pack(values, format)
    if isinstance(format, str) or values.ndim != 3 or values.shape[1] != len(format):
        raise InputError(
            f"an adaptive array of shape {values.shape} needs three axes, and a width for each "
            'row of a block. Give them as in formats={"symbols": [4, 2]}.'
        )
    return Tensor.pack(values, "adaptive", np.array(format, int))
