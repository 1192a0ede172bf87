"""The numbers that a correct AP produces, and the comparison with those that came."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfree.testing.conformance.epochs import Epoch
from cellfree.testing.formats import packed
from deploy.analysis.network import Network
from protocol.samples.codecs import CODECS
from radio.phy.air import Air
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.phy.frame import Direction

ROUNDING = 1e-3
"""Room for single precision anywhere in the AP."""
_MONTE_CARLO = 0.3
_QUANTISATION_MARGIN = 1.5
_GAIN_MARGIN = 3 * ROUNDING


class Reference:
    """One AP of a network, computed in double precision."""

    def __init__(self, network: Network, ap: int) -> None:
        self._network = network
        self._ap = ap
        self._scheme = network.designer.scheme

    def csi(self, block: int) -> StatisticalCsi:
        """Return what the emulator tells the AP of its links."""
        return self._network.csi(np.array([self._ap]), block)[0]

    def report(self, block: int) -> dict[str, tuple[str, NDArray[Any], float]]:
        """Return the format, values and tolerance of each array in a report."""
        csi = self.csi(block)
        scheme = self._scheme
        links = csi.statistics.parts
        if scheme.report_kind == "statistics":
            return {
                "mean": ("complex128", links.mean, ROUNDING),
                "covariance": ("hermitian", links.covariance, ROUNDING),
                "estimator": ("complex128", csi.estimator, ROUNDING),
            }
        draws = self._network.designer.settings.training
        moments: Any = scheme.report("moments", csi, draws, self._ap)[0]
        tolerance = ROUNDING if scheme.has_closed_form else _MONTE_CARLO
        return {
            "gains": ("float64", links.gains, ROUNDING),
            "mean": ("complex128", moments.mean, tolerance),
            "variance": ("float64", moments.variance, tolerance),
            "norm": ("float64", moments.norm, tolerance),
        }

    def air(self, block: int) -> Air:
        """Return the air around the AP at this block."""
        return self._network.air(self._ap, block, dtype=np.complex128)

    def estimates(self, epoch: Epoch, direction: Direction, blocks: range) -> Estimates:
        """Return what the AP makes of these blocks' pilots."""
        pilots = self.air(blocks.start).pilot_samples(direction, blocks)
        return epoch.csi.estimate(self._network.interface.pilots.despread(pilots))


@dataclass(frozen=True)
class Due:
    """An array (B, rows, ·) that is due on a link, and the format that it must have.

    The rows in `passed` were packed by another node. `widths` are those of a format that has them.
    """

    values: NDArray[Any]
    format: str
    passed: Collection[int] = ()
    widths: Sequence[int] = ()
    unit_gain: bool = False

    @classmethod
    def piled(cls, parts: Sequence["Due"]) -> "Due":
        """Return the rows of these parts, which have one format, as one array."""
        is_passed = [row in part.passed for part in parts for row in range(part.values.shape[1])]
        return replace(
            parts[0],
            values=np.concatenate([part.values for part in parts], axis=1),
            passed=np.flatnonzero(is_passed).tolist(),
            widths=[width for part in parts for width in part.widths],
        )

    @property
    def received(self) -> NDArray[Any]:
        """The values as their receiver unpacks them."""
        tensor = packed(self.values, self.format, self.widths, unit_gain=self.unit_gain)
        return tensor.unpack(tensor.format, tensor.shape, tensor.widths)

    def passed_on(self) -> "Due":
        """Return what is due of a relay that has received this array, and passes its bytes on."""
        return replace(self, values=self.received, passed=range(self.values.shape[1]))

    def require_form(self, message: SimpleNamespace, name: str) -> None:
        """Fail the rule unless a message's array has this format, shape and widths."""
        require_array(message, name, self.format, self.values.shape)
        if CODECS[self.format].has_widths:
            got = list(message.widths)
            due = list(self.widths)
            require(got == due, f"{message.type}.{name} has the widths {got}, and must have {due}")

    def require_values(self, name: str, got: NDArray[Any]) -> None:
        """Compare row by row, so that a strong UE cannot hide a weak one."""
        quantised = self.received
        for row in range(self.values.shape[1]):
            wanted = self.values[:, row]
            if row in self.passed:
                require_close(f"{name}[:, {row}], which it only passes on,", got[:, row], wanted, 0)
            else:
                tolerance = ROUNDING + _QUANTISATION_MARGIN * _error(quantised[:, row], wanted)
                require_close(f"{name}[:, {row}]", got[:, row], wanted, tolerance)
                # Only a format with a scale for each row can make the gain exact.
                if self.unit_gain and CODECS[self.format].assumes_gaussian:
                    _require_unit_gain(f"{name}[:, {row}]", got[:, row], wanted)


def _require_unit_gain(name: str, got: NDArray[Any], wanted: NDArray[Any]) -> None:
    for power, product in zip(np.vecdot(wanted, wanted), np.vecdot(wanted, got), strict=True):
        gain = product.real / power.real if power else 1
        require(abs(gain - 1) <= _GAIN_MARGIN, f"{name} has a gain of {gain:.4g}, and must have 1")


def require(condition: object, failure: str) -> None:
    """Fail the rule unless this holds. Unlike `assert`, it survives `python -O`."""
    if not condition:
        raise AssertionError(failure)


def require_array(message: SimpleNamespace, name: str, format: str, shape: tuple[int, ...]) -> None:
    """Fail the rule unless an array has this format and shape."""
    require(name in message.formats, f"{message.type} lacks {name}")
    got = message.formats[name], getattr(message, name).shape
    require(
        got == (format, shape),
        f"{message.type}.{name} is {got[0]} {got[1]}, and must be {format} {shape}",
    )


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
