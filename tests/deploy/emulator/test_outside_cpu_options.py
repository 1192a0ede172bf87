"""examples/tree_cpu.py in the place of our CPU, with compressed formats and on trees."""

import importlib
import subprocess
import sys
from typing import get_args

import numpy as np
import psutil
import pytest

from cellfree import InputError, RunError, Testbed, analyze
from cellfree.testing import ScriptedAp
from protocol.samples.tensor import SampleFormat, Tensor
from tests.support import EXAMPLES, RELEASES, edited_tree_cpu, running, small

COMMANDS = {"cpu": [sys.executable, EXAMPLES / "tree_cpu.py", "{endpoint}"]}
RELEASED = RELEASES["0.2.0"] / "minimal_cpu.py"
# The example judges silence by its own clock, and the machine may be busy.
NETWORK = {"frame.tau_p": 2, "run.lost_after_s": 60, "run.blocks": 40}
# The chain CPU - 0 - hub 4 - 1 - 2, and AP 3 on its own.
PARENTS = [-1, 4, 1, -1, 0]
TREE = {"topology.parents": PARENTS}
KILLED_HUB = {"action": "kill", "ap": 4, "block": 10, "for_blocks": 20}

CASES = {
    "star": ({"fronthaul.format": "scaled2", "fronthaul.downlink_format": "bfp2"}, [[-1] * 4]),
    "tree": (TREE | {"fronthaul.format": "scaled3"}, [PARENTS]),
    "killed relays": (
        TREE | {
            "fronthaul.format": "scaled4",
            "fronthaul.downlink_format": "bfp9",
            "faults": [
                {"action": "drop", "ap": 2, "message": "soft_estimates"},
                {"action": "duplicate", "ap": 1, "message": "listening"},
                {"action": "kill", "ap": 1, "block": 10},
                {"action": "kill", "ap": 2, "block": 20},
                {"action": "restart", "ap": 1, "block": 30},
            ],
        },
        [PARENTS, [-1, None, 4, -1, 0], [-1, None, None, -1, 0], [-1, 4, None, -1, 0]],
    ),
    "cut": (
        TREE | {"fronthaul.format": "bfp4", "topology.on_loss": "cut", "faults": [KILLED_HUB]},
        [PARENTS, [-1, None, None, -1, None], PARENTS],
    ),
}  # fmt: skip


def payloads(result):
    """The bytes of each type on each link, and each link's load."""
    rows = result.fronthaul.by_ap
    loads = result.fronthaul.loads().values()
    return (
        {(row.ap, row.type): row.payload_bytes for row in rows if row.payload_bytes},
        [[link.payload_bps for link in load.per_ap] for load in loads],
    )


def captured(testbed):
    records = testbed.messages("soft_estimates")
    return sorted((record.header["batch"], record.ap, record.payload_bytes) for record in records)


@pytest.mark.parametrize(("keys", "trees"), CASES.values(), ids=CASES)
def test_it_gives_our_cpus_se_and_the_same_payload_on_every_link(make_testbed, keys, trees):
    testbeds = [
        make_testbed(NETWORK | keys, backend="simulated"),
        make_testbed(NETWORK | keys, commands=COMMANDS),
    ]
    ours, theirs = (testbed.run() for testbed in testbeds)
    assert [epoch.parents for epoch in theirs.epochs] == trees
    for own, other in zip([ours, *ours.epochs], [theirs, *theirs.epochs], strict=True):
        for due, got in (own.uplink, other.uplink), (own.downlink, other.downlink):
            np.testing.assert_allclose(got.se_measured, due.se_measured, rtol=1e-4)
            assert got.se_predicted == due.se_predicted
            assert (got.blocks, got.blocks_partial) == (due.blocks, due.blocks_partial)
    assert payloads(theirs) == payloads(ours)
    assert captured(testbeds[1]) == captured(testbeds[0])
    assert (theirs.fronthaul.dropped, theirs.unplanned_loss) == (ours.fronthaul.dropped, None)


def test_a_relay_that_is_lost_in_a_batch_is_pruned_and_an_unfit_ap_refused(make_testbed, tmp_path):
    # The CPU gives the frozen AP 1 up in its first batch, in place of waiting for lost_after_s.
    right = "self.transmit(session.peer, header + frames)"
    giving_up = f"{right}; 1 in self.sessions and self.lose(self.sessions[1])"
    command = edited_tree_cpu(tmp_path, right, giving_up)
    testbed = make_testbed(NETWORK | TREE, commands={"cpu": command})
    psutil.Process(testbed.wait_for("ap_joined", ap=1)["pid"]).suspend()
    result = testbed.run()
    assert [epoch.parents for epoch in result.epochs] == [PARENTS, [-1, None, 4, -1, 0]]
    assert (result.uplink.blocks_partial, result.downlink.blocks_partial) == (10, 0)
    assert "ran without APs 1 and 2" in result.unplanned_loss

    with ScriptedAp(testbed.endpoint, ap=1) as plain:
        plain.send("hello")
        plain.expect("refuse", reason="unknown_ap")
    assert testbed.result().fronthaul.dropped == {"lacks_option": 1}


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        (
            'fields["parent_id"] = self.tree.parents[node]', "pass",
            r"equalizer of AP 1 has no parent_id and children \[2\], and network.parents calls for",
        ),
        (
            "super().take_answer(session, message)",
            'super().take_answer(session, message); self.batches[message["batch"]]["answered"]'
            ".update(nodes)",
            "outcome.answered lists AP 1, which is no child of the CPU",
        ),
    ],
    ids=["another tree", "not its child"],
)  # fmt: skip
def test_a_cpu_that_contradicts_the_tree_ends_the_run(tmp_path, right, wrong, words):
    command = edited_tree_cpu(tmp_path, right, wrong)
    testbed = Testbed(small(NETWORK | TREE), commands={"cpu": command})
    with pytest.raises(RunError, match=words), testbed:
        testbed.run()


def test_the_run_names_each_option_that_the_released_cpu_lacks():
    keys = TREE | {"fronthaul.format": "bfp9", "fronthaul.downlink_format": "scaled4"}
    testbed = Testbed(small(keys), commands={"cpu": [sys.executable, RELEASED, "{endpoint}"]})
    with pytest.raises(RunError) as failure, testbed:
        testbed.run()
    assert (
        'lacks "bfp" for fronthaul.format = "bfp9", and "scaled" for fronthaul.downlink_format = '
        '"scaled4", and "downlink_format" for fronthaul.downlink_format, and "relay" for the '
    ) in str(failure.value)


@pytest.mark.parametrize("cpu", [RELEASED, EXAMPLES / "minimal_cpu.py"], ids=["0.2.0", "current"])
def test_an_unfit_cpu_that_was_started_by_hand_exits(cpu):
    testbed = Testbed(small(TREE | {"run.external_cpu": True}))
    pipe = {"stderr": subprocess.PIPE, "text": True}
    with testbed, running(sys.executable, cpu, testbed.cpu_endpoint, **pipe) as process:
        with pytest.raises(RunError, match='lacks "relay"') as failure:
            testbed.run()
        said = process.communicate(timeout=60)[1].strip()
    if cpu == RELEASED:
        assert (process.returncode, said) == (0, "")
    else:
        assert process.returncode == 1 and 'lacks "relay"' in said and said in str(failure.value)


def test_the_adaptive_format_is_refused_with_the_reason():
    keys = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 1e10}
    with pytest.raises(InputError, match=r"^fronthaul\.format: .* would choose its own widths"):
        analyze(small(keys | {"run.external_cpu": True}))


def test_the_examples_formats_are_ours(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    example = importlib.import_module("cpu_formats")
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 3, 34)).view(complex) * np.array([[1e-6], [0], [300]])
    for format in get_args(SampleFormat):
        ours = Tensor.pack(values.astype(np.complex64), format)
        frame = example.pack(values.astype(np.complex64), format)
        assert len(frame) == len(ours.data)
        field = {"format": format, "shape": values.shape, "frame": 0}
        due = ours.unpack(format, values.shape)
        for each in frame, ours.data:
            got = example.unpack({"x": field, "frames": [each]}, "x", format, values.shape)
            np.testing.assert_allclose(got, due, rtol=1e-6, err_msg=format)
