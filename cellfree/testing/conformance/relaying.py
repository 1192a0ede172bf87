"""The rules for an AP that lists `relay`. docs/how-to/testing.md lists them."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import msgpack

from cellfree.testing.conformance import coding, rules
from cellfree.testing.conformance.batches import Batch, run_downlink, run_uplink
from cellfree.testing.conformance.epochs import BRANCH, IDLE, LEAF, PARENT, Epoch
from cellfree.testing.conformance.harness import ApHarness
from cellfree.testing.conformance.reference import require
from cellfree.testing.conformance.registry import Keys, Rule, register
from protocol.options import RELAY

RELAYING: list[Rule[ApHarness]] = []
_rule = partial(register, RELAYING, options=(RELAY,))
_PARENTS = None, PARENT


def _relaying_epoch(harness: ApHarness, parent: int | None = PARENT) -> Epoch:
    """Give the AP two children that serve every UE, and one that serves none."""
    ues = list(range(harness.network.interface.ues))
    return harness.relaying_epoch(parent, {LEAF: ues, BRANCH: ues, IDLE: []})


def _as_a_relay(harness: ApHarness, parent: int | None = PARENT) -> Epoch:
    return harness.install(_relaying_epoch(harness, parent))


def _granted(harness: ApHarness, epoch: Epoch) -> Batch:
    batch = Batch(harness, epoch, "uplink")
    batch.ask(harness.grant_type)
    return batch


@_rule("answers listen with an endpoint, and with the same one again", rules.probe_echo)
def listening(harness: ApHarness) -> None:
    first = harness.listen()
    second = harness.listen()
    require(first == second, f"it listened at {first}, and then at {second}")
    harness.parent.replies(timeout_s=harness.timeout_s)


@_rule(
    "serves its parent, on that link alone and with its weights",
    listening,
    rules.uplink_values,
    rules.downlink_values,
)
def parent_link(harness: ApHarness) -> None:
    epoch = harness.install(harness.relaying_epoch(PARENT, {}))
    run_uplink(harness, epoch).require_right_values()
    run_downlink(harness, epoch).require_right_values()
    harness.cpu.send(harness.grant_type, **harness.new_batch(epoch))
    harness.require_silence("a grant from the CPU, which is not its parent,")
    replies = harness.parent.replies(timeout_s=harness.timeout_s)
    require(not replies, "it answered its parent for a grant from the CPU")


@_rule("passes a grant to each child that has rows, and answers for them", parent_link)
def relayed_grants(harness: ApHarness) -> None:
    for parent in _PARENTS:
        run_uplink(harness, _as_a_relay(harness, parent))


@_rule("adds its children's streams to its own, or piles up their samples", relayed_grants)
def relayed_uplink(harness: ApHarness) -> None:
    for parent in _PARENTS:
        run_uplink(harness, _as_a_relay(harness, parent)).require_right_values()


@_rule("sends each child its share of the downlink, once", relayed_grants)
def relayed_downlink(harness: ApHarness) -> None:
    for parent in _PARENTS:
        epoch = _as_a_relay(harness, parent)
        run_downlink(harness, epoch).require_right_values()
        if harness.forwards_samples:
            run_downlink(harness, epoch, grants_pilots=False).require_right_values()


@_rule(
    "relays rows for UEs that it does not serve",
    relayed_uplink,
    relayed_downlink,
    only=lambda scheme: scheme.takes_clusters,
)
def relayed_clusters(harness: ApHarness) -> None:
    # With team_mmse, a node serves every UE on its link.
    for ues in [[0, 1, 3, 4]] if harness.scheme_name == "team_mmse" else [[0, 4], []]:
        epoch = harness.install(harness.relaying_epoch(PARENT, {LEAF: [1, 4], BRANCH: [3, 4]}, ues))
        run_uplink(harness, epoch).require_right_values()
        run_downlink(harness, epoch).require_right_values()


@_rule("echoes its parent's probe only after the batches before it", relayed_grants)
def deferred_echo(harness: ApHarness) -> None:
    for parent in reversed(_PARENTS):
        batch = _granted(harness, _as_a_relay(harness, parent))
        probe = batch.above.probe()
        batch.above.expect("heartbeat", timeout_s=harness.timeout_s, probe=0, parent=parent)
        if parent is not None:
            harness.require_silence("a probe from the CPU, which is not its parent,")
        batch.answer(*batch.children)
        batch.finish()
        batch.above.expect("heartbeat", timeout_s=harness.timeout_s, probe=probe, parent=parent)


@_rule("probes a child that owes an answer, and does without it after the echo", relayed_uplink)
def child_echo(harness: ApHarness) -> None:
    epoch = _as_a_relay(harness)
    child = harness.children[BRANCH]
    batch = _granted(harness, epoch)
    batch.answer(LEAF)
    probe = child.expect("heartbeat", timeout_s=harness.timeout_s, parent=harness.cpu.ap).probe
    child.send("heartbeat", probe=probe)
    batch.finish()
    batch.require_right_values()
    batch = _granted(harness, epoch)
    for proves_nothing in 0, probe:
        child.send("heartbeat", probe=proves_nothing)
    batch.answer(*batch.children)
    batch.finish()


@_rule("does without a pruned child for the rest of the epoch", relayed_uplink, deferred_echo)
def prune(harness: ApHarness) -> None:
    old = _as_a_relay(harness)
    epoch = _as_a_relay(harness)
    batch = _granted(harness, epoch)
    harness.cpu.send("prune", epoch=old.number, lost=[LEAF])
    harness.cpu.send("prune", epoch=epoch.number, lost=[BRANCH])
    harness.require_silence("prune")
    batch.answer(LEAF)
    batch.finish()
    batch.require_right_values()
    batch = Batch(harness, epoch, "uplink")
    batch.children.remove(BRANCH)
    batch.run(harness.grant_type)
    run_uplink(harness, _as_a_relay(harness))


@_rule(
    "leaves out the blocks that the emulator says were late",
    relayed_uplink,
    only=lambda scheme: scheme.carries == "streams",
)
def late_blocks(harness: ApHarness) -> None:
    batch = Batch(harness, _as_a_relay(harness), "uplink")
    batch.arrays.on_time[[0, 1, 1], [LEAF, LEAF, BRANCH]] = False
    harness.cpu.set_on_time(batch.fields["batch"], batch.arrays.on_time)
    batch.run(harness.grant_type, ask_emulator=True)
    batch.require_right_values()


@_rule("tells the emulator the traffic on its children's links", relayed_grants, relayed_downlink)
def link_traffic(harness: ApHarness) -> None:
    epoch = _as_a_relay(harness)
    for run in run_uplink, run_downlink:
        batch = run(harness, epoch)
        number = batch.fields["batch"]
        told = Counter[str]()
        for _ in range(batch.rounds):
            for link, type, way, of, *sizes in harness.cpu.traffic(
                number, timeout_s=harness.timeout_s
            ):
                if of == number:
                    told.update(_amounts(link, type, way, sizes))
        crossed = _crossed(harness, number)
        for what in (*crossed, *told):
            failure = f"link_traffic has {told[what]} {what}, and {crossed[what]} crossed"
            require(told[what] == crossed[what], failure)


def _crossed(harness: ApHarness, batch: int) -> Counter[str]:
    """Count a batch's messages at the children's ends of the links."""
    total = Counter[str]()
    for link, child in harness.children.items():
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


def _coding_rule(
    text: str, as_a_leaf: Callable[[ApHarness], None], options: tuple[str, ...], keys: Keys
) -> Callable[[Callable[[ApHarness], None]], Any]:
    needs = as_a_leaf, relayed_uplink, relayed_downlink
    return register(RELAYING, text, *needs, options=(RELAY, *options), keys=keys)


@_coding_rule("passes transformed rows on", rules.transform_widths, **coding.TRANSFORM_WIDTHS)
def relayed_transform(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, partial(_relaying_epoch, harness))


@_coding_rule("passes each AP's row of pilots on", rules.pilot_format, **coding.PILOT_FORMAT)
def relayed_pilots(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, partial(_relaying_epoch, harness))


@_coding_rule(
    "passes on the downlink's rows that have bits", rules.downlink_widths, **coding.PASSED_WIDTHS
)
def relayed_widths(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, partial(_relaying_epoch, harness))
    epoch = _relaying_epoch(harness)
    wider = [width and width + 1 for width in epoch.link.downlink_widths or ()]
    what = "whose children have other downlink widths than the AP"
    harness.require_dropped(epoch, what, downlink_widths=wider)


@_coding_rule(
    "rounds each child's mixture at that child's widths",
    rules.downlink_widths,
    **coding.MIXED_WIDTHS,
)
def mixed_widths(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, partial(_relaying_epoch, harness))


@_coding_rule("reads its children's companded rows", rules.companded, **coding.COMPANDED)
def relayed_companded(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, partial(_relaying_epoch, harness))


@_coding_rule("reads its children's factors", rules.covariance_format, **coding.COVARIANCE_FORMAT)
def relayed_covariance(harness: ApHarness) -> None:
    coding.serve_with_and_without_covariance(harness, partial(_relaying_epoch, harness, None))
