"""A scenario's topology, and where its cables run."""

from dataclasses import dataclass

import numpy as np

from deploy.errors import InputError
from deploy.scenario.combinations import require_unused
from deploy.scenario.model import Scenario
from deploy.scenario.sections import TopologySection
from protocol.topology import shapes
from protocol.topology.graph import CPU, Topology
from protocol.wording import name_node
from radio.arrays import RealArray

# A relay is told of its subtree in one header, of at most 64 KiB.
_SUBTREE_BYTES = 60_000
_CHILD_BYTES = 220
_CHILD_BYTES_A_UE = 5
_DESCENDANT_BYTES = 8


@dataclass(frozen=True)
class Cabling:
    """Where the CPU and the hubs stand, and how long each node's cable is.

    All are in metres, of shapes (2,), (H, 2) and (M + H,), or None if the APs have no positions.
    """

    cpu_position: RealArray | None = None
    hub_positions: RealArray | None = None
    lengths_m: RealArray | None = None


def lay_cables(scenario: Scenario, ap_positions: RealArray | None) -> tuple[Topology, Cabling]:
    """Return the topology of a scenario that has passed `check_ids`. Raises InputError."""
    keys = scenario.topology
    aps = scenario.network.aps
    if ap_positions is None:
        _require_no_geometry(keys)
        star = [aps] * aps + [CPU] if keys.hub_at_cpu else [CPU] * aps
        topology = Topology(tuple(keys.parents or star), aps, keys.on_loss)
        cabling = Cabling()
    else:
        points = _points(ap_positions)
        cpu = _cpu_position(scenario, ap_positions)
        if keys.parents is None:
            parents, hubs = _shaped(keys, points, complex(*cpu))
            if keys.hub_at_cpu:
                parents = [len(parents) if parent == CPU else parent for parent in parents] + [CPU]
                hubs = np.append(hubs, complex(*cpu))
            topology = Topology(tuple(parents), aps, keys.on_loss)
        else:
            topology = Topology(tuple(keys.parents), aps, keys.on_loss)
            hubs = _amid_their_children(topology, points)
        ends = np.concatenate([points, hubs, [complex(*cpu)]])  # The CPU's id, -1, is the last.
        lengths_m = np.abs(ends[:-1] - ends[list(topology.parents)])
        cabling = Cabling(cpu, np.column_stack([hubs.real, hubs.imag]), lengths_m)
    _check_subtrees(topology, scenario)
    return topology, cabling


def _points(positions: RealArray) -> shapes.Points:
    return positions[:, 0] + 1j * positions[:, 1]


def _require_no_geometry(keys: TopologySection) -> None:
    if keys.shape != "star" or keys.hubs:
        setting = f"hubs = {keys.hubs}" if keys.hubs else f'shape = "{keys.shape}"'
        raise InputError(
            f"topology.{setting} needs the APs' positions, and channel.file has none. Add "
            "ap_positions to the file, set network.ap_positions, or give topology.parents instead."
        )
    because = "without the APs' positions, which channel.file lacks"
    require_unused(keys, "topology", ("cpu_position",), because)


def _cpu_position(scenario: Scenario, ap_positions: RealArray) -> RealArray:
    if scenario.topology.cpu_position is not None:
        return np.array(scenario.topology.cpu_position, float)
    if scenario.channel.file is None and scenario.network.ap_positions is None:
        return np.full(2, scenario.network.area_m / 2)
    centre: RealArray = (ap_positions.min(axis=0) + ap_positions.max(axis=0)) / 2
    return centre


def _shaped(
    keys: TopologySection, points: shapes.Points, cpu: complex
) -> tuple[list[int], shapes.Points]:
    """The parents, and the hubs' positions. With hubs, it is they that the shape joins."""
    if not keys.hubs:
        return _joined(keys, points, cpu), points[:0]
    hubs, owners = shapes.place_hubs(points, keys.hubs)
    among_hubs = [*owners.tolist(), *_joined(keys, hubs, cpu)]
    return [CPU if hub == CPU else len(points) + hub for hub in among_hubs], hubs


def _joined(keys: TopologySection, points: shapes.Points, cpu: complex) -> list[int]:
    if keys.shape == "star":
        return [CPU] * len(points)
    join = shapes.shortest_tree if keys.shape == "tree" else shapes.stripes
    return join(points, cpu, keys.branches)


def _amid_their_children(topology: Topology, points: shapes.Points) -> shapes.Points:
    """The positions of given hubs."""
    positions = np.resize(points, topology.nodes)
    for node in reversed(topology.below(CPU)):
        if node >= topology.aps:
            positions[node] = positions[topology.children[node]].mean()
    return positions[topology.aps :]


def _check_subtrees(topology: Topology, scenario: Scenario) -> None:
    ues = scenario.network.ues
    descendants = [0] * topology.nodes
    for node in reversed(topology.below(CPU)):
        children = topology.children.get(node, [])
        descendants[node] = sum(1 + descendants[child] for child in children)
        size = len(children) * (_CHILD_BYTES + _CHILD_BYTES_A_UE * ues)
        if (size := size + _DESCENDANT_BYTES * descendants[node]) > _SUBTREE_BYTES:
            raise InputError(
                f"topology: too much hangs on {name_node(node, topology.aps)} (children: "
                f"{len(children)}, descendants: {descendants[node]}). With {ues} UEs their "
                f"description takes {size:,} bytes, and a message has room for {_SUBTREE_BYTES:,}. "
                f"{_how_to_spread(scenario.topology)}."
            )


def _how_to_spread(keys: TopologySection) -> str:
    if keys.parents is not None:
        return "Spread topology.parents over more nodes"
    in_use = {"topology.hubs": keys.hubs, "topology.branches": keys.shape != "star"}
    return f"Raise {' or '.join(name for name, used in in_use.items() if used)}"
