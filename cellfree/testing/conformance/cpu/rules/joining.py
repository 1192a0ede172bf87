"""The rules for how a CPU attaches to the emulator, and admits or refuses APs."""

from functools import partial
from itertools import pairwise

from cellfree.testing.conformance.cpu.steps import (
    APS,
    LEAST_WAIT_S,
    CpuSteps,
)
from cellfree.testing.conformance.reference import require
from cellfree.testing.conformance.registry import Rule, register
from protocol.codec import VERSION

RULES: list[Rule[CpuSteps]] = []
_rule = partial(register, RULES)


@_rule("attaches, with an endpoint on this machine")
def attach(harness: CpuSteps) -> None:
    harness.endpoint()


@_rule("repeats attach until it is answered", attach)
def attach_repeated(harness: CpuSteps) -> None:
    harness.until(lambda: harness.attaches[1:], "a second attach", LEAST_WAIT_S)


@_rule("answers hello with the network's welcome", attach)
def welcome(harness: CpuSteps) -> None:
    harness.greeted(0)


@_rule("asks a new AP for its statistics of the network's block", welcome)
def report_request(harness: CpuSteps) -> None:
    harness.answer_for_report(0)


@_rule("tells the emulator its members", report_request)
def members(harness: CpuSteps) -> None:
    harness.join()


@_rule("answers a repeated hello with welcome alone", members)
def hello_repeated(harness: CpuSteps) -> None:
    harness.join()
    for _ in range(2):
        harness.require_quiet(harness.nodes[0], "for a repeated hello, or before design")


@_rule("probes its members, with rising numbers", members)
def probes(harness: CpuSteps) -> None:
    harness.join()
    seen = harness.nodes[2].probes
    harness.until(lambda: seen[1:], "a second heartbeat at AP 2")
    require(all(a < b for a, b in pairwise([0, *seen])), f"its probes are {seen[:5]}")


@_rule("refuses an id beyond the network", attach)
def unknown_ap(harness: CpuSteps) -> None:
    node = harness.newcomer(len(APS))
    node.send("hello")
    harness.expect(node, "refuse", reason="unknown_ap")


@_rule("tells a session that it does not know to join", members)
def not_joined(harness: CpuSteps) -> None:
    harness.join()
    stranger = harness.newcomer(0, harness.nodes[0].session)
    stranger.send("heartbeat", probe=0)
    harness.expect(stranger, "refuse", reason="not_joined")
    harness.nodes[0].send("heartbeat", probe=0, session=0)
    harness.expect(harness.nodes[0], "refuse", reason="not_joined", session=0)


@_rule("refuses a message of another version", attach)
def wrong_version(harness: CpuSteps) -> None:
    node = harness.newcomer(1)
    node.send("hello", v=VERSION + 1)
    harness.expect(node, "refuse", reason="wrong_version", ap=0, session=0)
