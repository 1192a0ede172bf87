"""A run's modelled links, one for each node and flow, and which blocks they let through."""

from typing import NamedTuple

import numpy as np

from deploy.analysis.load import block_payloads, needed_payloads
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from protocol.links.model import LinkModel, LinkSettings
from protocol.messages import Covariances, PilotSamples, flow_of
from radio.arrays import BoolArray, RealArray
from radio.phy.frame import Direction

Mask = BoolArray | None
"""Which nodes are on time in each block, (B, nodes). None means all."""


class Passage(NamedTuple):
    """Which APs take part in each block, and whose samples reach the CPU in time."""

    on_time: Mask
    from_the_aps: Mask
    chances: RealArray
    """The probability of being on time, for each of a block's C crossings of a link, (B, C, M)."""


class Links:
    """Decides, by the link model, which APs' parts of each block arrive in time.

    `repeats_pilots` marks the APs that lack the option `shared_pilots`, and so send a shared
    block's pilots twice.
    """

    def __init__(self, first: Plan) -> None:
        network = first.network
        types = [name for d in network.directions for name in needed_payloads(first, d)]
        modelled = [] if network.scenario.links.ideal else types
        self.models = {flow_of(name): _link_model(network, name) for name in modelled}
        self.keeps_pilots = network.keeps_pilots
        self.repeats_pilots = np.zeros(network.nodes, bool)
        self._pilots: dict[range, tuple[BoolArray, RealArray]] = {}

    def carry(self, plan: Plan, direction: Direction, blocks: range) -> Passage:
        """Put blocks on the modelled links, and return who is on time in each."""
        if not self.models:
            return Passage(None, None, np.ones((len(blocks), 1, plan.network.aps)))
        sizes = {flow_of(name): size for name, size in needed_payloads(plan, direction).items()}
        if self.keeps_pilots and direction == "uplink":
            again = block_payloads(plan, "downlink")[PilotSamples.type] * self.repeats_pilots
            sizes["uplink"] = sizes["uplink"] + again
        routes = plan.network.topology.bypassing(set(plan.design.tree.nodes.tolist()))
        masks: dict[str, BoolArray] = {}
        for flow, size in sizes.items():
            missed = ~self.models[flow].carry(blocks.start, len(blocks), size, routes)
            # A later epoch may serve these blocks, with nodes that are idle in this one. What their
            # relays miss must then count as missed for them too.
            masks[flow] = ~plan.network.topology.along(missed, np.logical_or)
        chances: list[RealArray] = [self.models[flow].chances for flow in sizes]
        inbound = masks.get("uplink", masks.get("downlink_pilots"))
        if self.keeps_pilots and direction == "uplink":
            self._pilots[blocks] = masks["uplink"], chances[0]
        elif self.keeps_pilots:
            inbound, of_the_pilots = self._pilots.pop(blocks)
            chances.append(of_the_pilots)
        on_time = masks[direction] if inbound is None else masks[direction] & inbound
        each = np.stack(chances, axis=1)[..., : plan.network.aps]
        return Passage(None, None, each) if on_time.all() else Passage(on_time, inbound, each)

    def diagnoses(self) -> list[str]:
        """Say what troubles the links, and the remedies."""
        found = [text for model in self.models.values() for text in model.diagnoses()]
        if found and self.keeps_pilots and (count := self.repeats_pilots.sum()):
            found.append(f"{count} of the APs lack the option shared_pilots, so send pilots twice.")
        return found


def _link_model(network: Network, message_type: str) -> LinkModel:
    links = network.scenario.links
    shared = links.model_dump(exclude={"ap", "deadline_s"})
    own = {link.id: link.model_dump(exclude_unset=True, exclude={"id"}) for link in links.ap}
    return LinkModel(
        [LinkSettings(**(shared | own.get(ap, {}))) for ap in range(network.nodes)],
        deadline_s=links.deadline_s,
        block_period_s=network.block_s,
        seed=network.scenario.seed,
        flow=flow_of(message_type),
        name="covariance uplink" if message_type == Covariances.type else None,
        aps=network.aps,
    )
