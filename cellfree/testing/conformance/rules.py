"""The rules, in the order in which they are tried. docs/how-to/testing.md lists them."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from cellfree.testing.conformance import coding
from cellfree.testing.conformance.batches import Batch, run_downlink, run_uplink
from cellfree.testing.conformance.epochs import Epoch
from cellfree.testing.conformance.harness import ApHarness
from cellfree.testing.conformance.reference import require, require_array, require_close
from cellfree.testing.conformance.registry import Rule, register
from cpunode.settings import radio_options
from protocol.codec import MAX_SAMPLES_IN_A_BATCH, VERSION
from protocol.options import RELAY, SHARED_PILOTS, format_options

MOVE_BLOCKS = 20
RULES: list[Rule[ApHarness]] = []
rule = partial(register, RULES)


@rule("connects, and says hello with its id")
def hello(harness: ApHarness) -> None:
    harness.await_hello()


@rule("repeats hello until it is answered", hello)
def hello_repeated(harness: ApHarness) -> None:
    harness.await_hello()
    harness.cpu.expect("hello", timeout_s=harness.timeout_s, session=harness.cpu.session)


@rule("lists the options that the scenario needs", hello)
def options(harness: ApHarness) -> None:
    harness.await_hello()
    network = harness.network
    welcome = harness.network.welcome
    formats = format_options(welcome)
    needs = dict.fromkeys(formats, "the formats in [fronthaul]")
    needs |= radio_options(network.designer)
    if network.topology.relays(harness.cpu.ap):
        needs[RELAY] = "its place in [topology]"
    if RELAY in harness.options:
        needs[SHARED_PILOTS] = f'the option "{RELAY}"'
    lacking = [f'"{o}", for {why}' for o, why in needs.items() if o not in harness.options]
    require(not lacking, f"hello.options lacks {', and '.join(lacking)}")


@rule("echoes each probe after welcome", options)
def probe_echo(harness: ApHarness) -> None:
    harness.join()
    for _ in range(2):
        harness.require_silence("welcome and a probe")


@rule("sends heartbeats when the CPU is silent", probe_echo)
def idle_heartbeat(harness: ApHarness) -> None:
    harness.join()
    harness.replies()
    harness.cpu.expect(
        "heartbeat", timeout_s=harness.timeout_s, probe=0, session=harness.cpu.session
    )


@rule("answers report_request with the right arrays", probe_echo)
def report(harness: ApHarness) -> None:
    reply = harness.report()
    for name, (format, values, _) in harness.reference.report(harness.block).items():
        require_array(reply, name, format, values.shape)


@rule("its report is numerically right", report)
def report_values(harness: ApHarness) -> None:
    reply = harness.report()
    for name, (_, values, tolerance) in harness.reference.report(harness.block).items():
        require_close(f"{reply.type}.{name}", getattr(reply, name), values, tolerance)


@rule("acknowledges an equalizer", report)
def equalizer(harness: ApHarness) -> None:
    harness.install()


@rule("answers an uplink grant with the right batch, format and shape", equalizer)
def uplink(harness: ApHarness) -> None:
    run_uplink(harness, harness.install())


@rule("its uplink is numerically right", uplink)
def uplink_values(harness: ApHarness) -> None:
    run_uplink(harness, harness.install()).require_right_values()


@rule("transmits a downlink batch, and acknowledges it", equalizer)
def downlink(harness: ApHarness) -> None:
    run_downlink(harness, harness.install())


@rule("its downlink is numerically right", downlink)
def downlink_values(harness: ApHarness) -> None:
    _require_right_downlink(harness, harness.install())
    if harness.network.designer.aps_get_own_precoders:
        plain = harness.new_epoch().without_joint_downlink()
        _require_right_downlink(harness, harness.install(plain))


def _require_right_downlink(harness: ApHarness, epoch: Epoch) -> None:
    run_downlink(harness, epoch).require_right_values()
    if harness.forwards_samples and SHARED_PILOTS in harness.options:
        run_downlink(harness, epoch, grants_pilots=False).require_right_values()


@rule(
    "applies an equalizer with offsets", uplink_values, only=lambda scheme: scheme.sends_equalizer
)
def affine_equalizer(harness: ApHarness) -> None:
    epoch = harness.install(harness.new_epoch(affine=True))
    run_uplink(harness, epoch).require_right_values()
    if epoch.downlink_equalizer:
        run_downlink(harness, epoch).require_right_values()


@rule(
    "serves only the UEs that the equalizer lists",
    uplink_values,
    downlink_values,
    only=lambda scheme: scheme.takes_clusters,
)
def served_ues(harness: ApHarness) -> None:
    harness.install(harness.new_epoch(ues=[]))
    every_other = sorted(range(harness.network.interface.ues)[::-2])
    epoch = harness.install(harness.new_epoch(ues=every_other))
    run_uplink(harness, epoch).require_right_values()
    _require_right_downlink(harness, epoch)


@rule("takes up new statistics with the next epoch, and no sooner", uplink_values, report_values)
def new_statistics(harness: ApHarness) -> None:
    old = harness.install()
    harness.block += MOVE_BLOCKS
    report_values(harness)
    run_uplink(harness, old).require_right_values()
    run_uplink(harness, harness.install()).require_right_values()


@rule("sends heartbeats while it waits for its radio", idle_heartbeat, report)
def busy_heartbeat(harness: ApHarness) -> None:
    harness.report()
    harness.block += MOVE_BLOCKS
    with harness.cpu.stalled_radio():
        harness.request_report()
        for _ in range(3):  # The first may have left before the request came.
            harness.cpu.expect("heartbeat", timeout_s=harness.timeout_s, probe=0)
    harness.reply(harness.report_kind)


@rule("answers several batches in the order in which they came", uplink)
def in_order(harness: ApHarness) -> None:
    epoch = harness.install()
    batches = [harness.new_batch(epoch) for _ in range(3)][::-1]
    for batch in batches:
        harness.cpu.send(harness.grant_type, **batch)
    sent = [batch["batch"] for batch in batches]
    answered = [getattr(reply, "batch", reply.type) for reply in harness.replies()]
    require(answered == sent, f"batches {sent} were granted, and it answered {answered}")


@rule("answers a repeated control message again, and keeps its state", uplink)
def repeated_control(harness: ApHarness) -> None:
    epoch = harness.install()
    harness.cpu.welcome()
    harness.require_silence("a second welcome")
    run_uplink(harness, epoch)
    harness.report()
    harness.report()
    run_uplink(harness, harness.install(epoch))


@rule("ignores fields that it does not know", uplink)
def unknown_fields(harness: ApHarness) -> None:
    run_uplink(harness, harness.install(), added_later=[1, "two"])


def _downlink_request(harness: ApHarness, epoch: Epoch) -> tuple[str, dict[str, Any]]:
    batch = Batch(harness, epoch, "downlink")
    batch.prepare()
    return batch.arrays.downlink_type, batch.fields | batch.arrays.downlink_fields()


@rule("serves a batch only once", uplink, downlink)
def duplicate_batch(harness: ApHarness) -> None:
    epoch = harness.install()
    for type, fields in (
        (harness.grant_type, harness.new_batch(epoch)),
        _downlink_request(harness, epoch),
    ):
        harness.cpu.send(type, **fields)
        harness.replies()
        harness.cpu.send(type, **fields)
        harness.require_silence(f"a duplicate {type}")


@rule("drops what belongs to another epoch", uplink)
def stale_epoch(harness: ApHarness) -> None:
    old = harness.install()
    current = harness.install()
    for epoch, which in (old, "the previous"), (harness.new_epoch(), "a future"):
        harness.cpu.send(harness.grant_type, **harness.new_batch(epoch))
        harness.require_silence(f"a grant of {which} epoch")
    harness.cpu.send("equalizer", **harness.equalizer_fields(old))
    harness.require_silence("the equalizer of the previous epoch")
    run_uplink(harness, current)


@rule("drops what belongs to another session", uplink)
def stale_session(harness: ApHarness) -> None:
    batch = harness.new_batch(harness.install())
    other = harness.cpu.session ^ 1
    harness.cpu.send(harness.grant_type, **batch, session=other)
    harness.require_silence("a grant of another session")
    harness.cpu.send("refuse", session=other, reason="not_joined", detail="another session")
    harness.require_silence("a refusal of another session")


@rule("drops a message of another version", uplink)
def wrong_version(harness: ApHarness) -> None:
    harness.cpu.send(harness.grant_type, **harness.new_batch(harness.install()), v=VERSION + 1)
    harness.require_silence(f"a grant of version {VERSION + 1}")


@rule("drops malformed and truncated messages", uplink)
def malformed(harness: ApHarness) -> None:
    cpu = harness.cpu
    epoch = harness.install()
    header, *arrays = cpu.frames("equalizer", **harness.equalizer_fields(harness.new_epoch()))
    for what, frames in {
        "bytes that are not msgpack": [b"\xc1"],
        "an empty frame": [b""],
        "a header that is not a map": [b"\x07"],
        "half a header": [header[: len(header) // 2]],
        "an unknown type": cpu.frames("added_later"),
        "a grant with no fields": cpu.frames(harness.grant_type),
        "an equalizer without its frames": [header],
        "an equalizer with a short frame": [header, *arrays[:-1], arrays[-1][:-8]],
    }.items():
        cpu.send_frames(frames)
        harness.require_silence(what)
    run_uplink(harness, epoch)


@rule("drops an array of the wrong shape", downlink)
def wrong_shape(harness: ApHarness) -> None:
    type, fields = _downlink_request(harness, harness.install())
    name = type.removeprefix("dl_")
    what, values = "a fourth axis", fields[name][..., None]
    if not isinstance(fields["formats"][name], str):  # An array with widths has three axes.
        what, values = "a column too few", fields[name][..., 1:]
    harness.cpu.send(type, **(fields | {name: values}))
    harness.require_silence(f"{type} with {what}")


@rule("drops an array that holds NaN or infinity", uplink)
def not_finite(harness: ApHarness) -> None:
    epoch = harness.install()
    fields = harness.equalizer_fields(harness.new_epoch())
    names = [name for name in ("scales", "downlink_matrices", "virtual_powers_w") if name in fields]
    for name, value in product(names, (np.nan, np.inf)):
        with np.errstate(invalid="ignore"):
            harness.cpu.send("equalizer", **(fields | {name: fields[name] * value}))
        harness.require_silence(f"an equalizer with {value} in its {name}")
    run_uplink(harness, epoch)


@rule("drops a batch beyond the size limit", uplink)
def oversized(harness: ApHarness) -> None:
    batch = harness.new_batch(harness.install()) | {"blocks": MAX_SAMPLES_IN_A_BATCH}
    harness.cpu.send(harness.grant_type, **batch)
    harness.require_silence(f"a grant of {MAX_SAMPLES_IN_A_BATCH} blocks")


@rule("joins afresh, in a later session, when told not_joined", uplink)
def rejoin(harness: ApHarness) -> None:
    harness.install()
    harness.install()
    _join_afresh(harness)


@rule("finds a CPU that has restarted", rejoin, idle_heartbeat)
def cpu_restart(harness: ApHarness) -> None:
    harness.install()
    harness.cpu.restart()
    harness.cpu.expect("heartbeat", timeout_s=harness.timeout_s, probe=0)
    _join_afresh(harness)


def _join_afresh(harness: ApHarness) -> None:
    cpu = harness.cpu
    old = harness.cpu.session
    cpu.send("refuse", reason="not_joined", detail="say hello")
    cpu.expect("hello", timeout_s=harness.timeout_s, ap=cpu.ap)
    require(cpu.session > old, f"its hello has session {cpu.session}, after session {old}")
    harness.forget_session()
    run_uplink(harness, harness.install())


@rule("answers shutdown with goodbye, and exits with status 0", probe_echo)
def shutdown(harness: ApHarness) -> None:
    harness.join()
    harness.cpu.send("shutdown")
    harness.cpu.expect("goodbye", timeout_s=harness.timeout_s, session=harness.cpu.session)
    status = harness.program.wait(harness.timeout_s)
    require(status == 0, f"the AP ended: {harness.program.ending}")


@rule("exits with a failure when its id is taken", hello)
def final_refusal(harness: ApHarness) -> None:
    harness.await_hello()
    harness.cpu.send("refuse", reason="id_taken", detail="a live AP has this id")
    require(harness.program.wait(harness.timeout_s) != 0, "the AP ended with exit status 0")


_BOTH_WAYS = uplink_values, downlink_values


@rule("transforms its data, and not its pilots", *_BOTH_WAYS, **coding.TRANSFORM)
def transform(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, harness.new_epoch)
    coding.drop_bad_transforms(harness)


@rule("sends each transformed row at its own width", transform, **coding.TRANSFORM_WIDTHS)
def transform_widths(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, harness.new_epoch)
    coding.drop_a_surplus_width(harness, "widths")


@rule("packs its pilots as one row, with a gain of one", *_BOTH_WAYS, **coding.PILOT_FORMAT)
def pilot_format(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, harness.new_epoch)


@rule("takes the downlink at each epoch's widths", *_BOTH_WAYS, **coding.PASSED_WIDTHS)
def downlink_widths(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, harness.new_epoch)
    coding.drop_a_surplus_width(harness, "downlink_widths")


@rule("rounds to the companded levels", *_BOTH_WAYS, **coding.COMPANDED)
def companded(harness: ApHarness) -> None:
    coding.serve_two_epochs(harness, harness.new_epoch)


@rule(
    "sends its covariance as a factor, unless told not to", *_BOTH_WAYS, **coding.COVARIANCE_FORMAT
)
def covariance_format(harness: ApHarness) -> None:
    coding.serve_with_and_without_covariance(harness, harness.new_epoch)
