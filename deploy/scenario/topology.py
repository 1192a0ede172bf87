"""Checks that the [topology] table describes a tree with the CPU at its root."""

from deploy.errors import InputError
from deploy.scenario.sections import TopologySection
from protocol.topology.graph import CPU, Topology
from protocol.wording import listed, name_aps, name_node


def check_topology(keys: TopologySection, aps: int) -> None:
    """Check what needs the number of APs, but not their positions."""
    if keys.parents is not None:
        _check_parents(Topology(tuple(keys.parents), aps))
    if keys.hubs > aps:
        raise InputError(
            f"topology.hubs is {keys.hubs}, but each hub needs an AP of its own, and network.aps "
            f"is {aps}. Lower it."
        )
    if keys.branches > (keys.hubs or aps):
        kind, key = ("a hub", "topology.hubs") if keys.hubs else ("an AP", "network.aps")
        raise InputError(
            f"topology.branches is {keys.branches}, but each branch needs {kind} of its own, and "
            f"{key} is {keys.hubs or aps}. Lower it."
        )


def _check_parents(topology: Topology) -> None:
    aps = topology.aps
    nodes = topology.nodes
    if nodes < aps:
        raise InputError(
            f"topology.parents has {nodes} values for {aps} APs. Give one for each AP, and then "
            "one for each hub; -1 is the CPU."
        )
    for node, parent in enumerate(topology.parents):
        if parent == node:
            raise InputError(
                f"topology.parents[{node}] makes {name_node(node, aps)} its own parent. Give it "
                "another, or -1 for the CPU. Ids count from 0."
            )
        if not CPU <= parent < nodes:
            raise InputError(
                f"topology.parents[{node}] is {parent}, and there is no such AP or hub. Choose an "
                f"id from 0 to {nodes - 1}, or -1 for the CPU. A hub needs an entry of its own, "
                "after the APs'."
            )
    if stranded := set(range(nodes)).difference(topology.below(CPU)):
        names = [name_node(node, aps) for node in _cycle_above(min(stranded), topology)]
        raise InputError(
            f"topology.parents has a cycle, which never reaches the CPU: {listed(names, 12)}. Give "
            "one of them a parent outside it, or -1 for the CPU."
        )
    if childless := [hub for hub in range(aps, nodes) if hub not in topology.children]:
        raise InputError(
            f"topology.parents gives {name_aps(childless, aps)} no child. With {aps} APs, each "
            f"entry after the first {aps} is a hub: make it some node's parent, or remove it."
        )


def _cycle_above(node: int, topology: Topology) -> list[int]:
    steps: dict[int, int] = {}
    while node not in steps:
        steps[node] = len(steps)
        node = topology.parents[node]
    return list(steps)[steps[node] :]
