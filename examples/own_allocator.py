"""An allocation of bits of one's own. Run it with: cellfree run examples/own_allocator.toml"""

import numpy as np

from cellfree.plugins import AllocatorInput


def by_gain(links: AllocatorInput):
    """On a star, give each stream one bit less for every `db_a_bit` below its UE's strongest."""
    below_db = 10 * np.log10(links.gains.max(axis=0) / links.gains)
    for top in np.arange(10, 0, -0.1):
        widths = np.round(top - below_db / links.parameters["db_a_bit"]).clip(0)
        load_bps = links.load_bps(widths)
        if load_bps.max() <= links.link_budget_bps and load_bps.sum() <= links.total_budget_bps:
            break
    return widths
