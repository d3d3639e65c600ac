"""Refuse work that will not fit in memory, before it starts."""

import os
from pathlib import Path

from tunefield.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the bytes that this process may use: the machine's, container's or ulimit's."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space > 0:
            limits.append(address_space)
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # no container, or the word "max"
            continue
    return min(limits)


def format_bytes(size: float) -> str:
    """Return a size as people read it."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def require_memory(needed: float, task: str, way_forward: str) -> None:
    """Raise InputError if a task's estimated bytes exceed what this process may use."""
    limit = memory_limit()
    if needed > 0.9 * limit:
        raise InputError(
            f"{task} needs about {format_bytes(needed)} of memory, but there is only "
            f"{format_bytes(limit)}. {way_forward}"
        )
