"""The shadowing of the built-in generators: its correlation in space, and along a walk."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from radio.arrays import RealArray, psd_sqrt
from radio.channel.geometry import Layout
from radio.runtime.generators import Purpose, generator


@dataclass(frozen=True)
class Shadowing:
    """Unit shadowing that is the sum of a term a_m for each AP and a term b_k for each UE.

    The terms are N(0, 1), and the correlation of two that are d metres apart is 2^(-d / halving_m).

    Source: docs/explanation/mathematics.md, "Layout and large-scale fading".
    """

    halving_m: ClassVar[float] = 100.0

    seed: int

    def of_aps(self, layout: Layout) -> RealArray:
        """Draw the APs' terms, shape (M,)."""
        white = generator(self.seed, Purpose.AP_SHADOWING).standard_normal(len(layout.ap_positions))
        terms: RealArray = psd_sqrt(self._correlation(layout, layout.ap_positions)) @ white
        return terms

    def of_ues(self, layout: Layout, step: int = 0) -> RealArray:
        """Draw fresh terms for the UEs after `step` moves, shape (K,)."""
        rng = generator(self.seed, Purpose.UE_SHADOWING, step)
        terms: RealArray = self._colouring(layout) @ rng.standard_normal(len(layout.ue_positions))
        return terms

    def after_a_walk(self, previous: RealArray, fresh: RealArray, walked_m: float) -> RealArray:
        """Return the UEs' terms after a straight walk, along which the model is Markov.

            b ← ρ b + √(1 - ρ²) b',  ρ = 2^(-walked_m / halving_m)

        b is `previous` and b' is `fresh`. They and the result have the shape of `of_ues`.

        Source: docs/explanation/mathematics.md, "Mobility".
        """
        kept = 2 ** (-walked_m / self.halving_m)
        terms: RealArray = kept * previous + np.sqrt(1 - kept**2) * fresh
        return terms

    def of_links(self, of_aps: RealArray, of_ues: RealArray) -> RealArray:
        """Return each link's unit shadowing, (a_m + b_k) / √2, shape (M, K)."""
        shadowing: RealArray = np.sqrt(0.5) * (of_aps[:, None] + of_ues)
        return shadowing

    def _colouring(self, layout: Layout) -> RealArray:
        return psd_sqrt(self._correlation(layout, layout.ue_positions))

    def _correlation(self, layout: Layout, positions: RealArray) -> RealArray:
        distances = np.linalg.norm(layout.offsets(positions, positions), axis=-1)
        correlation: RealArray = 2 ** (-distances / self.halving_m)
        return correlation


class AuthorsShadowing(Shadowing):
    """The shadowing of the code that was published with the paper.

    It colours the UEs' terms by the element-wise root of the correlation matrix, and not by the
    matrix root, which raises their variance.

    Source: docs/explanation/mathematics.md, "The authors' generator".
    """

    def _colouring(self, layout: Layout) -> RealArray:
        return np.sqrt(self._correlation(layout, layout.ue_positions))


class TextbookShadowing(Shadowing):
    """The textbook's shadowing, which has a term b_mk for each link and none for an AP.

    The terms are independent between APs. At one AP, they are correlated between the UEs.

    Source: docs/explanation/textbook.md, "The generator".
    """

    halving_m = 9.0

    def of_aps(self, layout: Layout) -> RealArray:
        """Return zeros, shape (M,)."""
        return np.zeros(len(layout.ap_positions))

    def of_ues(self, layout: Layout, step: int = 0) -> RealArray:
        """Draw fresh terms for the links after `step` moves, shape (M, K)."""
        shape = len(layout.ap_positions), len(layout.ue_positions)
        white = generator(self.seed, Purpose.UE_SHADOWING, step).standard_normal(shape)
        terms: RealArray = white @ self._colouring(layout)
        return terms

    def of_links(self, of_aps: RealArray, of_ues: RealArray) -> RealArray:
        """Return the links' own terms, shape (M, K)."""
        return of_ues


SHADOWING = {"standard": Shadowing, "authors": AuthorsShadowing, "textbook": TextbookShadowing}
"""That of each built-in generator."""
