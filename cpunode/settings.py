"""What the CPU's process is told when it starts."""

from dataclasses import dataclass
from typing import Any

from cpunode.membership import Liveness
from protocol import messages as wire
from protocol.topology.graph import Topology
from protocol.transport.keys import Credentials
from radio.pipeline import DesignSettings


@dataclass(frozen=True)
class CpuSettings:
    """It holds no channel: those come over the fronthaul.

    `welcome` has the fields that describe the air interface and the formats.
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

    def needs(self, node: int, scheme_option: str | None) -> dict[str, str]:
        """Return the options that a node must list, each with the way to do without it."""
        formats = self.welcome["format"], self.welcome.get("downlink_format")
        needs = dict.fromkeys(wire.format_options(*formats), "choose other formats in [fronthaul]")
        if scheme_option is not None:
            needs[scheme_option] = "choose another processing.scheme"
        if self.topology.relays(node):
            remedy = "make it a childless child of the CPU, with topology.parents"
            needs |= dict.fromkeys((wire.RELAY, wire.SHARED_PILOTS), remedy)
        return needs
