"""What a network consumes, and the bits that it delivers for a joule.

The model is from Ngo, Tran, Duong, Matthaiou and Larsson, "On the Total Energy Efficiency of
Cell-Free Massive MIMO". See docs/explanation/energy.md.
"""

import numpy as np

from deploy.analysis.plan import Plan
from deploy.result import Load, Performance
from deploy.scenario.model import Scenario

_BPS_IN_A_GBPS = 1e9


def circuit_power_w(plan: Plan) -> float:
    """Return what the antennas and the links of an epoch consume, whatever they carry.

    A sleeping AP's antennas are off. So is every link that has no awake AP below it.
    """
    scenario = plan.network.scenario
    tree = plan.design.tree
    is_awake = np.isin(tree.nodes, plan.design.aps)
    links = int(tree.gathered(is_awake).sum())
    antennas = len(plan.design.aps) * scenario.network.antennas
    return scenario.energy.antenna_w * antennas + scenario.energy.link_w * links


def energy_figures(
    scenario: Scenario, part: Performance, load: Load, circuits_w: float
) -> dict[str, float | None]:
    """Return one direction's `consumed_w` and `bits_per_joule`. A run's are as measured."""
    energy = scenario.energy
    radiated_w = sum(part.ap_power_measured_w or part.ap_power_w or part.power_w or ())
    traffic_w = energy.traffic_w_per_gbps * load.both_ways_bps / _BPS_IN_A_GBPS
    consumed_w = radiated_w / energy.amplifier_efficiency + circuits_w + traffic_w
    delivered_bps = scenario.channel.bandwidth_hz * sum(part.se_delivered)
    bits_per_joule = delivered_bps / consumed_w if consumed_w else None
    return {"consumed_w": consumed_w, "bits_per_joule": bits_per_joule}
