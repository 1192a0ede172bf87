"""`design_s` is the slowest AP's time and then the CPU's, in `run` and `analyze` alike."""

import time

import pytest

from cellfree import analyze
from tests.support import small

# The plugin moves this process's clock on in place of waiting: an hour at the first AP, two at the
# second, and so on. In a node's process it does nothing.
PLUGIN = """
import time
from cellfree import Scheme

class Slow(Scheme):
    def design(self, knowledge, serving):
        getattr(time.perf_counter, "skip", lambda: None)()
"""
HOUR_S = 3600


@pytest.fixture
def keys(tmp_path, monkeypatch):
    real, skips = time.perf_counter, []

    def clock():
        return real() + HOUR_S * sum(skips)

    clock.skip = lambda: skips.append(len(skips) % 4 + 1)
    monkeypatch.setattr(time, "perf_counter", clock)
    (tmp_path / "slow.py").write_text(PLUGIN)
    moves = {"mobility.every_blocks": 20, "run.blocks": 40}
    return moves | {"processing.scheme": f"{tmp_path / 'slow.py'}:Slow"}


def test_four_aps_take_as_long_as_the_slowest(keys, make_testbed):
    """timing.{design_s} epochs.{design_s}"""
    testbed = make_testbed(keys)
    for result in (testbed.run(), analyze(small(keys))):
        times_s = [result.timing.design_s, *(epoch.design_s for epoch in result.epochs)]
        assert [time_s // HOUR_S for time_s in times_s] == [4, 4, 4]
    assert testbed.wait_for("epoch_started")["design_s"] == testbed.result().timing.design_s
