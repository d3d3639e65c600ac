"""What every reader returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield.errors import Caution, InputError, announce
from tunefield.graphs import Graph, lattice
from tunefield.io._movie import Movie
from tunefield.io.cortex import Cortex
from tunefield.io.table import Table

PER_COLUMN = ("times", "design", "nuisance", "conditions", "groups")
_NEARLY_EVEN, _IMPLAUSIBLE = 1.02, 100  # ratios of a voxel's sides


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """The responses in a file, and what the file says about them. What it lacks is None.

    Attributes
    ----------
    responses
        (cells, columns), where a column is a frame or a trial.
    cell_ids
        (cells,) the file's own names or numbers; for a pixel, its index in the flat image.
    positions
        (cells, dims) in array order, ((z,) y, x).
    mask
        Boolean image, for pixels and voxels; cells come in the order of image[mask].
    times
        (columns,) in seconds.
    design, nuisance
        (columns, m) and (columns, k).
    conditions, groups
        (columns,) the stimulus, and the repeat or run.
    exposure
        (cells, columns) for counts, how long each was counted or out of how many tries.
    stimuli
        A Table with a row per trial.
    format
        The kind of file.
    is_frames
        Whether the columns are known to be consecutive frames.
    in_planes
        Whether z counts imaging planes, and so is no distance.
    geometry
        What is needed to write maps in the file's own space.
    notes
        What was joined, left out and assumed. A doubt among them is also given as a `FitWarning`.
    file_frames
        How many frames each of several joined files gave, if that is known.
    run_starts
        (runs,) the time from which each run's own onsets count, if the files state it.
    rejected
        A flag for each of the file's ROIs, true where it was left out; or None if none was.
    files
        The file of each run, for fMRI.
    filled
        (cells,) true for the pixels that `fill_gaps` added.
    cortex
        For a surface, which vertex each cell is.
    """

    source: NDArray[Any] | Movie
    cell_ids: NDArray[Any]
    format: str
    positions: Floats | None = None
    mask: NDArray[np.bool_] | None = None
    times: Floats | None = None
    design: Floats | None = None
    nuisance: Floats | None = None
    conditions: NDArray[Any] | None = None
    groups: NDArray[Any] | None = None
    exposure: Floats | None = None
    stimuli: Table | None = None
    is_frames: bool = False
    in_planes: bool = False
    geometry: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    file_frames: tuple[int, ...] = ()
    run_starts: Floats | None = None
    rejected: NDArray[np.bool_] | None = None
    files: tuple[Path, ...] = ()
    filled: NDArray[np.bool_] | None = None
    cortex: Cortex | None = None

    @cached_property
    def responses(self) -> NDArray[Any]:
        """The (cells, columns) array. A large movie is loaded only when this is first used."""
        return self.source.load() if isinstance(self.source, Movie) else self.source

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of responses, known without loading them."""
        return self.source.shape[0], self.source.shape[1]

    def graph(self, *, weighted: bool = True) -> Graph:
        """Return the graph of the pixels, voxels or vertices, with edges weighted by length."""
        if self.cortex is not None:
            return self.cortex.graph() if weighted else replace(self.cortex.graph(), weights=None)
        if self.mask is None:
            raise InputError("The cells are no image. Make their graph with tf.graphs.knn.")
        sizes = self.geometry.get("pixel_size") if weighted else None
        is_uneven = sizes is not None and _NEARLY_EVEN < max(sizes) / min(sizes) < _IMPLAUSIBLE
        return lattice(self.mask, spacing=sizes if is_uneven else None)

    def __repr__(self) -> str:
        columns = "frames" if self.is_frames else "trials"
        return f"<Recording: {self.format}, {self.shape[0]:,} cells, {self.shape[1]:,} {columns}>"


def noted(recording: Recording, *notes: str) -> Recording:
    """Return the recording with more notes."""
    return replace(recording, notes=(*recording.notes, *notes))


def doubt(text: str, code: str) -> Caution:
    """Warn now that a reading may be wrong, and return the warning as a note."""
    caution = Caution(text, code)
    announce([caution])
    return caution


def disagreement(text: str) -> Caution:
    """Warn that two sources state different things, and return the warning as a note."""
    return doubt(text, "sources-disagree")


def select_columns(recording: Recording, kept: NDArray[np.bool_]) -> Recording:
    """Return the recording of the trials where kept is true."""
    if kept.all():
        return recording
    arrays = {n: getattr(recording, n) for n in PER_COLUMN if getattr(recording, n) is not None}
    return replace(
        recording,
        source=recording.responses[:, kept],
        exposure=None if recording.exposure is None else recording.exposure[:, kept],
        stimuli=None if recording.stimuli is None else recording.stimuli.take(kept),
        **{n: v[:, kept] if v.ndim == 3 else v[kept] for n, v in arrays.items()},
    )


def select_cells(recording: Recording, kept: NDArray[np.bool_]) -> Recording:
    """Return the recording of the cells where kept is true."""
    if kept.all():
        return recording
    mask = None
    if recording.mask is not None:
        mask = recording.mask.copy()
        mask[recording.mask] = kept
    per_cell = {
        name: value[kept]
        for name in ("design", "nuisance")
        if (value := getattr(recording, name)) is not None and value.ndim == 3
    }
    return replace(
        recording,
        **per_cell,
        source=recording.source[kept],
        cell_ids=recording.cell_ids[kept],
        positions=None if recording.positions is None else recording.positions[kept],
        exposure=None if recording.exposure is None else recording.exposure[kept],
        mask=mask,
        cortex=recording.cortex and recording.cortex.take(kept),
        filled=None if recording.filled is None else recording.filled[kept],
    )


def frame_times(n_frames: int, rate: Any) -> Floats | None:
    """Return each frame's time, or None if the rate is unknown or is no rate."""
    if rate is None or np.size(rate) != 1:
        return None
    rate = float(np.asarray(rate).item())
    return np.arange(n_frames) / rate if np.isfinite(rate) and rate > 0 else None


def at_rate(recording: Recording, rate: float, start: float = 0.0) -> Recording:
    """Return the recording at the user's frame rate, with a note if the file states another."""
    if recording.times is not None and recording.shape[1] > 1:
        step = np.median(np.diff(recording.times))
        if step > 0 and not np.isclose(rate * step, 1, rtol=1e-4):
            note = f"The file states {1 / step:.6g} Hz, but `frame_rate` {rate:g} was used."
            recording = noted(recording, note)
    times = start + np.arange(recording.shape[1]) / rate
    return replace(recording, times=times, run_starts=None, is_frames=True)


def subtract_neuropil(traces: Any, neuropil: Any, weight: float) -> NDArray[Any]:
    """Return traces - weight * neuropil. A trace that is all zero was never measured, and stays."""
    if np.shape(neuropil) != np.shape(traces):
        raise InputError(
            f"The traces have shape {np.shape(traces)}, but the neuropil has {np.shape(neuropil)}."
        )
    measured = np.any(traces != 0, axis=1, keepdims=True)
    return np.asarray(traces - weight * np.where(measured, neuropil, 0))
