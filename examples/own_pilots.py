"""A pilot assignment of one's own. Run it with: cellfree run examples/own_pilots.toml"""

import numpy as np

from cellfree.plugins import PilotInput


def least_alike(network: PilotInput):
    """Each UE in turn takes the pilot whose UEs have the gains that are least like its own."""
    directions = network.gains / np.linalg.norm(network.gains, axis=0)
    likeness = directions.T @ directions
    pilots = []
    for ue in range(len(likeness)):
        overlap = np.zeros(network.pilot_count)
        np.add.at(overlap, np.array(pilots, int), likeness[ue, :ue])
        pilots.append(overlap.argmin())
    return pilots
