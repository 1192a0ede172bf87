"""The options that a node can list in its `hello`, and which of them a `welcome` calls for."""

from collections.abc import Mapping
from typing import Any

from protocol.samples.codecs import CODECS
from protocol.samples.custom import CUSTOM

SHARED_PILOTS = "shared_pilots"
"""The option of an AP that takes `dl_samples` with no `pilot_grant` before it."""
RELAY = "relay"
"""The option of a node that can have a parent other than the CPU, and children."""
POWER_CONTROL = "power_control"
UNKNOWN_PHASE = "unknown_phase"
JOINT_DOWNLINK = "joint_downlink"
DOWNLINK_WIDTHS = "downlink_widths"
_FIELDS = ("downlink_format", "transform", "pilot_format", "covariance_format")
"""Each of these fields of a `welcome` needs the option of the same name."""
OPTIONS = (
    SHARED_PILOTS, RELAY, "scaled", "adaptive", "downlink_format", POWER_CONTROL, UNKNOWN_PHASE,
    JOINT_DOWNLINK, CUSTOM, "transform", "pilot_format", DOWNLINK_WIDTHS, "companded",
    "covariance_format",
)  # fmt: skip


def format_options(welcome: Mapping[str, Any]) -> list[str]:
    """Return the options that a node must list to serve with the formats of a `welcome`."""
    formats = (welcome.get(field) for field in ("format", "downlink_format", "pilot_format"))
    needs = {CODECS[format].option for format in formats if format}
    needs |= {field for field in _FIELDS if welcome.get(field)}
    if (downlink := welcome.get("downlink_format")) and CODECS[downlink].has_widths:
        needs.add(DOWNLINK_WIDTHS)
    return [option for option in OPTIONS if option in needs]
