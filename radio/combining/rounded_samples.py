"""Raw samples as the CPU gets them over quantised links: transformed, rounded, or not at all.

See "Raw samples" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray, adjoint, power, ratio, times_each_block
from radio.combining.refinement import diagonal
from radio.phy.estimators import StatisticalCsi


@dataclass(frozen=True)
class RoundedSamples:
    """Each AP sends the rows of T y, where y are its N antennas' samples.

    `distortions` (M, N) are the rows' ρ, and 1 for one that is not sent. Without `transforms`
    (M, N, N), T is I.
    """

    distortions: RealArray
    transforms: ComplexArray | None = None

    @property
    def noise_shares(self) -> RealArray:
        """The noise ε = ρ / (1 - ρ) that is added to each row, as a share of its power, (M, N)."""
        return ratio(self.distortions, 1 - self.distortions)

    def rows(self, channels: ComplexArray) -> ComplexArray:
        """Return the channels T g of the rows, (B, M, K, N) in and out. One not sent has none."""
        if self.transforms is not None:
            channels = times_each_block(self.transforms[:, None], channels)
        return channels * (self.distortions < 1)[:, None]

    def at_the_antennas(self, combiners: ComplexArray) -> ComplexArray:
        """Return the v = Tᴴ u that do to y what the u do to its rows, (B, M, K, N) in and out."""
        if self.transforms is None:
            return combiners
        return times_each_block(adjoint(self.transforms)[:, None], combiners)

    def covariance(self, at_the_antennas: ComplexArray, aps: IntArray | slice) -> ComplexArray:
        """Return T E Tᴴ for a covariance E (·, N, N) at these APs.

        A row that is not sent gets a noise of its own, which leaves it no weight.
        """
        matrices = at_the_antennas
        if self.transforms is not None:
            matrices = self.transforms[aps] @ matrices @ adjoint(self.transforms[aps])
        sent = self.distortions[aps] < 1
        return matrices * (sent[:, :, None] & sent[:, None]) + diagonal(1.0 - sent)

    def expected_noise(self, csi: StatisticalCsi, estimates: ComplexArray) -> RealArray:
        """Return the rounding noise (B, M, N) that the CPU expects in each row.

        From the rows' channel `estimates` T ĝ (B, M, K, N), and with E = Σ_l q_l C_l + I, row n has

            ε (Σ_l q_l |T ĝ_l|²[n] + (T E Tᴴ)[n, n])
        """
        unexplained = np.einsum("mii->mi", self.covariance(csi.error_and_noise, slice(None))).real
        noise: RealArray = self.noise_shares * (csi.data_powers_w @ power(estimates) + unexplained)
        return noise

    @property
    def thermal_noise(self) -> RealArray:
        """The power that the antennas' own noise gives each row, (M, N)."""
        if self.transforms is None:
            return np.ones(self.distortions.shape)
        return np.asarray(power(self.transforms).sum(axis=-1))
