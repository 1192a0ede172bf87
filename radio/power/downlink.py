"""The rules for the downlink's powers: `downlink.power`.

docs/explanation/power.md defines them under "Downlink". They scale the uplink's combiners. The
rules that design the precoders too are in joint.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from radio.arrays import BoolArray, RealArray, ratio
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Control, Design, Excess
from radio.power.coverage import covered, ids, raised, worth_equalising
from radio.power.downlink_input import DownlinkInput, Precoders, checked_powers
from radio.power.power_input import power_input
from radio.power.solvers import dual_factors, max_min_factors
from radio.prediction.sinr import Couplings
from radio.runtime.errors import InputError
from radio.runtime.generators import Purpose
from radio.runtime.hooks import Hook
from radio.schemes.families.network import NetworkScheme

JointRuleName = Literal["joint_max_min", "joint_sum_se", "joint_fair"]
RuleName = Literal["per_ap", "per_ue", "fractional", "duality", "max_min", JointRuleName]
MOST_ROUNDS = 30
_TOLERANCE = 1e-4
SHORT_OF_ROUNDING = 1 - 1e-13
_ROOM_FOR_SINGLE_PRECISION = 1 + 1e-6


@dataclass(frozen=True)
class DownlinkRule:
    """The scenario's choice of how the downlink's power is shared.

    `choice` is a rule's name, an import path, or watts. `limit_w` is the most that each AP may
    radiate. The exponents are the υ and κ of `fractional`.
    """

    choice: str | list[float] | list[list[float]] = "per_ap"
    limit_w: float = 0.0
    exponent: float | None = None
    share_exponent: float = 0.5

    @property
    def name(self) -> str:
        """The rule's name, or its import path."""
        return self.choice if isinstance(self.choice, str) else "given"

    @property
    def has_limit(self) -> bool:
        """Whether the rule keeps each AP's power within `limit_w`."""
        return self.name not in ("per_ap", "per_ue")

    @property
    def is_joint(self) -> bool:
        """Whether the rule designs the precoders together with the powers."""
        return self.name in get_args(JointRuleName)

    @property
    def takes_weights(self) -> bool:
        """Whether a precoder may be the UE's whole combiner, fusion weights included."""
        return self.name not in ("per_ap", "per_ue", "fractional") and not self.is_joint


class Outcome(NamedTuple):
    """A built-in rule's watts, with how it fared, and each AP's power (M,) if it knows that."""

    powers_w: RealArray
    control: Control | None = None
    radiated_w: RealArray | None = None


def per_ap(downlink: DownlinkInput) -> RealArray:
    """Give p_mk = p_k β_mk / Σ_l β_ml over the serving links, as the paper's authors' code does."""
    served = downlink.gains * downlink.serving
    powers_w: RealArray = downlink.pilot_powers_w * ratio(served, served.sum(axis=1, keepdims=True))
    return powers_w if downlink.scales_each_ap else powers_w.sum(axis=0)


def per_ue(downlink: DownlinkInput) -> RealArray:
    """Give p_mk = p_k β_mk / Σ_n β_nk over the serving links, as the paper's text does."""
    served = downlink.gains * downlink.serving
    powers_w: RealArray = downlink.pilot_powers_w * ratio(served, served.sum(axis=0))
    return powers_w if downlink.scales_each_ap else powers_w.sum(axis=0)


def fractional(downlink: DownlinkInput) -> Outcome:
    """Have each AP share out its limit in proportion to β_mk^υ. This is the textbook's rule."""
    if not downlink.scales_each_ap:
        return _settled(downlink, partial(_fractional_step, downlink))
    exponent = downlink.parameters["exponent"]
    ues = covered(downlink.gains, downlink.serving, downlink.pilot_powers_w)
    claims = raised(downlink.gains, 0.5 if exponent is None else exponent, downlink.serving & ues)
    shares = ratio(claims, claims.sum(axis=1, keepdims=True))
    with_noise = 1 + downlink.precoders.inputs.symbol_noise
    return Outcome(downlink.limit_w * SHORT_OF_ROUNDING * shares / with_noise, Control(ids(~ues)))


def duality(downlink: DownlinkInput) -> Outcome:
    """Take the powers that give the uplink's SINRs, and scale them to the busiest AP's limit."""

    def step(state: _Round) -> RealArray:
        norms = state.loads.sum(axis=0) * downlink.limit_w
        factors = dual_factors(state.couplings, norms, downlink.uplink_powers_w[state.ues])
        scaled: RealArray = factors / (state.loads @ factors).max()
        return scaled

    return _settled(downlink, step)


def max_min(downlink: DownlinkInput) -> Outcome:
    """Make the worst UE's SINR as large as the APs' limits allow."""
    return _settled(
        downlink, lambda state: max_min_factors(state.couplings, state.loads), equalises=True
    )


def given(downlink: DownlinkInput) -> Outcome:
    """Take the scenario's watts. If an AP would exceed its limit, scale all of them down."""
    powers_w = np.array(downlink.parameters["watts"], float)
    if powers_w.ndim == 2:
        powers_w = powers_w[downlink.aps]
    radiated_w = downlink.ap_power_w(powers_w)
    excess = _excess(radiated_w, downlink.precoders, downlink.limit_w)
    scale = downlink.limit_w / excess.power_w if excess else 1
    return Outcome(powers_w * scale, Control(excess=excess), radiated_w * scale)


_RULES = per_ap, per_ue, fractional, duality, max_min, given
DOWNLINK_POWER = Hook("downlink.power", {rule.__name__: rule for rule in _RULES})


def choose_downlink_powers(
    rule: DownlinkRule, scheme: NetworkScheme, inputs: DesignInput, combining: Combining
) -> Design:
    """Scale the combiners into precoders by the rule, and return the whole design.

    AP m precodes UE k's symbol with η_mk v_mk, and so radiates Σ_k |η_mk|² E{‖v_mk‖²}.
    """
    precoders = Precoders(scheme, inputs, combining)
    outcome = outcome_of(rule, precoders)
    return design_with(outcome, precoders) if rule.has_limit else precoders.design(outcome.powers_w)


def outcome_of(rule: DownlinkRule, precoders: Precoders) -> Outcome:
    """Return the watts that a rule gives these precoders."""
    inputs = precoders.inputs
    own_keys = vars(rule) | {"watts": rule.choice}
    downlink = DownlinkInput(
        **power_input(DOWNLINK_POWER, rule.name, Purpose.DOWNLINK_RULE, inputs, own_keys),
        limit_w=rule.limit_w,
        pilot_powers_w=inputs.interface.pilots.powers_w.copy(),
        uplink_powers_w=inputs.interface.data_powers_w.copy(),
        scales_each_ap=precoders.scheme.scales_each_ap,
        precoders=precoders,
    )

    def checked(value: Any) -> RealArray:
        powers_w = checked_powers(value, precoders, f"{downlink.source} returned")
        if excess := _excess(precoders.ap_power_w(powers_w), precoders, rule.limit_w):
            raise InputError(
                f"{downlink.source} returned powers with which {excess}. Scale them by limit_w / "
                "ap_power_w(powers).max(), or raise downlink.ap_power_w."
            )
        return powers_w

    answer = inputs.context.ask(DOWNLINK_POWER, rule.name, downlink, checked)
    return answer if isinstance(answer, Outcome) else Outcome(answer)


def design_with(outcome: Outcome, precoders: Precoders) -> Design:
    """Return the design for the watts of a rule that keeps a limit, with what each AP radiates."""
    powers_w, control, radiated_w = outcome
    if radiated_w is None:
        radiated_w = precoders.ap_power_w(powers_w)
    unpowered = ids((powers_w * precoders.inputs.serving).sum(axis=0) == 0)
    control = replace(control or Control(), unpowered=unpowered)
    return replace(precoders.design(powers_w), radiated_w=radiated_w, control={"downlink": control})


def _excess(radiated_w: RealArray, precoders: Precoders, limit_w: float) -> Excess | None:
    """Return the busiest AP, if it is over the limit."""
    row = radiated_w.argmax()
    if radiated_w[row] <= limit_w * _ROOM_FOR_SINGLE_PRECISION:
        return None
    return Excess(int(precoders.inputs.aps[row]), float(radiated_w[row]), limit_w)


class _Round(NamedTuple):
    """The present powers, for the U UEs in the mask `ues`. `loads` are shares of an AP's limit."""

    ues: BoolArray
    couplings: Couplings
    loads: RealArray
    """(M, U)"""
    serving: BoolArray
    """(M, U)"""


def _settled(
    downlink: DownlinkInput, step: Callable[[_Round], RealArray], *, equalises: bool = False
) -> Outcome:
    """Return watts for each UE's whole precoder, multiplied by the step's factors until they stay.

    Without quantisation noise all is linear in the powers, and one step settles them.
    """
    precoders = downlink.precoders
    ues = covered(downlink.gains, downlink.serving, downlink.pilot_powers_w)
    powers_w = ues.astype(float)
    # Each unsettled round's score, and its powers scaled to the limit.
    met: list[tuple[float, Outcome]] = []
    for _ in range(MOST_ROUNDS):
        couplings, radiated_w, serving = precoders.evaluate(powers_w)
        loads = radiated_w / (downlink.limit_w * SHORT_OF_ROUNDING)
        ues = ues & (couplings.wanted > 0)
        if equalises and not met:
            ues &= worth_equalising(couplings.alone(ratio(ues * 1.0, loads.max(axis=0))))
        change = np.zeros(len(ues))
        if ues.any():
            change[ues] = step(_Round(ues, couplings.among(ues, 0), loads[:, ues], serving[:, ues]))
        if precoders.is_linear or np.allclose(change[ues], 1, _TOLERANCE):
            return Outcome(powers_w * change, Control(ids(~ues)), radiated_w @ change)
        # Scaling all alike is exact, so this is a point that can be fallen back on.
        safe = ues / max(1, (loads @ ues).max())
        score = couplings.sinr(safe)[ues].min() if equalises else -np.abs(change[ues] - 1).max()
        met.append((score, Outcome(powers_w * safe, radiated_w=radiated_w @ safe)))
        powers_w = powers_w * change
    _, best = max(met, key=lambda point: point[0])
    return best._replace(control=Control(ids(~ues), has_settled=False))


def _fractional_step(downlink: DownlinkInput, state: _Round) -> RealArray:
    """Return the factors that give each UE, in all, this share of one AP's limit:

        β_k^υ ω_k^-κ / max over k's APs of Σ_l β_l^υ ω_l^(1-κ)

    The sum is over the UEs for which the AP radiates. β_k is summed over the UE's APs, and ω_k is
    the largest share of its power at one AP. This is the textbook's rule: see "Schemes with one
    scale for each UE" in docs/explanation/power.md.
    """
    exponent = downlink.parameters["exponent"]
    gains = (downlink.gains * downlink.serving).sum(axis=0)[state.ues]
    totals = state.loads.sum(axis=0)
    largest = (state.loads / totals).max(axis=0)
    claims = gains ** (-0.5 if exponent is None else exponent)
    claims *= largest ** -downlink.parameters["share_exponent"]
    at_each_ap = state.serving @ (claims * largest)
    shares = claims / (state.serving * at_each_ap[:, None]).max(axis=0)
    return ratio(shares, totals)
