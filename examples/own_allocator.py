"""An allocation of bits of one's own. Run it with: cellfree run examples/own_allocator.toml"""

import numpy as np

from cellfree.plugins import AllocatorInput


def by_gain(links: AllocatorInput):
    """Give each stream one bit less for every `db_a_bit` below its UE's strongest.

    It is for the schemes that send streams. A link has the width of the best AP below it.
    """
    gains = np.zeros(links.streams.shape)
    for ap, own in enumerate(links.gains):
        link = ap
        while link != -1:
            gains[link] = np.maximum(gains[link], own)
            link = links.parents[link]
    gains = gains.clip(1e-30)
    below_db = 10 * np.log10(gains.max(axis=0) / gains)
    for top in np.arange(10, 0, -0.1):
        widths = np.round(top - below_db / links.parameters["db_a_bit"]).clip(0)
        load_bps = links.load_bps(widths)
        if load_bps.max() <= links.link_budget_bps and load_bps.sum() <= links.total_budget_bps:
            break
    return widths
