"""Sorted units, and their counts on trials."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tunefield._util.arrays import Floats, finite_array
from tunefield._util.memory import require_memory
from tunefield._util.text import counted
from tunefield.errors import InputError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Units(Mapping[Any, Floats]):
    """Spike times in seconds, by unit: units[name] gives one unit's. `read_units` makes it.

    Attributes
    ----------
    spike_times
        One sorted array for each unit.
    unit_ids
        (units,) the file's own names or numbers.
    quality
        (units,) labels such as "good" or "mua", or "" where there is none.
    positions
        (units, dims) on the probe, or None.
    observed
        For each unit, the (intervals, 2) seconds in which it was recorded. None if it always was.
    format
        The kind of file.
    notes
        What was left out and assumed.
    """

    spike_times: list[Floats]
    unit_ids: NDArray[Any]
    quality: NDArray[np.str_]
    positions: Floats | None = None
    observed: list[Floats] | None = None
    format: str
    notes: tuple[str, ...] = ()

    def __getitem__(self, unit: Any) -> Floats:
        return self.spike_times[self._rows[unit]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self.spike_times)

    def __repr__(self) -> str:
        spikes = counted(sum(map(len, self.spike_times)), "spike")
        return f"<Units: {self.format}, {counted(len(self), 'unit')}, {spikes}>"

    def take(self, rows: Any) -> "Units":
        """Return the units of these rows, given as indices or booleans."""
        index = np.atleast_1d(np.arange(len(self))[rows])
        return replace(
            self,
            spike_times=[self.spike_times[k] for k in index],
            unit_ids=self.unit_ids[index],
            quality=self.quality[index],
            positions=None if self.positions is None else self.positions[index],
            observed=None if self.observed is None else [self.observed[k] for k in index],
        )

    def counts(self, starts: ArrayLike, stops: ArrayLike) -> Floats:
        """Return the (units, trials) spikes from each start up to its stop, for `tf.fit`.

        A trial that a unit was not observed throughout is NaN. The exposure is stops - starts.
        """
        first, last = finite_array(starts, "starts"), finite_array(stops, "stops")
        if first.ndim != 1 or first.shape != last.shape or not (first < last).all():
            raise InputError("starts and stops must be (trials,) seconds, each stop the later.")
        task = f"Counting {len(self):,} units on {len(first):,} trials"
        require_memory(8.0 * len(self) * len(first), task, "Use fewer, longer trials.")
        counts = np.empty((len(self), len(first)))
        for row, times in enumerate(self.spike_times):
            counts[row] = np.searchsorted(times, last) - np.searchsorted(times, first)
            if self.observed is not None:
                ends = self.observed[row].ravel()
                within = np.searchsorted(ends, first, side="right")
                counts[row, (within % 2 == 0) | (np.searchsorted(ends, last) != within)] = np.nan
        if any(map(len, self.spike_times)) and len(first) and not np.nansum(counts):
            top = max(times[-1] for times in self.spike_times if len(times))
            raise InputError(
                f"No spike lies in any trial. The trials run from {first.min():g} to "
                f"{last.max():g}, and the last spike is at {top:g} s. Give seconds on its clock."
            )
        return counts

    @cached_property
    def _rows(self) -> dict[Any, int]:
        return {name: row for row, name in enumerate(self.unit_ids.tolist())}


def by_unit(labels: NDArray[Any]) -> tuple[NDArray[Any], list[NDArray[np.intp]]]:
    """Return the units among each spike's label, and the indices of each unit's spikes."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    firsts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    return ordered[firsts], np.split(order, firsts[1:])
