"""Faults and captures on the links below an external AP."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest

from cellfree import InputError, Testbed
from cellfree.testing import ScriptedAp
from protocol import emulator
from protocol.codec import encode
from protocol.transport.sockets import Dealer, new_context
from tests.support import CELLFREE, cellfree, running, small

# CPU - AP 0, which is external - AP 1 - AP 2, and AP 3 on the CPU.
KEYS = {
    "topology.parents": [-1, 0, 1, -1],
    "run.external_aps": [0],
    "run.direction": "uplink",
    "run.lost_after_s": 60,
}
DROP = {"action": "drop", "message": "soft_estimates"}


def relay(endpoint, rows):
    """Someone else's AP 0. It answers for its children, and takes no notice of `faults`."""
    with ScriptedAp(endpoint) as ap, new_context() as context:
        welcome = ap.join(options=["relay", "shared_pilots"])
        with closing(Dealer(context, welcome.air, emulator.EMULATOR_LIMITS)) as air:
            while (request := ap.expect(timeout_s=200)).type != "shutdown":
                if request.type == "equalizer":
                    children = tuple(child["ap"] for child in request.children)
                    ap.send("equalizer_ack", epoch=request.epoch)
                elif request.type == "ul_grant":
                    batch = {"ap": 0, "batch": request.batch}
                    if request.ask_emulator:
                        air.send(encode(emulator.LinkRequest(**batch, children=children)))
                    air.send(encode(emulator.LinkTraffic(**batch, rows=rows, idle_faults=())))
                    symbols = np.ones((request.blocks, 3, welcome.tau_u))
                    ap.answer(request, "soft_estimates", symbols=symbols, nodes=[0, *children])
        ap.send("goodbye")


@contextmanager
def with_the_relay(keys=None, rows=(), **options):
    with ThreadPoolExecutor() as pool, Testbed(small(KEYS | (keys or {})), **options) as testbed:
        served = pool.submit(relay, testbed.endpoint, rows)
        yield testbed
    served.result()


def about_the_capture(testbed):
    return [warning for warning in testbed.result().warnings if "the capture" in warning]


def test_a_scenarios_fault_below_it_is_refused_before_any_block():
    faults = [DROP | {"ap": 0}, DROP | {"ap": 1, "block": 50}]
    with with_the_relay({"faults": faults}) as testbed:
        with pytest.raises(InputError, match=r"^faults\[1\]: soft_estimates of AP 1 .* to AP 0"):
            testbed.run()
        assert testbed.block == 0


def test_inject_refuses_it_too_and_one_that_ends_up_there_draws_a_warning():
    with with_the_relay() as testbed:
        with pytest.raises(InputError, match=r"^fault: .* AP 0, which is not the testbed's own"):
            testbed.inject(**DROP, ap=1)
        testbed.inject("duplicate", ap=1, message="equalizer")  # It passes the CPU's socket.
        testbed.inject(**DROP, ap=2)
        testbed.inject("kill", ap=1)  # So AP 2 hangs on AP 0.
        testbed.step(10)
        warnings = testbed.result().warnings
        assert 'the fault "drop" hit no soft_estimates message, so it had no effect.' in warnings
        assert about_the_capture(testbed) == []  # There is none.


def test_the_run_and_inspect_say_which_links_the_capture_lacks(tmp_path):
    path = tmp_path / "run.cap"
    with with_the_relay({"topology.parents": [-1, 0, 0, -1]}, capture=path) as testbed:
        testbed.step(10)
        [warning] = about_the_capture(testbed)
    assert warning.startswith("the capture lacks the links from AP 0 to APs 1 and 2, because")
    for view in ["--summary"], ["--type", "hello"]:
        done = cellfree("inspect", path, "--json", *view)
        assert json.loads(done.stdout)["missing_links"] == [
            {"ap": ap, "parent": 0} for ap in (1, 2)
        ]
        assert "the capture lacks the links from AP 0 to AP 1, AP 2" in done.stderr
    assert "recorded nothing: 2 of the links" in cellfree("inspect", path, "--summary").stdout


@pytest.mark.parametrize(("wire_bytes", "is_impossible"), [(2**16, False), (2**17, True)])
def test_more_wire_bytes_than_a_header_can_have_draw_a_warning(wire_bytes, is_impossible):
    row = 1, "soft_estimates", "ap_to_cpu", 0, 1, 1000, wire_bytes
    with with_the_relay({"topology.parents": [-1, 0, 0, -1]}, rows=(row,)) as testbed:
        testbed.step(10)
        warnings = testbed.result().warnings
    assert any("with headers below AP 0 is too high" in text for text in warnings) == is_impossible


def test_our_own_ap_started_by_hand_injects_and_records(make_testbed, tmp_path):
    path = tmp_path / "run.cap"
    testbed = make_testbed(KEYS | {"faults": [DROP | {"ap": 1}]}, capture=path)
    with running(*CELLFREE, "ap", "--connect", testbed.endpoint, "--id", 0):
        testbed.step(20)
        assert testbed.result().uplink.blocks_partial == 10
        assert about_the_capture(testbed) == []
    done = cellfree("inspect", path, "--summary", "--json")
    assert (json.loads(done.stdout)["missing_links"], done.stderr) == ([], "")
