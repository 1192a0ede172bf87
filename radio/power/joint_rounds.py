"""The rounds of the joint downlink rules, and their objectives.

A round designs the scheme for a virtual uplink, finds powers for those precoders, and moves the
price of each AP's power. docs/explanation/joint-downlink.md derives the steps. The letters are

    ρ   the downlink's powers             b, B   the downlink's couplings, for a watt
    q   the virtual uplink's powers       n      what a watt of each UE costs at the APs' prices
    T   what all watts together may cost

so that the downlink has SINR = ρ b / (B ρ + 1), and the virtual uplink q b / (Bᵀ q + n).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from radio.arrays import RealArray
from radio.power.downlink_input import Precoders
from radio.power.solvers import balanced_factors, max_min_factors
from radio.power.virtual_uplink import Round, VirtualUplink, positive
from radio.prediction.sinr import Couplings

MOST_ROUNDS = 60
BOUND_GAP_BITS = 0.005
"""`joint_max_min` stops when log2(1 + SINR) is this near its bound."""
_BOUND_GAP_SHARE = 0.01
"""A low SINR must also be within this share of it, as long as rounds are left."""
_POWER_STEPS = 20
"""The weighted MMSE steps in a round. They cost far less than its design."""
_EXACT_TOLERANCE = 4e-5
_SAMPLED_TOLERANCE = 5e-4
"""The others stop when their objective has changed by less than this share in two rounds."""
_TOLERANCES_LOST_TO_LIMITS = 5
"""And when it loses no more than so many of those by being scaled to the limits."""
_SILENT_SINR = 1e-4


def worst_bits(sinr: RealArray) -> float:
    """Return the least log2(1 + SINR)."""
    return float(np.log2(1 + sinr.min()))


def mean_bits(sinr: RealArray) -> float:
    """Return the mean of log2(1 + SINR)."""
    return float(np.log1p(sinr).mean() / np.log(2))


def geometric_mean_bits(sinr: RealArray) -> float:
    """Return the geometric mean of log2(1 + SINR), which grows with the sum of the SEs' logs."""
    return float(np.exp(np.log(np.log1p(sinr)).mean()) / np.log(2)) if sinr.all() else 0.0


Objective = Callable[[RealArray], float]
OBJECTIVES: dict[str, Objective] = {
    "joint_max_min": worst_bits,
    "joint_sum_se": mean_bits,
    "joint_fair": geometric_mean_bits,
}


class Found(NamedTuple):
    """The best precoders of a search, their powers (U,), and how the search fared."""

    precoders: Precoders
    powers_w: RealArray
    has_settled: bool
    sinr_bound: float | None = None


def max_min_rounds(virtual: VirtualUplink, latest: Round, powers_w: RealArray) -> Found:
    """Equalise the SINRs of both the virtual uplink and the downlink, until the limits hold.

    Any precoders that give all UEs the SINR γ within the limits also give it in the virtual uplink,
    at powers whose sum is at most T. Some UE then has no more power, relative to the others, than
    it has at q. So γ is at most the largest virtual SINR of the design that is best for q.
    """
    best = latest
    record = 0.0
    bound = np.inf
    has_settled = False
    equal_costs = np.ones(len(powers_w))
    for _ in range(MOST_ROUNDS):
        virtual_w = balanced_factors(virtual.couplings(latest), equal_costs, virtual.total_w)
        latest = virtual.design(virtual_w, powers_w)
        if not latest.couplings.wanted.all():
            break
        uplink = virtual.couplings(latest)
        # The design may have raised a price that was too low to compute with, and so T.
        ceiling = uplink.sinr(virtual_w).max() * virtual.total_w / virtual_w.sum()
        bound = min(bound, ceiling)
        powers_w = balanced_factors(latest.couplings, uplink.noise, virtual.total_w)
        reached = worst_bits(latest.couplings.sinr(latest.within_limit(powers_w)))
        if reached > record:
            record = reached
            best = latest
        gap = np.log2(1 + ceiling) - reached
        has_settled |= gap <= BOUND_GAP_BITS
        if gap <= min(BOUND_GAP_BITS, _BOUND_GAP_SHARE * reached):
            break
        virtual.reprice(latest.loads @ powers_w)
    powers_w = max_min_factors(best.couplings, best.loads)
    return Found(best.precoders, powers_w, bool(has_settled), None if bound == np.inf else bound)


def weighted_mmse_rounds(
    virtual: VirtualUplink, latest: Round, powers_w: RealArray, objective: Objective
) -> Found:
    """Climb to a local optimum of the sum of the SEs, or of the sum of their logarithms."""
    best = latest
    best_w = latest.within_limit(powers_w)
    record = objective(latest.couplings.sinr(best_w))
    values: list[float] = []
    has_settled = False
    is_fair = objective is geometric_mean_bits
    tolerance = _EXACT_TOLERANCE if latest.precoders.scheme.has_closed_form else _SAMPLED_TOLERANCE
    for _ in range(MOST_ROUNDS):
        _, virtual_w = _marginal_values(latest.couplings, powers_w, is_fair)
        latest = virtual.design(virtual_w * virtual.total_w / virtual_w.sum(), powers_w)
        if not latest.couplings.wanted.all():
            break
        costs = virtual.couplings(latest).noise
        for _ in range(_POWER_STEPS):
            powers_w = _power_step(latest.couplings, powers_w, costs, virtual.total_w, is_fair)
        values.append(objective(latest.couplings.sinr(powers_w)))
        reached = objective(latest.couplings.sinr(latest.within_limit(powers_w)))
        if reached > record:
            record = reached
            best = latest
            best_w = latest.within_limit(powers_w)
        is_steady = len(values) >= 3 and np.ptp(values[-3:]) <= tolerance * reached
        keeps_limits = values[-1] - reached <= _TOLERANCES_LOST_TO_LIMITS * tolerance * reached
        if has_settled := is_steady and keeps_limits:
            break
        virtual.reprice(latest.loads @ powers_w)
    if not is_fair:
        sinr = best.couplings.sinr(best_w)
        best_w = best_w * (sinr > _SILENT_SINR * min(1, sinr.max()))
    return Found(best.precoders, best_w, bool(has_settled))


def _marginal_values(
    downlink: Couplings, powers_w: RealArray, is_fair: bool
) -> tuple[RealArray, RealArray]:
    """Return w / I and q = w S / (I (I + S)), each (U,), where S = ρ b and I = B ρ + 1.

    q_k is what the objective loses by a unit of interference at UE k. The weight w is 1 for the
    sum of the SEs, and 1 / ln(1 + S / I) for that of their logarithms.
    """
    signal = powers_w * downlink.wanted
    rest = downlink.interference @ powers_w + downlink.noise
    weights = 1 / np.log1p(signal / rest) if is_fair else 1
    return weights / rest, weights * signal / (rest * (rest + signal))


def _power_step(
    downlink: Couplings, powers_w: RealArray, costs: RealArray, total_w: float, is_fair: bool
) -> RealArray:
    """Return the powers (U,) after one weighted MMSE step, for precoders that stay as they are.

        ρ_k ← ρ_k (b_k (w_k / I_k) / (q_k b_k + (Bᵀ q)_k + n_k Σq / T))²

    They are then scaled to cost the total, nᵀρ = T. The fair weight of a UE with a low SINR is
    1 / SINR, which makes that step twice too long. So there the exponent falls from 2 to 1.
    """
    pull, marginal = _marginal_values(downlink, powers_w, is_fair)
    harm = marginal * downlink.wanted + marginal @ downlink.interference
    harm += costs * marginal.sum() / total_w
    exponents = 2 - 1 / (1 + downlink.sinr(powers_w)) if is_fair else 2
    better = positive(powers_w * (downlink.wanted * pull / harm) ** exponents)
    scaled: RealArray = better * total_w / (costs @ better)
    return scaled
