"""The paper's results as functions of NumPy arrays.

docs/explanation/mathematics.md shows them in use.

Shapes count S samples, M APs, K UEs and N antennas. Gains are relative to the noise, so σ² = 1.
Bad input raises `cellfree.InputError`.
"""

import numbers
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from deploy.analysis.network import build_network
from deploy.errors import InputError
from deploy.scenario.model import Scenario, as_scenario
from radio.arrays import ComplexArray, IntArray, RealArray
from radio.channel.covariance import CovarianceError, repair_covariance
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.phy.pilots import PilotPlan
from radio.prediction.moments import Draws, closed_form_moments
from radio.prediction.sinr import SinrSums
from radio.runtime.generators import Purpose
from radio.schemes.obe import optimal_bilinear
from radio.schemes.optimal.from_samples import bilinear_from_samples
from radio.schemes.optimal.with_estimator import best_attainable, jointly_optimal

__all__ = [
    "Model",
    "obe",
    "obe_from_samples",
    "optimal_estimator",
    "optimal_pair",
    "sample_draws",
    "uplink_sinr",
]

_ROUNDING = 1e-5
_MOST_UNKNOWNS = 4096


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A network's statistics and estimator, under the names that a channel file gives them.

    `g_los` is (M, K, N), and `R` and `A` are (M, K, N, N). `p` (K,) holds the powers in watts,
    and `pilot` (K,) each UE's pilot from 0 to `tau_p` - 1. `dataclasses.replace` changes one.
    """

    g_los: ComplexArray
    R: ComplexArray
    A: ComplexArray
    p: RealArray
    pilot: IntArray
    tau_p: int

    def __post_init__(self) -> None:
        mean = _array("g_los", self.g_los, "MKN", {})
        sizes = dict(zip("MKN", mean.shape, strict=True))
        checked = {
            "g_los": mean,
            "R": _covariances(_array("R", self.R, "MKNN", sizes)),
            "A": _array("A", self.A, "MKNN", sizes),
            "p": _powers(self.p, sizes),
            "pilot": _pilots(_array("pilot", self.pilot, "K", sizes), self.tau_p),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_scenario(cls, scenario: Scenario | str | os.PathLike[str] | None = None) -> "Model":
        """Return a scenario's true statistics at its first block, with its estimator's A."""
        network = build_network(as_scenario(scenario))
        if network.interface.unknown_phase:
            raise InputError(
                'a Model is Gaussian, and channels with channel.los_phase = "unknown" are not. '
                "Remove that key, or use `analyze`."
            )
        truth = network.truth(0)
        pilots = network.interface.pilots
        return cls(
            g_los=truth.mean,
            R=truth.covariance,
            A=network.csi(np.arange(network.aps), 0).estimator,
            p=pilots.powers_w,
            pilot=pilots.assignment,
            tau_p=pilots.length,
        )


def sample_draws(model: Model, count: int, seed: int = 1) -> tuple[ComplexArray, ComplexArray]:
    """Return `count` Gaussian draws of the channels g and their estimates ĝ, each (S, M, K, N)."""
    csi = _statistical_csi(model)
    draws = Draws(_whole("count", count, 1), _whole("seed", seed, 0), Purpose.TRAINING)
    links = csi.statistics
    aps = np.arange(len(model.g_los))
    channels, despread = draws.channels_and_pilots(links, csi.pilots, aps, range(count))
    return channels, csi.estimate(despread).channels


def uplink_sinr(model: Model, W: ArrayLike) -> RealArray:
    """Return the SINR (K,) of the combiners v = W ĝ, summed over the APs. Theorem 1."""
    csi = _statistical_csi(model)
    ones = np.ones(model.g_los.shape[:2])
    moments = closed_form_moments(csi, Equalizer(_matrices(model, W)), csi.statistics)
    sums = SinrSums(model.p)
    sums.add(moments, ones.astype(complex), ones)
    return sums.prediction("uplink").sinr


def obe(model: Model) -> ComplexArray:
    """Return the W (M, K, N, N) with the largest uplink SINR for the model's A. Theorem 2."""
    csi = _statistical_csi(model)
    return optimal_bilinear(csi, np.ones(model.g_los.shape[:2], bool)).matrices


def obe_from_samples(channels: ArrayLike, estimates: ArrayLike, p: ArrayLike) -> ComplexArray:
    """Return the W (M, K, N, N) that is best over samples of g and ĝ, (S, M, K, N). Corollary 1.

    The samples need not be Gaussian. For those of `sample_draws`, W tends to `obe`'s once S is
    well above MN². It solves an MN² × MN² system for each UE.
    """
    true = _array("channels", channels, "SMKN", {})
    sizes = dict(zip("SMKN", true.shape, strict=True))
    estimated = _array("estimates", estimates, "SMKN", sizes)
    powers = _powers(p, sizes)
    if sizes["S"] < sizes["N"]:
        raise InputError(
            f"channels has shape {true.shape}: fewer samples than antennas. Give more samples, "
            "in the order (S, M, K, N)."
        )
    if (unknowns := sizes["M"] * sizes["N"] ** 2) > _MOST_UNKNOWNS:
        raise InputError(
            f"channels has shape {true.shape}, so MN² = {unknowns}, and the dense solve takes up "
            f"to {_MOST_UNKNOWNS}. Check that the order is (S, M, K, N), or use `obe`."
        )
    return bilinear_from_samples(true, estimated, powers)


def optimal_estimator(model: Model, W: ArrayLike) -> ComplexArray:
    """Return the A (M, K, N, N) with the largest uplink SINR for a given W. Equation (8).

    It needs Rayleigh fading and an invertible W. The model's own A plays no part.
    """
    csi = _statistical_csi(model)
    given = _matrices(model, W)
    if model.g_los.any():
        raise InputError(
            "equation (8) holds for Rayleigh fading, and g_los is not zero. Set it to zero, or use "
            "`optimal_pair`."
        )
    _, wanted = best_attainable(csi)
    estimator: ComplexArray = np.linalg.pinv(given) @ wanted
    missed = _largest(given @ estimator - wanted) > _ROUNDING * _largest(wanted)
    if missed.any():
        ap, ue = np.argwhere(missed)[0]
        raise InputError(f"W[{ap}, {ue}] is singular. Give invertible matrices.")
    return estimator


def optimal_pair(model: Model) -> tuple[ComplexArray, ComplexArray]:
    """Return the (W, A), each (M, K, N, N), with the largest uplink SINR of all pairs.

    It holds under Rician fading too. The model's own A plays no part.
    """
    return jointly_optimal(_statistical_csi(model))


def _statistical_csi(model: Model) -> StatisticalCsi:
    if not isinstance(model, Model):
        raise InputError(
            f"expected a Model, not a {type(model).__name__}. Use Model.from_scenario to make one."
        )
    pilots = PilotPlan(model.tau_p, model.pilot, model.p)
    return StatisticalCsi(LinkStatistics(model.g_los, model.R), model.A, pilots, model.p)


def _array(name: str, value: ArrayLike, axes: str, sizes: dict[str, int]) -> NDArray[Any]:
    """A finite complex array with one axis for each letter, of the sizes known so far."""
    letters = ", ".join(axes)
    try:
        array = np.asarray(value, complex)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, of shape ({letters}).") from None
    wanted = tuple(sizes[axis] for axis in axes) if sizes else None
    if array.ndim != len(axes) or not array.size or array.shape != (wanted or array.shape):
        known = f" = {wanted}" if wanted else ""
        raise InputError(f"{name} has shape {array.shape}. Give it the shape ({letters}){known}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite values.")
    return array


def _matrices(model: Model, value: ArrayLike) -> ComplexArray:
    return _array("W", value, "MKNN", dict(zip("MKN", model.g_los.shape, strict=True)))


def _largest(matrices: ComplexArray) -> RealArray:
    return np.asarray(np.abs(matrices).max(axis=(-2, -1)))


def _covariances(matrices: ComplexArray) -> ComplexArray:
    repaired = matrices.copy()
    try:
        repair_covariance(repaired)
    except CovarianceError as error:
        raise InputError(
            f"R[{error.ap}, {error.ue}] is not Hermitian positive semidefinite. Give covariance "
            "matrices, in the order (M, K, N, N)."
        ) from None
    return repaired


def _powers(value: ArrayLike, sizes: dict[str, int]) -> RealArray:
    powers = _array("p", value, "K", sizes)
    if powers.imag.any() or (powers.real <= 0).any():
        raise InputError("p must be positive. Give each UE's power in watts.")
    return powers.real.copy()


def _pilots(pilots: ComplexArray, length: int) -> IntArray:
    if not np.isin(pilots, np.arange(_whole("tau_p", length, 1))).all():
        raise InputError(
            f"pilot must hold whole numbers from 0 to {length - 1}. Count from 0, or raise tau_p."
        )
    return pilots.real.astype(int)


def _whole(name: str, value: object, lowest: int) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < lowest:
        raise InputError(f"{name} is {value!r}. Give a whole number, {lowest} or more.")
    return int(value)
