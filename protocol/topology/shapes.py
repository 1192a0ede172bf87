"""Ways to cable points in the plane to a CPU. A point is the complex number x + iy."""

import numpy as np
from numpy.typing import NDArray

from protocol.topology.graph import CPU

Points = NDArray[np.complex128]
Ids = NDArray[np.int64]

# A gain under this share of the coordinates may be rounding, and to take it could loop for ever.
_ROUNDING = 1e-11


def shortest_tree(points: Points, cpu: complex, branches: int) -> list[int]:
    """Return the parents in the tree of least cable that has exactly `branches` links to the CPU.

    Kruskal's algorithm would join two groups by each edge of the points' own spanning tree. In its
    place, the group that is farther from the CPU can have a link to it from its nearest point.
    The cheapest of these exchanges are optimal together: a common charge on the CPU's links makes
    Kruskal's algorithm choose just them.
    """
    to_cpu = np.abs(points - cpu).tolist()
    edges = sorted(_spanning_edges(points))
    leaders = list(range(len(points)))  # Lead to the point of a group that is nearest to the CPU.

    def leader(point: int) -> int:
        while leaders[point] != point:
            leaders[point] = leaders[leaders[point]]
            point = leaders[point]
        return point

    exchanges = []
    for length, one, other in edges:
        near, far = sorted((leader(one), leader(other)), key=to_cpu.__getitem__)
        leaders[far] = near
        exchanges.append((to_cpu[far] - length, far, one, other))
    # Among equals the later edge goes first, or a group could be left with no way to the CPU.
    exchanges.reverse()
    exchanges.sort(key=lambda exchange: exchange[0])
    neighbours: list[list[int]] = [[] for _ in points]
    for *_, one, other in exchanges[branches - 1 :]:
        neighbours[one].append(other)
        neighbours[other].append(one)
    parents = [CPU] * len(points)
    reached = [leader(0), *(far for _, far, *_ in exchanges[: branches - 1])]
    for point in reached:
        for child in set(neighbours[point]) - {parents[point]}:
            parents[child] = point
            reached.append(child)
    return parents


def _spanning_edges(points: Points) -> list[tuple[float, int, int]]:
    """The length and the ends of each edge of a minimum spanning tree, by Prim's algorithm."""
    edges = []
    latest = 0
    outside = np.arange(1, len(points))
    gaps = np.full(len(outside), np.inf)
    nearest = np.zeros_like(outside)
    while len(outside):
        distances = np.abs(points[outside] - points[latest])
        nearer = distances <= gaps  # Points that coincide form a chain, and crowd no parent.
        gaps[nearer] = distances[nearer]
        nearest[nearer] = latest
        best = gaps.argmin()
        latest = int(outside[best])
        edges.append((float(gaps[best]), int(nearest[best]), latest))
        outside, gaps, nearest = (np.delete(each, best) for each in (outside, gaps, nearest))
    return edges


def stripes(points: Points, cpu: complex, branches: int) -> list[int]:
    """Return the parents in `branches` chains, each through a sector with as many points."""
    offsets = points - cpu
    angles = np.angle(offsets)
    around = np.argsort(angles, kind="stable")
    # No sector spans the widest empty angle.
    widest = np.diff(angles[around], prepend=angles.max() - 2 * np.pi).argmax()
    parents = np.full(len(points), CPU)
    for sector in np.array_split(np.roll(around, -widest), branches):
        chain = _untangled(offsets, _nearest_first(offsets, sector))
        parents[chain[1:]] = chain[:-1]
    return list(map(int, parents))


def _nearest_first(offsets: Points, ids: Ids) -> Ids:
    """The path from the origin that always goes on to the nearest of the remaining points."""
    chain = ids.copy()
    here = 0j
    for step in range(len(chain)):
        nearest = step + np.abs(offsets[chain[step:]] - here).argmin()
        chain[step], chain[nearest] = chain[nearest], chain[step]
        here = offsets[chain[step]]
    return chain


def _untangled(offsets: Points, ids: Ids) -> Ids:
    """Reverse stretches of a path from the origin until no reversal shortens it (2-opt)."""
    chain = ids.copy()
    stops = np.append(0, offsets[ids])
    lengths = np.abs(np.diff(stops))
    least_gain = _ROUNDING * np.abs(stops).max(initial=1)
    improved = True
    while improved:
        improved = False
        for first in range(len(chain) - 1):
            # For each end of the stretch: what the cables into it and out of it would save.
            gains = lengths[first] - np.abs(stops[first + 1 :] - stops[first])
            gains[:-1] += lengths[first + 1 :] - np.abs(stops[first + 2 :] - stops[first + 1])
            if gains.max() > least_gain:
                stretch = slice(first, first + gains.argmax() + 1)
                chain[stretch] = chain[stretch][::-1]
                stops[1:][stretch] = offsets[chain[stretch]]
                lengths = np.abs(np.diff(stops))
                improved = True
    return chain


def place_hubs(points: Points, count: int) -> tuple[Points, Ids]:
    """Return the hubs' positions and each point's hub, by k-means from farthest-first seeds.

    Every hub has a point, and stands at the centroid of its points. No point has a nearer hub.
    """
    owners = np.zeros(len(points), np.int64)
    gaps = np.abs(points - points[0])
    least_gain = _ROUNDING * np.abs(points).max(initial=1)

    def claim(hub: int, position: complex) -> bool:
        distances = np.abs(points - position)
        nearer = distances < gaps - least_gain
        owners[nearer] = hub
        gaps[nearer] = distances[nearer]
        return bool(nearer.any())

    while True:
        while not (sizes := np.bincount(owners, minlength=count)).all():
            childless = int(sizes.argmin())
            farthest = np.where(sizes[owners] > 1, gaps, -1).argmax()
            owners[farthest] = childless
            gaps[farthest] = 0
            claim(childless, points[farthest])
        hubs = np.zeros(count, np.complex128)
        np.add.at(hubs, owners, points / sizes[owners])
        gaps[:] = np.abs(points - hubs[owners])
        if not sum(claim(hub, position) for hub, position in enumerate(hubs)):
            return hubs, owners
