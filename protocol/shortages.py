"""The machine's resources that a process can run out of, and what to do about each.

They are told by their wording, since a library that aborts leaves only a line in a log.
"""

import re

_SHORTAGES = {
    # A thread or a fork that is refused gives EAGAIN. libzmq adds the place in its source.
    r"can't start new thread|\[Errno \d+\] Resource temporarily unavailable|thread\.cpp:": (
        "No further thread or process could start. Raise `ulimit -u`, the container's pids limit "
        "or, for their stacks, `ulimit -v`, or lower network.aps."
    ),
    r"Too many open files": (
        "No file descriptor was left. Raise `ulimit -n` on that host, or give it fewer links."
    ),
    r"MemoryError|bad_alloc|failed to map segment|(?i:out of memory|cannot allocate memory"
    r"|memory allocation)": (
        "Memory ran out. Raise `ulimit -v` or the container's limit, or lower run.batch_blocks or "
        "network.aps."
    ),
    r"\] (No space left on device|Disk quota exceeded|No usable temporary directory)": (
        "A disk is full. Free some space, or set TMPDIR to another folder for the run's sockets "
        "and logs."
    ),
}


def shortage_in(failure: str) -> str | None:
    """Return the cause and the remedy, if this text tells of a resource that ran out."""
    return next((advice for sign, advice in _SHORTAGES.items() if re.search(sign, failure)), None)


def explained(failure: str) -> str:
    """Return a failure as a sentence, and after it any shortage that it tells of."""
    sentence = f"{failure}."
    advice = shortage_in(failure)
    return sentence if advice is None or advice in sentence else f"{sentence} {advice}"
