"""Random streams and trees, and the model of quantised fusion written out in full."""

import numpy as np

from radio.bits.allocation import StreamModel
from radio.bits.budget import Budget
from radio.bits.fusion import Streams
from radio.bits.objective import Objective
from radio.network.tree import ROOT, Tree
from tests.radio.networks import gaussian

RHO = np.array(
    [1, 0.3634, 0.1188, 0.03744, 0.01154, 0.003495, 0.00104, 0.0003043, 8.77e-5, 2.49e-5, 7e-6]
)
ROW_BYTES = np.array([0, *(4 + -(-2 * width * 199 // 8) for width in range(1, 11))])


def random_streams(random, aps, ues):
    """Streams of very unequal quality, each mostly about its own UE."""
    gains = 0.3 * gaussian(random, aps, ues, ues) + np.eye(ues)
    return Streams(gains, 10 ** random.uniform(-2, 1, (aps, ues)))


def random_tree(random, nodes):
    """Any shape, with parents in no order of their rows."""
    order = [ROOT, *random.permutation(nodes).tolist()]
    return Tree.of({node: order[random.integers(at + 1)] for at, node in enumerate(order[1:])})


def chain(aps):
    return Tree.of({ap: ap - 1 for ap in range(aps)})


def paths(tree):
    """[link, node] is true where the node's data crosses the link."""
    crosses = np.zeros((len(tree), len(tree)), bool)
    for node in range(len(tree)):
        link = node
        while link != ROOT:
            crosses[link, node] = True
            link = tree.parents[link]
    return crosses


def dense_covariances(streams, tree, rho, ue):
    """The M × M matrices whose forms in the weights are the clean power and the added noise."""
    gains = streams.gains[:, ue]
    crosses = paths(tree)
    clean = gains @ gains.conj().T + np.diag(streams.noise[:, ue])
    added = np.zeros((len(tree), *clean.shape), complex)
    for link in np.argsort(crosses.sum(axis=1)):
        if rho[link] < 1:
            inside = crosses[link, : len(clean)]
            carried = clean * np.outer(inside, inside) + added[crosses[link]].sum(axis=0)
            added[link] = rho[link] / (1 - rho[link]) * carried
    return clean, added.sum(axis=0)


def dense_weights(streams, serving, tree, distortions):
    weights = np.zeros(serving.shape, complex)
    for ue, rho in enumerate(distortions.T):
        heard = serving[:, ue] & ~paths(tree)[rho == 1, : len(serving)].any(axis=0)
        covariance = sum(dense_covariances(streams, tree, rho, ue))[np.ix_(heard, heard)]
        weights[heard, ue] = np.linalg.solve(covariance, streams.gains[heard, ue, ue])
    return weights


def rates(streams, serving, tree, widths):
    """log2(1 + SINR) of each UE, by the dense solve."""
    weights = dense_weights(streams, serving, tree, RHO[widths])
    return -np.log2(1 - np.einsum("mk,mkk->k", weights.conj(), streams.gains).real)


def budget_of(link=None, total=None, overhead=0, row_bytes=ROW_BYTES):
    return Budget(tuple(row_bytes), tuple(RHO), link, total, overhead)


def allocate_streams(streams, serving, tree, budget, objective="sum_se"):
    return StreamModel(streams, serving, tree).allocate(budget, Objective(objective))


def fits(payloads, budget):
    loads = [load + budget.overhead_bytes for load in payloads if load]
    return (budget.link_bytes is None or max(loads, default=0) <= budget.link_bytes) and (
        budget.total_bytes is None or sum(loads) <= budget.total_bytes
    )
