"""The best powers for combiners or precoders that are held fixed."""

import numpy as np

from radio.arrays import RealArray
from radio.prediction.sinr import Couplings

_BISECTIONS = 100
_FULL_LOAD = 1 - 1e-10
_JUST_BELOW = 1 - 1e-9
_ASCENT_STEPS = 300
_NEGLIGIBLE_CHANGE = 1e-6


def max_min_factors(couplings: Couplings, loads: RealArray) -> RealArray:
    """Return the x (K,) with the largest least SINR for which A x ≤ 1, with A = `loads` (J, K).

    The least powers that give every UE the SINR γ solve (diag(b) / γ - B) x = n, and grow with γ.
    So γ is found by bisection, between the least and the largest SINR of any full load.
    """
    best = np.full(len(couplings.wanted), 1 / loads.sum(axis=1).max())
    sinr = couplings.sinr(best)
    low = sinr.min() * _JUST_BELOW
    high = sinr.max()
    # In units of what each UE would need alone, since those can differ by many orders.
    alone = couplings.noise / couplings.wanted
    interference = couplings.interference * alone / couplings.noise[:, None]
    for _ in range(_BISECTIONS):
        if not low < (target := np.sqrt(low * high)) < high:
            break
        factors = alone * _solution(np.eye(len(best)) / target - interference, np.ones(len(best)))
        load = (loads @ factors).max() if factors.min() > 0 else np.inf
        if load > 1:
            high = target
            continue
        low = target
        best = factors / load
        if load > _FULL_LOAD:
            break
    return best


def _solution(matrix: RealArray, vector: RealArray) -> RealArray:
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:  # γ is just what infinite power would give.
        return -vector


def sum_rate_factors(couplings: Couplings, most: RealArray) -> RealArray:
    """Return x ≤ `most`, by steps from x = 1 of which none lowers Σ_k log(1 + SINR_k).

    Each is a step of the weighted MMSE method.
    """
    wanted = couplings.wanted
    interference = couplings.interference
    factors = np.ones(len(wanted))
    for _ in range(_ASCENT_STEPS):
        signal = factors * wanted
        rest = interference @ factors + couplings.noise
        # With u = √signal / (signal + rest) and w = 1 + SINR, these are w u² and w u √b.
        pressure = signal / (signal + rest) / rest
        pull = np.sqrt(factors) * wanted / rest
        better = np.minimum(most, (pull / (pressure * wanted + pressure @ interference)) ** 2)
        is_still = np.abs(better - factors).max() < _NEGLIGIBLE_CHANGE
        factors = better
        if is_still:
            break
    return factors


def dual_factors(downlink: Couplings, norms: RealArray, powers_w: RealArray) -> RealArray:
    """Return the x (K,) that gives the downlink the SINRs of its dual uplink at the powers q.

    That uplink combines with the precoders, so it has Bᵀ, and their `norms` E‖w‖² as its noise.
    The two use the same power in all: Σ_k x_k E‖w_k‖² = Σ_k q_k.
    """
    others = downlink.interference * (1 - np.eye(len(norms)))
    matrix = np.diag(powers_w @ others + norms) - others * powers_w
    factors: RealArray = powers_w * np.linalg.solve(matrix, downlink.noise)
    return factors.clip(0)
