"""Numbers and lists, as messages show them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray


def in_words(items: Sequence[str]) -> str:
    """Return "a", "a and b" or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def counted(count: int, noun: str) -> str:
    """Return "1 cell" or "1,200 cells"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Iterable[object], most: int = 8) -> str:
    """Return the first few names, for a message."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def natural_order(name: object) -> list[tuple[int, str]]:
    """Return a sort key under which run2 comes before run10."""
    parts = re.split(r"([0-9]+)", str(name))
    return [(int(part), "") if k % 2 else (0, part) for k, part in enumerate(parts)]


def listed(noun: str, numbers: NDArray[np.intp]) -> str:
    """Return the first few of some cells or trials, for a message."""
    more = f" and {len(numbers) - 8:,} more" if len(numbers) > 8 else ""
    return f"{noun}{'s' if len(numbers) > 1 else ''} {listing(numbers[:8])}{more}"


def listed_cells(cells: NDArray[np.intp]) -> str:
    return listed("cell", cells)


def microns(unit: str) -> float:
    """Return the micrometres in a unit of length, or 0 for any other word."""
    is_micron = unit in ("um", "µm", "μm", "micron", "microns", "\\u00B5m")  # the last is ImageJ's
    return 1.0 if is_micron else {"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}.get(unit, 0.0)


def with_interval(value: float, low: float, high: float) -> str:
    """Return a figure and its interval, to three digits or as whole numbers."""
    value_, low_, high_ = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (value, low, high))
    return f"{value_} ({low_} to {high_})"
