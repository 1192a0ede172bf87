"""The propagation model: from a layout to the statistics of every link."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from radio.arrays import ComplexArray, RealArray, psd_sqrt
from radio.channel.geometry import Layout
from radio.channel.statistics import LinkStatistics
from radio.runtime.generators import Purpose, generator

THERMAL_NOISE_DBM_PER_HZ = -174.0
SPEED_OF_LIGHT_MPS = 299_792_458.0


def thermal_noise_w(bandwidth_hz: float, noise_figure_db: float) -> float:
    """Return the receiver's noise power in watts.

        noise in dBm = -174 + 10 log10(bandwidth in Hz) + noise figure

    Source: docs/explanation/mathematics.md, "Layout and large-scale fading".
    """
    return float(bandwidth_hz * 10 ** ((THERMAL_NOISE_DBM_PER_HZ - 30 + noise_figure_db) / 10))


def local_scattering(
    angles: RealArray, spread_rad: float, antennas: int, spacing: float = 0.5
) -> ComplexArray:
    """Return the spatial correlation of a linear array, for scattering around the angles θ.

        R[a, b] = E{exp(j 2π s (a-b) sin(θ+δ))},  δ ~ N(0, spread²)

    `angles` (...) give R (..., N, N). The spacing s is in wavelengths, and at most a half.

    With d = 2 s (a-b), exp(jπ d sin φ) is a Fourier series in φ, and the Gaussian damps its n-th
    term by exp(-n² spread² / 2). The series ends soon after n = π d, so the result is exact at
    any spread.

    Source: docs/explanation/mathematics.md, "Line of sight and scattering".
    """
    points = 8 * antennas + 64
    lags = np.arange(antennas)
    orders = np.fft.fftfreq(points, 1 / points)
    circle = np.sin(2 * np.pi * np.arange(points) / points)
    series = np.fft.fft(np.exp(2j * np.pi * spacing * np.outer(circle, lags)), axis=0) / points
    damping = np.exp(-0.5 * (orders * spread_rad) ** 2)
    kept = damping > 1e-18
    column = np.exp(1j * angles[..., None] * orders[kept]) @ (series * damping[:, None])[kept]
    column[..., 0] = 1
    differences = lags[:, None] - lags
    toeplitz = column[..., np.abs(differences)]
    correlation: ComplexArray = np.where(differences >= 0, toeplitz, toeplitz.conj())
    return correlation


@dataclass(frozen=True)
class Propagation:
    """The standard propagation model, which turns a layout into the statistics of every link.

    Gains come out relative to `noise_power_w`. With a `wavelength_m`, the LoS phase follows each
    link's length. The `generator` "authors" follows the code published with the paper.

    Source: docs/explanation/mathematics.md, "Propagation".
    """

    shadowing_halving_m: ClassVar[float] = 100.0

    antennas: int
    fading: Literal["rician", "rayleigh"]
    generator: Literal["standard", "authors", "textbook"]
    angular_spread_deg: float
    shadowing_db: float
    noise_power_w: float
    wavelength_m: float | None = None

    def statistics(
        self, layout: Layout, ap_shadowing: RealArray, ue_shadowing: RealArray
    ) -> LinkStatistics:
        """Return every link's LoS ḡ (M, K, N) and scattering covariance R (M, K, N, N).

        It takes the unit shadowing terms a_m (M,) and b_k (K,). With σ = `shadowing_db`, a link
        of length d and azimuth θ has this gain β and Rician factor κ:

            Rician:    loss = 30.18 + 26 log10 d,  κ = 10^(1.3 - 0.003 d)
            Rayleigh:  loss = 34.53 + 38 log10 d,  κ = 0
            β    = 10^((σ (a_m + b_k) / √2 - loss) / 10) / noise power
            ḡ[n] = √(β κ / (1 + κ)) exp(jπ n sin θ)
            R    = β / (1 + κ) local_scattering(θ)

        A wavelength λ multiplies ḡ by exp(-j 2π d / λ). The authors' generator conjugates R.

        Source: docs/explanation/mathematics.md, "Propagation".
        """
        distances, angles = layout.distances_and_angles()
        if self.fading == "rician":
            loss_db = 30.18 + 26 * np.log10(distances)
            rician_factor = 10 ** (1.3 - 0.003 * distances)
        else:
            loss_db = 34.53 + 38 * np.log10(distances)
            rician_factor = np.zeros_like(distances)
        shadowing_db = self.shadowing_db * np.sqrt(0.5) * (ap_shadowing[:, None] + ue_shadowing)
        scattered = 10 ** ((shadowing_db - loss_db) / 10) / self.noise_power_w / (1 + rician_factor)
        steering = np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(self.antennas))
        if self.wavelength_m is not None:
            steering *= np.exp(-2j * np.pi * distances / self.wavelength_m)[..., None]
        correlation = local_scattering(angles, np.radians(self.angular_spread_deg), self.antennas)
        if self.generator == "authors":
            correlation = correlation.conj()
        return LinkStatistics(
            mean=np.sqrt(scattered * rician_factor)[..., None] * steering,
            covariance=scattered[..., None, None] * correlation,
        )

    def ap_shadowing(self, layout: Layout, seed: int) -> RealArray:
        """Draw the APs' unit shadowing terms a_m, shape (M,).

        They are N(0, 1), and the correlation of two that are d metres apart is 2^(-d / 100).

        Source: docs/explanation/mathematics.md, "Layout and large-scale fading".
        """
        white = generator(seed, Purpose.AP_SHADOWING).standard_normal(len(layout.ap_positions))
        shadowing: RealArray = psd_sqrt(self._correlation(layout, layout.ap_positions)) @ white
        return shadowing

    def ue_shadowing(self, layout: Layout, seed: int, step: int = 0) -> RealArray:
        """Draw fresh unit shadowing terms b_k for the UEs after `step` moves, shape (K,).

        They are correlated as the APs' are. The authors' generator colours them by the element-wise
        root of the correlation matrix, and not by the matrix root, which raises their variance.

        Source: docs/explanation/mathematics.md, "The authors' generator".
        """
        white = generator(seed, Purpose.UE_SHADOWING, step).standard_normal(
            len(layout.ue_positions)
        )
        correlation = self._correlation(layout, layout.ue_positions)
        colouring = np.sqrt(correlation) if self.generator == "authors" else psd_sqrt(correlation)
        shadowing: RealArray = colouring @ white
        return shadowing

    def shadowing_after(self, previous: RealArray, fresh: RealArray, walked_m: float) -> RealArray:
        """Return the UEs' shadowing after a straight walk, along which the model is Markov.

            b ← ρ b + √(1 - ρ²) b',  ρ = 2^(-walked_m / shadowing_halving_m)

        b is `previous` and b' is `fresh`. They and the result have the shape of `ue_shadowing`.

        Source: docs/explanation/mathematics.md, "Mobility".
        """
        kept = 2 ** (-walked_m / self.shadowing_halving_m)
        shadowing: RealArray = kept * previous + np.sqrt(1 - kept**2) * fresh
        return shadowing

    def _correlation(self, layout: Layout, positions: RealArray) -> RealArray:
        distances = np.linalg.norm(layout.offsets(positions, positions), axis=-1)
        correlation: RealArray = 2 ** (-distances / self.shadowing_halving_m)
        return correlation


class TextbookPropagation(Propagation):
    """The textbook's propagation model, with Rayleigh fading and shadowing for each link.

    Source: Demir, Björnson and Sanguinetti, as in docs/explanation/textbook.md, "The generator".
    """

    shadowing_halving_m = 9.0

    def statistics(
        self, layout: Layout, ap_shadowing: RealArray, ue_shadowing: RealArray
    ) -> LinkStatistics:
        """Return every link's mean, which is 0 (M, K, N), and its covariance R (M, K, N, N).

        It takes the unit shadowing terms b_mk (M, K) as `ue_shadowing`. With σ = `shadowing_db`,
        a link of length d, azimuth θ and elevation ϑ has

            β       = 10^((-30.5 - 36.7 log10 d + σ b_mk) / 10) / noise power
            R[a, b] = β E{exp(jπ (a-b) sin(θ+δ) cos(ϑ+ε))},  δ, ε ~ N(0, spread²)

        sin A cos B is the mean of sin(A+B) and sin(A-B). With equal deviations those two angles
        are independent, so R is the element-wise product of two arrays' at half the spacing.

        Source: docs/explanation/textbook.md, "The generator".
        """
        distances, angles = layout.distances_and_angles()
        gain_db = -30.5 - 36.7 * np.log10(distances) + self.shadowing_db * ue_shadowing
        elevations = np.arcsin((layout.height_m / distances).clip(max=1))
        spread = np.sqrt(2) * np.radians(self.angular_spread_deg)
        above, below = (
            local_scattering(angles + sign * elevations, spread, self.antennas, spacing=0.25)
            for sign in (1, -1)
        )
        covariance = (10 ** (gain_db / 10) / self.noise_power_w)[..., None, None] * above * below
        return LinkStatistics(np.zeros_like(covariance[..., 0]), covariance)

    def ap_shadowing(self, layout: Layout, seed: int) -> RealArray:
        """Return zeros (M,), because all of this model's shadowing is in `ue_shadowing`."""
        return np.zeros(len(layout.ap_positions))

    def ue_shadowing(self, layout: Layout, seed: int, step: int = 0) -> RealArray:
        """Draw fresh unit shadowing terms b_mk for the links after `step` moves, shape (M, K).

        They are N(0, 1), and independent between APs. At one AP, the correlation of two UEs that
        are d metres apart is 2^(-d / 9).

        Source: docs/explanation/textbook.md, "The generator".
        """
        shape = len(layout.ap_positions), len(layout.ue_positions)
        white = generator(seed, Purpose.UE_SHADOWING, step).standard_normal(shape)
        shadowing: RealArray = white @ psd_sqrt(self._correlation(layout, layout.ue_positions))
        return shadowing
