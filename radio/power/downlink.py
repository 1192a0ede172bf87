"""The downlink's powers: how the uplink's combiners are scaled into precoders."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from radio.arrays import BoolArray, RealArray, ratio
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Control, Design
from radio.power.coverage import covered, ids, raised, worth_equalising
from radio.power.solvers import dual_factors, max_min_factors
from radio.prediction.sinr import Couplings, SinrSums
from radio.schemes.families.network import NetworkScheme

RuleName = Literal["per_ap", "per_ue", "fractional", "duality", "max_min"]
MOST_ROUNDS = 30
_TOLERANCE = 1e-4
_SHORT_OF_ROUNDING = 1 - 1e-13


@dataclass(frozen=True)
class DownlinkRule:
    """The scenario's choice of how the downlink's power is shared: `downlink.power`.

    `limit_w` is the most that each AP may radiate. The exponents are the υ and κ of `fractional`.
    """

    name: RuleName = "per_ap"
    limit_w: float = 0.0
    exponent: float | None = None
    share_exponent: float = 0.5

    @property
    def has_limit(self) -> bool:
        """Whether the rule keeps each AP's power within `limit_w`."""
        return self.name not in ("per_ap", "per_ue")

    @property
    def takes_weights(self) -> bool:
        """Whether a precoder is the UE's whole combiner, fusion weights included."""
        return self.name in ("duality", "max_min")


def shared_by_gain(
    name: RuleName, gains: RealArray, powers_w: RealArray, serving: BoolArray
) -> RealArray:
    """Return the watts (M, K) that AP m spends on UE k under the rule `per_ap` or `per_ue`.

        per_ap:  p_mk = p_k β_mk / Σ_l β_ml        per_ue:  p_mk = p_k β_mk / Σ_n β_nk

    `gains` β and `serving` are (M, K), `powers_w` p is (K,), and only serving links count. `per_ue`
    is the rule in the paper's text, and `per_ap` that in its authors' code.
    """
    served = gains * serving
    totals = served.sum(axis=1 if name == "per_ap" else 0, keepdims=True)
    powers: RealArray = powers_w * ratio(served, totals)
    return powers


def choose_downlink_powers(
    rule: DownlinkRule,
    scheme: NetworkScheme,
    inputs: DesignInput,
    combining: Combining,
) -> Design:
    """Scale the combiners into precoders by the rule, and return the whole design.

    AP m precodes UE k's symbol with η_mk v_mk, and so radiates Σ_k |η_mk|² E{‖v_mk‖²}.
    docs/explanation/power.md says under "Downlink" how each rule chooses η (M, K).
    """
    gains = inputs.report.gains
    serving = inputs.serving
    pilot_powers_w = inputs.interface.pilots.powers_w
    if not rule.has_limit:
        powers_w = shared_by_gain(rule.name, gains, pilot_powers_w, serving)
        return _radiating(powers_w, scheme, inputs, combining)
    rule = replace(rule, limit_w=rule.limit_w * _SHORT_OF_ROUNDING)
    ues = covered(gains, serving, pilot_powers_w)
    if rule.name == "fractional" and scheme.scales_each_ap:
        claims = raised(gains, 0.5 if rule.exponent is None else rule.exponent, serving & ues)
        shares = ratio(claims, claims.sum(axis=1, keepdims=True)) / (1 + inputs.symbol_noise)
        design = _radiating(rule.limit_w * shares, scheme, inputs, combining)
        return replace(design, control={"downlink": Control(ids(~ues))})
    return _one_scale_a_ue(rule, scheme, inputs, combining, ues)


def _radiating(
    powers_w: RealArray, scheme: NetworkScheme, inputs: DesignInput, combining: Combining
) -> Design:
    """Return the design whose precoders have the powers p (M, K), by η = √(p / E{‖v‖²}).

    A scheme with one scale for each UE takes each UE's total. η is 0 where v is zero.
    """
    norms = combining.norms()
    if not scheme.scales_each_ap:
        return scheme.complete_design(
            inputs, combining, np.sqrt(ratio(powers_w.sum(axis=0), norms))
        )
    design = scheme.complete_design(inputs, combining, np.sqrt(ratio(powers_w, norms)))
    radiated_w = (powers_w * (norms > 0)).sum(axis=1) * (1 + inputs.symbol_noise)
    return replace(design, radiated_w=radiated_w)


def _one_scale_a_ue(
    rule: DownlinkRule,
    scheme: NetworkScheme,
    inputs: DesignInput,
    combining: Combining,
    ues: BoolArray,
) -> Design:
    """Return the design that scales each UE's whole combiner by one factor, within the limit.

    The SINR's terms and each AP's power are linear in the UEs' powers, so one evaluation settles
    them. Quantisation noise is only nearly so, and then they are evaluated again until they stay.
    """
    weights = np.ones((1, 1)) if combining.exact_weights is None else combining.exact_weights
    factors = ues.astype(float)
    is_linear = not inputs.quantisation.downlink
    if not is_linear:  # Streams that are mixed must begin with powers alike.
        factors = ratio(factors, (np.abs(weights) ** 2 * combining.norms()).sum(axis=0))
    gains = (inputs.report.gains * inputs.serving).sum(axis=0)
    change: RealArray
    # For each unsettled round: its score, its factors, a change that keeps the limit, and its sums.
    met: list[tuple[float, RealArray, RealArray, SinrSums]] = []
    for _ in range(MOST_ROUNDS):
        design = scheme.complete_design(inputs, combining, weights * np.sqrt(factors))
        sums = scheme.expected_sums(design, "downlink")
        couplings = sums.couplings("downlink")
        loads = sums.radiated_w / rule.limit_w
        ues = ues & (couplings.wanted > 0)
        change = np.zeros(len(ues))
        if rule.name == "max_min" and not met:
            ues &= worth_equalising(couplings.alone(ratio(ues * 1.0, loads.max(axis=0))))
        if ues.any():
            change[ues] = _change(rule, design, couplings.among(ues, 0), loads[:, ues], gains, ues)
        has_settled = is_linear or np.allclose(change[ues], 1, _TOLERANCE)
        if has_settled:
            break
        # Scaling all alike is exact, so this is a point that can be fallen back on.
        safe = ues / max(1, (loads @ ues).max())
        worst = couplings.sinr(safe)[ues].min()
        moved = np.abs(change[ues] - 1).max()
        score = worst if rule.name == "max_min" else -moved
        met.append((score, factors, safe, sums))
        factors = factors * change
    else:
        _, factors, change, sums = max(met, key=lambda point: point[0])
    design = scheme.complete_design(inputs, combining, weights * np.sqrt(factors * change))
    control = Control(ids(~ues), has_settled)
    return replace(design, radiated_w=sums.radiated_w @ change, control={"downlink": control})


def _change(
    rule: DownlinkRule,
    design: Design,
    couplings: Couplings,
    loads: RealArray,
    gains: RealArray,
    ues: BoolArray,
) -> RealArray:
    """The factors for these UEs' powers. `loads` (M, UEs) are shares of each AP's limit."""
    if rule.name == "max_min":
        return max_min_factors(couplings, loads)
    totals = loads.sum(axis=0)
    if rule.name == "duality":
        factors = dual_factors(couplings, totals * rule.limit_w, design.data_powers_w[ues])
        scaled: RealArray = factors / (loads @ factors).max()
        return scaled
    # On a tree, `design.serving` has every AP that a precoder reaches, so all keep the limit.
    shares = fractional_shares(rule, gains[ues], loads / totals, design.serving[:, ues])
    return ratio(shares, totals)


def fractional_shares(
    rule: DownlinkRule, gains: RealArray, norms: RealArray, serving: BoolArray
) -> RealArray:
    """Return each UE's total power under `fractional`, as a share (K,) of one AP's limit.

        β_k^υ ω_k^-κ / max over k's APs of Σ_l β_l^υ ω_l^(1-κ)

    The sum is over the UEs that the AP serves, by `serving` (M, K). `gains` β (K,) are summed over
    each UE's APs. `norms` (M, K) are each AP's share of a UE's power, and ω_k is the largest. This
    is the textbook's rule: see "Schemes with one scale for each UE" in docs/explanation/power.md.
    """
    largest = norms.max(axis=0)
    exponent = -0.5 if rule.exponent is None else rule.exponent
    claims = gains**exponent * largest**-rule.share_exponent
    at_each_ap = serving @ (claims * largest)
    shares: RealArray = claims / (serving * at_each_ap[:, None]).max(axis=0)
    return shares
