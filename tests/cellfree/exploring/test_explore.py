"""`cellfree explore`, and `explore` in a test."""

import re
import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.planted_bugs import planted
from cellfree import InputError, Scenario, explore, read_capture
from cellfree.exploring.drawing import random_schedule
from cellfree.exploring.invariants.recovery import time_to_recover_s
from cellfree.exploring.networks import random_network
from cellfree.exploring.subject import as_explored
from cellfree.exploring.wording import replay_command
from deploy.scenario.reading import parse_settings
from protocol.messages import MESSAGE_TYPES
from tests.support import as_flags, cellfree, small

TINY = {"network.aps": 2, "network.ues": 2, "frame.tau_c": 40}
TINY |= {"run.blocks": 4, "run.batch_blocks": 2, "run.heartbeat_s": 0.5, "run.lost_after_s": 1.5}
INVARIANTS = """
def no_refusal(step):
    assert step.message.get("type") != "refuse", f"{step.node} refused a node"

def broken(step):
    return step.no_such_field

def yielding(step):
    yield

async def awaiting(step):
    pass
"""


@pytest.mark.slow
def test_a_seeded_batch_of_drawn_networks_holds_every_invariant():
    coverage = explore(schedules=30)
    assert coverage.schedules == 30
    assert len(coverage.fault_pairs) > 20
    assert {"duplicate", "not_joined"} <= set(coverage.drop_reasons)


def test_the_counts_are_those_of_the_schedules_capture(tmp_path):
    faults = [
        {"action": "duplicate", "message": "dl_ack"},
        {"action": "drop", "message": "prune"},
        {"action": "freeze", "ap": 1, "block": 2},
    ]
    keys = TINY | {"faults": faults}
    steps = []
    coverage = explore(small(keys), replay=True, invariants=steps.append)
    sent = [step.message["type"] for step in steps if step.verb == "sent"]
    assert coverage.message_types == {kind: sent.count(kind) for kind in set(sent)}
    assert sent.count("ul_grant") == 2 + 1  # Both APs in the first batch, and one in the second.
    assert coverage.fault_pairs == {("freeze", "duplicate"): 1}
    last = steps[-1]
    assert (last.verb, last.result.backend) == ("ended", "simulated")
    assert coverage.drop_reasons == last.result.fronthaul.dropped
    thawed = next(event for event in last.events if event["event"] == "ap_lost")["time_s"]
    back = [event for event in last.events if event["event"] == "epoch_started"][-1]["time_s"]
    assert 0 < coverage.longest_recovery_s <= back - thawed <= time_to_recover_s(last.scenario)


@pytest.mark.slow
def test_a_failure_is_shrunk_to_the_fault_that_matters():
    with planted("a duplicate is not metered"), pytest.raises(AssertionError) as failure:
        explore(small(TINY))
    shrunk = failure.value.schedule
    assert [fault.action for fault in shrunk.faults] == ["duplicate"]
    assert shrunk.run.blocks <= 2
    assert shrunk.run.schedule_seed == 0
    assert "fault: duplicate" in str(failure.value)


def test_shrinking_keeps_the_cause_of_a_stall():
    """At block 0 the fault would stall the run too, but in the start-up."""
    deaf = {"action": "drop", "ap": 1, "direction": "cpu_to_ap", "probability": 1, "block": 2}
    with pytest.raises(AssertionError, match="waiting for AP 1 to answer a batch") as failure:
        explore(small(TINY | {"run.stall_timeout_s": 5, "faults": [deaf]}))
    assert [fault.block for fault in failure.value.schedule.faults] == [1]
    assert '"drop" on cpu_to_ap messages of node 1 never stops' in str(failure.value)


def test_a_lambda_is_left_out_of_the_replay_command():
    with pytest.raises(AssertionError, match=r"Step: ap-\d sent hello") as failure:
        explore(small(TINY), replay=True, invariants=lambda _: False)
    assert "--invariant" not in str(failure.value)
    assert "pass this error's `schedule` to explore" in str(failure.value)


def test_the_command_finds_a_failure_on_two_cores_and_its_replay_repeats_it(tmp_path):
    (tmp_path / "mine.py").write_text(INVARIANTS)
    flags = [*as_flags(TINY), "--invariant", "mine:no_refusal", "--jobs", 2]
    found = cellfree("explore", *flags, cwd=tmp_path)
    assert (found.returncode, found.stderr) == (1, "")
    [verdict] = re.findall(r'"no_refusal" fails at \S+ s: cpu refused a node', found.stdout)
    assert re.search(r"time_s CPU +AP 0 +AP 1\n", found.stdout)
    _, *command = shlex.split(found.stdout.splitlines()[-1])
    again = cellfree(*command, "--capture", tmp_path / "kept.cap")
    assert again.returncode == 1
    assert verdict in again.stdout
    assert again.stdout in found.stdout
    assert "refuse" in {record.type for record in read_capture(tmp_path / "kept.cap")}
    kept = (tmp_path / "kept.cap").read_bytes()
    assert cellfree(*command, "--capture", tmp_path / "kept.cap").returncode == 2
    assert (tmp_path / "kept.cap").read_bytes() == kept
    calm = ["explore", "--replay", *as_flags(TINY), "--capture", tmp_path / "kept.cap"]
    assert cellfree(*calm, "--overwrite").returncode == 0
    assert "refuse" not in {record.type for record in read_capture(tmp_path / "kept.cap")}


def test_the_command_says_what_it_reached(tmp_path):
    done = cellfree("explore", *as_flags(TINY), "--schedules", 3, "--jobs", 1)
    assert done.returncode == 0
    assert done.stdout.startswith("Schedules: 3, of ")
    assert re.search(r"Not reached:[^.]* raw_samples", " ".join(done.stdout.split()))
    assert done.stdout.endswith("Every invariant held.\n")


@settings(max_examples=25)
@given(st.randoms(use_true_random=True))
def test_a_replay_command_gives_back_its_schedule(rng):
    network = as_explored(random_network(rng, seed=rng.randrange(100)))
    endless = {"action": "drop", "message": "ul_grant", "probability": 0.5}
    schedule = random_schedule(rng, network.updated({"faults": [endless]}), list(MESSAGE_TYPES))
    words = shlex.split(replay_command(schedule, None, []))
    assert words[:3] == ["cellfree", "explore", "--replay"]
    assert as_explored(Scenario.load(None, parse_settings(words[4::2]))).model_dump() == (
        schedule.model_dump()
    )


def test_an_invariant_that_depends_on_earlier_runs_is_called_unrepeatable():
    calls = []

    def only_the_first_call_fails(step):
        calls.append(step)
        return len(calls) > 1

    with pytest.raises(AssertionError, match="passed when it was run again"):
        explore(small(TINY | {"run.blocks": 1}), invariants=only_the_first_call_fails)


@pytest.mark.parametrize(
    ("keys", "options", "complaint"),
    [
        ({}, {"schedules": 0}, "--schedules is 0"),
        ({}, {"jobs": 0}, "--jobs is 0"),
        ({}, {"invariants": "nothing"}, "--invariant: there is no"),
        ({}, {"invariants": "{file}:missing"}, 'has no "missing"'),
        ({}, {"invariants": "{file}:broken"}, "broken failed at line 6 with AttributeError"),
        (
            {},
            {"invariants": "{file}:broken"},
            r'step was "ap-\d sent hello". docs/how-to/exploring',
        ),
        ({}, {"invariants": "{file}:yielding"}, "returned before it had checked anything"),
        ({}, {"invariants": "{file}:awaiting"}, "returned before it had checked anything"),
        ({}, {"invariants": "os:sep"}, "is no function"),
        ({}, {"invariants": print, "jobs": 2}, "cannot be handed a function"),
        ({"run.external_aps": [0]}, {}, "run.external_aps: a simulated network"),
        ({"faults": [{"action": "kill", "ap": 9}]}, {}, "there is no AP 9"),
        ({"faults": [{"action": "drop", "message": "goodbye", "ap": 9}]}, {"replay": True}, "AP 9"),
    ],
)
def test_bad_input_is_named(tmp_path, keys, options, complaint):
    (tmp_path / "mine.py").write_text(INVARIANTS)
    if isinstance(path := options.get("invariants"), str):
        options = options | {"invariants": path.format(file=tmp_path / "mine.py")}
    with pytest.raises(InputError, match=complaint):
        explore(small(TINY | keys), **options)
