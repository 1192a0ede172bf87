"""The rules for an AP that lists `relay`. docs/how-to/testing.md lists them."""

from collections import Counter
from functools import partial

import msgpack

from cellfree.testing.conformance import rules
from cellfree.testing.conformance.batches import Batch, run_downlink, run_uplink
from cellfree.testing.conformance.bench import Bench
from cellfree.testing.conformance.epochs import BRANCH, IDLE, LEAF, PARENT, Epoch
from cellfree.testing.conformance.reference import require
from cellfree.testing.conformance.registry import NotOfferedError, Rule, register
from protocol.messages import RELAY

RELAYING: list[Rule[Bench]] = []
_rule = partial(register, RELAYING)
_PARENTS = None, PARENT


def _as_a_relay(bench: Bench, parent: int | None = PARENT) -> Epoch:
    """Give the AP two children that serve every UE, and one that serves none."""
    ues = list(range(bench.network.interface.ues))
    return bench.install(bench.relaying_epoch(parent, {LEAF: ues, BRANCH: ues, IDLE: []}))


def _granted(bench: Bench, epoch: Epoch) -> Batch:
    batch = Batch(bench, epoch, "uplink")
    batch.ask(bench.grant_type)
    return batch


@_rule("answers listen with an endpoint, and with the same one again", rules.probe_echo)
def listening(bench: Bench) -> None:
    bench.await_hello()
    if RELAY not in bench.options:
        raise NotOfferedError(f"it does not list {RELAY}")
    first = bench.listen()
    second = bench.listen()
    require(first == second, f"it listened at {first}, and then at {second}")
    bench.parent.replies(timeout_s=bench.timeout_s)


@_rule(
    "serves its parent, on that link alone and with its weights",
    listening,
    rules.uplink_values,
    rules.downlink_values,
)
def parent_link(bench: Bench) -> None:
    epoch = bench.install(bench.relaying_epoch(PARENT, {}))
    run_uplink(bench, epoch).require_right_values()
    run_downlink(bench, epoch).require_right_values()
    bench.cpu.send(bench.grant_type, **bench.new_batch(epoch))
    bench.require_silence("a grant from the CPU, which is not its parent,")
    replies = bench.parent.replies(timeout_s=bench.timeout_s)
    require(not replies, "it answered its parent for a grant from the CPU")


@_rule("passes a grant to each child that has rows, and answers for them", parent_link)
def relayed_grants(bench: Bench) -> None:
    for parent in _PARENTS:
        run_uplink(bench, _as_a_relay(bench, parent))


@_rule("adds its children's streams to its own, or piles up their samples", relayed_grants)
def relayed_uplink(bench: Bench) -> None:
    for parent in _PARENTS:
        run_uplink(bench, _as_a_relay(bench, parent)).require_right_values()


@_rule("sends each child its share of the downlink, once", relayed_grants)
def relayed_downlink(bench: Bench) -> None:
    for parent in _PARENTS:
        epoch = _as_a_relay(bench, parent)
        run_downlink(bench, epoch).require_right_values()
        if bench.forwards_samples:
            run_downlink(bench, epoch, grants_pilots=False).require_right_values()


@_rule(
    "relays rows for UEs that it does not serve",
    relayed_uplink,
    relayed_downlink,
    only=lambda scheme: scheme.takes_clusters,
)
def relayed_clusters(bench: Bench) -> None:
    # With team_mmse, a node serves every UE on its link.
    for ues in [[0, 1, 3, 4]] if bench.scheme_name == "team_mmse" else [[0, 4], []]:
        epoch = bench.install(bench.relaying_epoch(PARENT, {LEAF: [1, 4], BRANCH: [3, 4]}, ues))
        run_uplink(bench, epoch).require_right_values()
        run_downlink(bench, epoch).require_right_values()


@_rule("echoes its parent's probe only after the batches before it", relayed_grants)
def deferred_echo(bench: Bench) -> None:
    for parent in reversed(_PARENTS):
        batch = _granted(bench, _as_a_relay(bench, parent))
        probe = batch.above.probe()
        batch.above.expect("heartbeat", timeout_s=bench.timeout_s, probe=0, parent=parent)
        if parent is not None:
            bench.require_silence("a probe from the CPU, which is not its parent,")
        batch.answer(*batch.children)
        batch.finish()
        batch.above.expect("heartbeat", timeout_s=bench.timeout_s, probe=probe, parent=parent)


@_rule("probes a child that owes an answer, and does without it after the echo", relayed_uplink)
def child_echo(bench: Bench) -> None:
    epoch = _as_a_relay(bench)
    child = bench.children[BRANCH]
    batch = _granted(bench, epoch)
    batch.answer(LEAF)
    probe = child.expect("heartbeat", timeout_s=bench.timeout_s, parent=bench.cpu.ap).probe
    child.send("heartbeat", probe=probe)
    batch.finish()
    batch.require_right_values()
    batch = _granted(bench, epoch)
    for proves_nothing in 0, probe:
        child.send("heartbeat", probe=proves_nothing)
    batch.answer(*batch.children)
    batch.finish()


@_rule("does without a pruned child for the rest of the epoch", relayed_uplink, deferred_echo)
def prune(bench: Bench) -> None:
    old = _as_a_relay(bench)
    epoch = _as_a_relay(bench)
    batch = _granted(bench, epoch)
    bench.cpu.send("prune", epoch=old.number, lost=[LEAF])
    bench.cpu.send("prune", epoch=epoch.number, lost=[BRANCH])
    bench.require_silence("prune")
    batch.answer(LEAF)
    batch.finish()
    batch.require_right_values()
    batch = Batch(bench, epoch, "uplink")
    batch.children.remove(BRANCH)
    batch.run(bench.grant_type)
    run_uplink(bench, _as_a_relay(bench))


@_rule(
    "leaves out the blocks that the emulator says were late",
    relayed_uplink,
    only=lambda scheme: scheme.carries == "streams",
)
def late_blocks(bench: Bench) -> None:
    batch = Batch(bench, _as_a_relay(bench), "uplink")
    batch.cargo.on_time[[0, 1, 1], [LEAF, LEAF, BRANCH]] = False
    bench.cpu.set_on_time(batch.fields["batch"], batch.cargo.on_time)
    batch.run(bench.grant_type, ask_emulator=True)
    batch.require_right_values()


@_rule("tells the emulator the traffic on its children's links", relayed_grants, relayed_downlink)
def link_traffic(bench: Bench) -> None:
    epoch = _as_a_relay(bench)
    for run in run_uplink, run_downlink:
        batch = run(bench, epoch)
        number = batch.fields["batch"]
        told = Counter[str]()
        for _ in range(batch.rounds):
            for link, type, way, of, *sizes in bench.cpu.traffic(number, timeout_s=bench.timeout_s):
                if of == number:
                    told.update(_amounts(link, type, way, sizes))
        crossed = _crossed(bench, number)
        for what in (*crossed, *told):
            failure = f"link_traffic has {told[what]} {what}, and {crossed[what]} crossed"
            require(told[what] == crossed[what], failure)


def _crossed(bench: Bench, batch: int) -> Counter[str]:
    """Count a batch's messages at the children's ends of the links."""
    total = Counter[str]()
    for link, child in bench.children.items():
        for frames in child.crossed:
            header = msgpack.unpackb(frames[0])
            sizes = list(map(len, frames))
            if header.get("batch") == batch:
                is_request = header["type"].endswith(("_grant", "dl_symbols", "dl_samples"))
                on_the_wire = sum(size + (2 if size < 256 else 9) for size in sizes)
                way = "cpu_to_ap" if is_request else "ap_to_cpu"
                total.update(_amounts(link, header["type"], way, [1, sum(sizes[1:]), on_the_wire]))
    return total


def _amounts(link: int, type: str, way: str, sizes: list[int]) -> dict[str, int]:
    units = zip(("messages", "payload bytes", "wire bytes"), sizes, strict=True)
    return {f"{unit} of {type} ({way}) on link {link}": size for unit, size in units}
