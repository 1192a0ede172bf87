"""The rules of docs/how-to/own-cpu.md, in an order in which one running CPU can take them all."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import msgpack
import numpy as np

from cellfree.testing.conformance.cpu.bench import Seat
from cellfree.testing.conformance.cpu.steps import APS, FIRST_EPOCH, MOVE_BLOCKS, CpuSteps
from cellfree.testing.conformance.reference import ROUNDING, require, require_array, require_close
from cellfree.testing.conformance.registry import Rule, register
from protocol import outside_cpu
from protocol.codec import MAX_HEADER_BYTES, VERSION
from radio.arrays import ComplexArray, RealArray, power
from radio.combining.equalizer import Equalizer
from radio.prediction.moments import Moments, closed_form_moments
from radio.schemes.obe import optimal_bilinear

CPU_RULES: list[Rule[CpuSteps]] = []
_rule = partial(register, CPU_RULES)
_REPEAT_S = 3
_LOST_AFTER_S = 0.5


@_rule("attaches, with an endpoint on this machine")
def attach(bench: CpuSteps) -> None:
    bench.endpoint()


@_rule("repeats attach until it is answered", attach)
def attach_repeated(bench: CpuSteps) -> None:
    bench.until(lambda: bench.attaches[1:], "a second attach", _REPEAT_S)


@_rule("answers hello with the network's welcome", attach)
def welcome(bench: CpuSteps) -> None:
    bench.greeted(0)


@_rule("asks a new AP for its statistics of the network's block", welcome)
def report_request(bench: CpuSteps) -> None:
    bench.answer_for_report(0)


@_rule("tells the lab its members", report_request)
def members(bench: CpuSteps) -> None:
    bench.join()


@_rule("answers a repeated hello with welcome alone", members)
def hello_repeated(bench: CpuSteps) -> None:
    bench.join()
    for _ in range(2):
        bench.require_quiet(bench.seats[0], "for a repeated hello, or before design")


@_rule("probes its members, with rising numbers", members)
def probes(bench: CpuSteps) -> None:
    bench.join()
    seen = bench.seats[2].probes
    bench.until(lambda: seen[1:], "a second heartbeat at AP 2")
    require(all(a < b for a, b in pairwise([0, *seen])), f"its probes are {seen[:5]}")


@_rule("refuses an id beyond the network", attach)
def unknown_ap(bench: CpuSteps) -> None:
    seat = bench.newcomer(len(APS))
    seat.send("hello")
    bench.expect(seat, "refuse", reason="unknown_ap")


@_rule("tells a session that it does not know to join", members)
def not_joined(bench: CpuSteps) -> None:
    bench.join()
    stranger = bench.newcomer(0, bench.seats[0].session)
    stranger.send("heartbeat", probe=0)
    bench.expect(stranger, "refuse", reason="not_joined")
    bench.seats[0].send("heartbeat", probe=0, session=0)
    bench.expect(bench.seats[0], "refuse", reason="not_joined", session=0)


@_rule("refuses a message of another version", attach)
def wrong_version(bench: CpuSteps) -> None:
    seat = bench.newcomer(1)
    seat.send("hello", v=VERSION + 1)
    bench.expect(seat, "refuse", reason="wrong_version", ap=0, session=0)


@_rule("answers design with an equalizer for each member, from first_epoch on", members)
def equalizer(bench: CpuSteps) -> None:
    bench.join()
    bench.design()
    bench.expect_equalizers()
    size = bench.network.scenario.network
    for update in bench.equalizers.values():
        require(update.epoch >= FIRST_EPOCH, f"equalizer.epoch is below first_epoch, {FIRST_EPOCH}")
        require(update.ues == tuple(range(size.ues)), f"equalizer.ues is {update.ues}, not all K")
        require_array(update, "scales", "float64", (size.ues,))
        require_array(update, "matrices", "complex128", (size.ues, size.antennas, size.antennas))


@_rule("announces the epoch to the lab", equalizer)
def epoch(bench: CpuSteps) -> None:
    bench.serve()


def _moments(bench: CpuSteps, matrices: ComplexArray | None = None) -> Moments:
    """Those of these W, or of the CPU's."""
    csi = bench.csi(aps := tuple(sorted(bench.seats)))
    if matrices is None:
        matrices = np.array([bench.equalizers[ap].matrices for ap in aps])
    return closed_form_moments(csi, Equalizer(matrices), csi.statistics)


def _uplink_sinr(moments: Moments, powers_w: RealArray) -> RealArray:
    coherent = power(moments.mean.sum(axis=0)) * powers_w
    rest = (moments.variance @ powers_w + moments.norm).sum(axis=0)
    noise = coherent.sum(axis=1) - coherent.diagonal() + rest
    return np.asarray(coherent.diagonal() / noise.clip(np.finfo(float).tiny))


def _require_optimal(bench: CpuSteps) -> None:
    csi = bench.csi(tuple(sorted(bench.seats)))
    best = optimal_bilinear(csi, np.ones(csi.statistics.gains.shape, bool)).matrices
    got, due = (_uplink_sinr(_moments(bench, W), csi.data_powers_w) for W in (None, best))
    ue = int(np.argmin(got / due))
    failure = f"its W give UE {ue} an uplink SINR of {got[ue]:.4g}, and the OBE's is {due[ue]:.4g}"
    require(got[ue] >= due[ue] * (1 - ROUNDING), failure)


@_rule("its matrices reach the SINR of the OBE", epoch)
def matrices(bench: CpuSteps) -> None:
    bench.serve()
    _require_optimal(bench)


@_rule("its scales give each precoder its share of the power", epoch)
def scales(bench: CpuSteps) -> None:
    bench.serve()
    csi = bench.csi()
    norms = _moments(bench).norm
    for ap, gains in enumerate(csi.statistics.gains):
        due = np.sqrt(csi.data_powers_w * gains / gains.sum())
        got = bench.equalizers[ap].scales * np.sqrt(norms[ap])
        require_close(f"at AP {ap}, each precoder's amplitude", got / due, due / due, ROUNDING)


def _granted(bench: CpuSteps) -> dict[int, SimpleNamespace]:
    bench.serve()
    return bench.requests(bench.order())


@_rule("runs an uplink order, and gives its outcome", epoch)
def uplink(bench: CpuSteps) -> None:
    grants = _granted(bench)
    bench.fused(grants[0], bench.answer(grants, *APS))


@_rule("adds up the soft estimates", uplink)
def uplink_values(bench: CpuSteps) -> None:
    grants = _granted(bench)
    bench.require_sum(grants[0], bench.answer(grants, *APS))


@_rule("hands each AP a downlink order's symbols, and gives its outcome", epoch)
def downlink(bench: CpuSteps) -> None:
    bench.serve()
    requests = bench.requests(bench.order(symbols := bench.samples("downlink")))
    for ap, request in requests.items():
        require_array(request, "symbols", "complex64", symbols.shape)
        require_close("dl_symbols.symbols", request.symbols, symbols, ROUNDING)
        bench.seats[ap].answer(request, "dl_ack")
    bench.outcome(requests[0], set(APS))


@_rule("keeps three open batches apart", uplink_values)
def open_batches(bench: CpuSteps) -> None:
    bench.serve()
    batches = [bench.requests(bench.order()) for _ in range(3)]
    early = [bench.answer(grants, 2) for grants in batches]
    for grants, sent in zip(batches, early, strict=True):
        bench.require_sum(grants[0], sent | bench.answer(grants, 0, 1))


def _require_dropped(
    bench: CpuSteps, send_bad: Callable[[Seat, SimpleNamespace, ComplexArray], object]
) -> None:
    """A bad answer of AP 1 comes before its good one, and must leave no trace."""
    grants = _granted(bench)
    send_bad(bench.seats[1], grants[1], bench.samples("uplink"))
    bench.require_sum(grants[0], bench.answer(grants, 1, 0, 2))


@_rule("takes an AP's answer only once", uplink_values, hello_repeated)
def duplicate_answer(bench: CpuSteps) -> None:
    grants = _granted(bench)
    first = bench.answer(grants, 1)
    bench.answer(grants, 1)
    bench.require_quiet(bench.seats[1], "for a duplicate")
    bench.require_sum(grants[0], first | bench.answer(grants, 0, 2))


@_rule("drops an answer of another epoch", uplink_values)
def stale_epoch(bench: CpuSteps) -> None:
    _require_dropped(
        bench, lambda ap, to, bad: ap.answer(to, "soft_estimates", symbols=bad, epoch=to.epoch - 1)
    )


@_rule("drops an array of the wrong shape", uplink_values)
def wrong_shape(bench: CpuSteps) -> None:
    _require_dropped(bench, lambda ap, to, bad: ap.answer(to, "soft_estimates", symbols=bad.mT))


@_rule("drops an array that holds NaN", uplink_values)
def not_finite(bench: CpuSteps) -> None:
    _require_dropped(
        bench, lambda ap, to, bad: ap.answer(to, "soft_estimates", symbols=bad * np.nan)
    )


@_rule("drops malformed, truncated and oversized messages", uplink_values)
def malformed(bench: CpuSteps) -> None:
    def send_bad(seat: Seat, grant: SimpleNamespace, bad: ComplexArray) -> None:
        fields = {
            name: getattr(grant, name) for name in ("epoch", "batch", "first_block", "blocks")
        }
        header, data = seat.frames("soft_estimates", symbols=bad, **fields)
        for frames in ([b"\xc1"], [b"\x07"], [header[:-3], data], [header], [header, data[:-8]]):
            seat.send_frames(frames)
        seat.send("heartbeat", probe="one")
        seat.answer(grant, "soft_estimates", symbols=bad, padding=bytes(MAX_HEADER_BYTES))

    _require_dropped(bench, send_bad)


@_rule("ignores types and fields that it does not know", uplink_values)
def unknown_fields(bench: CpuSteps) -> None:
    bench.serve()
    # Ahead of the order on its link, so the grants show that the CPU has lived through it.
    bench.tell_frames([msgpack.packb({"v": VERSION, "type": "weather"})])
    grants = bench.requests(bench.order())
    bench.seats[1].send("weather", rain=True)
    sent = {1: bench.samples("uplink")}
    bench.seats[1].answer(grants[1], "soft_estimates", rain=np.ones(3), symbols=sent[1], wind=4)
    bench.require_sum(grants[0], sent | bench.answer(grants, 0, 2))


@_rule("does without an answer once a later probe is echoed", uplink_values, probes)
def missing_answer(bench: CpuSteps) -> None:
    grants = _granted(bench)
    sent = bench.answer(grants, 0, 2)
    bench.echo_a_new_probe(bench.seats[1])
    bench.require_sum(grants[0], sent)


@_rule("asks for the statistics of a new design's block, and designs from them", matrices)
def new_statistics(bench: CpuSteps) -> None:
    before = bench.serve().epoch
    bench.design(bench.block + MOVE_BLOCKS)
    require(bench.serve().epoch > before, "the new epoch's number is not above the last")
    _require_optimal(bench)


@_rule("repeats a control message once a later probe is echoed", new_statistics, probes)
def repeated_control(bench: CpuSteps) -> None:
    bench.serve()
    bench.design(bench.block + MOVE_BLOCKS)
    bench.expect(seat := bench.seats[1], "report_request")
    bench.echo_a_new_probe(seat)
    bench.join()
    bench.expect_equalizers()
    bench.echo_a_new_probe(seat)
    bench.expect(seat, "equalizer", epoch=bench.equalizers[1].epoch)
    bench.acknowledge(*APS)
    bench.settle()


@_rule("designs for the others when an AP says goodbye", matrices)
def goodbye(bench: CpuSteps) -> None:
    bench.serve()
    bench.leave(1)
    bench.settle()
    _require_optimal(bench)


@_rule("probes an AP that is no member yet, and repeats its first request", goodbye, probes)
def newcomer_probed(bench: CpuSteps) -> None:
    bench.serve()
    bench.leave(1)
    bench.settle()
    bench.expect(seat := bench.greeted(1), "report_request")
    bench.echo_a_new_probe(seat)
    bench.serve()


@_rule(
    "finishes an epoch's batches before it opens the next", goodbye, uplink_values, hello_repeated
)
def batches_first(bench: CpuSteps) -> None:
    grants = _granted(bench)
    bench.leave(2)
    bench.require_quiet(bench.seats[0], "while a batch of the last epoch was open")
    bench.require_sum(grants[0], bench.answer(grants, 0, 1))
    bench.settle()


@_rule(
    "announces no epoch that an AP has not acknowledged", goodbye, new_statistics, hello_repeated
)
def acknowledged(bench: CpuSteps) -> None:
    bench.serve()
    bench.design(bench.block + MOVE_BLOCKS)
    bench.join()
    bench.expect_equalizers()
    number = bench.equalizers[2].epoch
    bench.acknowledge(0, 1)
    for ap in (0, 1):  # Or the goodbye could overtake what they sent.
        bench.require_quiet(bench.seats[ap], "after equalizer_ack")
    bench.leave(2)
    require(bench.epochs[-1].epoch < number, f"AP 2 never acknowledged epoch {number}")
    bench.settle()


@_rule(
    "holds an order until there is an epoch of at least min_aps", goodbye, uplink, hello_repeated
)
def min_aps(bench: CpuSteps) -> None:
    bench.serve()
    bench.leave(2)
    bench.settle()
    bench.leave(1)
    order = bench.order()
    bench.require_quiet(bench.seats[0], "with fewer members than min_aps")
    bench.answer_for_report(1)
    bench.settle()
    grants = bench.requests(order)
    bench.fused(grants[0], bench.answer(grants, 0, 1))


@_rule("gives an AP that comes back a new epoch, even in a session of its old number", min_aps)
def rejoined(bench: CpuSteps) -> None:
    bench.serve()
    bench.leave(2)
    before = bench.settle().epoch
    session = bench.seats[1].session
    bench.leave(1)  # Too few are left for an epoch, so the last one had the same APs as the next.
    order = bench.order()
    bench.greeted(1, session)
    bench.answer_for_report(1)
    bench.expect_equalizers()
    require(bench.equalizers[1].epoch > before, f"it sent the equalizer of epoch {before} again")
    bench.acknowledge(0, 1)
    bench.settle()
    grants = bench.requests(order)
    bench.fused(grants[0], bench.answer(grants, 0, 1))


@_rule("takes an AP back in a later session", goodbye)
def new_session(bench: CpuSteps) -> None:
    bench.serve()
    seat = bench.seats[1]
    known = len(bench.memberships)
    seat.session += 1
    seat.send("hello")
    bench.expect(seat, "welcome")
    bench.until(lambda: {0, 2} in bench.memberships[known:], "members with aps=[0, 2]")
    bench.serve()


@_rule("refuses a second AP for an id, once the holder has echoed", epoch, probes, not_joined)
def id_taken(bench: CpuSteps) -> None:
    bench.serve()
    rival = bench.newcomer(1)
    rival.send("hello")
    rival.send("heartbeat", probe=0)  # Its refusal comes after any answer to the hello.
    first = bench.expect(rival, "refuse")
    require(first.reason != "id_taken", "it refused at once, but the holder may have restarted")
    for _ in range(20):
        if not rival.inbox:
            rival.send("hello")
            bench.echo_a_new_probe(bench.seats[1])
    bench.expect(rival, "refuse", reason="id_taken")


@_rule("loses an AP whose connection closes", goodbye, probes)
def closed_connection(bench: CpuSteps) -> None:
    bench.serve()
    bench.forget(0).close()
    bench.await_members(1, 2)
    bench.settle()


@_rule("answers stop with shutdown to each AP, and exits with status 0", epoch)
def stop(bench: CpuSteps) -> None:
    bench.serve()
    bench.tell(outside_cpu.Stop())
    for seat in bench.seats.values():
        bench.expect(seat, "shutdown")
        seat.send("goodbye")
    bench.until(lambda: bench.program.ending, "its exit", _REPEAT_S)
    require(bench.program.status == 0, f"the CPU ended with {bench.program.ending}")


@_rule("loses an AP that is silent for lost_after_s", members, stop)
def silence(bench: CpuSteps) -> None:
    bench.attach(_LOST_AFTER_S)
    seat = bench.newcomer(0)
    seat.send("hello")
    bench.report(seat)  # At once, so that a slow machine cannot make it silent too early.
    bench.until(lambda: {0} in bench.memberships, "members with aps=[0]")
    bench.until(lambda: not bench.memberships[-1], "members with aps=[]", _REPEAT_S)
