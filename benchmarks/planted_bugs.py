"""Shows that the explorer can fail: plants one bug at a time, and counts the schedules to find it.

A bug is one edit to the source of one method, made in this process alone.
"""

import argparse
import inspect
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

from apnode.node import Node
from apnode.session import Session
from cellfree import Scenario
from cellfree.exploring.search import FailedSchedule, Space, search
from cellfree.studies.workers import Failure, run_tasks
from cpunode.batch_handler import CpuBatchHandler
from cpunode.design import ReportStore
from cpunode.downlink import PrecodedDownlink
from cpunode.loop import CpuLoop
from cpunode.membership import Membership
from cpunode.node import CpuNode
from deploy.emulator.batches import BatchTracker
from protocol.relay.batches import Batches
from protocol.tap import Tap

MOST_SCHEDULES = 1000


class Bug(NamedTuple):
    owner: type
    method: str
    right: str
    wrong: str


BUGS = {
    "a late answer is taken for the new epoch": Bug(
        CpuNode, "_require_current", "if epoch != current:", "if current is None:"
    ),
    "a late report is taken for the new epoch": Bug(
        ReportStore,
        "take",
        "if message.block != self.block:",
        'if not (message := message.model_copy(update={"block": self.block})):',
    ),
    "a duplicate answer is scored twice": Bug(
        Batches,
        "accept",
        "        seen = handler.reached if handler",
        "        if handler and message.ap in handler.reached and type(message) is handler.reply:\n"
        "            handler.accept(message)\n"
        "        seen = handler.reached if handler",
    ),
    "the goodbye is lost to a closed connection": Bug(
        CpuLoop, "_note_failures", "self._gone.add(peer)", "self._part_from({peer})"
    ),
    "an epoch begins before all have installed it": Bug(
        CpuNode,
        "_dispatch",
        "self._unacknowledged.discard(member.ap)",
        "self._unacknowledged.clear()",
    ),
    "a node keeps the matrices of its first epoch": Bug(
        Session, "install", "self._config = config", "self._config = self._config or config"
    ),
    "a missing answer counts as given": Bug(
        CpuBatchHandler, "outcome", "answered = self._answered", "answered = self._asked"
    ),
    "a new CPU runs the open batches twice": Bug(
        BatchTracker, "order_again", "for b in left]", "for b in [*left, *left]]"
    ),
    "a duplicate is not metered": Bug(
        Tap, "_pass_out", '== "sent":', '== "sent" and not (index and action == "duplicate"):'
    ),
    "kept pilots are never freed": Bug(
        PrecodedDownlink, "_take_kept_pilots", "kept_pilots.pop(", "kept_pilots.get("
    ),
    "a lost control message is not repeated": Bug(
        Membership, "echo", "if member.request is None or probe <=", "if True or probe <="
    ),
    "a forgotten node does not join again": Bug(
        Node, "_take", "return self.join_again()", "return None"
    ),
    "a relay is not told of a lost child": Bug(
        CpuNode, "_prune", "if self.batches and", "if False and"
    ),
}


@contextmanager
def planted(name: str) -> Iterator[None]:
    """Have this bug within a `with` block."""
    owner, method, right, wrong = BUGS[name]
    function = getattr(owner, method)
    source = textwrap.dedent(inspect.getsource(function))
    if source.count(right) != 1:
        raise LookupError(f"{owner.__name__}.{method} has changed. Plant the bug anew: {name}")
    made = {}
    exec(source.replace(right, wrong), function.__globals__, made)
    with patch.object(owner, method, made[method]):
        yield


def first_failure(task: tuple[str, int]) -> FailedSchedule | None:
    """Explore drawn networks from a seed, with one bug planted."""
    name, seed = task
    with planted(name):
        space = Space(Scenario(seed=seed), is_fixed=False)
        return search(space, MOST_SCHEDULES, jobs=1, on_progress=lambda _: None).failure


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planted_bugs", description=__doc__)
    parser.add_argument("words", nargs="?", default="", help="only the bugs whose names hold these")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    # By its full name, since a worker cannot import __main__.
    from benchmarks.planted_bugs import first_failure

    tasks = [(name, (name, options.seed)) for name in BUGS if options.words in name]
    missed = 0
    for name, failure in run_tasks(first_failure, tasks):
        if failure is None or isinstance(failure, Failure):
            missed += 1
            print(f"{name:<48} NOT FOUND {failure.message if failure else ''}", flush=True)
        else:
            print(f"{name:<48}{failure.number + 1:>5}  {failure.violation.invariant}", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
