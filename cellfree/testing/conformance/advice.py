"""Rules that a working AP may break. They are reported as advice, and fail only with --strict."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from cellfree.testing.conformance import rules
from cellfree.testing.conformance.batches import run_uplink
from cellfree.testing.conformance.harness import ApHarness
from cellfree.testing.conformance.reference import require
from cellfree.testing.conformance.registry import Rule, register
from cellfree.testing.stand_in import TURN_S
from protocol.codec import VERSION
from protocol.messages import FIRST_SESSIONS

ADVICE: list[Rule[ApHarness]] = []
_advice = partial(register, ADVICE)
_AIR_TIMEOUT_S = 0.5
_LEAST_WAIT_S = 2
_ANOTHER_HOST = "127.0.0.2"  # Loopback too, but the emulator does not listen there.


def _expect_soon(
    harness: ApHarness,
    type: str,
    failure: str,
    signs: int = 20,
    or_sooner: Callable[[], bool] = bool,
) -> None:
    """Wait for a message, for some of the AP's signs of life: a slow machine must not fail it."""
    cpu = harness.cpu
    began = time.monotonic()
    last_sign = cpu.signs_of_life + signs
    while not or_sooner():
        with suppress(TimeoutError):
            if cpu.expect(timeout_s=TURN_S).type == type:
                return
        waited_s = time.monotonic() - began - _LEAST_WAIT_S
        require(waited_s < (0 if cpu.signs_of_life >= last_sign else harness.timeout_s), failure)


def _new_session(harness: ApHarness, **changes: object) -> None:
    """Have the AP ask its radio for a first report, after a `welcome` with these changes."""
    harness.join()
    harness.cpu.send("refuse", reason="not_joined", detail="say hello")
    harness.cpu.expect("hello", timeout_s=harness.timeout_s)
    harness.forget_session()
    harness.join(**changes)
    harness.request_report()


def _await_the_wait(harness: ApHarness) -> None:
    for _ in range(2):
        harness.cpu.expect("heartbeat", timeout_s=harness.timeout_s, probe=0)


@_advice("leaves room to count on from its first session", rules.hello)
def session_room(harness: ApHarness) -> None:
    harness.await_hello()
    session = harness.cpu.session
    require(session < FIRST_SESSIONS, f"its first session is {session}, and must be below 2^52")


@_advice("takes only the port of the emulator's endpoint", rules.rejoin, rules.idle_heartbeat)
def air_port(harness: ApHarness) -> None:
    cpu = harness.cpu
    asked = harness.cpu.radio_messages
    _new_session(harness, air=cpu.radio_endpoint.replace("127.0.0.1", _ANOTHER_HOST))
    failure = f"welcome.air named the host {_ANOTHER_HOST}, and it did not ask at the CPU's"
    _expect_soon(
        harness, harness.report_kind, failure, or_sooner=lambda: cpu.radio_messages > asked
    )
    harness.replies()


@_advice("stops waiting for its radio when told not_joined", rules.rejoin, rules.busy_heartbeat)
def wait_refused(harness: ApHarness) -> None:
    with harness.cpu.stalled_radio():
        _new_session(harness)
        _await_the_wait(harness)
        harness.cpu.send("heartbeat", probe=1)
        harness.cpu.send("refuse", reason="not_joined", detail="say hello")
        _expect_soon(harness, "hello", "it went on waiting for the emulator")
    harness.forget_session()
    run_uplink(harness, harness.install())


@_advice("opens a new session when its radio does not answer", rules.rejoin, rules.busy_heartbeat)
def wait_limited(harness: ApHarness) -> None:
    with harness.cpu.stalled_radio():
        _new_session(harness, air_timeout_s=_AIR_TIMEOUT_S)
        _expect_soon(harness, "hello", f"it waited beyond an air_timeout_s of {_AIR_TIMEOUT_S}")
    harness.forget_session()
    run_uplink(harness, harness.install())


@_advice("stops waiting for its radio on shutdown", rules.shutdown, wait_refused)
def wait_shut_down(harness: ApHarness) -> None:
    with harness.cpu.stalled_radio():
        _new_session(harness)
        _await_the_wait(harness)
        harness.cpu.send("shutdown")
        _expect_soon(harness, "goodbye", "it went on waiting for the emulator")
    harness.program.wait(harness.timeout_s)


@_advice("exits with a failure when the CPU has another version", rules.final_refusal)
def version_refusal(harness: ApHarness) -> None:
    harness.await_hello()
    refusal = {"ap": 0, "session": 0, "reason": "wrong_version", "detail": "another version"}
    harness.cpu.send("refuse", v=VERSION + 1, **refusal)
    try:
        _expect_soon(harness, "", "it went on saying hello", signs=2)
    except AssertionError:
        if harness.program.ending is None:
            raise
    require(harness.program.wait() != 0, "the AP ended with exit status 0")
