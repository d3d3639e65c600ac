"""Refuse work that will not fit in memory, before it starts."""

import os
from pathlib import Path

from tunefield.errors import MemoryLimitError

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")

_TRIFLE = 1e6  # bytes, which are not worth reading the limits for
_n_sharing = 1  # the batch workers on this machine, if this process is one


class ShareExceeded(BaseException):
    """A task needs more than a batch worker's share of memory, and must run among fewer.

    It is not an Exception, so that no fallback catches it and changes the result.
    """


def share_memory(n_processes: int) -> None:
    """Hold this process's tasks to an equal share of the memory."""
    global _n_sharing
    _n_sharing = n_processes


def _limit_files() -> list[Path]:
    """Return where a container or a Slurm job states its limit: in its group or one above."""
    try:
        groups = {Path(line.split(":/", 1)[-1]) for line in _OWN_GROUPS.read_text().splitlines()}
    except OSError:
        groups = set()
    groups |= {Path(), *(parent for group in groups for parent in group.parents)}
    return [_CONTROL_GROUPS / group / "memory.max" for group in groups] + [
        _CONTROL_GROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups
    ]


def memory_limit() -> float:
    """Return the bytes that this process may use: the machine's, container's or ulimit's."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space > 0:
            limits.append(address_space)
    for path in _limit_files():
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no container, or the word "max"
            continue
    return min(limits)


def format_bytes(size: float) -> str:
    """Return a size as people read it."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def require_memory(needed: float, task: str, way_forward: str) -> None:
    """Raise InputError if a task's estimated bytes exceed what this process may use."""
    if needed < _TRIFLE:
        return
    limit = memory_limit()
    if needed > 0.9 * limit:
        raise MemoryLimitError(
            f"{task} needs about {format_bytes(needed)} of memory, but there is only "
            f"{format_bytes(limit)}. {way_forward}"
        )
    if needed > 0.9 * limit / _n_sharing:
        raise ShareExceeded
