"""Limits read from folder trees that stand in for /proc/self and /sys/fs/cgroup."""

import math

import pytest

from cellfree import InputError, Testbed, analyze
from deploy.analysis import cgroups
from deploy.analysis.resources import usable_cores
from tests.support import small

V2 = {
    "cgroup": "0::/slurm/job/step\n",
    "mountinfo": "22 1 8:1 / / rw - ext4 sda rw\n30 22 0:26 / @ rw shared:4 - cgroup2 none rw\n",
    "slurm/memory.max": "9000\n",
    "slurm/memory.current": "8500\n",
    "slurm/memory.stat": "file 900\nshmem 400\nactive_file 200\ninactive_file 300\n",
    "slurm/job/memory.max": "4000\n",
    "slurm/job/memory.current": "1000\n",
    "slurm/job/pids.max": "100\n",
    "slurm/job/pids.current": "70\n",
    "slurm/job/cpu.max": "50000 100000\n",
    "slurm/job/step/memory.max": "max\n",
    "slurm/job/step/pids.max": "max\n",
    "slurm/job/step/cpu.max": "max 100000\n",
    "slurm/other/memory.max": "1\n",
}
V1_IN_A_CONTAINER = {
    "cgroup": "8:pids:/docker/a\n4:memory:/docker/a/job\n2:cpu,cpuacct:/docker/a/job\n0::/\n",
    "mountinfo": (
        "31 22 0:27 /docker/a @/memory rw - cgroup cgroup rw,memory\n"
        "32 22 0:27 /docker/b @/other rw - cgroup cgroup rw,memory\n"
        "33 22 0:28 /docker/a @/pids rw - cgroup cgroup rw,pids\n"
        "34 22 0:29 /docker/a @/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
        "35 22 0:30 / @/unified rw - cgroup2 cgroup2 rw\n"
    ),
    "memory/memory.limit_in_bytes": "9223372036854771712\n",
    "memory/memory.usage_in_bytes": "3500\n",
    "memory/memory.stat": (
        "active_file 1\nhierarchical_memory_limit 4000\n"
        "total_active_file 200\ntotal_inactive_file 300\n"
    ),
    "memory/job/memory.limit_in_bytes": "5000\n",
    "other/memory.limit_in_bytes": "1\n",
    "pids/pids.max": "100\n",
    "pids/pids.current": "70\n",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "50000\n",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
}


@pytest.fixture
def build(tmp_path, monkeypatch):
    def build(files):
        root = tmp_path / "with space"
        monkeypatch.setattr(cgroups, "PROCESS", root)
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text.replace("@", str(root).replace(" ", r"\040")))

    return build


def limits():
    return cgroups.memory_limit(), cgroups.free_memory(), cgroups.free_threads(), cgroups.cores()


@pytest.mark.parametrize("files", [V2, V1_IN_A_CONTAINER], ids=["v2", "v1"])
def test_the_tightest_ancestor_counts_less_what_is_in_use(build, files):
    build(files)
    assert limits() == (4000, 1000, 30, 0.5)
    assert usable_cores() == 1
    with pytest.raises(InputError, match="GiB are free"):
        analyze(small())


@pytest.mark.parametrize(
    "files", [{}, V2 | {"cgroup": "0::/../out\n", "memory.max": "1\n"}, V2 | {"mountinfo": "?"}]
)
def test_groups_that_cannot_be_seen_set_no_limit(build, files):
    build(files)
    assert limits() == (math.inf,) * 4


def test_a_run_is_refused_by_the_threads_that_are_left(build):
    build({name: text for name, text in V2.items() if "memory" not in name})
    with pytest.raises(InputError, match="need 42 threads, and the limit leaves 30"):
        Testbed(small())


@pytest.mark.parametrize(
    ("files", "name", "text"),
    [
        (V2, "slurm/job/step/memory.events", "max 9\noom 5\noom_kill 3\noom_group_kill 0\n"),
        (V1_IN_A_CONTAINER, "memory/job/memory.oom_control", "oom_kill_disable 0\noom_kill 3\n"),
    ],
    ids=["v2", "v1"],
)
def test_the_kills_for_memory_are_those_of_the_nearest_group(build, files, name, text):
    build(files)
    assert cgroups.kills_for_memory() == 0
    build({name: text, "slurm/memory.events": "oom_kill 8\n"})
    assert cgroups.kills_for_memory() == 3
