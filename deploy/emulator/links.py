"""A run's modelled links, one for each node and flow, and which blocks they let through."""

from typing import NamedTuple

import numpy as np

from deploy.analysis.load import block_payloads, needed_payloads
from deploy.analysis.plan import Plan
from deploy.analysis.waits import can_wait, link_model, waits_s
from protocol.links.model import LinkModel
from protocol.links.outcomes import LinkReport
from protocol.messages import PilotSamples, flow_of
from radio.arrays import BoolArray, IntArray, RealArray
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


class Crossing(NamedTuple):
    """One flow's blocks on each node's path, as `LinkModel` gives them. All are (B, nodes)."""

    on_time: BoolArray
    chances: RealArray
    latencies_s: RealArray


class Metered(NamedTuple):
    """The bytes of each block on each link, (B, nodes), and the links that had no message."""

    sizes: IntArray
    idle: BoolArray


class Links:
    """Decides, by the link model, which APs' parts of each block arrive in time.

    `repeats_pilots` marks the APs that lack the option `shared_pilots`, and so send a shared
    block's pilots twice.
    """

    def __init__(self, first: Plan) -> None:
        self.models: dict[str, LinkModel] = {}
        self.repeats_pilots = np.zeros(first.network.nodes, bool)
        self._pilots: dict[range, Crossing] = {}
        self.adopt(first)

    def adopt(self, plan: Plan) -> None:
        """Have a model for each flow of this plan's settings. Those there are keep their queues."""
        network = plan.network
        self.keeps_pilots = network.keeps_pilots
        types = [name for d in network.directions for name in needed_payloads(plan, d)]
        for name in [] if network.scenario.links.ideal else types:
            if flow_of(name) not in self.models:
                self.models[flow_of(name)] = link_model(network, name)

    def carry_ahead(self, plan: Plan, direction: Direction, blocks: range) -> Crossing | None:
        """Return how any pilots or covariances fare that go up before these downlink blocks."""
        if not self.models or direction == "uplink":
            return None
        if self.keeps_pilots:
            return self._pilots.pop(blocks)
        flow = "downlink_pilots"
        sizes = _counted(plan, direction).get(flow)
        return None if sizes is None else self._cross(plan, flow, blocks, sizes)

    def carry(
        self,
        plan: Plan,
        direction: Direction,
        blocks: range,
        ahead: Crossing | None,
        metered: Metered | None = None,
    ) -> Passage:
        """Put blocks on the modelled links, and return who is on time in each.

        `ahead` is from `carry_ahead`. The sizes are those of the analytic count, unless `metered`.
        """
        if not self.models:
            return unhindered(plan, blocks)
        sizes, idle = metered or (_counted(plan, direction)[direction], None)
        brings_pilots = self.keeps_pilots and direction == "uplink"
        if brings_pilots:
            again = block_payloads(plan, "downlink")[PilotSamples.type] * self.repeats_pilots
            sizes = sizes + again
        own = self._cross(plan, direction, blocks, sizes, idle)
        if brings_pilots:
            self._pilots[blocks] = own
        crossings = [own] if ahead is None else [ahead, own]
        on_time = np.logical_and.reduce([crossing.on_time for crossing in crossings])
        chances = np.stack([each.chances for each in crossings], axis=1)[..., : plan.network.aps]
        waited_s = None
        if direction == "downlink" and can_wait(plan.network):
            up_s = np.zeros((1, 1)) if ahead is None else ahead.latencies_s
            waited_s = waits_s(plan, up_s, own.latencies_s)
        if on_time.all():
            return Passage(None, None, chances, waited_s)
        inbound = own if direction == "uplink" else ahead
        return Passage(on_time, None if inbound is None else inbound.on_time, chances, waited_s)

    def _cross(
        self, plan: Plan, flow: str, blocks: range, sizes: IntArray, idle: BoolArray | None = None
    ) -> Crossing:
        """Sizes that come with their `idle` links are each block's own."""
        topology = plan.network.topology
        routes = topology.bypassing(set(plan.design.tree.nodes.tolist()))
        model = self.models[flow]
        if idle is None:
            arrived = model.carry(blocks.start, len(blocks), sizes, routes)
        else:
            arrived = model.carry_varying(blocks.start, sizes, idle, routes)
        # A later epoch may serve these blocks, with nodes that are idle in this one. What their
        # relays miss must then count as missed for them too.
        return Crossing(~topology.along(~arrived, np.logical_or), model.chances, model.latencies_s)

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


def unhindered(plan: Plan, blocks: range, ahead: Crossing | None = None) -> Passage:
    """Return the passage of blocks that all arrive, but for what went `ahead` of them."""
    inbound = None if ahead is None or ahead.on_time.all() else ahead.on_time
    return Passage(inbound, inbound, np.ones((len(blocks), 1, plan.network.aps)))


def _counted(plan: Plan, direction: Direction) -> dict[str, IntArray]:
    """The analytic count of one block on each link, by flow."""
    return {flow_of(name): size for name, size in needed_payloads(plan, direction).items()}
