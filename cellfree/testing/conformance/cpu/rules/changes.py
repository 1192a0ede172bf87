"""The rules for how a CPU meets new statistics, APs that leave or return, and the end of a run."""

from functools import partial

from cellfree.testing.conformance.cpu.rules.batches import granted, uplink, uplink_values
from cellfree.testing.conformance.cpu.rules.designing import epoch, matrices, require_optimal
from cellfree.testing.conformance.cpu.rules.joining import (
    hello_repeated,
    members,
    not_joined,
    probes,
)
from cellfree.testing.conformance.cpu.steps import (
    APS,
    LEAST_WAIT_S,
    MOVE_BLOCKS,
    CpuSteps,
)
from cellfree.testing.conformance.reference import require
from cellfree.testing.conformance.registry import Rule, register
from protocol import outside_cpu

RULES: list[Rule[CpuSteps]] = []
_rule = partial(register, RULES)
_LOST_AFTER_S = 0.5


@_rule("asks for the statistics of a new design's block, and designs from them", matrices)
def new_statistics(harness: CpuSteps) -> None:
    before = harness.serve().epoch
    harness.design(harness.block + MOVE_BLOCKS)
    require(harness.serve().epoch > before, "the new epoch's number is not above the last")
    require_optimal(harness)


@_rule("repeats a control message once a later probe is echoed", new_statistics, probes)
def repeated_control(harness: CpuSteps) -> None:
    harness.serve()
    harness.design(harness.block + MOVE_BLOCKS)
    node = harness.nodes[1]
    harness.expect(node, "report_request")
    harness.echo_a_new_probe(node)
    harness.join()
    harness.expect_equalizers()
    harness.echo_a_new_probe(node)
    harness.expect(node, "equalizer", epoch=harness.equalizers[1].epoch)
    harness.acknowledge(*APS)
    harness.settle()


@_rule("designs for the others when an AP says goodbye", matrices)
def goodbye(harness: CpuSteps) -> None:
    harness.serve()
    harness.leave(1)
    harness.settle()
    require_optimal(harness)


@_rule("probes an AP that is no member yet, and repeats its first request", goodbye, probes)
def newcomer_probed(harness: CpuSteps) -> None:
    harness.serve()
    harness.leave(1)
    harness.settle()
    node = harness.greeted(1)
    harness.expect(node, "report_request")
    harness.echo_a_new_probe(node)
    harness.serve()


@_rule(
    "finishes an epoch's batches before it opens the next", goodbye, uplink_values, hello_repeated
)
def batches_first(harness: CpuSteps) -> None:
    grants = granted(harness)
    harness.leave(2)
    harness.require_quiet(harness.nodes[0], "while a batch of the last epoch was open")
    harness.require_sum(grants[0], harness.answer(grants, 0, 1))
    harness.settle()


@_rule(
    "announces no epoch that an AP has not acknowledged", goodbye, new_statistics, hello_repeated
)
def acknowledged(harness: CpuSteps) -> None:
    harness.serve()
    harness.design(harness.block + MOVE_BLOCKS)
    harness.join()
    harness.expect_equalizers()
    number = harness.equalizers[2].epoch
    harness.acknowledge(0, 1)
    for ap in (0, 1):  # Or the goodbye could overtake what they sent.
        harness.require_quiet(harness.nodes[ap], "after equalizer_ack")
    harness.leave(2)
    require(harness.epochs[-1].epoch < number, f"AP 2 never acknowledged epoch {number}")
    harness.settle()


@_rule(
    "holds an order until there is an epoch of at least min_aps", goodbye, uplink, hello_repeated
)
def min_aps(harness: CpuSteps) -> None:
    harness.serve()
    harness.leave(2)
    harness.settle()
    harness.leave(1)
    order = harness.order()
    harness.require_quiet(harness.nodes[0], "with fewer members than min_aps")
    harness.answer_for_report(1)
    harness.settle()
    grants = harness.requests(order)
    harness.fused(grants[0], harness.answer(grants, 0, 1))


@_rule("gives an AP that comes back a new epoch, even in a session of its old number", min_aps)
def rejoined(harness: CpuSteps) -> None:
    harness.serve()
    harness.leave(2)
    before = harness.settle().epoch
    session = harness.nodes[1].session
    harness.leave(1)  # Too few are left for an epoch, so the last one had the same APs as the next.
    order = harness.order()
    harness.greeted(1, session)
    harness.answer_for_report(1)
    harness.expect_equalizers()
    require(harness.equalizers[1].epoch > before, f"it sent the equalizer of epoch {before} again")
    harness.acknowledge(0, 1)
    harness.settle()
    grants = harness.requests(order)
    harness.fused(grants[0], harness.answer(grants, 0, 1))


@_rule("takes an AP back in a later session", goodbye)
def new_session(harness: CpuSteps) -> None:
    harness.serve()
    node = harness.nodes[1]
    known = len(harness.memberships)
    node.session += 1
    node.send("hello")
    harness.expect(node, "welcome")
    harness.until(lambda: {0, 2} in harness.memberships[known:], "members with aps=[0, 2]")
    harness.serve()


@_rule("refuses a second AP for an id, once the holder has echoed", epoch, probes, not_joined)
def id_taken(harness: CpuSteps) -> None:
    harness.serve()
    rival = harness.newcomer(1)
    rival.send("hello")
    rival.send("heartbeat", probe=0)  # Its refusal comes after any answer to the hello.
    first = harness.expect(rival, "refuse")
    require(first.reason != "id_taken", "it refused at once, but the holder may have restarted")
    for _ in range(20):
        if not rival.inbox:
            rival.send("hello")
            harness.echo_a_new_probe(harness.nodes[1])
    harness.expect(rival, "refuse", reason="id_taken")


@_rule("loses an AP whose connection closes", goodbye, probes)
def closed_connection(harness: CpuSteps) -> None:
    harness.serve()
    harness.forget(0).close()
    harness.await_members(1, 2)
    harness.settle()


@_rule("answers stop with shutdown to each AP, and exits with status 0", epoch)
def stop(harness: CpuSteps) -> None:
    harness.serve()
    harness.tell(outside_cpu.Stop())
    for node in harness.nodes.values():
        harness.expect(node, "shutdown")
        node.send("goodbye")
    harness.until(lambda: harness.program.ending, "its exit", LEAST_WAIT_S)
    require(harness.program.status == 0, f"the CPU ended with {harness.program.ending}")


@_rule("loses an AP that is silent for lost_after_s", members, stop)
def silence(harness: CpuSteps) -> None:
    harness.attach(_LOST_AFTER_S)
    node = harness.newcomer(0)
    node.send("hello")
    harness.report(node)  # At once, so that a slow machine cannot make it silent too early.
    harness.until(lambda: {0} in harness.memberships, "members with aps=[0]")
    harness.until(lambda: not harness.memberships[-1], "members with aps=[]", LEAST_WAIT_S)
