"""The rules for how a CPU runs batches, and what it does with bad or missing answers."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import msgpack
import numpy as np

from cellfree.testing.conformance.cpu.harness import PlayedAp
from cellfree.testing.conformance.cpu.rules.designing import epoch
from cellfree.testing.conformance.cpu.rules.joining import hello_repeated, probes
from cellfree.testing.conformance.cpu.steps import (
    APS,
    CpuSteps,
)
from cellfree.testing.conformance.reference import Due
from cellfree.testing.conformance.registry import Rule, register
from protocol.codec import MAX_HEADER_BYTES, VERSION
from protocol.samples.custom import format_name
from radio.arrays import ComplexArray

RULES: list[Rule[CpuSteps]] = []
_rule = partial(register, RULES)


def granted(harness: CpuSteps) -> dict[int, SimpleNamespace]:
    """Order an uplink batch, and return the grant that each AP gets."""
    harness.serve()
    return harness.requests(harness.order())


@_rule("runs an uplink order, and gives its outcome", epoch)
def uplink(harness: CpuSteps) -> None:
    grants = granted(harness)
    harness.fused(grants[0], harness.answer(grants, *APS))


@_rule("adds up the soft estimates", uplink)
def uplink_values(harness: CpuSteps) -> None:
    grants = granted(harness)
    harness.require_sum(grants[0], harness.answer(grants, *grants))


@_rule("hands each AP a downlink order's symbols, and gives its outcome", epoch)
def downlink(harness: CpuSteps) -> None:
    harness.serve()
    symbols = harness.samples("downlink")
    requests = harness.requests(harness.order(symbols))
    due = Due(symbols, format_name(harness.network.payloads.downlink))
    for request in requests.values():
        due.require_form(request, "symbols")
        due.require_values("dl_symbols.symbols", request.symbols)
        harness.reply(request, "dl_ack")
    harness.outcome(requests[0], set(requests))


@_rule("keeps three open batches apart", uplink_values)
def open_batches(harness: CpuSteps) -> None:
    harness.serve()
    batches = [harness.requests(harness.order()) for _ in range(3)]
    early = [harness.answer(grants, 2) for grants in batches]
    for grants, sent in zip(batches, early, strict=True):
        harness.require_sum(grants[0], sent | harness.answer(grants, 0, 1))


def require_dropped(
    harness: CpuSteps, send_bad: Callable[[PlayedAp, SimpleNamespace, ComplexArray], object]
) -> None:
    """A bad answer of AP 1 comes before its good one, and must leave no trace."""
    grants = granted(harness)
    send_bad(harness.nodes[1], grants[1], harness.samples("uplink"))
    others = grants.keys() - {1}
    harness.require_sum(grants[0], harness.answer(grants, 1, *others))


@_rule("takes an AP's answer only once", uplink_values, hello_repeated)
def duplicate_answer(harness: CpuSteps) -> None:
    grants = granted(harness)
    first = harness.answer(grants, 1)
    harness.answer(grants, 1)
    harness.require_quiet(harness.nodes[1], "for a duplicate")
    harness.require_sum(grants[0], first | harness.answer(grants, 0, 2))


@_rule("drops an answer of another epoch", uplink_values)
def stale_epoch(harness: CpuSteps) -> None:
    require_dropped(
        harness,
        lambda ap, to, bad: ap.answer(to, "soft_estimates", symbols=bad, epoch=to.epoch - 1),
    )


@_rule("drops an array of the wrong shape", uplink_values)
def wrong_shape(harness: CpuSteps) -> None:
    require_dropped(harness, lambda ap, to, bad: ap.answer(to, "soft_estimates", symbols=bad.mT))


@_rule("drops an array that holds NaN", uplink_values)
def not_finite(harness: CpuSteps) -> None:
    require_dropped(
        harness, lambda ap, to, bad: ap.answer(to, "soft_estimates", symbols=bad * np.nan)
    )


@_rule("drops malformed, truncated and oversized messages", uplink_values)
def malformed(harness: CpuSteps) -> None:
    def send_bad(node: PlayedAp, grant: SimpleNamespace, bad: ComplexArray) -> None:
        fields = {
            name: getattr(grant, name) for name in ("epoch", "batch", "first_block", "blocks")
        }
        header, data = node.frames("soft_estimates", symbols=bad, **fields)
        for frames in ([b"\xc1"], [b"\x07"], [header[:-3], data], [header], [header, data[:-8]]):
            node.send_frames(frames)
        node.send("heartbeat", probe="one")
        node.answer(grant, "soft_estimates", symbols=bad, padding=bytes(MAX_HEADER_BYTES))

    require_dropped(harness, send_bad)


@_rule("ignores types and fields that it does not know", uplink_values)
def unknown_fields(harness: CpuSteps) -> None:
    harness.serve()
    # Ahead of the order on its link, so the grants show that the CPU has lived through it.
    harness.tell_frames([msgpack.packb({"v": VERSION, "type": "weather"})])
    grants = harness.requests(harness.order())
    harness.nodes[1].send("weather", rain=True)
    sent = {1: harness.samples("uplink")}
    harness.nodes[1].answer(grants[1], "soft_estimates", rain=np.ones(3), symbols=sent[1], wind=4)
    harness.require_sum(grants[0], sent | harness.answer(grants, 0, 2))


@_rule("does without an answer once a later probe is echoed", uplink_values, probes)
def missing_answer(harness: CpuSteps) -> None:
    grants = granted(harness)
    sent = harness.answer(grants, 0, 2)
    harness.echo_a_new_probe(harness.nodes[1])
    harness.require_sum(grants[0], sent)
