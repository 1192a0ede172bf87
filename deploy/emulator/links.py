"""A run's modelled links, one for each node and flow, and which blocks they let through."""

from typing import NamedTuple

import numpy as np

from deploy.analysis.load import block_payloads, needed_payloads
from deploy.analysis.plan import Plan
from deploy.analysis.waits import can_wait, link_model, waits_s
from protocol.links.model import LinkModel
from protocol.links.outcomes import LinkReport
from protocol.messages import PilotSamples, flow_of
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
    waits_s: RealArray | None = None
    """How long each AP's downlink samples took after the pilots, (B, M), if that matters."""


class Links:
    """Decides, by the link model, which APs' parts of each block arrive in time.

    `repeats_pilots` marks the APs that lack the option `shared_pilots`, and so send a shared
    block's pilots twice.
    """

    def __init__(self, first: Plan) -> None:
        self.models: dict[str, LinkModel] = {}
        self.repeats_pilots = np.zeros(first.network.nodes, bool)
        self._pilots: dict[range, tuple[BoolArray, RealArray, RealArray]] = {}
        self.adopt(first)

    def adopt(self, plan: Plan) -> None:
        """Have a model for each flow of this plan's settings. Those there are keep their queues."""
        network = plan.network
        self.keeps_pilots = network.keeps_pilots
        types = [name for d in network.directions for name in needed_payloads(plan, d)]
        for name in [] if network.scenario.links.ideal else types:
            if flow_of(name) not in self.models:
                self.models[flow_of(name)] = link_model(network, name)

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
        latencies_s = {flow: self.models[flow].latencies_s for flow in sizes}
        up_s: RealArray = latencies_s.get("downlink_pilots", np.zeros((1, 1)))
        if self.keeps_pilots and direction == "uplink":
            self._pilots[blocks] = masks["uplink"], chances[0], latencies_s["uplink"]
        elif self.keeps_pilots:
            inbound, of_the_pilots, up_s = self._pilots.pop(blocks)
            chances.append(of_the_pilots)
        on_time = masks[direction] if inbound is None else masks[direction] & inbound
        each = np.stack(chances, axis=1)[..., : plan.network.aps]
        waited_s = None
        if direction == "downlink" and can_wait(plan.network):
            waited_s = waits_s(plan, up_s, latencies_s["downlink"])
        if on_time.all():
            return Passage(None, None, each, waited_s)
        return Passage(on_time, inbound, each, waited_s)

    def reports(self, *, of_the_step: bool) -> dict[str, list[LinkReport]]:
        """Return what became of the blocks on each link, by flow."""
        return {flow: each.report(of_the_step=of_the_step) for flow, each in self.models.items()}

    def diagnoses(self, *, of_the_step: bool) -> list[str]:
        """Say what troubles the links, and the remedies."""
        found = [
            text
            for model in self.models.values()
            for text in model.diagnoses(of_the_step=of_the_step)
        ]
        if found and self.keeps_pilots and (count := self.repeats_pilots.sum()):
            found.append(f"{count} of the APs lack the option shared_pilots, so send pilots twice.")
        return found
