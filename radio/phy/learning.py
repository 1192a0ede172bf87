"""How an AP comes to know its links: true or estimated statistics, and its estimator."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray, stacked
from radio.channel.statistics import LinkStatistics, estimated_statistics
from radio.phy.estimators import StatisticalCsi, gls_matrices, mmse_matrices
from radio.phy.interface import AirInterface
from radio.phy.pilots import PilotPlan
from radio.runtime.generators import BlockGenerator, Purpose
from radio.runtime.hooks import Hook
from radio.runtime.plugins import is_plugin, load_plugin

ESTIMATOR = Hook(
    "processing.estimator",
    {"mmse": mmse_matrices, "gls": gls_matrices, "approx_mmse": mmse_matrices},
)
_NAMES = (*ESTIMATOR.built_in, "custom")


def require_estimator(name: str) -> None:
    """Raise InputError unless there is such an estimator. "custom" stands for a file's."""
    if name not in _NAMES:
        load_plugin(name, ESTIMATOR.key, _NAMES)


@dataclass(frozen=True)
class Learning:
    """Gives each AP its statistical CSI, by the scenario's choice of estimator and statistics.

    `run` and `analyze` share it, so that both start from the same CSI.
    """

    seed: int
    estimator: str
    statistics: str
    observations: int
    shrinkage: float
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """The scenario's `[parameters]`, for a user's estimator or scheme."""

    def of_one(
        self,
        truth: LinkStatistics,
        given: ComplexArray | None,
        interface: AirInterface,
        ap: int,
        step: int,
    ) -> StatisticalCsi:
        """Return one AP's statistical CSI after `step` moves of the UEs.

        `truth` has that AP's links alone. `given` is a file's A (K, N, N), if there is one.
        """
        pilots = interface.pilots
        energies = pilots.powers_w * pilots.length
        observed = self.observed(truth, energies, ap, step) if self._observes else truth
        believed = observed if self.statistics == "estimated" else truth
        if given is None:
            given = self._matrices(observed, pilots, np.array(ap))
        return self._csi(believed, given, interface, np.array(ap))

    def of_many(
        self,
        truth: LinkStatistics,
        given: ComplexArray | None,
        interface: AirInterface,
        aps: IntArray,
        step: int,
    ) -> StatisticalCsi:
        """Return the statistical CSI of the chosen `aps`, stacked, after `step` moves of the UEs.

        `truth` has the links of all APs, and `given` is a file's A (M, K, N, N) for all, or None.
        """
        if self._observes or is_plugin(self.estimator):
            each = [
                self.of_one(truth[ap], None if given is None else given[ap], interface, ap, step)
                for ap in aps.tolist()
            ]
            chosen = stacked([one.statistics for one in each])
            matrices = np.stack([one.estimator for one in each])
        else:
            chosen = truth[aps]
            matrices = (
                self._matrices(chosen, interface.pilots, aps) if given is None else given[aps]
            )
        return self._csi(chosen, matrices, interface, aps)

    def known_gains(self, truth: LinkStatistics, energies: RealArray, step: int) -> RealArray:
        """Return the gains β (M, K) as all APs know them, whichever UE sends which pilot."""
        if self.statistics != "estimated":
            return truth.gains
        aps = range(len(truth.mean))
        return np.array([self.observed(truth[ap], energies, ap, step).gains for ap in aps])

    def observed(
        self, truth: LinkStatistics, energies: RealArray, ap: int, step: int
    ) -> LinkStatistics:
        """Return the ḡ (K, N) and R (K, N, N) that one AP estimates by observing its links.

        Each observation of UE k has noise of variance 1 / (p_k τ_p), and no pilot contamination.
        `energies` (K,) holds p_k τ_p.

        Source: docs/explanation/mathematics.md, "Estimated statistics".
        """
        return estimated_statistics(
            truth,
            1 / energies,
            observations=self.observations,
            shrinkage=self.shrinkage,
            rng=BlockGenerator(self.seed, Purpose.OBSERVATIONS, ap, step),
        )

    @property
    def _observes(self) -> bool:
        return self.estimator == "approx_mmse" or self.statistics == "estimated"

    def _csi(
        self, links: LinkStatistics, matrices: ComplexArray, interface: AirInterface, aps: IntArray
    ) -> StatisticalCsi:
        powers_w = interface.data_powers_w
        return StatisticalCsi(
            links, matrices, interface.pilots, powers_w, aps=aps, parameters=self.parameters
        )

    def _matrices(self, links: LinkStatistics, pilots: PilotPlan, aps: IntArray) -> ComplexArray:
        """Return the estimator's A. A user's is asked for one AP at a time."""
        name = self.estimator
        if not is_plugin(name):
            return np.asarray(ESTIMATOR.call(name, links, pilots))
        function = ESTIMATOR.load(name)
        keywords = {"parameters": self.parameters} if self._takes_parameters(function) else {}
        matrices = ESTIMATOR.call_users(
            name, lambda: np.asarray(function(links, pilots, **keywords), complex)
        )
        shape = links.covariance.shape
        check = ESTIMATOR.check(name, f"It must return finite matrices of shape {shape}.")
        checked = check.array(matrices, "numbers", shape)
        check.require_finite(checked[None], aps[None])
        return checked

    def _takes_parameters(self, function: Any) -> bool:
        """An estimator that has a default for `parameters` keeps it, unless the table is set."""
        try:
            argument = inspect.signature(function).parameters.get("parameters")
        except (TypeError, ValueError):  # A compiled function may have no signature.
            return False
        if argument is None or argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            return False
        return bool(self.parameters) or argument.default is argument.empty
