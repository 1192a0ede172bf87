"""Scalar weights on each AP's combiners: LSFD in the uplink, power in the downlink."""

from typing import Literal

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, adjoint, ratio
from radio.moments import Moments

PowerRule = Literal["per_ap", "per_ue"]


def lsfd_weights(moments: Moments, powers_w: RealArray, serving: BoolArray) -> ComplexArray:
    """Return the a (M, K) for which Σ_m a*_mk ŝ_mk has the largest uplink SINR.

    With D = diag(Σ_l p_l var_kl + norm_k) and B = [mean_kl] over APs and l, the weights are
    D⁻¹ B (Bᴴ D⁻¹ B + P⁻¹)⁻¹ e_k / √p_k: one K × K solve a UE, whatever the number of APs.
    """
    inverse_noise = ratio(serving, moments.variance @ powers_w + moments.norm)
    weights = np.empty(serving.shape, complex)
    for ue, unit in enumerate(np.eye(len(powers_w))):
        means = moments.mean[:, ue]
        scaled = inverse_noise[:, ue, None] * means
        mixture = np.linalg.solve(adjoint(means) @ scaled + np.diag(1 / powers_w), unit)
        weights[:, ue] = scaled @ mixture / np.sqrt(powers_w[ue])
    return weights


def downlink_powers(
    rule: PowerRule, gains: RealArray, powers_w: RealArray, serving: BoolArray
) -> RealArray:
    """Return p_mk = p_k β_mk / Σ β in watts, shape (M, K).

    The sum runs over the UEs that the AP serves (`per_ap`) or the UE's serving APs (`per_ue`).
    """
    served = gains * serving
    totals = served.sum(axis=1 if rule == "per_ap" else 0, keepdims=True)
    powers: RealArray = powers_w * ratio(served, totals)
    return powers


def precoder_scales(powers_w: RealArray, norms: RealArray) -> RealArray:
    """Return η = √(p / E‖v‖²), and 0 where the combiner is zero."""
    scales: RealArray = np.sqrt(ratio(powers_w, norms))
    return scales
