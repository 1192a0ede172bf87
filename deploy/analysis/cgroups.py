"""The limits of Linux's control groups, v1 or v2, as containers, Slurm and systemd set them.

Every ancestor's limit holds too. With no limit, or on another system, the answer is infinite.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

PROCESS = Path("/proc/self")
_MOUNT = re.compile(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$")


def memory_limit() -> float:
    """Return the most bytes that this process's groups may hold."""
    return _tightest("memory", _memory_limit)


def free_memory() -> float:
    """Return the bytes left under the limits. Cache that the kernel can drop counts as free."""
    return _tightest("memory", lambda group: _memory_limit(group) - _memory_in_use(group))


def kills_for_memory() -> int:
    """Return how many processes of this one's group the kernel has killed for lack of memory."""
    texts = (_read(group, "memory.events", "memory.oom_control") for group in _groups("memory"))
    count = re.search(r"(?m)^oom_kill (\d+)$", "".join(texts))  # The nearest group's comes first.
    return int(count[1]) if count else 0


def free_threads() -> float:
    """Return how many more processes and threads may start."""
    return _tightest("pids", _free_threads)


def cores() -> float:
    """Return the quota of processor time, in cores."""
    return _tightest("cpu", _cores)


def _memory_limit(group: Path) -> float:
    # Only v1 tells of the ancestors that a container cannot see.
    inherited = _statistics(group).get("hierarchical_memory_limit", math.inf)
    return min(int(_read(group, "memory.max", "memory.limit_in_bytes")), inherited)


def _memory_in_use(group: Path) -> int:
    held = int(_read(group, "memory.current", "memory.usage_in_bytes") or 0)
    counts = _statistics(group)
    caches = ("active_file", "inactive_file", "slab_reclaimable")
    # In v1, only the totals include the groups below.
    return max(0, held - sum(counts.get(f"total_{name}", counts.get(name, 0)) for name in caches))


def _statistics(group: Path) -> dict[str, int]:
    return {name: int(n) for name, n in map(str.split, _read(group, "memory.stat").splitlines())}


def _free_threads(group: Path) -> int:
    return int(_read(group, "pids.max")) - int(_read(group, "pids.current") or 0)


def _cores(group: Path) -> float:
    both = _read(group, "cpu.max", "cpu.cfs_quota_us") + _read(group, "cpu.cfs_period_us")
    quota, period = map(int, both.split())
    return quota / period if quota > 0 else math.inf


def _tightest(controller: str, measure: Callable[[Path], float]) -> float:
    tightest = math.inf
    for group in _groups(controller):
        with suppress(ValueError):  # The file says "max", or is not there.
            tightest = min(tightest, measure(group))
    return max(tightest, 0)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of the ancestors that are mounted."""
    memberships = _read(PROCESS, "cgroup")
    mounts = _MOUNT.findall(_read(PROCESS, "mountinfo"))
    for controllers, own in re.findall(r"(?m)^\d+:([^:]*):(.*)$", memberships):
        for root, folder, kind, options in mounts:
            in_v1 = all(controller in names.split(",") for names in (controllers, options))
            if in_v1 or (kind == "cgroup2" and not controllers):
                with suppress(ValueError):  # This mount shows another part of the tree.
                    below = Path(own).relative_to(_unescaped(root))
                    if ".." not in below.parts:
                        yield from (_unescaped(folder) / part for part in (below, *below.parents))


def _unescaped(path: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path))


def _read(folder: Path, *names: str) -> str:
    """Return the first of these files that can be read, or nothing."""
    for name in names:
        with suppress(OSError):
            return os.fsdecode((folder / name).read_bytes())
    return ""
