"""The limits that a container or a Slurm job puts on this process, through Linux's cgroups."""

import math
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def memory_quota() -> float:
    """Return the bytes allowed, which may be infinite."""
    limits = [*_stated("", "memory.max"), *_stated("memory", "memory.limit_in_bytes")]
    return min((numbers[0] for numbers in limits), default=math.inf)


def cpu_quota() -> float:
    """Return the cores' worth of time allowed, as by `docker --cpus`. It may be infinite."""
    limits = [*_stated("", "cpu.max"), *_stated("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min((numbers[0] / numbers[-1] for numbers in limits), default=math.inf)


def _stated(controller: str, *names: str) -> Iterator[list[int]]:
    """Yield the numbers in the named files of each group, ours or one above, that sets a limit.

    Version 1 has a folder for each controller, and version 2 has none.
    """
    try:
        groups = {Path(line.split(":/", 1)[-1]) for line in _OWN_GROUPS.read_text().splitlines()}
    except OSError:
        groups = set()
    for group in {Path(), *groups, *(parent for own in groups for parent in own.parents)}:
        try:
            texts = [(_ROOT / controller / group / name).read_text() for name in names]
            numbers = [int(word) for text in texts for word in text.split()]
        except (OSError, ValueError):  # no such group, or the word "max"
            continue
        if min(numbers, default=0) > 0:
            yield numbers
