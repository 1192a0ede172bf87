"""The rules that give each UE its pilot: `frame.pilots`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from radio.arrays import IntArray, RealArray
from radio.runtime.generators import Purpose
from radio.runtime.hooks import Hook, PluginContext, PluginInput


@dataclass(frozen=True)
class PilotInput(PluginInput):
    """The argument of a pilot rule, which returns each UE's pilot (K,), counted from 0."""

    gains: RealArray
    """The links' gains β as the APs know them, relative to the noise, (M, K)."""
    pilot_count: int
    """The number of orthogonal pilots, τ_p."""
    powers_w: RealArray
    """The power p with which each UE sends its pilot, (K,)."""


def round_robin(network: PilotInput) -> IntArray:
    """Assign the pilots in rotation, so that UE k has the pilot k mod τ_p."""
    return np.arange(len(network.powers_w)) % network.pilot_count


def greedy(network: PilotInput) -> IntArray:
    """Assign the pilots so that each UE in turn meets the least contamination.

    The first τ_p UEs get a pilot each. Every later UE k looks at its strongest AP m, and takes

        argmin_t Σ_{l < k, l on t} p_l β_ml

    Source: the textbook, as in docs/explanation/mathematics.md, "Pilot assignment".
    """
    gains = network.gains
    aps, ues = gains.shape
    pilots = round_robin(network)
    contamination = np.zeros((aps, network.pilot_count))
    for ue in range(ues):
        if ue >= network.pilot_count:
            pilots[ue] = contamination[gains[:, ue].argmax()].argmin()
        contamination[:, pilots[ue]] += network.powers_w[ue] * gains[:, ue]
    return pilots


PILOTS = Hook("frame.pilots", {"greedy": greedy, "round_robin": round_robin})


def assign_pilots(
    name: str, context: PluginContext, gains: RealArray, powers_w: RealArray, count: int
) -> IntArray:
    """Return the pilots (K,) that the rule of this name assigns, from all APs' gains (M, K)."""
    common = context.common_input(name, Purpose.PILOT_RULE, np.arange(len(gains)))
    network = PilotInput(**common, gains=gains.copy(), pilot_count=count, powers_w=powers_w.copy())

    def checked(value: Any) -> IntArray:
        remedy = f"Give each UE a whole number from 0 to {count - 1}, as frame.tau_p is {count}."
        check = PILOTS.check(name, remedy)
        pilots = check.array(value, "real numbers", powers_w.shape)
        check.require(np.isin(pilots, range(count)), pilots)
        return pilots.astype(int)

    pilots: IntArray = context.ask(PILOTS, name, network, checked)
    return pilots
