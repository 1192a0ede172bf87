"""What a rule for the uplink's powers works with: its argument, and trial designs."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from radio.arrays import IntArray, RealArray
from radio.design.inputs import SILENCE, DesignInput
from radio.design.result import Combining
from radio.power.power_input import PowerInput
from radio.prediction.sinr import Couplings
from radio.runtime.checks import Check
from radio.schemes.families.network import NetworkScheme

_ALLOCATING_ROUNDS = 2
"""Widths are whole numbers, and would keep the powers from settling if they went on changing."""
_EXACT_TOLERANCE = 1e-6
_SAMPLED_TOLERANCE = 1e-3
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


class Trial(NamedTuple):
    """A design for some powers: what it was made from, its combining, and the terms of its SINR."""

    inputs: DesignInput
    combining: Combining
    couplings: Couplings

    @property
    def powers_w(self) -> RealArray:
        """The data powers q (K,) that were tried."""
        return self.inputs.interface.data_powers_w


@dataclass(frozen=True)
class Trials:
    """Designs the uplink for whichever powers a rule wants to try."""

    scheme: NetworkScheme
    inputs: DesignInput

    @property
    def most_w(self) -> RealArray:
        """The most that each UE may send, (K,)."""
        return self.inputs.interface.pilots.powers_w

    @property
    def tolerance(self) -> float:
        """The relative change below which a search has settled."""
        return _EXACT_TOLERANCE if self.scheme.has_closed_form else _SAMPLED_TOLERANCE

    def input_for(self, powers_w: RealArray, widths: IntArray | None = None) -> DesignInput:
        """Return the design input with these data powers, and any widths that are to be kept."""
        powers_w = powers_w.clip(SILENCE * self.most_w, self.most_w)
        interface = replace(self.inputs.interface, data_powers_w=powers_w)
        kept = self.inputs.widths if widths is None else widths
        return replace(self.inputs, interface=interface, widths=kept)

    def at(self, powers_w: RealArray, widths: IntArray | None = None) -> Trial:
        """Design the scheme for these data powers."""
        scheme = self.scheme
        inputs = self.input_for(powers_w, widths)
        combining = scheme.design_uplink(inputs)
        sums = scheme.expected_sums(scheme.without_downlink(inputs, combining), "uplink")
        return Trial(inputs, combining, sums.couplings("uplink"))

    def next_after(self, last: Trial, powers_w: RealArray, rounds: int) -> Trial:
        """Return the next round's trial. After the first rounds it keeps the last widths."""
        return self.at(powers_w, last.combining.widths if rounds >= _ALLOCATING_ROUNDS else None)


@dataclass(frozen=True)
class UplinkInput(PowerInput):
    """The argument of an uplink power rule, which returns each UE's data power in watts, (K,)."""

    max_powers_w: RealArray
    """The most that each UE may send, (K,)."""
    trials: Trials = field(repr=False)
    """What is behind `sinr`, for the built-in rules. It is not public."""

    def sinr(self, powers_w: Any) -> RealArray:
        """Design the scheme anew for these powers (K,), and return the predicted SINR (K,)."""
        source = f"{self.source} called sinr() with"
        return self.trials.at(checked_powers(powers_w, self.trials.most_w, source)).couplings.sinr()


def checked_powers(value: Any, most_w: RealArray, source: str) -> RealArray:
    """Return a user's data powers (K,), or raise an InputError that opens with `source`."""
    remedy = f"Give {len(most_w)} powers in watts, each from 0 to that UE's network.power_w."
    check = Check(source, remedy)
    given = check.array(value, "real numbers", most_w.shape)
    # Room for powers that were worked out in single precision, as a neural network's are.
    slack = max(_SINGLE_PRECISION, float(np.finfo(np.result_type(given, np.float32)).eps))
    powers_w = given.astype(float)
    is_possible = (powers_w >= 0) & (powers_w <= most_w * (1 + slack))
    check.require(
        is_possible, powers_w, unit=" W", detail=lambda ue: f", whose limit is {most_w[ue]:g} W"
    )
    return powers_w
