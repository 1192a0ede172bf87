"""How an AP comes to know its links: true or estimated statistics, and its estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from radio.arrays import ComplexArray, IntArray, stacked
from radio.channel.statistics import LinkStatistics, estimated_statistics
from radio.phy.estimators import StatisticalCsi, gls_matrices, mmse_matrices
from radio.phy.interface import AirInterface
from radio.phy.pilots import PilotPlan
from radio.runtime.errors import InputError
from radio.runtime.generators import BlockGenerator, Purpose
from radio.runtime.plugins import blamed, is_plugin, load_plugin

Estimator = Callable[[LinkStatistics, PilotPlan], ComplexArray]
_FORMULAS: dict[str, Estimator] = {
    "mmse": mmse_matrices,
    "gls": gls_matrices,
    "approx_mmse": mmse_matrices,
}
ESTIMATORS = (*_FORMULAS, "custom")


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
        observed = self.observed(truth, pilots, ap, step) if self._observes else truth
        believed = observed if self.statistics == "estimated" else truth
        if given is None:
            given = self._matrices(observed, pilots)
        return StatisticalCsi(believed, given, pilots, interface.data_powers_w)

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
            matrices = self._matrices(chosen, interface.pilots) if given is None else given[aps]
        return StatisticalCsi(chosen, matrices, interface.pilots, interface.data_powers_w)

    def observed(
        self, truth: LinkStatistics, pilots: PilotPlan, ap: int, step: int
    ) -> LinkStatistics:
        """Return the ḡ (K, N) and R (K, N, N) that one AP estimates by observing its links.

        Each observation of UE k has noise of variance 1 / (p_k τ_p), and no pilot contamination.

        Source: docs/explanation/mathematics.md, "Estimated statistics".
        """
        return estimated_statistics(
            truth,
            1 / (pilots.powers_w * pilots.length),
            observations=self.observations,
            shrinkage=self.shrinkage,
            rng=BlockGenerator(self.seed, Purpose.OBSERVATIONS, ap, step),
        )

    @property
    def _observes(self) -> bool:
        return self.estimator == "approx_mmse" or self.statistics == "estimated"

    def _matrices(self, statistics: LinkStatistics, pilots: PilotPlan) -> ComplexArray:
        if self.estimator in _FORMULAS:
            return _FORMULAS[self.estimator](statistics, pilots)
        function = load_plugin(self.estimator, "processing.estimator", ESTIMATORS)
        with blamed("processing.estimator", self.estimator):
            matrices = np.asarray(function(statistics, pilots), complex)
        if matrices.shape != statistics.covariance.shape or not np.isfinite(matrices).all():
            raise InputError(
                f"processing.estimator: {self.estimator} must return finite matrices of shape "
                f"{statistics.covariance.shape}, and returned shape {matrices.shape}."
            )
        return matrices
