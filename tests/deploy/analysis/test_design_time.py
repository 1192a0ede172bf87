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
# This one moves the clock of whichever process designs, by an hour.
AT_THE_CPU = """
import time
from radio.schemes.obe import Obe

class Slow(Obe):
    def design(self, knowledge, serving):
        time.perf_counter = lambda before=time.perf_counter: before() + 3600
        return super().design(knowledge, serving)
"""
HOUR_S = 3600


@pytest.fixture
def keys(tmp_path, monkeypatch):
    real = time.perf_counter
    skips = []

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


def test_the_cpus_time_counts(make_testbed, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "perf_counter", time.perf_counter)  # To be put back afterwards.
    (tmp_path / "joint.py").write_text(AT_THE_CPU)
    keys = {"processing.scheme": f"{tmp_path / 'joint.py'}:Slow", "run.blocks": 10}
    for result in (make_testbed(keys).run(), analyze(small(keys))):
        assert result.timing.design_s // HOUR_S == result.epochs[0].design_s // HOUR_S == 1
