"""The rules for a CPU that lists `relay`."""

from functools import partial
from types import SimpleNamespace

from cellfree.testing.conformance.cpu.harness import PlayedAp
from cellfree.testing.conformance.cpu.rules import formats
from cellfree.testing.conformance.cpu.rules.batches import (
    downlink,
    granted,
    require_dropped,
    uplink_values,
)
from cellfree.testing.conformance.cpu.rules.changes import goodbye, new_statistics
from cellfree.testing.conformance.cpu.rules.designing import require_optimal
from cellfree.testing.conformance.cpu.rules.joining import hello_repeated, members, probes
from cellfree.testing.conformance.cpu.steps import APS, MOVE_BLOCKS, CpuSteps, endpoint_of
from cellfree.testing.conformance.harness import require_fields
from cellfree.testing.conformance.reference import require_array
from cellfree.testing.conformance.registry import Rule, register
from cpunode.membership import MAX_TRIES
from protocol.options import RELAY
from protocol.outside_cpu import SCALED
from protocol.topology.graph import CPU
from radio.arrays import ComplexArray

# AP 0 is on its own, beside the chain CPU - AP 1 - hub 3 - AP 2.
_ALONE = 0
_RELAY = 1
_LEAF = 2
_HUB = 3
_TREE = {"topology.parents": [CPU, CPU, _HUB, _RELAY]}
_MOST_REPORTS = 40

RULES: list[Rule[CpuSteps]] = []
_rule = partial(register, RULES, options=(RELAY,), keys=_TREE)


@_rule("refuses an AP that lacks relay, if it has links to other nodes", members)
def plain_ap(harness: CpuSteps) -> None:
    node = harness.newcomer(_LEAF)
    node.send("hello")
    harness.expect(node, "refuse", reason="unknown_ap")


@_rule("has such nodes listen before they report, and asks no hub for a report", hello_repeated)
def listen(harness: CpuSteps) -> None:
    harness.join()
    for node in harness.nodes.values():
        harness.require_quiet(node, "to a member, before design")


@_rule("tells each node its parent, its children and their rows", listen, new_statistics)
def tree(harness: CpuSteps) -> None:
    harness.serve()
    _require_tree(harness)
    harness.design(harness.block + MOVE_BLOCKS)
    harness.serve()
    _require_tree(harness)


def _require_tree(harness: CpuSteps) -> None:
    for node, parent in harness.parents.items():
        update = harness.equalizers[node]
        ues = _rows(harness, node) if node in APS else ()
        children = [child for child, above in harness.parents.items() if above == node]
        got = SimpleNamespace(
            type=f"an equalizer at node {node}",
            ues=update.ues,
            rows=update.ues if update.rows is None else update.rows,
            parent_id=update.parent_id,
            children=sorted(update.children or (), key=lambda entry: entry["ap"]),
        )
        require_fields(
            got,
            ues=ues,
            rows=_rows(harness, node),
            parent_id=None if parent == CPU else parent,
            children=[_entry(harness, child) for child in children],
        )
        require_array(update, "scales", "float64", (len(ues),))
    require_optimal(harness)


def _rows(harness: CpuSteps, node: int) -> tuple[int, ...]:
    has_an_ap = set(harness.subtree(node)).intersection(APS)
    return tuple(range(harness.network.interface.ues)) if has_an_ap else ()


def _entry(harness: CpuSteps, child: int) -> dict[str, object]:
    return {
        "ap": child,
        "session": harness.nodes[child].session,
        "endpoint": endpoint_of(child),
        "rows": _rows(harness, child),
    }


@_rule("runs batches with its own children alone", tree, uplink_values, downlink)
def tree_batches(harness: CpuSteps) -> None:
    uplink_values(harness)
    downlink(harness)
    for node in _HUB, _LEAF:
        harness.require_quiet(harness.nodes[node], f"to node {node}, which is not its child")


@_rule("copies an order's ask_emulator into its requests", tree_batches)
def ask_emulator(harness: CpuSteps) -> None:
    harness.serve()
    grants = harness.requests(harness.order(ask_emulator=True))
    require_fields(grants[_RELAY], ask_emulator=True)
    harness.fused(grants[_RELAY], harness.answer(grants, *grants))


@_rule("drops an answer whose nodes are not of the sender's subtree", tree_batches)
def subtree(harness: CpuSteps) -> None:
    def send_bad(node: PlayedAp, grant: SimpleNamespace, bad: ComplexArray) -> None:
        for nodes in [_RELAY, _ALONE], [_HUB, _LEAF], [_RELAY, _HUB, _HUB]:
            node.answer(grant, "soft_estimates", symbols=bad, nodes=nodes)

    require_dropped(harness, send_bad)


@_rule("sends a lost node's parent prune, again with each probe", tree_batches, goodbye, probes)
def prune(harness: CpuSteps) -> None:
    grants = granted(harness)
    prunes = harness.nodes[_HUB].prunes
    prunes.clear()
    harness.leave(_LEAF)
    harness.until(lambda: prunes, f"prune at hub {_HUB}")
    require_fields(prunes[0], epoch=grants[_RELAY].epoch, lost=(_LEAF,))
    harness.until(lambda: prunes[2:], f"prune again at hub {_HUB}")
    harness.require_sum(grants[_RELAY], harness.answer(grants, *grants))
    harness.settle()


@_rule("mends the tree when a node is lost, and when it is back", tree_batches, goodbye)
def bypass(harness: CpuSteps) -> None:
    for node in _RELAY, _HUB, _LEAF:
        harness.serve()
        _require_tree(harness)
        _require_repair(harness, node)


def _require_repair(harness: CpuSteps, lost: int) -> None:
    harness.leave(lost)
    harness.settle()
    _require_tree(harness)
    grants = harness.requests(harness.order())
    harness.require_sum(grants[_ALONE], harness.answer(grants, *grants))


@_rule("refuses a child that echoes while its parent cannot reach it", tree, goodbye, probes)
def unreachable(harness: CpuSteps) -> None:
    epoch = harness.serve().epoch
    hub = harness.nodes[_HUB]
    leaf = harness.nodes[_LEAF]

    def report() -> None:
        hub.send("unreachable", epoch=epoch, child=_LEAF)

    for _ in range(MAX_TRIES):
        report()
    for node in hub, leaf:
        harness.require_quiet(node, "for a silent child, which may only be slow")
    for _ in range(_MOST_REPORTS):
        leaf.probes.clear()
        harness.until(lambda: leaf.inbox or leaf.probes, "heartbeat")
        if leaf.inbox:
            break
        leaf.send("heartbeat", probe=leaf.probes[-1])
        report()
    harness.expect(leaf, "refuse", reason="unknown_ap")
    harness.forget(_LEAF)
    harness.await_members(*harness.nodes)
    harness.settle()


@_rule(
    "leaves out a lost node's subtree if on_loss is cut",
    bypass,
    keys=_TREE | {"topology.on_loss": "cut"},
)
def cut(harness: CpuSteps) -> None:
    harness.serve()
    _require_repair(harness, _HUB)
    harness.serve()
    _require_tree(harness)


@_rule(
    "designs the weights for the tree, and sends them to its APs",
    tree_batches,
    formats.weights,
    options=(RELAY, SCALED),
    keys=_TREE | formats.WEIGHTED,
)
def tree_weights(harness: CpuSteps) -> None:
    formats.require_best_weights(harness)
