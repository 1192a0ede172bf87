"""How an AP comes to know its links: true or estimated statistics, and its estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from radio.arrays import ComplexArray, IntArray
from radio.errors import InputError
from radio.estimators import Knowledge, gls_matrices, mmse_matrices, stack_knowledge
from radio.pilots import PilotPlan
from radio.plugins import blamed, is_plugin, load_plugin
from radio.statistics import LinkStatistics, estimated_statistics
from radio.streams import BlockStream, Purpose

Estimator = Callable[[LinkStatistics, PilotPlan], ComplexArray]
_FORMULAS: dict[str, Estimator] = {
    "mmse": mmse_matrices,
    "gls": gls_matrices,
    "approx_mmse": mmse_matrices,
}
ESTIMATORS = (*_FORMULAS, "custom")


@dataclass(frozen=True)
class Learning:
    """The scenario's choices of estimator and statistics. `run` and `analyze` share it."""

    seed: int
    estimator: str
    statistics: str
    observations: int
    shrinkage: float

    def of_one(
        self,
        truth: LinkStatistics,
        given: ComplexArray | None,
        pilots: PilotPlan,
        ap: int,
        step: int,
    ) -> Knowledge:
        """Return one AP's knowledge after `step` moves of the UEs. `given` is a file's A."""
        observed = truth
        if self._observes:
            observed = estimated_statistics(
                truth,
                1 / (pilots.powers_w * pilots.length),
                observations=self.observations,
                shrinkage=self.shrinkage,
                stream=BlockStream(self.seed, Purpose.OBSERVATIONS, ap, step),
            )
        believed = observed if self.statistics == "estimated" else truth
        if given is None:
            given = self._matrices(
                observed if self.estimator == "approx_mmse" else believed, pilots
            )
        return Knowledge(believed, given, pilots)

    def of_many(
        self,
        truth: LinkStatistics,
        given: ComplexArray | None,
        pilots: PilotPlan,
        aps: IntArray,
        step: int,
    ) -> Knowledge:
        """Return the knowledge of the chosen APs, from the statistics of all."""
        if self._observes or is_plugin(self.estimator):
            return stack_knowledge(
                [
                    self.of_one(truth[ap], None if given is None else given[ap], pilots, ap, step)
                    for ap in aps.tolist()
                ]
            )
        chosen = truth[aps]
        matrices = self._matrices(chosen, pilots) if given is None else given[aps]
        return Knowledge(chosen, matrices, pilots)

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
