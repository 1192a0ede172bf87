"""The generators, which turn a layout into the statistics of every link: `channel.generator`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray
from radio.channel.covariance import CovarianceError, repair_covariance
from radio.channel.geometry import Layout
from radio.channel.statistics import LinkStatistics
from radio.runtime.generators import Purpose
from radio.runtime.hooks import Hook, PluginContext, PluginInput
from radio.runtime.plugins import is_plugin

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
class ChannelInput(PluginInput):
    """The argument of a channel generator.

    The generator returns every link's mean (M, K, N) and covariance (M, K, N, N). They are path
    gains: the testbed divides the noise out afterwards.
    """

    antennas: int
    """The number of antennas at each AP, N."""
    distances_m: RealArray
    """Each link's length, with the APs' height and any wrap-around, (M, K)."""
    angles: RealArray
    """The azimuth of each UE as its AP sees it, in radians from the x axis, (M, K)."""
    height_m: float
    """The height of the APs above the UEs."""


def standard(links: ChannelInput) -> tuple[ComplexArray, ComplexArray]:
    """Return the LoS ḡ and the scattering covariance R of the standard model.

    A link of length d and azimuth θ has this gain β and Rician factor κ:

        Rician:    loss = 30.18 + 26 log10 d,  κ = 10^(1.3 - 0.003 d)
        Rayleigh:  loss = 34.53 + 38 log10 d,  κ = 0
        β    = 10^((shadowing - loss) / 10)
        ḡ[n] = √(β κ / (1 + κ)) exp(jπ n sin θ)
        R    = β / (1 + κ) local_scattering(θ)

    Source: docs/explanation/mathematics.md, "Propagation".
    """
    distances_m = links.distances_m
    if links.parameters["fading"] == "rician":
        loss_db = 30.18 + 26 * np.log10(distances_m)
        rician_factor = 10 ** (1.3 - 0.003 * distances_m)
    else:
        loss_db = 34.53 + 38 * np.log10(distances_m)
        rician_factor = np.zeros_like(distances_m)
    scattered = 10 ** ((links.parameters["shadowing_db"] - loss_db) / 10) / (1 + rician_factor)
    steering = np.exp(1j * np.pi * np.sin(links.angles)[..., None] * np.arange(links.antennas))
    spread_rad = np.radians(links.parameters["angular_spread_deg"])
    correlation = local_scattering(links.angles, spread_rad, links.antennas)
    mean = np.sqrt(scattered * rician_factor)[..., None] * steering
    return mean, scattered[..., None, None] * correlation


def authors(links: ChannelInput) -> tuple[ComplexArray, ComplexArray]:
    """Follow the code that was published with the paper, which conjugates R."""
    mean, covariance = standard(links)
    return mean, covariance.conj()


def textbook(links: ChannelInput) -> tuple[ComplexArray, ComplexArray]:
    """Return the mean, which is 0, and the covariance R of the textbook's model.

    A link of length d, azimuth θ and elevation ϑ has

        β       = 10^((-30.5 - 36.7 log10 d + shadowing) / 10)
        R[a, b] = β E{exp(jπ (a-b) sin(θ+δ) cos(ϑ+ε))},  δ, ε ~ N(0, spread²)

    sin A cos B is the mean of sin(A+B) and sin(A-B). With equal deviations those two angles are
    independent, so R is the element-wise product of two arrays' at half the spacing.

    Source: Demir, Björnson and Sanguinetti, as in docs/explanation/textbook.md, "The generator".
    """
    gain_db = -30.5 - 36.7 * np.log10(links.distances_m) + links.parameters["shadowing_db"]
    elevations = np.arcsin((links.height_m / links.distances_m).clip(max=1))
    spread_rad = np.sqrt(2) * np.radians(links.parameters["angular_spread_deg"])
    above, below = (
        local_scattering(links.angles + sign * elevations, spread_rad, links.antennas, spacing=0.25)
        for sign in (1, -1)
    )
    covariance = (10 ** (gain_db / 10))[..., None, None] * above * below
    return np.zeros_like(covariance[..., 0]), covariance


GENERATOR = Hook(
    "channel.generator", {"standard": standard, "authors": authors, "textbook": textbook}
)


def generate(
    name: str, context: PluginContext, layout: Layout, antennas: int, own_keys: Mapping[str, Any]
) -> LinkStatistics:
    """Return the links that the generator of this name makes, before the noise is divided out.

    `own_keys` are a built-in generator's parameters. Its `shadowing_db` is each link's, (M, K).
    """
    distances_m, angles = layout.distances_and_angles()
    aps = np.arange(len(distances_m))
    links = ChannelInput(
        **context.common_input(name, Purpose.CHANNEL_GENERATOR, aps, own_keys),
        antennas=antennas,
        distances_m=distances_m,
        angles=angles,
        height_m=layout.height_m,
    )
    answer = GENERATOR.call(name, links)
    if is_plugin(name):
        answer = _checked(name, answer, aps, (*angles.shape, antennas))
    return LinkStatistics(*answer)


def _checked(
    name: str, answer: Any, aps: IntArray, shape: tuple[int, ...]
) -> tuple[ComplexArray, ComplexArray]:
    matrices = (*shape, shape[-1])
    remedy = f"Give the mean (M, K, N) = {shape} and the covariance (M, K, N, N), as a pair."
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        GENERATOR.check(name, remedy).refuse(f"a value of type {type(answer).__name__}, not a pair")
    parts = []
    for part, value, own_shape in zip(
        ("mean", "covariance"), answer, (shape, matrices), strict=True
    ):
        check = GENERATOR.check(name, remedy, did=f"returned a {part} with")
        parts.append(check.array(value, "numbers", own_shape))
        check.require_finite(parts[-1], aps)
    mean, covariance = (values.astype(complex) for values in parts)
    try:
        repair_covariance(covariance)
    except CovarianceError as error:
        GENERATOR.check(name, "A covariance is E{g gᴴ} of the scattered part g.").refuse(
            f"a covariance for AP {error.ap} and UE {error.ue} that {error}"
        )
    return mean, covariance
