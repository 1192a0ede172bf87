"""The rules, in the order in which they are tried. docs/how-to/testing.md lists them."""

from functools import partial
from typing import Any

import numpy as np

from cellfree.testing.conformance.batches import Batch, run_downlink, run_uplink
from cellfree.testing.conformance.bench import Bench
from cellfree.testing.conformance.epochs import Epoch
from cellfree.testing.conformance.reference import require, require_array, require_close
from cellfree.testing.conformance.registry import Rule, register
from cpunode.settings import radio_options
from protocol.codec import MAX_SAMPLES_IN_A_BATCH, VERSION
from protocol.messages import RELAY, SHARED_PILOTS, format_options

MOVE_BLOCKS = 20
RULES: list[Rule[Bench]] = []
rule = partial(register, RULES)


@rule("connects, and says hello with its id")
def hello(bench: Bench) -> None:
    bench.await_hello()


@rule("repeats hello until it is answered", hello)
def hello_repeated(bench: Bench) -> None:
    bench.await_hello()
    bench.cpu.expect("hello", timeout_s=bench.timeout_s, session=bench.cpu.session)


@rule("lists the options that the scenario needs", hello)
def options(bench: Bench) -> None:
    bench.await_hello()
    network = bench.network
    welcome = bench.network.welcome
    formats = format_options(welcome["format"], welcome.get("downlink_format"))
    needs = dict.fromkeys(formats, "the formats in [fronthaul]")
    needs |= radio_options(network.designer)
    if network.topology.relays(bench.cpu.ap):
        needs[RELAY] = "its place in [topology]"
    if RELAY in bench.options:
        needs[SHARED_PILOTS] = f'the option "{RELAY}"'
    lacking = [f'"{o}", for {why}' for o, why in needs.items() if o not in bench.options]
    require(not lacking, f"hello.options lacks {', and '.join(lacking)}")


@rule("echoes each probe after welcome", options)
def probe_echo(bench: Bench) -> None:
    bench.join()
    for _ in range(2):
        bench.require_silence("welcome and a probe")


@rule("sends heartbeats when the CPU is silent", probe_echo)
def idle_heartbeat(bench: Bench) -> None:
    bench.join()
    bench.replies()
    bench.cpu.expect("heartbeat", timeout_s=bench.timeout_s, probe=0, session=bench.cpu.session)


@rule("answers report_request with the right arrays", probe_echo)
def report(bench: Bench) -> None:
    reply = bench.report()
    for name, (format, values, _) in bench.reference.report(bench.block).items():
        require_array(reply, name, format, values.shape)


@rule("its report is numerically right", report)
def report_values(bench: Bench) -> None:
    reply = bench.report()
    for name, (_, values, tolerance) in bench.reference.report(bench.block).items():
        require_close(f"{reply.type}.{name}", getattr(reply, name), values, tolerance)


@rule("acknowledges an equalizer", report)
def equalizer(bench: Bench) -> None:
    bench.install()


@rule("answers an uplink grant with the right batch, format and shape", equalizer)
def uplink(bench: Bench) -> None:
    run_uplink(bench, bench.install())


@rule("its uplink is numerically right", uplink)
def uplink_values(bench: Bench) -> None:
    run_uplink(bench, bench.install()).require_right_values()


@rule("transmits a downlink batch, and acknowledges it", equalizer)
def downlink(bench: Bench) -> None:
    run_downlink(bench, bench.install())


@rule("its downlink is numerically right", downlink)
def downlink_values(bench: Bench) -> None:
    _require_right_downlink(bench, bench.install())


def _require_right_downlink(bench: Bench, epoch: Epoch) -> None:
    run_downlink(bench, epoch).require_right_values()
    if bench.forwards_samples and SHARED_PILOTS in bench.options:
        run_downlink(bench, epoch, grants_pilots=False).require_right_values()


@rule(
    "applies an equalizer with offsets", uplink_values, only=lambda scheme: scheme.sends_equalizer
)
def affine_equalizer(bench: Bench) -> None:
    run_uplink(bench, bench.install(bench.new_epoch(affine=True))).require_right_values()


@rule(
    "serves only the UEs that the equalizer lists",
    uplink_values,
    downlink_values,
    only=lambda scheme: scheme.takes_clusters,
)
def served_ues(bench: Bench) -> None:
    bench.install(bench.new_epoch(ues=[]))
    every_other = sorted(range(bench.network.interface.ues)[::-2])
    epoch = bench.install(bench.new_epoch(ues=every_other))
    run_uplink(bench, epoch).require_right_values()
    _require_right_downlink(bench, epoch)


@rule("takes up new statistics with the next epoch, and no sooner", uplink_values, report_values)
def new_statistics(bench: Bench) -> None:
    old = bench.install()
    bench.block += MOVE_BLOCKS
    report_values(bench)
    run_uplink(bench, old).require_right_values()
    run_uplink(bench, bench.install()).require_right_values()


@rule("sends heartbeats while it waits for its radio", idle_heartbeat, report)
def busy_heartbeat(bench: Bench) -> None:
    bench.report()
    bench.block += MOVE_BLOCKS
    with bench.cpu.stalled_radio():
        bench.request_report()
        for _ in range(3):  # The first may have left before the request came.
            bench.cpu.expect("heartbeat", timeout_s=bench.timeout_s, probe=0)
    bench.reply(bench.report_kind)


@rule("answers several batches in the order in which they came", uplink)
def in_order(bench: Bench) -> None:
    epoch = bench.install()
    batches = [bench.new_batch(epoch) for _ in range(3)][::-1]
    for batch in batches:
        bench.cpu.send(bench.grant_type, **batch)
    sent = [batch["batch"] for batch in batches]
    answered = [getattr(reply, "batch", reply.type) for reply in bench.replies()]
    require(answered == sent, f"batches {sent} were granted, and it answered {answered}")


@rule("answers a repeated control message again, and keeps its state", uplink)
def repeated_control(bench: Bench) -> None:
    epoch = bench.install()
    bench.cpu.welcome()
    bench.require_silence("a second welcome")
    run_uplink(bench, epoch)
    bench.report()
    bench.report()
    run_uplink(bench, bench.install(epoch))


@rule("ignores fields that it does not know", uplink)
def unknown_fields(bench: Bench) -> None:
    run_uplink(bench, bench.install(), added_later=[1, "two"])


def _downlink_request(bench: Bench, epoch: Epoch) -> tuple[str, dict[str, Any]]:
    batch = Batch(bench, epoch, "downlink")
    batch.prepare()
    return batch.cargo.downlink_type, batch.fields | batch.cargo.downlink_fields()


@rule("serves a batch only once", uplink, downlink)
def duplicate_batch(bench: Bench) -> None:
    epoch = bench.install()
    for type, fields in (bench.grant_type, bench.new_batch(epoch)), _downlink_request(bench, epoch):
        bench.cpu.send(type, **fields)
        bench.replies()
        bench.cpu.send(type, **fields)
        bench.require_silence(f"a duplicate {type}")


@rule("drops what belongs to another epoch", uplink)
def stale_epoch(bench: Bench) -> None:
    old = bench.install()
    current = bench.install()
    for epoch, which in (old, "the previous"), (bench.new_epoch(), "a future"):
        bench.cpu.send(bench.grant_type, **bench.new_batch(epoch))
        bench.require_silence(f"a grant of {which} epoch")
    bench.cpu.send("equalizer", **bench.equalizer_fields(old))
    bench.require_silence("the equalizer of the previous epoch")
    run_uplink(bench, current)


@rule("drops what belongs to another session", uplink)
def stale_session(bench: Bench) -> None:
    batch = bench.new_batch(bench.install())
    other = bench.cpu.session ^ 1
    bench.cpu.send(bench.grant_type, **batch, session=other)
    bench.require_silence("a grant of another session")
    bench.cpu.send("refuse", session=other, reason="not_joined", detail="another session")
    bench.require_silence("a refusal of another session")


@rule("drops a message of another version", uplink)
def wrong_version(bench: Bench) -> None:
    bench.cpu.send(bench.grant_type, **bench.new_batch(bench.install()), v=VERSION + 1)
    bench.require_silence(f"a grant of version {VERSION + 1}")


@rule("drops malformed and truncated messages", uplink)
def malformed(bench: Bench) -> None:
    cpu = bench.cpu
    epoch = bench.install()
    header, *arrays = cpu.frames("equalizer", **bench.equalizer_fields(bench.new_epoch()))
    for what, frames in {
        "bytes that are not msgpack": [b"\xc1"],
        "an empty frame": [b""],
        "a header that is not a map": [b"\x07"],
        "half a header": [header[: len(header) // 2]],
        "an unknown type": cpu.frames("added_later"),
        "a grant with no fields": cpu.frames(bench.grant_type),
        "an equalizer without its frames": [header],
        "an equalizer with a short frame": [header, *arrays[:-1], arrays[-1][:-8]],
    }.items():
        cpu.send_frames(frames)
        bench.require_silence(what)
    run_uplink(bench, epoch)


@rule("drops an array of the wrong shape", downlink)
def wrong_shape(bench: Bench) -> None:
    type, fields = _downlink_request(bench, bench.install())
    name = type.removeprefix("dl_")
    bench.cpu.send(type, **(fields | {name: fields[name][..., None]}))
    bench.require_silence(f"{type} with a fourth axis")


@rule("drops an array that holds NaN or infinity", uplink)
def not_finite(bench: Bench) -> None:
    epoch = bench.install()
    fields = bench.equalizer_fields(bench.new_epoch())
    for value in np.nan, np.inf:
        bench.cpu.send("equalizer", **(fields | {"scales": fields["scales"] * value}))
        bench.require_silence(f"an equalizer with {value} in its scales")
    run_uplink(bench, epoch)


@rule("drops a batch beyond the size limit", uplink)
def oversized(bench: Bench) -> None:
    batch = bench.new_batch(bench.install()) | {"blocks": MAX_SAMPLES_IN_A_BATCH}
    bench.cpu.send(bench.grant_type, **batch)
    bench.require_silence(f"a grant of {MAX_SAMPLES_IN_A_BATCH} blocks")


@rule("joins afresh, in a later session, when told not_joined", uplink)
def rejoin(bench: Bench) -> None:
    bench.install()
    bench.install()
    _join_afresh(bench)


@rule("finds a CPU that has restarted", rejoin, idle_heartbeat)
def cpu_restart(bench: Bench) -> None:
    bench.install()
    bench.cpu.restart()
    bench.cpu.expect("heartbeat", timeout_s=bench.timeout_s, probe=0)
    _join_afresh(bench)


def _join_afresh(bench: Bench) -> None:
    cpu = bench.cpu
    old = bench.cpu.session
    cpu.send("refuse", reason="not_joined", detail="say hello")
    cpu.expect("hello", timeout_s=bench.timeout_s, ap=cpu.ap)
    require(cpu.session > old, f"its hello has session {cpu.session}, after session {old}")
    bench.forget_session()
    run_uplink(bench, bench.install())


@rule("answers shutdown with goodbye, and exits with status 0", probe_echo)
def shutdown(bench: Bench) -> None:
    bench.join()
    bench.cpu.send("shutdown")
    bench.cpu.expect("goodbye", timeout_s=bench.timeout_s, session=bench.cpu.session)
    status = bench.program.wait(bench.timeout_s)
    require(status == 0, f"the AP ended: {bench.program.ending}")


@rule("exits with a failure when its id is taken", hello)
def final_refusal(bench: Bench) -> None:
    bench.await_hello()
    bench.cpu.send("refuse", reason="id_taken", detail="a live AP has this id")
    require(bench.program.wait(bench.timeout_s) != 0, "the AP ended with exit status 0")
