"""Which worker runs which node."""

import math

from protocol.topology.graph import CPU, Topology


def placement(topology: Topology, workers: int) -> dict[int, int]:
    """Return each node's worker. A subtree that is no more than a fair share stays together.

    Any other node stays with its parent while there is room, so few links cross between hosts.
    """
    share = math.ceil(topology.nodes / workers)
    sizes = [1] * (topology.nodes + 1)
    for node in reversed(topology.below(CPU)):
        sizes[topology.parents[node]] += sizes[node]
    places: dict[int, int] = {}
    loads = [0] * workers

    def largest_last(parent: int) -> list[int]:
        return sorted(topology.children.get(parent, ()), key=lambda node: (sizes[node], -node))

    pending = largest_last(CPU)
    while pending:
        node = pending.pop()
        is_whole = sizes[node] <= share
        group = [node, *topology.below(node)] if is_whole else [node]
        worker = places.get(topology.parents[node])
        if worker is None or loads[worker] + len(group) > share:
            worker = loads.index(min(loads))
        loads[worker] += len(group)
        places |= dict.fromkeys(group, worker)
        pending += [] if is_whole else largest_last(node)
    return places
