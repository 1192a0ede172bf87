"""The modelled links of a scenario, and how long a downlink's samples wait on them.

See "The wait for the fronthaul" in docs/explanation/ageing.md.
"""

import numpy as np

from deploy.analysis.load import needed_payloads
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from protocol.links.model import LinkModel, LinkSettings
from protocol.messages import Covariances, flow_of
from radio.arrays import RealArray
from radio.phy.frame import DIRECTIONS


def link_settings(network: Network) -> list[LinkSettings]:
    """Return the settings of each node's link: those of `[links]`, unless it has its own."""
    links = network.scenario.links
    shared = links.model_dump(exclude={"ap", "deadline_s"})
    own = {link.id: link.model_dump(exclude_unset=True, exclude={"id"}) for link in links.ap}
    return [LinkSettings(**(shared | own.get(node, {}))) for node in range(network.nodes)]


def link_model(network: Network, message_type: str) -> LinkModel:
    """Return new modelled links for the flow that a type of message belongs to."""
    return LinkModel(
        link_settings(network),
        deadline_s=network.scenario.links.deadline_s,
        block_period_s=network.block_s,
        seed=network.scenario.seed,
        flow=flow_of(message_type),
        name="covariance uplink" if message_type == Covariances.type else None,
        aps=network.aps,
    )


def can_wait(network: Network) -> bool:
    """Return whether the channel ages while some AP's downlink samples cross modelled links."""
    scheme = network.designer.scheme
    is_mixed = scheme.downlink_rows_are_mixed(has_relays=not network.topology.is_star)
    takes_time = network.scenario.links.sets("delay_s", "jitter_s", "rate_bps", "deadline_s")
    ages = network.doppler_hz is not None and "downlink" in network.directions
    return is_mixed and takes_time and ages


def waits_s(plan: Plan, up_s: RealArray, down_s: RealArray) -> RealArray:
    """Return the time from a block's pilots until each AP has its samples, (B, all APs).

    `up_s` and `down_s` (B, all nodes) are the latencies of the pilots and of the downlink's data
    on each node's path. The CPU precodes when it has the last pilots. If relays precode instead,
    an AP waits for the links below the first AP on its path, whose own pilots they depend on.
    """
    network = plan.network
    if plan.scheme.precoders_wait_for_cpu:
        round_trips_s: RealArray = up_s.max(axis=1, keepdims=True) + down_s[:, : network.aps]
        return round_trips_s
    tree = plan.design.tree
    aps = plan.design.aps
    is_ap = np.arange(len(tree)) < len(aps)
    is_first = is_ap & (tree.along(is_ap.astype(int)) == 1)
    first_aps = tree.along(is_first * tree.nodes)[is_ap]
    waited_s = np.zeros((len(down_s), network.aps))
    waited_s[:, aps] = (down_s[:, aps] - down_s[:, first_aps]).clip(0)
    return waited_s


def fixed_waits_s(plan: Plan) -> RealArray | None:
    """Return each AP's wait (all APs,) without queues and jitter, or None unless `can_wait`."""
    network = plan.network
    if not can_wait(network):
        return None
    routes = network.topology.bypassing(set(plan.design.tree.nodes.tolist()))
    sizes = needed_payloads(plan, "downlink")
    if network.keeps_pilots:
        sizes |= needed_payloads(plan, "uplink")
    up_s = down_s = np.zeros((1, network.nodes))
    for name, size in sizes.items():
        flow = flow_of(name)
        if any(flow == each and network.has_varying_load(each) for each in DIRECTIONS):
            size = size.clip(max=1)  # The time to send a user's bytes is not known.
        latencies_s = link_model(network, name).fixed_latencies_s(size.astype(np.int64), routes)
        if flow == "downlink":
            down_s = latencies_s[None]
        else:
            up_s = latencies_s[None]
    fixed_s: RealArray = waits_s(plan, up_s, down_s)[0]
    return fixed_s
