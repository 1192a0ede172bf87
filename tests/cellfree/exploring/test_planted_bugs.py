"""Each invariant can fail: a planted bug is found in a schedule that our own code passes.

`python -m benchmarks.planted_bugs` finds each unaided. Here the schedules are given, for speed.
"""

import pytest

from benchmarks.planted_bugs import BUGS, planted
from cellfree import explore
from tests.support import small

pytestmark = pytest.mark.slow
SHORT = {"run.blocks": 4, "run.batch_blocks": 2, "run.lost_after_s": 1.5, "run.heartbeat_s": 0.5}
SHORT |= {"frame.tau_c": 40, "run.stall_timeout_s": 5}
MOVING = {"mobility.every_blocks": 2, "mobility.step_m": 30}
TWICE = {"action": "duplicate", "message": "soft_estimates", "ap": 0}
HUB = 4
EPOCHS = "nothing is fused across epochs"
VALUES = "a complete block has its value"
METER = "the bytes metered are the bytes sent"
GOES_ON = "the run goes on"


def hit(action, message, **keys):
    return {"action": action, "message": message, **keys}


SCHEDULES = {
    "a late answer is taken for the new epoch": (
        EPOCHS,
        {
            **MOVING,
            "topology.hubs": 1,
            "faults": [
                hit("delay", "equalizer_ack", ap=HUB, block=2, delay_s=0.1),
                hit("drop", "equalizer", ap=HUB, block=2, skip=1),
                {"action": "kill", "ap": 0, "block": 2},
            ],
        },
    ),
    "a late report is taken for the new epoch": (
        VALUES,
        {
            **MOVING,
            "faults": [
                {"action": "kill", "ap": 0},
                {"action": "restart", "ap": 0, "block": 1, "wait": False},
                hit("delay", "statistics", block=1, count=2, delay_s=0.6),
                hit("delay", "ul_grant", ap=1, block=1, delay_s=0.3),
            ],
        },
    ),
    "a duplicate answer is scored twice": (
        VALUES,
        {"faults": [TWICE, hit("delay", "soft_estimates", ap=1, delay_s=0.1)]},
    ),
    "an epoch begins before all have installed it": (
        EPOCHS,
        {"faults": [hit("drop", "equalizer", ap=0)]},
    ),
    "a node keeps the matrices of its first epoch": (
        VALUES,
        MOVING | {"faults": [{"action": "restart", "ap": 1, "block": 3}]},
    ),
    "a missing answer counts as given": (EPOCHS, {"faults": [hit("drop", "ul_grant")]}),
    "a new CPU runs the open batches twice": (
        "every block is accounted for exactly once",
        {"faults": [{"action": "kill", "cpu": True, "after": "ul_grant"}]},
    ),
    "a duplicate is not metered": (METER, {"faults": [hit("duplicate", "ul_grant")]}),
    "kept pilots are never freed": (
        "every living node returns",
        {"processing.scheme": "centralized_mmse", "frame.tau_u": 10},
    ),
    "a lost control message is not repeated": (GOES_ON, {"faults": [hit("drop", "equalizer")]}),
    "a forgotten node does not join again": (
        "every living node returns",
        {"faults": [{"action": "freeze", "ap": 1, "block": 2}]},
    ),
    "a relay is not told of a lost child": (
        "queues and tables stay bounded",
        {
            "topology.shape": "stripes",
            "run.heartbeat_s": 0.1,
            "run.stall_timeout_s": 30,
            "faults": [{"action": "freeze", "ap": 1, "wait": False}],
        },
    ),
}
GOODBYE = "the goodbye is lost to a closed connection"


def test_every_bug_has_a_test():
    assert {*SCHEDULES, GOODBYE} == set(BUGS)


@pytest.mark.parametrize("bug", SCHEDULES)
def test_a_planted_bug_breaks_its_invariant(bug):
    invariant, keys = SCHEDULES[bug]
    schedule = small(SHORT | keys)
    explore(schedule, replay=True)
    with planted(bug), pytest.raises(AssertionError) as failure:
        explore(schedule, replay=True)
    assert failure.value.violation.invariant == invariant


def test_a_goodbye_that_only_a_race_loses_is_found_with_no_fault():
    keys = SHORT | {"network.aps": 1, "run.blocks": 1, "run.heartbeat_s": 0.1}
    timings = (
        small(keys | {"run.backend": "simulated", "run.schedule_seed": n}) for n in range(300)
    )
    with (
        planted(GOODBYE),
        pytest.raises(AssertionError, match="without reading the goodbye") as race,
    ):
        for schedule in timings:
            explore(schedule, replay=True)
    explore(race.value.schedule, replay=True)
