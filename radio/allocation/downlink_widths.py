"""The widths of the downlink's rows, once its clusters and precoders are settled."""

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray, ratio
from radio.bits.adding import add_bits
from radio.bits.budget import Budget
from radio.bits.objective import Objective
from radio.network.tree import Tree
from radio.prediction.sinr import SinrSums
from radio.schemes.families.network import NetworkScheme


def rounding_rows(scheme: NetworkScheme, tree: Tree, aps: int) -> IntArray:
    """Return, for each row of the downlink's widths, the row whose widths it has to take.

    A relay that does not mix its streams passes their bytes on. So they keep the widths that they
    had on the CPU's link.
    """
    if scheme.carries == "samples":
        return np.arange(aps)
    rows = np.arange(len(tree))
    for level in [] if scheme.mixes(at_cpu=False) else tree.levels[1:]:
        rows[level] = rows[tree.parents[level]]
    return rows


def filled_widths(
    exact: SinrSums,
    carried: BoolArray,
    rounded_at: IntArray,
    tree: Tree,
    budget: Budget,
    objective: Objective,
) -> IntArray:
    """Return widths of 1 or more for all rows of `carried`, for which the budget must have room.

    `exact` are the terms of the SINR over links without noise, and `rounded_at` is from
    `rounding_rows`. Each row adds ε times its `exposure` to the UEs' noise.
    """
    useful = budget.useful_widths()
    budget = budget.among(useful)
    rho = np.array(budget.distortions)
    shares = ratio(rho, 1 - rho)
    steps = np.diff(budget.row_bytes, append=budget.row_bytes[-1] + 1)
    is_own = rounded_at == np.arange(len(carried))
    if budget.widths_at_an_ap:
        rows, columns = np.nonzero(carried)
        links = tree.paths_of(len(carried))[rows]
    else:
        rows, columns = np.nonzero(carried & (is_own & ~budget.label_links(tree))[:, None])
        links = (rounded_at == rows[:, None]) * carried.T[columns].astype(np.int32)
    assert exact.exposure is not None
    exposure = exact.exposure[rows, columns]
    couplings = exact.couplings("downlink")
    others = couplings.interference.sum(axis=1) + couplings.noise

    def next_bit(widths: IntArray) -> tuple[RealArray, IntArray]:
        noise = others + shares[widths] @ exposure
        rates = np.log1p(couplings.wanted / noise)
        harm = couplings.wanted / noise / (noise + couplings.wanted)
        falls = shares[widths] - shares[(widths + 1).clip(max=budget.widest)]
        gains = falls * (exposure @ (harm * objective.slopes(rates, couplings.wanted > 0)))
        return gains, steps[widths, None] * links

    widths = carried.astype(int)
    payloads = budget.payloads(widths, tree)
    widths[rows, columns] = add_bits(widths[rows, columns], payloads, next_bit, budget)
    return budget.with_labels(useful[widths[rounded_at] * carried], tree)
