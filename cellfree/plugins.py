"""The types of what plugins are given, for type hints. docs/how-to/extending.md describes them."""

from radio.allocation.users_allocator import AllocatorInput
from radio.channel.propagation import ChannelInput
from radio.channel.statistics import LinkStatistics
from radio.network.clusters import ClusterInput
from radio.network.pilot_rules import PilotInput
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.phy.pilots import PilotPlan
from radio.power.downlink_input import DownlinkInput
from radio.power.uplink_input import UplinkInput

__all__ = [
    "AllocatorInput",
    "ChannelInput",
    "ClusterInput",
    "DownlinkInput",
    "Estimates",
    "LinkStatistics",
    "PilotInput",
    "PilotPlan",
    "StatisticalCsi",
    "UplinkInput",
]
