"""Where the APs and UEs stand, and how the UEs move."""

from dataclasses import dataclass, replace

import numpy as np

from radio.arrays import RealArray
from radio.runtime.generators import Purpose, generator


@dataclass(frozen=True)
class Layout:
    """The places of the APs and UEs, from which the propagation model starts.

    The positions are in metres, (M, 2) and (K, 2), and the APs are `height_m` above the UEs.
    `wrap_m` is the side of a square that wraps around, or None if the area does not wrap.

    Source: docs/explanation/mathematics.md, "Layout and large-scale fading".
    """

    ap_positions: RealArray
    ue_positions: RealArray
    height_m: float
    wrap_m: float | None

    def offsets(self, origins: RealArray, targets: RealArray) -> RealArray:
        """Return the shortest vector from each origin (O, 2) to each target (T, 2), (O, T, 2).

        In a square of side w that wraps around, a difference Δ becomes Δ - w round(Δ / w).
        """
        offsets = targets[None, :] - origins[:, None]
        if self.wrap_m is not None:
            offsets = offsets - self.wrap_m * np.round(offsets / self.wrap_m)
        return offsets

    def distances_and_angles(self) -> tuple[RealArray, RealArray]:
        """Return each link's 3-D length d in metres and its azimuth θ at the AP, each (M, K).

            d = √(x² + y² + height²),  θ = atan2(y, x)

        Here (x, y) is the offset from the AP to the UE.
        """
        east, north = np.moveaxis(self.offsets(self.ap_positions, self.ue_positions), -1, 0)
        return np.sqrt(east**2 + north**2 + self.height_m**2), np.arctan2(north, east)

    def walked(self, distance_m: float, seed: int) -> "Layout":
        """Return the layout after every UE has walked straight on its own random heading."""
        return replace(self, ue_positions=self.ue_positions + distance_m * self._headings(seed))

    def approach(self, seed: int) -> RealArray:
        """Return by how much each link shortens for a metre that its UE walks, shape (M, K).

        That is cos α, where α is the 3-D angle between the UE's heading and the way to the AP.
        """
        offsets = self.offsets(self.ap_positions, self.ue_positions)
        cosines: RealArray = -np.vecdot(offsets, self._headings(seed))
        return cosines / self.distances_and_angles()[0]

    def _headings(self, seed: int) -> RealArray:
        """Each UE's direction as a unit vector, (K, 2)."""
        angles = generator(seed, Purpose.HEADINGS).uniform(0, 2 * np.pi, len(self.ue_positions))
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def uniform_positions(count: int, area_m: float, seed: int, purpose: Purpose) -> RealArray:
    """Return uniform points in a square, shape (count, 2). A larger count extends the list."""
    return generator(seed, purpose).uniform(0, area_m, (count, 2))
