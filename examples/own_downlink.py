"""A downlink power rule of one's own. Run it with: cellfree run examples/own_downlink.toml"""

import numpy as np

from cellfree.plugins import DownlinkInput


def by_priority(downlink: DownlinkInput):
    """Make the UEs' SINRs proportional to their priorities, with the busiest AP at its limit."""
    priorities = np.array(downlink.parameters["priorities"])
    powers_w = np.ones(len(priorities))
    for _ in range(200):
        powers_w *= priorities / np.maximum(downlink.sinr(powers_w), 1e-12)
        powers_w *= downlink.limit_w / downlink.ap_power_w(powers_w).max()
    return powers_w
