"""Message types and fields that a test declares."""

import json

import msgpack
import numpy as np
import pytest

from cellfree import InputError, Result, analyze
from cellfree.testing import ScriptedAp, ScriptedCpu
from tests.support import cellfree, edited_example, small

DECLARED = {
    "csi_report": {"batch": "int", "H": "complex64", "phase": "float?"},
    "hello": {"vendor": "str"},
    "soft_estimates": {"snr": "float64"},
}
KEYS = {"fronthaul.extensions": DECLARED}


def test_stand_ins_send_and_expect_them_in_both_directions():
    channel = np.array([[1, 2j]])
    with ScriptedCpu(KEYS) as cpu, ScriptedAp(cpu.endpoint, extensions=DECLARED) as ap:
        ap.send("hello", vendor="acme", colour="red")
        assert not hasattr(cpu.expect("hello", vendor="acme"), "colour")
        for sender, receiver in (ap, cpu), (cpu, ap):
            sender.send("csi_report", batch=3, H=channel, phase=0.5)
            report = receiver.expect("csi_report", batch=3, H=channel, phase=0.5)
            assert report.formats == {"H": "complex64"}
        ap.send("csi_report", batch=4, H=channel)
        assert cpu.expect("csi_report").phase is None
        for fields, words in (
            ({"H": channel}, "csi_report.batch: Field required"),
            ({"batch": 1, "H": channel, "formats": {"H": "bfp9"}}, "declared as complex64"),
            ({"batch": 1, "H": channel, "phase": "late"}, "csi_report.phase"),
        ):
            ap.send("csi_report", **fields)
            with pytest.raises(AssertionError, match=words):
                cpu.expect()
        with pytest.raises(InputError, match="no message is called 'csi'"):
            cpu.expect("csi")


def test_a_testbed_meters_drops_and_captures_them(make_testbed, tmp_path):
    right = 'self.send("soft_estimates", batch, symbols=(cell["format"], soft))'
    more = (
        'self.send("csi_report", {"batch": batch["batch"]}, H=("complex64", np.full(5, 2j))); '
        f'{right[:-1]}, snr=("float64", np.arange(3)))'
    )
    command = [*edited_example("minimal_ap.py", tmp_path / "ap.py", right, more), "{endpoint}", 1]
    files = {"capture": tmp_path / "run.cap", "capture_payloads": True, "out": tmp_path / "out"}
    testbed = make_testbed(KEYS | {"run.blocks": 40}, commands={1: command}, **files)
    testbed.inject("drop", ap=1, message="csi_report")
    testbed.wait_for("fault", message="csi_report")
    result = testbed.run()
    records = testbed.messages("csi_report", ap=1)
    assert [record.note for record in records] == ["extension, fault: drop"] + ["extension"] * 3
    assert records[1].arrays()["H"].tolist() == [2j] * 5
    assert testbed.messages("soft_estimates", ap=1)[0].arrays()["snr"].tolist() == [0, 1, 2]
    assert testbed.messages("invalid") == []

    wire_bytes = sum(len(msgpack.packb(record.header)) + 2 + 40 + 2 for record in records)
    traffic = Result.load(files["out"]).fronthaul.messages["csi_report"]
    assert vars(traffic) == {
        "count": 4, "payload_bytes": 160, "wire_bytes": wire_bytes, "phase": "extension"
    }  # fmt: skip
    # An added field is part of its message's load, and a type of its own is not.
    uplink = result.fronthaul.uplink
    assert uplink.payload_bytes_per_block == uplink.predicted_payload_bytes_per_block + 24 / 10
    assert result.fronthaul.dropped == {"unknown_type": 3}
    assert result.uplink.blocks_complete == 40

    done = cellfree("inspect", files["capture"], "--type", "csi_report", "--summary", "--json")
    [total] = json.loads(done.stdout)["totals"]
    assert (total["type"], total["count"], total["wire_bytes"]) == ("csi_report", 4, wire_bytes)


def test_a_message_that_breaks_its_declaration_is_invalid_and_says_why(make_testbed):
    testbed = make_testbed(KEYS)
    with ScriptedAp(testbed.endpoint, extensions=DECLARED) as ap:
        ap.send("csi_report", batch=1)
        testbed.wait_for("message_dropped", reason="malformed")
    [record] = testbed.messages("invalid")
    assert "csi_report.H: Field required" in record.note


def test_an_outside_cpus_own_type_is_metered_and_can_be_dropped(make_testbed, tmp_path):
    right = 'self.send(session, "welcome", self.cell)'
    more = f'{right}; is_new and self.send(session, "motd", {{"text": "hi"}})'
    command = [*edited_example("minimal_cpu.py", tmp_path / "cpu.py", right, more), "{endpoint}"]
    keys = {
        "fronthaul.extensions": {"motd": {"text": "str"}},
        "faults": [{"action": "drop", "ap": 2, "message": "motd"}],
        "run.lost_after_s": 60,
    }
    testbed = make_testbed(keys, commands={"cpu": command})
    testbed.step(10)
    rows = [row for row in testbed.result().fronthaul.by_ap if row.type == "motd"]
    assert [(row.ap, row.direction, row.count) for row in rows] == [
        (ap, "cpu_to_ap", 1) for ap in (0, 1, 3)
    ]
    assert testbed.messages("motd", ap=2)[0].wire_bytes == 0


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"My Type": {}}, "cannot name a type"),
        ({"invalid": {}}, "cannot name a type"),
        ({"hello": {"pid": "int"}}, "hello.pid is taken"),
        ({"mine": {"_x": "int"}}, "is no name"),
        ({"mine": {"x": "integer"}}, "Use int, float"),
        ({"mine": {"batch": "list"}}, 'Make it "int"'),
        ({"mine": ["x"]}, "dictionary"),
    ],
)
def test_an_impossible_declaration_is_explained(declared, words):
    with pytest.raises(InputError, match=f"^fronthaul.extensions.*{words}"):
        analyze(small({"fronthaul.extensions": declared}))


def test_a_fault_on_an_undeclared_type_says_where_to_declare_it():
    with pytest.raises(InputError, match=r"or in fronthaul\.extensions"):
        analyze(small({"faults": [{"action": "drop", "message": "csi_report"}]}))
