"""The best powers for combiners or precoders that are held fixed: max-min, sum rate and duality.

Each solver returns factors x (K,) on the UEs' present powers. Its `Couplings` give the wanted
powers b (K,), the interference B (K, K) and the noise n (K,) in

    SINR_k = x_k b_k / ((B x)_k + n_k)

docs/explanation/power.md describes the rules that call them, which are the textbook's.
"""

import numpy as np

from radio.arrays import RealArray
from radio.prediction.sinr import Couplings

_BISECTIONS = 100
_FULL_LOAD = 1 - 1e-10
_JUST_BELOW = 1 - 1e-9
_ASCENT_STEPS = 300
_NEGLIGIBLE_CHANGE = 1e-6
_POWER_ITERATIONS = 3


def max_min_factors(couplings: Couplings, loads: RealArray) -> RealArray:
    """Return the factors x (K,) that make the worst UE's SINR as large as J limits allow.

    The limits are A x ≤ 1, with A = `loads` (J, K). The least powers that give every UE the SINR γ
    solve

        (diag(b) / γ - B) x = n

    They grow with γ. So γ is found by bisection, between the least and the largest SINR of any full
    load.
    """
    best = np.full(len(couplings.wanted), 1 / loads.sum(axis=1).max())
    sinr = couplings.sinr(best)
    low = sinr.min() * _JUST_BELOW
    high = sinr.max()
    # In units of what each UE would need alone, since those can differ by many orders.
    alone = couplings.noise / couplings.wanted
    interference = couplings.interference * alone / couplings.noise[:, None]
    for _ in range(_BISECTIONS):
        target = np.sqrt(low * high)
        if not low < target < high:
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


def max_min_sensitivities(couplings: Couplings, at_its_limit: int) -> RealArray:
    """Return the share (K,) by which the common SINR follows a small rise of each UE's own.

    The powers must be those of `max_min_factors`, with this UE at its limit. Then 1 / SINR is the
    Perron value of diag(b)⁻¹ (B + n eᵀ), whose right vector is all ones. The shares are its left
    vector.
    """
    matrix = couplings.interference.copy()
    matrix[:, at_its_limit] += couplings.noise
    values, vectors = np.linalg.eig((matrix / couplings.wanted[:, None]).T)
    shares: RealArray = np.abs(vectors[:, values.real.argmax()]) + _NEGLIGIBLE_CHANGE
    shares /= shares.sum()
    return shares


def _solution(matrix: RealArray, vector: RealArray) -> RealArray:
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:  # γ is just what infinite power would give.
        return -vector


def sum_rate_factors(couplings: Couplings, most: RealArray) -> RealArray:
    """Return factors x (K,), at most `most` (K,), that climb to a local optimum of the sum rate.

    It starts from x = 1, and takes steps of the weighted MMSE method, of which none lowers
    Σ_k log(1 + SINR_k). With u_k = √(x_k b_k) / (x_k b_k + (B x)_k + n_k) and w_k = 1 + SINR_k:

        x_k ← min(most_k, (w_k u_k √b_k / (w_k u_k² b_k + Σ_l w_l u_l² B_lk))²)
    """
    wanted = couplings.wanted
    interference = couplings.interference
    factors = np.ones(len(wanted))
    for _ in range(_ASCENT_STEPS):
        signal = factors * wanted
        rest = interference @ factors + couplings.noise
        pressure = signal / (signal + rest) / rest  # w u²
        pull = np.sqrt(factors) * wanted / rest  # w u √b
        better = np.minimum(most, (pull / (pressure * wanted + pressure @ interference)) ** 2)
        is_still = np.abs(better - factors).max() < _NEGLIGIBLE_CHANGE
        factors = better
        if is_still:
            break
    return factors


def dual_factors(downlink: Couplings, norms: RealArray, powers_w: RealArray) -> RealArray:
    """Return the factors x (K,) that give the downlink the SINRs of its dual uplink.

    That uplink sends at `powers_w` q (K,) and combines with the precoders w. So it has Bᵀ, and
    their `norms` E{‖w_k‖²} (K,) as its noise. Equal SINRs are K linear equations in y = x / q:

        y_k (Σ_{l≠k} B_lk q_l + E{‖w_k‖²}) - Σ_{l≠k} B_kl q_l y_l = n_k

    With n = 1, the two directions use the same power in all: Σ_k x_k E{‖w_k‖²} = Σ_k q_k.
    """
    others = downlink.interference * (1 - np.eye(len(norms)))
    matrix = np.diag(powers_w @ others + norms) - others * powers_w
    factors: RealArray = powers_w * np.linalg.solve(matrix, downlink.noise)
    return factors.clip(0)


def balanced_factors(couplings: Couplings, costs: RealArray, total: float) -> RealArray:
    """Return the factors x (K,) that give all UEs one SINR, and that cost the `total`: cᵀx = T.

    With the `costs` c (K,), x is the Perron vector of the positive matrix

        diag(b)⁻¹ (B + n cᵀ / T)

    whose eigenvalue is 1 / SINR.
    """
    matrix = couplings.interference + np.outer(couplings.noise, costs / total)
    matrix /= couplings.wanted[:, None]
    values, vectors = np.linalg.eig(matrix)
    factors: RealArray = np.abs(vectors[:, values.real.argmax()])
    for _ in range(_POWER_ITERATIONS):  # They put right the entries that are far below the rest.
        factors = matrix @ factors
        factors *= total / (costs @ factors)
    return factors
