"""What the links make of the values that they carry, for a design or a prediction to try."""

from dataclasses import dataclass

import numpy as np

from protocol.messages import Direction
from protocol.payloads import Array, Payloads
from protocol.samples.codecs import CODECS, Widths
from protocol.samples.custom import Encoding
from protocol.samples.tensor import Tensor


@dataclass(frozen=True)
class RoundTrips:
    """Packs values as the nodes do, and unpacks them again. It is `radio`'s `Formats`."""

    payloads: Payloads

    @property
    def dtype(self) -> type[np.complexfloating]:
        """The precision in which the nodes compute samples."""
        return self.payloads.dtype

    def rows(
        self, direction: Direction, values: Array, widths: Array | None, *, is_mixed: bool
    ) -> Array:
        """Return streams (B, R, τ) as they arrive."""
        return round_trip(values, getattr(self.payloads, direction), widths, unit_gain=is_mixed)

    def pilots(self, samples: Array) -> Array:
        """Return the APs' pilot samples (B, M, N, τ_p) as they arrive in `pilot_format`."""
        rows = samples.reshape(*samples.shape[:2], -1)
        format = self.payloads.pilot_format or "complex64"
        return round_trip(rows, format, unit_gain=True).reshape(samples.shape)

    def covariances(self, values: Array) -> Array | None:
        """Return error covariances (B, K, K) as they arrive, or None if they arrive exactly."""
        format = self.payloads.covariance_format
        return None if CODECS[format].is_exact else round_trip(values, format)


def round_trip(
    values: Array, format: Encoding, widths: Widths = None, *, unit_gain: bool = False
) -> Array:
    """Return values as they are after packing and unpacking."""
    packed = Tensor.pack(values, format, widths, unit_gain=unit_gain)
    return packed.unpack(format, values.shape, widths)
