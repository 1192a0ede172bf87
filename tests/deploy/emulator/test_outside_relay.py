"""Faults, meters and captures on the links below an external AP."""

import json
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from cellfree import InputError, Testbed
from cellfree.testing import ScriptedAp
from protocol import emulator
from protocol.codec import encode
from protocol.messages import is_data
from protocol.transport.sockets import Dealer, new_context
from tests.support import cellfree, forked_cellfree, running, small

DROP = {"action": "drop", "message": "soft_estimates"}
RELAY = [sys.executable, Path(__file__).with_name("outside_relay.py"), "{endpoint}", "{id}"]
# Our AP, but with the request for its share that release 0.2.0 sends.
EARLIER_AP = [
    sys.executable,
    "-c",
    "import runpy, protocol.emulator as e; own = e.ShareRequest; "
    "e.ShareRequest = lambda ap, block, **_: own(ap=ap, block=block); "
    "runpy.run_module('cellfree', run_name='__main__')",
    *("ap", "--connect", "{endpoint}", "--id", "{id}"),
]


def about_the_capture(testbed):
    return [warning for warning in testbed.result().warnings if "the capture" in warning]


def batch_records(testbed):
    return Counter(
        (r.parent, r.ap, r.type, r.header["first_block"], r.payload_bytes, r.wire_bytes > 0, r.note)
        for r in testbed.messages()
        if is_data(r.type or "")
    )


def batch_traffic(result):
    rows = (row for row in result.fronthaul.by_ap if is_data(row.type) or row.type == "invalid")
    return {(row.ap, row.type): (row.count, row.payload_bytes) for row in rows}


def test_below_an_outside_relay_our_children_give_the_figures_of_our_own_relay(make_testbed):
    # AP 0 is on the CPU. Below it are AP 1, and hub 4 with APs 2 and 3.
    faults = [
        DROP | {"ap": 1, "skip": 1},
        {"action": "drop", "message": "dl_symbols", "ap": 4, "probability": 0.5},
        {"action": "duplicate", "message": "dl_symbols", "ap": 1, "block": 10},
        {"action": "delay", "message": "ul_grant", "ap": 1, "delay_s": 0.05, "block": 20},
        {"action": "delay", "message": "dl_ack", "ap": 1, "delay_s": 0.05, "block": 20},
        {"action": "corrupt", "message": "soft_estimates", "ap": 4, "block": 30},
        {"action": "drop", "message": "raw_samples", "ap": 1},
    ]
    keys = {"topology.parents": [-1, 0, 4, 4, 0], "run.blocks": 40, "run.lost_after_s": 60}
    keys["faults"] = faults
    outside = make_testbed(keys, commands={0: RELAY})
    own = make_testbed(keys, backend="simulated")
    result = outside.run()
    expected = own.run()
    assert batch_records(outside) == batch_records(own)
    assert batch_traffic(result) == batch_traffic(expected)
    for name, part in result.directions().items():
        assert 0 < part.blocks_partial == getattr(expected, name).blocks_partial < 40
        assert part.se_measured == pytest.approx(getattr(expected, name).se_measured, abs=1e-4)
        links = (getattr(each.fronthaul, name).per_ap for each in (result, expected))
        assert all(one.payload_bps == other.payload_bps for one, other in zip(*links, strict=True))
    assert [text for text in result.warnings if "had no effect" in text or "capture" in text] == [
        'the fault "drop" hit no raw_samples message, so it had no effect.'
    ]


def test_a_child_that_is_cut_off_below_it_misses_its_batch_and_returns(make_testbed):
    keys = {"topology.parents": [-1, 0, 0, -1], "run.direction": "uplink", "run.lost_after_s": 2}
    testbed = make_testbed(keys, commands={0: RELAY})
    testbed.inject("cut_off", ap=1, wait=False)
    testbed.step(10)
    testbed.wait_for("ap_lost", ap=1, timeout_s=200)
    testbed.inject("reconnect", ap=1)
    testbed.step(10)
    uplink = testbed.result().uplink
    assert (uplink.blocks_partial, uplink.blocks_complete) == (10, 10)
    assert len(testbed.messages("soft_estimates", ap=1)) == 1


def test_our_own_ap_started_by_hand_taps_the_link_and_its_child_does_not(make_testbed, tmp_path):
    path = tmp_path / "run.cap"
    keys = {"topology.parents": [-1, 0, 1, -1], "run.external_aps": [0], "run.lost_after_s": 60}
    testbed = make_testbed(keys | {"faults": [DROP | {"ap": 1}]}, capture=path)
    with running(*forked_cellfree("ap", "--connect", testbed.endpoint, "--id", 0)):
        testbed.step(20)
        assert testbed.result().uplink.blocks_partial == 10
        assert about_the_capture(testbed) == []
        assert len(testbed.messages("ul_grant", ap=1)) == 2
    done = cellfree("inspect", path, "--summary", "--json")
    assert (json.loads(done.stdout)["missing_links"], done.stderr) == ([], "")


def test_a_relay_of_an_earlier_release_gets_only_the_faults_that_it_knows(make_testbed):
    keys = {"topology.parents": [-1, 0, -1, -1], "run.lost_after_s": 60}
    testbed = make_testbed(keys, commands={0: EARLIER_AP})
    for later in {"skip": 1}, {"probability": 0.5}, {"action": "delay", "delay_s": 1}:
        with pytest.raises(InputError, match=r"AP 0, whose release lacks .* Upgrade AP 0"):
            testbed.inject(**DROP | later, ap=1)
    testbed.inject(**DROP, ap=1, direction="ap_to_cpu")
    testbed.step(20)
    assert testbed.result().uplink.blocks_partial == 10


# CPU - AP 0 - AP 1, which are both scripted - AP 2, and AP 3 on the CPU.
SCRIPTED = {
    "topology.parents": [-1, 0, 1, -1],
    "run.external_aps": [0, 1],
    "run.direction": "uplink",
    "run.lost_after_s": 60,
}


def scripted_relay(endpoint, id, rows):
    """It answers for its children without asking them, and takes no notice of `faults`."""
    with ScriptedAp(endpoint, id) as ap, new_context() as context:
        welcome = ap.join(options=["relay", "shared_pilots"])
        with closing(Dealer(context, welcome.air, emulator.EMULATOR_LIMITS)) as air:
            while (request := ap.expect(timeout_s=200)).type != "shutdown":
                if request.type == "equalizer":
                    children = tuple(child["ap"] for child in request.children or ())
                    ap.send("equalizer_ack", epoch=request.epoch)
                elif request.type == "ul_grant":
                    batch = {"ap": id, "batch": request.batch}
                    if request.ask_emulator:
                        air.send(encode(emulator.LinkRequest(**batch, children=children)))
                    air.send(encode(emulator.LinkTraffic(**batch, rows=rows, idle_faults=())))
                    symbols = np.ones((request.blocks, 3, welcome.tau_u))
                    ap.answer(request, "soft_estimates", symbols=symbols, nodes=[id, *children])
        ap.send("goodbye")


@contextmanager
def with_scripted_relays(keys, rows=(), **options):
    scenario = small(SCRIPTED | keys)
    with ThreadPoolExecutor() as pool, Testbed(scenario, **options) as testbed:
        served = [
            pool.submit(scripted_relay, testbed.endpoint, ap, rows)
            for ap in scenario.run.external_aps
        ]
        yield testbed
    for each in served:
        each.result()


def test_a_scenarios_fault_where_neither_end_is_ours_is_refused_before_any_block():
    faults = [DROP | {"ap": 0}, DROP | {"ap": 2}, DROP | {"ap": 1, "block": 50}]
    with with_scripted_relays({"faults": faults}) as testbed:
        with pytest.raises(InputError, match=r"^faults\[2\]: soft_estimates of AP 1 .* to AP 0"):
            testbed.run()
        assert testbed.block == 0


def test_inject_refuses_it_too_and_one_that_ends_up_there_draws_a_warning():
    with with_scripted_relays({"topology.parents": [-1, 2, 0, -1]}) as testbed:
        testbed.inject(**DROP, ap=1)
        testbed.inject("kill", ap=2)  # So AP 1 hangs on AP 0.
        testbed.step(10)
        for hits in DROP, {"action": "drop", "direction": "cpu_to_ap"}:
            with pytest.raises(InputError, match=r"^fault: .* AP 0, which is not the testbed's"):
                testbed.inject(**hits, ap=1)
        testbed.inject("duplicate", ap=1, message="equalizer")  # It passes the CPU's socket.
        warnings = testbed.result().warnings
        assert 'the fault "drop" hit no soft_estimates message, so it had no effect.' in warnings
        assert about_the_capture(testbed) == []  # There is none.


def test_the_run_and_inspect_say_which_links_the_capture_lacks(tmp_path):
    path = tmp_path / "run.cap"
    keys = {"topology.parents": [-1, 0, 0, -1], "run.external_aps": [0, 1, 2]}
    with with_scripted_relays(keys, capture=path) as testbed:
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
    with with_scripted_relays({"topology.parents": [-1, 0, -1, -1]}, rows=(row,)) as testbed:
        testbed.step(10)
        warnings = testbed.result().warnings
    assert any("with headers below AP 0 is too high" in text for text in warnings) == is_impossible


def test_a_relay_that_answers_for_a_child_without_asking_it_is_named():
    keys = {"topology.parents": [-1, 0, -1, -1], "run.external_aps": [0], "run.lost_after_s": 3}
    with with_scripted_relays(keys) as testbed:
        testbed.step(10)
        warnings = testbed.result().warnings
    assert any(text.startswith("AP 0 answered batches for AP 1, which") for text in warnings)
