"""Refuse work that will not fit in memory, before it starts."""

import os
import sys

from tunefield._util.control_groups import memory_quota
from tunefield.errors import MemoryLimitError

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


def memory_limit() -> float:
    """Return the bytes that this process may use: the machine's, container's or ulimit's."""
    limits = [memory_quota()]
    if hasattr(os, "sysconf"):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space > 0:
            limits.append(address_space)
    elif sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            limits.append(1024 * kilobytes.value)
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
