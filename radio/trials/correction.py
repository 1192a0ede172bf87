"""Correcting a predicted SINR by what real rounding does to a few trial blocks.

Each UE's unit symbols s reach their receiver twice: as r over links that round, and as x over
links that do not. Both have met the same fading and noise, so most of the chance cancels.

Source: docs/explanation/mathematics.md, "Rounding again at relays".
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from radio.arrays import ComplexArray, RealArray, power, ratio
from radio.prediction.sinr import Prediction

_MOST_SPANS = 4
"""A block that ages is corrected in so many parts. More would leave each too few samples."""


class Received(NamedTuple):
    """B blocks of x and of r, each (B, K, τ).

    `noise` (S, B, K) is the power that the prediction's model of rounding would add to x.
    """

    exact: ComplexArray
    rounded: ComplexArray
    noise: RealArray


class RoundingCorrection:
    """Adds up trial blocks, and corrects a prediction that takes rounding as independent noise.

    The prediction is (K, τ) if the channel ages, and otherwise (K, 1). A row has τ `uses`.
    `later_noise` is the power of any noise that x and r both lack, as that of the UEs themselves.
    """

    def __init__(self, predicted: Prediction, uses: int, later_noise: float = 0) -> None:
        ues, predicted_uses = predicted.gain.shape
        count = min(predicted_uses, _MOST_SPANS)
        edges = [uses * index // count for index in range(count + 1)]
        self.spans = [slice(start, stop) for start, stop in pairwise(edges)]
        """The S parts of a row, each of which gets a correction of its own."""
        self._predicted = predicted
        self._later_noise = later_noise
        # The inner products of t = c s, x - t and r - x, so that no digits are lost at a high SINR.
        self._products = np.zeros((count, ues, 3, 3), complex)
        self._modelled = np.zeros((count, ues))
        self._samples = np.zeros((count, 1))

    def add(self, symbols: ComplexArray, received: Received) -> None:
        """Add B blocks of s, (B, K, τ), and what has come of them."""
        exact, rounded, noise = received
        wanted = self._predicted.gain * symbols
        terms = np.stack([wanted, exact - wanted, rounded - exact], axis=2)
        for index, span in enumerate(self.spans):
            part = terms[..., span]
            self._products[index] += (part.conj() @ part.swapaxes(2, 3)).sum(axis=0)
            self._modelled[index] += noise[index].sum(axis=0) * part.shape[-1]
            self._samples[index] += len(part) * part.shape[-1]

    def corrected(self) -> Prediction:
        """Return the prediction with the gain f c, and with its disturbance scaled by

            Σ (|r - f t|² + n) / Σ (|x - t|² + the model's noise + n)

        Here t = c s is the symbol at the predicted gain c, and n is the later noise.
        """
        factors = self._gain_factors()
        ones = np.ones_like(factors)
        residual = np.stack([1 - factors, ones, ones], axis=-1)
        found = np.einsum("ski,skij,skj->sk", residual.conj(), self._products, residual).real
        expected = self._products[..., 1, 1].real + self._modelled
        later = self._later_noise * self._samples
        relief = ratio(expected + later, found + later)
        return Prediction(
            self._predicted.sinr * self._at_each_use(power(factors) * relief),
            self._predicted.gain * self._at_each_use(factors),
        )

    def _gain_factors(self) -> ComplexArray:
        """Return f (S, K): the slope β of r on x, plus that of the rest r - β x on t.

        The slope of r on t alone would mostly show how these few blocks have faded.
        """
        with_wanted = self._products[..., 0, :]
        with_exact = with_wanted + self._products[..., 1, :]
        excess = ratio(with_exact[..., 2], with_exact[..., :2].sum(axis=-1).real)
        rest = with_wanted[..., 2] - excess * with_wanted[..., :2].sum(axis=-1)
        factors: ComplexArray = 1 + excess + ratio(rest, with_wanted[..., 0].real)
        return factors

    def _at_each_use(self, values: NDArray[Any]) -> NDArray[Any]:
        """Interpolate from the middles of the spans (S, K) to the prediction's shape."""
        middles = [(span.start + span.stop - 1) / 2 for span in self.spans]
        uses = np.arange(self._predicted.gain.shape[1])
        return np.array([np.interp(uses, middles, of_one_ue) for of_one_ue in values.T])
