"""One AP's channels over blocks in which they age, and the symbols that cross them."""

from collections.abc import Iterator
from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from radio.arrays import ComplexArray, RealArray, parts_in_cache
from radio.channel.ageing import Age, Ageing, bessel_j0


class _Term(NamedTuple):
    """Channels (B, K, N), and their weights (B, K or 1, τ) at each use."""

    channels: ComplexArray
    weights: ComplexArray


class AgedChannels:
    """The channels g[n] = ρ[n] g̃ + √(1 - ρ[n]²) z + a[n] ḡ of radio/channel/ageing.py.

    They are kept as those terms, so that no channel is ever formed for a single use. It takes ḡ
    (K, N), the channels at the pilots and a second draw of them, each (B, K, N), each block's wait
    (B or 1,), and the numbers of its τ data uses.
    """

    def __init__(
        self,
        ageing: Ageing,
        mean: ComplexArray,
        draws: tuple[ComplexArray, ComplexArray],
        waits_s: RealArray,
        uses: range,
        dtype: type,
    ) -> None:
        at_pilots, fresh = draws
        offsets_s = ageing.use_s * np.array(uses)
        times_s = _without_repeats(waits_s)[:, None, None] + offsets_s
        # Single precision is several times faster, and leaves 1 - ρ within 1e-6 of itself.
        radians = 2 * np.pi * _without_repeats(ageing.doppler_hz)[:, None] * times_s
        age = Age(ageing.turn(offsets_s[:, None]).T[None], bessel_j0(radians, np.float32))
        terms: list[tuple[ComplexArray, NDArray[Any]]]
        terms = [(at_pilots - mean, age.correlation), (fresh - mean, age.renewal)]
        if mean.any():
            # The turn during the wait is the same at all uses, so it joins ḡ.
            los = ageing.turn(waits_s[:, None])[..., None] * mean
            terms.append((los, age.turn if ageing.los_shift_hz.any() else age.turn[:, :1]))
        self._terms = [
            _Term(_for_blocks(channels, len(fresh), dtype), _for_blocks(weights, len(fresh), dtype))
            for channels, weights in terms
        ]
        self._dtype = dtype

    def at_the_antennas(
        self, part: slice, amplitudes: RealArray, symbols: ComplexArray
    ) -> ComplexArray:
        """Return Σ_k √q_k g_k[n] s_k[n], (B, N, τ), from the symbols (B, K, τ) of some blocks."""
        channels = np.concatenate([term.channels[part] for term in self._terms], axis=1)
        channels *= np.tile(amplitudes, len(self._terms))[:, None]
        weighted = np.concatenate([term.weights[part] * symbols for term in self._terms], axis=1)
        return channels.swapaxes(1, 2) @ weighted

    def at_the_ues(self, transmitted: ComplexArray) -> ComplexArray:
        """Return g_k[n]ᴴ x[n], (B, K, τ), for the antennas' samples x (B, N, τ)."""
        # The conjugate is worked out, Σ w g x*, so that no weights need conjugating.
        conjugates = np.conjugate(transmitted, dtype=self._dtype)
        blocks, ues, _ = self._terms[0].channels.shape
        received: ComplexArray = np.empty((blocks, ues, conjugates.shape[-1]), self._dtype)
        for part in parts_in_cache(blocks, received[0].nbytes):
            np.conjugate(reduce(iadd, self._products(part, conjugates[part])), out=received[part])
        return received

    def _products(self, part: slice, samples: ComplexArray) -> Iterator[ComplexArray]:
        """Yield arrays (B, K, τ) that add up to Σ w g x.

        Weights that all UEs share go on the N rows of x, where their terms make one product.
        """
        if shared := [term for term in self._terms if term.weights.shape[1] == 1]:
            channels = np.concatenate([term.channels[part] for term in shared], axis=2)
            yield channels @ np.concatenate([term.weights[part] * samples for term in shared], 1)
        for term in self._terms:
            if term.weights.shape[1] > 1:
                product = term.channels[part] @ samples
                product *= term.weights[part]
                yield product


def _without_repeats(values: RealArray) -> RealArray:
    return values[:1] if (values == values[0]).all() else values


def _for_blocks(values: NDArray[Any], blocks: int, dtype: type) -> ComplexArray:
    """Return (B or 1, ...) as (B, ...), with no copy for each block."""
    return np.broadcast_to(values.astype(dtype, order="C"), (blocks, *values.shape[1:]))
