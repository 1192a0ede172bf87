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

# Beyond these sizes a design takes long enough to hide such costs.
_MOST_APS = 40
_MOST_UES = 10
_MOST_ANTENNAS = 4


def mock_design(aps: int, ues: int, antennas: int) -> OfflineDesign:
    """Warm up the CPU's code, by designing an OBE for a made-up network of about this size."""
    aps = min(aps, _MOST_APS)
    ues = min(ues, _MOST_UES)
    antennas = min(antennas, _MOST_ANTENNAS)
    pilots = PilotPlan(1, np.zeros(ues, int), np.ones(ues))
    frame = Frame(tau_c=8, tau_p=1, tau_u=7, tau_d=7, split=False)
    interface = AirInterface(frame, pilots, pilots.powers_w, "gaussian")
    means = generator(0, Purpose.TRAINING).normal(size=(aps, ues, antennas)) + 0j
    links = LinkStatistics(means, np.tile(np.eye(antennas, dtype=complex), (aps, ues, 1, 1)))
    csi = StatisticalCsi(links, mmse_matrices(links, pilots), pilots, pilots.powers_w)
    draws = Draws(1, 0, Purpose.TRAINING)
    settings = DesignSettings("obe", "auto", DownlinkRule(), ClusterRule(), draws)
    return Designer(settings, interface).design_offline(np.arange(aps), csi)


def mock_uplink() -> ComplexArray:
    """Warm up an AP's code on a few made-up uplink blocks. Return its soft estimates (B, K, τ)."""
    epoch = mock_design(aps=1, ues=3, antennas=2)
    blocks = range(4)
    interface = epoch.design.inputs.interface
    csi = epoch.csi[0]
    air = Air(interface, csi.statistics, None, seed=0, ap=0)
    estimates = csi.estimate(interface.pilots.despread(air.pilot_samples("uplink", blocks)))
    assert epoch.equalizer is not None
    return epoch.equalizer[0].apply(estimates).astype(np.complex64) @ air.data_samples(blocks)
