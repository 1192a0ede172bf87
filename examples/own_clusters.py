"""A clustering rule of one's own. Run it with: cellfree run examples/own_clusters.toml"""

from cellfree.plugins import ClusterInput


def by_share_of_gain(network: ClusterInput):
    """A UE is served by its strongest AP, and by each that has `threshold` percent of its gain."""
    percent = 100 * network.gains / network.gains.sum(axis=0)
    is_strongest = network.gains == network.gains.max(axis=0)
    return is_strongest | (percent >= network.parameters["threshold"])
