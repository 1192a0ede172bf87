"""What the CPU's process is told when it starts."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from cpunode.membership import Liveness
from protocol.emulator import Positions
from protocol.options import (
    JOINT_DOWNLINK,
    POWER_CONTROL,
    RELAY,
    SHARED_PILOTS,
    UNKNOWN_PHASE,
    format_options,
)
from protocol.topology.graph import CPU, Topology
from protocol.transport.keys import Credentials
from radio.designer import Designer, DesignSettings
from radio.runtime.hooks import PluginContext
from radio.runtime.parameters import Parameters


def radio_options(designer: Designer) -> dict[str, str]:
    """Return the options that the signal processing needs, each with the key that calls for it."""
    needs = {designer.scheme.option: "processing.scheme"} if designer.scheme.option else {}
    if designer.settings.uplink.controls:
        needs[POWER_CONTROL] = "uplink.power"
    elif designer.precoders_have_phases:
        needs[POWER_CONTROL] = "downlink.power"
    if designer.aps_get_own_precoders:
        is_joint = designer.settings.downlink.is_joint
        needs[JOINT_DOWNLINK] = "downlink.power" if is_joint else "fronthaul.downlink_format"
    if designer.interface.unknown_phase:
        needs[UNKNOWN_PHASE] = "channel.los_phase"
    return needs


@dataclass(frozen=True)
class CpuSettings:
    """All that the CPU starts from. It holds no channel: those come over the fronthaul.

    `welcome` has the fields that describe the air interface and the formats. `outside` is the
    endpoint at which a proxy awaits an outside CPU, which with `admits_any_user` may be another
    user's. `window` is the flow-control window: the most requests that may be unanswered.
    """

    bind: str
    air: str
    token: str
    keys: Credentials | None
    seed: int
    topology: Topology
    welcome: dict[str, Any]
    design: DesignSettings
    liveness: Liveness
    min_aps: int
    first_epoch: int = 1
    report_block: int = 0
    faults: tuple[dict[str, Any], ...] = ()
    capture: str | None = None
    capture_payloads: bool = False
    extensions: dict[str, dict[str, str]] = field(default_factory=dict)
    outside: str | None = None
    admits_any_user: bool = False
    is_outside_by_hand: bool = False
    window: int | None = None
    external_aps: tuple[int, ...] = ()
    parameters: dict[str, Any] = field(default_factory=dict)
    """This and the APs' positions are for users' rules."""
    ap_positions: Positions = None
    revision: int = 0
    """The number of updates that have led to these settings."""

    @staticmethod
    def of(values: dict[str, Any]) -> "CpuSettings":
        """Return the settings from the plain values that `asdict` made of them."""
        return _FROM_VALUES.validate_python(values)

    def updated(self, changes: str) -> "CpuSettings":
        """Return the settings with the fields of this JSON text in the place of their own."""
        return self.of(asdict(self) | json.loads(changes))

    def context(self, block: int, ue_positions: Positions) -> PluginContext:
        """Return what rules can know beside the reports of this block."""
        return PluginContext(
            seed=self.seed,
            parameters=Parameters(self.parameters),
            ap_positions=None if self.ap_positions is None else np.array(self.ap_positions),
            ue_positions=None if ue_positions is None else np.array(ue_positions),
            block=block,
        )

    def external_above(self, node: int) -> tuple[int, ...]:
        """Return the external APs on a node's way to the CPU. Any may become its parent."""
        above = []
        while (node := self.topology.parents[node]) != CPU:
            above.append(node)
        return tuple(ap for ap in above if ap in self.external_aps)

    def needs(self, node: int, designer: Designer) -> dict[str, str]:
        """Return the options that a node must list, each with the way to do without it."""
        needs = dict.fromkeys(format_options(self.welcome), "choose other formats in [fronthaul]")
        needs |= {
            option: f"choose another {key}" for option, key in radio_options(designer).items()
        }
        if self.topology.relays(node):
            remedy = "make it a childless child of the CPU, with topology.parents"
            needs |= dict.fromkeys((RELAY, SHARED_PILOTS), remedy)
        return needs


_FROM_VALUES = TypeAdapter(CpuSettings)
