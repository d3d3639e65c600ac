"""How many threads to use, and work that runs side by side on them."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from tunefield._core.threads import HAS_OPENMP, most_threads
from tunefield._util.arrays import whole_number
from tunefield._util.control_groups import cpu_quota

_quota = cache(cpu_quota)  # reading it takes longer than a small step


def resolve_threads(threads: int | None) -> int:
    """Return the threads to use. None is every core allowed; more would only slow them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = math.ceil(min(cores or 1, _quota()))
    if threads is None:
        return min(most_threads(), cores) if HAS_OPENMP else cores
    return min(whole_number(threads, "threads", minimum=1), max(cores, 2))


class Task(threading.Thread):
    """Work on a thread of its own. An executor would refuse work once the main thread has ended."""

    def __init__(self, work: Callable[[], None]) -> None:
        super().__init__(name="tunefield")
        self.work, self.done = work, threading.Event()
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            self.work()
        except BaseException as error:
            self.error = error
        finally:
            self.done.set()

    def wait(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        while not self.done.wait(0.1):  # an endless wait can miss an interrupt
            meanwhile()
        self.join()

    def finish(self) -> None:
        self.wait()
        if self.error is not None:
            raise self.error


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    """Return function of each item, in order. The function should release the GIL."""
    given = list(items)
    results, count = [None] * len(given), max(min(threads, len(given)), 1)

    def work(first: int) -> None:
        for number in range(first, len(given), count):
            results[number] = function(given[number])

    others = [Task(partial(work, first)) for first in range(1, count)]
    for task in others:
        task.start()
    work(0)
    for task in others:
        task.finish()
    return results
