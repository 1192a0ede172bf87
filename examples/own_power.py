"""An uplink power rule of one's own. Run it with: cellfree run examples/own_power.toml"""

import numpy as np

TARGET_SINR = 10


def least_power_for_a_target(uplink):
    """Each UE sends just enough for the target, or all that it has. Returns watts, (K,)."""
    powers_w = uplink.max_powers_w
    for _ in range(200):
        wanted_w = powers_w * TARGET_SINR / np.maximum(uplink.sinr(powers_w), 1e-12)
        before_w = powers_w
        powers_w = np.minimum(wanted_w, uplink.max_powers_w)
        if np.allclose(powers_w, before_w, rtol=1e-4, atol=0):
            break
    return powers_w
