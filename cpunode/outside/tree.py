"""Checks of what an outside CPU and its children say of an epoch's tree."""

from collections.abc import Collection, Container, Mapping

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.topology.graph import CPU, Topology
from protocol.wording import name_node

_Place = tuple[int, set[int]]
"""A node's parent and its children."""


def is_subtree(
    nodes: Collection[int], sender: int, topology: Topology, in_the_epoch: Container[int]
) -> bool:
    """Return whether an answer's `nodes` are its sender and nodes below that, each once."""
    below = {node for node in topology.below(sender) if node in in_the_epoch}
    return sender in nodes and len(set(nodes)) == len(nodes) and set(nodes) <= below | {sender}


class Places:
    """Where the CPU's equalizers have put each node, in each epoch that is not yet announced."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._by_epoch: dict[int, dict[int, _Place]] = {}

    def note(self, equalizer: wire.EqualizerUpdate) -> None:
        """Take in an `equalizer` on its way to a node."""
        parent = CPU if equalizer.parent_id is None else equalizer.parent_id
        children = {child["ap"] for child in equalizer.children or ()}
        self._by_epoch.setdefault(equalizer.epoch, {})[equalizer.ap] = parent, children

    def confirm(self, epoch: int, parents: Mapping[int, int]) -> None:
        """Raise ProtocolError unless the nodes were told of this tree."""
        told = self._by_epoch.get(epoch, {})
        self._by_epoch = {later: each for later, each in self._by_epoch.items() if later > epoch}
        due: dict[int, _Place] = {node: (parent, set()) for node, parent in parents.items()}
        for node, parent in parents.items():
            if parent != CPU:
                due[parent][1].add(node)
        for node, place in due.items():
            if (got := told.get(node, (CPU, set()))) != place:
                raise ProtocolError(
                    "bad_value",
                    f"in epoch {epoch}, the equalizer of {name_node(node, self._topology.aps)} has "
                    f"{_described(got)}, and network.parents calls for {_described(place)}",
                )


def _described(place: _Place) -> str:
    parent, children = place
    above = "no parent_id" if parent == CPU else f"parent_id {parent}"
    return f"{above} and children {sorted(children)}"
