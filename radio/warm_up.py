"""Work on a made-up network, so that first-use costs are paid before they count.

NumPy and LAPACK set much up at their first call, and a forked process faults in each page anew.
"""

import numpy as np

from radio.arrays import ComplexArray
from radio.channel.statistics import LinkStatistics
from radio.designer import Designer, DesignSettings, OfflineDesign
from radio.network.clusters import ClusterRule
from radio.phy.air import Air
from radio.phy.estimators import StatisticalCsi, mmse_matrices
from radio.phy.frame import Frame
from radio.phy.interface import AirInterface
from radio.phy.pilots import PilotPlan
from radio.power.downlink import DownlinkRule
from radio.prediction.moments import Draws
from radio.runtime.generators import Purpose, generator

_MOST = 40, 10, 4
"""APs, UEs and antennas. Beyond these a design takes long enough to hide such costs."""


def mock_design(aps: int, ues: int, antennas: int) -> OfflineDesign:
    """Design an OBE for a network of about this size."""
    aps, ues, antennas = map(min, (aps, ues, antennas), _MOST)
    pilots = PilotPlan(1, np.zeros(ues, int), np.ones(ues))
    interface = AirInterface(Frame(8, 1, 7, 7, split=False), pilots, pilots.powers_w, "gaussian")
    means = generator(0, Purpose.TRAINING).normal(size=(aps, ues, antennas)) + 0j
    links = LinkStatistics(means, np.tile(np.eye(antennas, dtype=complex), (aps, ues, 1, 1)))
    csi = StatisticalCsi(links, mmse_matrices(links, pilots), pilots, pilots.powers_w)
    draws = Draws(1, 0, Purpose.TRAINING)
    settings = DesignSettings("obe", "auto", DownlinkRule(), ClusterRule(), draws)
    return Designer(settings, interface).design_offline(np.arange(aps), csi)


def mock_uplink() -> ComplexArray:
    """Take an AP's steps for a few uplink blocks, and return its soft estimates."""
    epoch = mock_design(1, 3, 2)
    blocks = range(4)
    interface = epoch.design.inputs.interface
    csi = epoch.csi[0]
    air = Air(interface, csi.statistics, None, seed=0, ap=0)
    estimates = csi.estimate(interface.pilots.despread(air.pilot_samples("uplink", blocks)))
    assert epoch.equalizer is not None
    return epoch.equalizer[0].apply(estimates).astype(np.complex64) @ air.data_samples(blocks)
