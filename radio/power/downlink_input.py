"""What a rule for the downlink's powers works with: its argument, and precoders of any power."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, power, ratio
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design
from radio.power.power_input import PowerInput
from radio.prediction.sinr import Couplings
from radio.runtime.checks import Check
from radio.schemes.families.network import NetworkScheme

ONE_SCALE_A_UE = (
    "This scheme scales each UE's whole precoder by one factor, since a factor for each AP would "
    "undo the nulling that the APs do together."
)


class Evaluation(NamedTuple):
    """What the CPU expects of precoders with some powers."""

    couplings: Couplings
    """The terms of the SINR, for factors on those powers."""
    radiated_w: RealArray
    """What each AP radiates for each UE, (M, K), with any rounding noise."""
    serving: BoolArray
    """Whether AP m radiates for UE k, (M, K). On a tree, a relay may do so outside its cluster."""


@dataclass(frozen=True)
class Precoders:
    """Scales the uplink's combiners v into precoders η v that have given powers.

    The powers are watts for each UE's whole precoder (K,), which then includes any fusion weights,
    or watts for each AP and UE (M, K). They leave out the rounding noise of the downlink's format.
    """

    scheme: NetworkScheme
    inputs: DesignInput
    combining: Combining

    @property
    def is_linear(self) -> bool:
        """Whether the SINR's terms and each AP's power are linear in the UEs' powers.

        Quantisation noise is only nearly so.
        """
        return self.inputs.rounded_downlink is None

    def design(self, powers_w: RealArray) -> Design:
        """Return the design with η = √(p / E{‖v‖²}), which is 0 where v is zero."""
        if powers_w.ndim == 1:
            scales = self._weights * np.sqrt(ratio(powers_w, self._whole_norms))
            return self.scheme.complete_design(self.inputs, self.combining, scales)
        norms = self.combining.norms()
        scales = np.sqrt(ratio(powers_w, norms))
        design = self.scheme.complete_design(self.inputs, self.combining, scales)
        spent_w = powers_w * (norms > 0) * self.inputs.serving * (1 + self.inputs.symbol_noise)
        return replace(design, radiated_w=spent_w.sum(axis=1))

    def evaluate(self, powers_w: RealArray) -> Evaluation:
        """Return what the CPU expects of these powers, from the reports."""
        if powers_w.ndim == 2 or not self.is_linear:
            return self._evaluated_anew(powers_w)
        couplings, radiated_w, serving = self._at_one_watt
        scaled = Couplings(
            couplings.wanted * powers_w, couplings.interference * powers_w, couplings.noise
        )
        return Evaluation(scaled, radiated_w * powers_w, serving)

    def ap_power_w(self, powers_w: RealArray) -> RealArray:
        """Return what each AP radiates (M,), with any rounding noise."""
        known_w = self.design(powers_w).radiated_w if powers_w.ndim == 2 else None
        return self.evaluate(powers_w).radiated_w.sum(axis=1) if known_w is None else known_w

    @cached_property
    def _at_one_watt(self) -> Evaluation:
        return self._evaluated_anew(np.ones(self.inputs.interface.ues))

    def _evaluated_anew(self, powers_w: RealArray) -> Evaluation:
        design = self.design(powers_w)
        sums = self.scheme.expected_sums(design, "downlink")
        return Evaluation(sums.couplings("downlink"), sums.radiated_w, design.serving)

    @property
    def _weights(self) -> RealArray | ComplexArray:
        weights = self.combining.exact_weights
        return np.ones((1, 1)) if weights is None else weights

    @cached_property
    def _whole_norms(self) -> RealArray:
        """Σ_m |a_mk|² E{‖v_mk‖²} over each UE's APs, (K,)."""
        norms = power(self._weights + 0j) * self.combining.norms()
        if self.scheme.scales_each_ap:
            norms = norms * self.inputs.serving
        totals: RealArray = norms.sum(axis=0)
        return totals


@dataclass(frozen=True)
class DownlinkInput(PowerInput):
    """The argument of a downlink power rule.

    The rule returns watts for each UE's whole precoder, (K,), or for each AP and UE, (M, K).
    """

    limit_w: float
    """The most that each AP may radiate."""
    pilot_powers_w: RealArray
    """The power p with which each UE sends its pilot, (K,)."""
    uplink_powers_w: RealArray
    """The power q with which each UE sends its data in this epoch, (K,)."""
    scales_each_ap: bool
    """Whether the scheme can take watts for each AP and UE."""
    precoders: Precoders = field(repr=False)
    """What is behind `sinr` and `ap_power_w`, for the built-in rules. It is not public."""

    def sinr(self, powers_w: Any) -> RealArray:
        """Return the SINR (K,) that the CPU predicts for these powers, within the limit or not."""
        checked = checked_powers(powers_w, self.precoders, f"{self.source} called sinr() with")
        return self.precoders.evaluate(checked).couplings.sinr()

    def ap_power_w(self, powers_w: Any) -> RealArray:
        """Return what each AP would radiate with these powers, (M,)."""
        source = f"{self.source} called ap_power_w() with"
        return self.precoders.ap_power_w(checked_powers(powers_w, self.precoders, source))


def checked_powers(value: Any, precoders: Precoders, source: str) -> RealArray:
    """Return a user's powers, (K,) or (M, K), or raise an InputError that opens with `source`."""
    serving = precoders.inputs.serving
    aps, ues = serving.shape
    remedy = f"Give watts, 0 or more, for each of the {ues} UEs"
    if precoders.scheme.scales_each_ap:
        check = Check(source, f"{remedy}, or for each of the {aps} APs in `aps` and each UE.")
        powers_w = check.array(value, "real numbers", (ues,), serving.shape).astype(float)
    else:
        check = Check(source, f"{remedy}. {ONE_SCALE_A_UE}")
        powers_w = check.array(value, "real numbers", (ues,)).astype(float)
    rows = precoders.inputs.aps if powers_w.ndim == 2 else None
    check.require(np.isfinite(powers_w) & (powers_w >= 0), powers_w, rows, unit=" W")
    return powers_w
