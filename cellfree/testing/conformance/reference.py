"""The numbers that a correct AP produces, and the comparison with those that came."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.analysis.network import Network
from protocol.samples.tensor import Tensor
from radio.air import Air
from radio.arrays import ComplexArray, RealArray
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.frame import Direction

ROUNDING = 1e-3
"""Room for single precision anywhere in the AP."""
_MONTE_CARLO = 0.3
_QUANTISATION_MARGIN = 1.5


@dataclass(frozen=True)
class Epoch:
    """What the AP was told in an epoch. `equalizer` has a row for every UE."""

    number: int
    ues: list[int]
    scales: RealArray
    knowledge: Knowledge
    equalizer: Equalizer | None


class Reference:
    """One AP of a network, computed in double precision."""

    def __init__(self, network: Network, ap: int) -> None:
        self._network, self._ap, self._scheme = network, ap, network.designer.scheme

    def knowledge(self, block: int) -> Knowledge:
        """Return what the emulator tells the AP of its links."""
        return self._network.knowledge(np.array([self._ap]), block)[0]

    def report(self, block: int) -> dict[str, tuple[str, NDArray[Any], float]]:
        """Return the format, values and tolerance of each array in a report."""
        knowledge, scheme = self.knowledge(block), self._scheme
        links = knowledge.statistics
        if scheme.report_kind == "statistics":
            return {
                "mean": ("complex128", links.mean, ROUNDING),
                "covariance": ("hermitian", links.covariance, ROUNDING),
                "estimator": ("complex128", knowledge.estimator, ROUNDING),
            }
        draws = self._network.designer.settings.training
        moments: Any = scheme.report("moments", knowledge, draws, self._ap)[0]
        tolerance = ROUNDING if scheme.has_closed_form else _MONTE_CARLO
        return {
            "gains": ("float64", links.gains, ROUNDING),
            "mean": ("complex128", moments.mean, tolerance),
            "variance": ("float64", moments.variance, tolerance),
            "norm": ("float64", moments.norm, tolerance),
        }

    def air(self, block: int) -> Air:
        """Return the air around the AP at this block."""
        network, samples = self._network, self._network.channels.samples
        return Air(
            network.interface,
            network.truth(block)[self._ap],
            None if samples is None else samples[:, self._ap],
            seed=network.scenario.seed,
            ap=self._ap,
            dtype=np.complex128,
        )

    def combiners(self, epoch: Epoch, direction: Direction, blocks: range) -> ComplexArray:
        """Return v for the served UEs, shape (B, S, N)."""
        pilots = self.air(blocks.start).pilot_samples(direction, blocks)
        estimates = epoch.knowledge.estimate(self._network.interface.pilots.despread(pilots))
        return self._scheme.combine(epoch.knowledge, epoch.equalizer, estimates)[:, epoch.ues]


def as_received(values: NDArray[Any], format: str) -> NDArray[Any]:
    """Return the values after a trip over the wire."""
    return Tensor.pack(values, format).unpack(format, values.shape)


def require_samples(name: str, got: ComplexArray, wanted: ComplexArray, format: str) -> None:
    """Compare (B, rows, τ) samples row by row, so that a strong UE cannot hide a weak one."""
    for row in range(wanted.shape[1]):
        quantisation = _error(as_received(wanted[:, row], format), wanted[:, row])
        tolerance = ROUNDING + _QUANTISATION_MARGIN * quantisation
        require_close(f"{name}[:, {row}]", got[:, row], wanted[:, row], tolerance)


def require_close(name: str, got: NDArray[Any], wanted: NDArray[Any], tolerance: float) -> None:
    """Raise AssertionError, with a diagnosis if there is a simple one, unless the arrays agree."""
    error = _error(got, wanted)
    if error <= tolerance:
        return
    gain = np.vdot(wanted, got) / (np.vdot(wanted, wanted) or 1)
    hint = ""
    if _error(got.conj(), wanted) <= tolerance:
        hint = ": it is the complex conjugate of the right values"
    elif _error(got, gain * wanted) <= tolerance:
        hint = f": it is the right values times {np.real_if_close(np.round(gain, 4)):.4g}"
    raise AssertionError(
        f"{name} has a relative error of {error:.2g}, and {tolerance:.2g} is allowed{hint}"
    )


def _error(got: NDArray[Any], wanted: NDArray[Any]) -> float:
    return float(np.linalg.norm(got - wanted) / (np.linalg.norm(wanted) or 1))
