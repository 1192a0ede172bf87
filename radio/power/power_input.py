"""What the arguments of the uplink's and the downlink's power rules have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from radio.arrays import BoolArray, IntArray, RealArray
from radio.design.inputs import DesignInput
from radio.runtime.generators import Purpose
from radio.runtime.hooks import Hook, PluginInput


@dataclass(frozen=True)
class PowerInput(PluginInput):
    """What the CPU knows when it chooses powers."""

    gains: RealArray
    """The links' gains β as the APs have reported them, relative to the noise, (M, K)."""
    serving: BoolArray
    """Whether AP m serves UE k, (M, K)."""
    pilots: IntArray
    """Each UE's pilot, (K,)."""
    source: str = field(repr=False)
    """The key and the rule, as an error names them. It is not public."""


def power_input(
    hook: Hook, name: str, purpose: Purpose, inputs: DesignInput, own_keys: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the fields of `PowerInput` for the rule of this name."""
    return inputs.context.common_input(name, purpose, inputs.aps, own_keys) | {
        "gains": inputs.report.gains.copy(),
        "serving": inputs.serving.copy(),
        "pilots": inputs.interface.pilots.assignment.copy(),
        "source": f"{hook.key}: {name}",
    }
