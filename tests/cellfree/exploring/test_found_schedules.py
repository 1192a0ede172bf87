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
    "pilots that come again in block floating point are no wrong value": {
        "frame.tau_c": 40,
        "frame.tau_u": 16,
        "processing.scheme": "centralized_mmse",
        "fronthaul.format": "bfp9",
        "run.blocks": 8,
        "faults": [{"action": "drop", "message": "raw_samples", "ap": 1}],
    },
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_that_once_failed(name):
    coverage = explore(small(TIMING | SCHEDULES[name]), replay=True)
    assert coverage.ended_early == 0
