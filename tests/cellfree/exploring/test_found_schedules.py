"""The shrunk schedules with which the explorer found bugs, in our nodes or in its own checks."""

import pytest

from cellfree import explore
from tests.support import small

TIMING = {"run.batch_blocks": 4, "run.heartbeat_s": 0.5, "run.lost_after_s": 1.5}
SCHEDULES = {
    "APs are not blamed when the new CPU freezes while it takes them back": {
        "seed": 440126,
        "network.aps": 2,
        "topology.shape": "tree",
        "topology.on_loss": "bypass",
        "run.blocks": 16,
        "run.direction": "uplink",
        "faults": [
            {"action": "freeze", "block": 1, "cpu": True, "after": "listening", "after_count": 2},
            {"action": "freeze", "block": 15, "cpu": True},
        ],
    },
    "a CPU that freezes while it starts is replaced": {
        "network.aps": 1,
        "run.blocks": 1,
        "run.direction": "uplink",
        "run.schedule_seed": 0,
        "faults": [
            {"action": "kill", "cpu": True, "wait": False},
            {"action": "freeze", "cpu": True},
        ],
    },
    "pilots that come again in block floating point are no wrong value": {
        "frame.tau_c": 40,
        "frame.tau_u": 16,
        "processing.scheme": "centralized_mmse",
        "fronthaul.format": "bfp9",
        "run.blocks": 8,
        "faults": [{"action": "drop", "message": "raw_samples", "ap": 1}],
    },
    "nor are pilots that were rounded beside the data of an earlier epoch": {
        "frame.tau_c": 40,
        "frame.tau_u": 16,
        "processing.scheme": "centralized_mmse",
        "uplink.power": "fractional",
        "fronthaul.format": "bfp9",
        "run.blocks": 1,
        "faults": [{"action": "restart", "ap": 1, "wait": False}],
    },
    "a block that a hub's link lost is not complete for an AP that has just returned": {
        "seed": 835434,
        "network.aps": 5,
        "clusters.aps_per_ue": 2,
        "topology.hubs": 2,
        "links.loss": 0.05,
        "mobility.every_blocks": 12,
        "run.blocks": 24,
        "run.schedule_seed": 881602,
        "run.heartbeat_s": 0.1,
        "faults": [
            {"action": "duplicate", "block": 13, "message": "listening"},
            {"action": "kill", "block": 15, "cpu": True, "after": "moments", "after_count": 7},
            {"action": "kill", "block": 10, "cpu": True, "wait": False},
            {"action": "restart", "block": 4, "ap": 3, "after": "equalizer", "after_count": 2},
        ],
    },
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_that_once_failed(name):
    coverage = explore(small(TIMING | SCHEDULES[name]), replay=True)
    assert coverage.ended_early == 0
