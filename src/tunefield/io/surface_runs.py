"""fMRI runs on a surface: GIFTI, with a file for each hemisphere, and CIFTI."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.files import optional_library, reading
from tunefield._util.memory import require_memory
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io._movie import Movie, Span, end_to_end
from tunefield.io.cortex import Cortex
from tunefield.io.nifti import joined_runs, load_image
from tunefield.io.recording import Recording, noted

STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
# A hemisphere in a name, as BIDS, the HCP, FreeSurfer and nilearn write it.
_SIDE = re.compile(r"(?<=hemi-)[LR](?![A-Za-z])|(?<![^._-])([LR]|[lr]h|left|right)(?=[._-])")
_OTHER = {"L": "R", "R": "L", "lh": "rh", "rh": "lh", "left": "right", "right": "left"}


def side_of(path: Path, image: Any = None) -> str:
    """Return "L" or "R" as a file's name or its GIFTI metadata say, or else ""."""
    about = [image.meta, *(array.meta for array in image.darrays[:1])] if image else []
    stated = {each.get("AnatomicalStructurePrimary") for each in about}
    found = {side for side, structure in STRUCTURES.items() if structure in stated}
    if named := _side_word(path):
        found.add(named[0][0].upper())
    if len(found) > 1:
        raise InputError(f"The name of {path} and its metadata state different hemispheres.")
    return found.pop() if found else ""


def twin_of(path: Path) -> Path:
    """Return the name that the other hemisphere's file would have, or path if it names none."""
    if not (named := _side_word(path)):
        return path
    return path.with_name(path.name[: named.start()] + _OTHER[named[0]] + path.name[named.end() :])


def one_per_run(paths: list[Path]) -> list[Path]:
    """Return the files without the right hemispheres whose left one is among them."""
    return [path for path in paths if side_of(path) != "R" or twin_of(path) not in paths]


def _side_word(path: Path) -> re.Match[str] | None:
    found = list(_SIDE.finditer(path.name))
    if re.search(r"(^|_)(sub|task)-", path.name):  # where L may be a subject, or left a task
        found = [each for each in found if not re.search(r"(?<!hemi)-$", path.name[: each.start()])]
    return found[-1] if found else None


def gifti_values(image: Any, path: Path) -> Any:
    """Return (frames, vertices): an array for each frame, or one array of them all."""
    arrays = [np.asarray(array.data) for array in image.darrays]
    if not arrays or image.get_arrays_from_intent("NIFTI_INTENT_TRIANGLE"):
        raise InputError(f"{path} holds no values on vertices. A mesh is given as `surface`.")
    if len({len(array) for array in arrays}) > 1:
        raise InputError(f"The arrays in {path} differ in their number of vertices.")
    return np.concatenate([array.reshape(len(array), -1).T for array in arrays], dtype=np.float32)


def read_gifti(
    sources: list[tuple[Path, Any]], *, decimal: str | None = None, frame_rate: float | None = None
) -> Recording:
    """Read runs end to end, with a cell for each vertex of the left side and then of the right."""
    sides: dict[str, list[tuple[Path, Any]]] = {}
    steps = {}
    for path, image in sources:
        if image is None:
            require_memory(5.0 * path.stat().st_size, f"Reading {path}", "Use a coarser mesh.")
        image = image or load_image(path, "a GIFTI file")
        values = gifti_values(image, path)
        sides.setdefault(side_of(path, image), []).append((path, values))
        steps[path] = _gifti_step(image)
    sides = dict(sorted(sides.items()))
    first, *others = sides.values()
    paths = [path for path, _ in first]
    if others and all(twin_of(path) in steps.keys() - {path} for path in paths):
        others[0].sort(key=lambda own: [*map(twin_of, paths), own[0]].index(own[0]))
    lengths = [[len(values) for _, values in runs] for runs in sides.values()]
    if others and ("" in sides or lengths[0] != lengths[1]):
        raise InputError(
            f"The hemispheres differ in their runs or volumes, {lengths}, in "
            f"{listing(path.name for path in steps)}. Each run needs a file for each."
        )
    if min(lengths[0]) < 2:
        raise InputError(
            f"{paths[np.argmin(lengths[0])]} holds one map, but a run has many volumes."
        )
    if any(len({values.shape[1] for _, values in runs}) > 1 for runs in sides.values()):
        raise InputError(f"{listing(steps)} differ in their number of vertices.")
    cortex = Cortex.whole({side: runs[0][1].shape[1] for side, runs in sides.items()})
    size = 4.0 * cortex.n_rows * sum(lengths[0])
    require_memory(size, f"Joining {len(steps)} GIFTI files", "Fit each hemisphere alone.")
    whole = np.empty((cortex.n_rows, sum(lengths[0])), np.float32)
    for part, runs in zip(cortex.by_side(whole).values(), sides.values(), strict=True):
        np.concatenate([values for _, values in runs], out=part.T)
    timing = [(steps[path], count) for path, count in zip(paths, lengths[0], strict=True)]
    recording = joined_runs(whole, "GIFTI", paths, timing, decimal, frame_rate)
    notes = ["The left hemisphere's vertices come first, then the right's."] if others else []
    return noted(replace(recording, cortex=cortex), *notes)


def _gifti_step(image: Any) -> float:
    """Return the TR in seconds, or 0. FreeSurfer writes milliseconds, and the standard seconds."""
    try:
        step = float(image.darrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
    except ValueError:
        return 0.0
    return step / 1000 if step > 60 else step


def read_cifti(
    sources: list[tuple[Path, Any]], *, decimal: str | None = None, frame_rate: float | None = None
) -> Recording:
    """Read dense time series end to end, with a cell for each grayordinate."""
    cifti = optional_library("nibabel").cifti2
    movies, timing, brain = [], [], None
    for path, image in sources:
        image = image or load_image(path, "a CIFTI file")
        with reading(path, "a CIFTI file"):
            series, own = image.header.get_axis(0), image.header.get_axis(1)
        if not isinstance(series, cifti.SeriesAxis) or not isinstance(own, cifti.BrainModelAxis):
            raise InputError(f"{path} is no dense time series. Give the run's *.dtseries.nii.")
        if brain is not None and own != brain:
            raise InputError(f"{path} has other grayordinates than the first run.")
        brain = own
        movies.append(_movie(image, path))
        timing.append((float(series.step) * (series.unit == "SECOND"), len(series)))
    paths = [path for path, _ in sources]
    recording = joined_runs(end_to_end(movies), "CIFTI", paths, timing, decimal, frame_rate)
    return replace(recording, cortex=cifti_cortex(brain, paths[0]))


def cifti_cortex(brain: Any, path: Path) -> Cortex:
    """Return the places of the grayordinates."""
    sizes: dict[str, int] = {}
    vertex = np.full(len(brain), -1)
    for side, structure in STRUCTURES.items():
        if (name := brain.to_cifti_brain_structure_name(structure)) in brain.nvertices:
            own = brain.name == name
            vertex[own] = brain.vertex[own] + sum(sizes.values())
            sizes[side] = int(brain.nvertices[name])
    if not sizes or len(sizes) < len(brain.nvertices):
        raise InputError(f"{path} must have the cerebral cortex as its only surfaces.")
    return Cortex(sizes, np.arange(len(brain)), vertex, brain)


def _movie(image: Any, path: Path) -> Movie:
    def read(spans: Iterable[Span]) -> Iterator[Any]:
        with reading(path, "a CIFTI file"):
            whole = np.asanyarray(image.dataobj)  # time runs fastest, so a span is no cheaper
            yield from (whole[start:stop] for start, stop in spans)

    return Movie(image.shape[1], image.shape[0], image.get_data_dtype(), read)
