"""An epoch worked out in one process, with the code that the nodes run."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.analysis.formats import budget_key
from deploy.analysis.network import Network
from deploy.errors import InputError, NoBitsError
from radio.arrays import BoolArray, RealArray
from radio.bits.budget import Budget
from radio.design.result import Control
from radio.designer import OfflineDesign
from radio.network.tree import ROOT, Tree
from radio.phy.frame import DIRECTIONS, Direction, Frame
from radio.runtime.cache import shared
from radio.runtime.plugins import blamed, is_plugin


@dataclass(frozen=True)
class Plan(OfflineDesign):
    """The design of a network's epoch, from what its APs know at `report_block`."""

    network: Network
    report_block: int

    @property
    def design_s(self) -> float:
        """The time that the design takes: the APs work side by side, and then the CPU does."""
        return self.slowest_ap_s + self.cpu_s

    @cached_property
    def reached(self) -> BoolArray:
        """Whether any AP has a channel to each UE and serves it, shape (K,)."""
        design = self.design
        gains = self.csi.statistics.gains
        has_combiner = design.precoder_scales != 0
        has_combiner[:, list(design.control.get("downlink", Control()).unpowered)] = True
        has_combiner |= ~self.scheme.has_rows(design, "downlink")
        return np.asarray((design.serving & (gains > 0) & has_combiner).any(axis=0))

    def starved(self, direction: Direction) -> BoolArray:
        """Return whether a budget leaves each UE, though reached, with no bits in a direction."""
        return self.reached & ~self.scheme.has_rows(self.design, direction)

    def on_all_links(self, of_members: NDArray[Any]) -> NDArray[Any]:
        """Spread values for the tree's rows over all nodes' ids, with zero for the absent."""
        values = np.zeros((self.network.nodes, *of_members.shape[1:]), of_members.dtype)
        values[self.design.tree.nodes[: len(of_members)]] = of_members
        return values

    def at_all_aps(self, of_members: NDArray[Any]) -> NDArray[Any]:
        """Spread values for the design's APs over all APs' ids, likewise."""
        return self.on_all_links(of_members)[: self.network.aps]

    @property
    def cpu_links(self) -> BoolArray:
        """Whether each link ends at the CPU."""
        return self.on_all_links(self.design.tree.parents == ROOT)

    @property
    def parents(self) -> list[int | None]:
        """Each node's parent, and None for one that takes no part."""
        parents = self.network.topology.repaired(set(self.design.tree.nodes.tolist()))
        return [parents.get(node) for node in range(self.network.nodes)]


def make_plan(
    network: Network,
    nodes: Iterable[int],
    report_block: int,
    answers: Mapping[str, list[Any]] | None = None,
) -> Plan:
    """Design for these APs and hubs from what they know at `report_block`.

    `answers` stand in for the users' rules, as in `PluginContext`.
    """
    context = network.context(report_block)
    context.answers.update(answers or {})
    topology = network.topology
    tree = Tree.of(topology.repaired(set(map(int, nodes))), topology.without_antennas)
    aps = tree.nodes[[node not in topology.without_antennas for node in tree.nodes.tolist()]]
    with explained(network):
        csi = network.csi(aps, report_block)
        design = partial(network.designer.design_offline, aps, csi, tree, context)
        offline_design = shared((network.designer.settings, tree.nodes, csi), design)
    return Plan(**vars(offline_design), network=network, report_block=report_block)


def first_plan(network: Network, block: int = 0) -> Plan:
    """Design for the whole network at a block, and refuse what that shows to be wrong."""
    plan = make_plan(network, range(network.nodes), network.report_block_at(block))
    require_sound(plan)
    return plan


def require_sound(plan: Plan) -> None:
    """Raise InputError for watts beyond an AP's limit, and NoBitsError if a budget buys nothing."""
    if excess := plan.design.control.get("downlink", Control()).excess:
        raise InputError(
            f"downlink.power: with these watts {excess}. Lower them, or raise downlink.ap_power_w."
        )
    for direction in DIRECTIONS:
        budget = plan.design.inputs.budget_of(direction)
        is_silent = not plan.design.link_payload[direction].sent.any()
        if budget is not None and is_silent and plan.design.serving.any():
            raise NoBitsError(_too_small(plan, direction, budget))


def _too_small(plan: Plan, direction: Direction, budget: Budget) -> str:
    network = plan.network
    design = plan.design
    least = budget.label_bytes or budget.row_bytes[1] + budget.pilot_bytes + budget.overhead_bytes
    is_link = budget.link_limit < least or budget.total_bytes is None
    key = budget_key(direction, "link" if is_link else "total")
    bps = least * budget.bps_of_a_byte
    hops = design.tree.hops[: len(design.aps)]
    fewest = 1 if is_link else hops[design.inputs.busy].min()
    in_all = f", or {fewest * bps:.4g} in all" if fewest > 1 else ""
    form = "as QAM labels" if budget.label_bytes else "at one bit"
    return (
        f"fronthaul.{key} = {getattr(network.scenario.fronthaul, key):g} is too small for any "
        f"{network.link_bytes.row_name}: {form}, "
        f"that takes {bps:.4g} bit/s on each link of its path to the CPU{in_all}. Raise it. "
        "Budgets are in bit/s, such as 1e9."
    )


def spectral_efficiency(sinr: RealArray, frame: Frame, direction: Direction) -> RealArray:
    """Return (τ_data / τ_c) log2(1 + SINR) in bit/s/Hz."""
    efficiency: RealArray = frame.data_share(direction) * np.log1p(sinr) / np.log(2)
    return efficiency


@contextmanager
def explained(network: Network) -> Iterator[None]:
    """Turn a failure of the design's or the prediction's arithmetic into an InputError."""
    scheme = network.scenario.processing.scheme
    if is_plugin(scheme):
        with blamed("processing.scheme", scheme):
            yield
        return
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError):
        raise InputError(
            "the gains or the estimator's matrices are too far from the noise for double "
            "precision. Check their units, and channel.noise_power_w."
        ) from None
