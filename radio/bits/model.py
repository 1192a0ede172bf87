"""What the allocation needs to know of a scheme's uplink."""

from typing import Protocol

from radio.arrays import IntArray, RealArray
from radio.bits.budget import Budget
from radio.bits.objective import Objective

WORTH_A_CHANGE = 0.01
"""A search replaces the first answer for `sum_se` only if it gains this share. So results stay
the same from release to release, unless they were notably wrong."""


class WidthModel(Protocol):
    """A quick estimate of what the uplink's widths do, for the present combiners and powers."""

    def rates(self, widths: IntArray, budget: Budget) -> RealArray:
        """Return each UE's log(1 + SINR), (K,). The widths need not fit the budget."""

    def allocate(self, budget: Budget, objective: Objective) -> IntArray:
        """Return the best widths within the budget that its heuristic finds."""
