"""NIfTI runs, with their BIDS sidecars and events."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array, real_number
from tunefield._util.files import optional_library, reading
from tunefield._util.memory import require_memory
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io import bids
from tunefield.io._movie import Movie, Span, end_to_end
from tunefield.io._numbers import parse
from tunefield.io.recording import Recording, disagreement
from tunefield.io.runs import join_runs, run_labels
from tunefield.io.table import Table

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MOST_COMPRESSION = 1100  # deflate cannot do better


def load_image(path: Path, kind: str) -> Any:
    """Return nibabel's image of any file."""
    nibabel = optional_library("nibabel")
    with reading(path, kind):
        return nibabel.load(path)


def load_nifti(path: Path) -> Any:
    """Return nibabel's image, with its data still on disk."""
    image = load_image(path, "a NIfTI file")
    with reading(path, "a NIfTI file"):
        if isinstance(image, optional_library("nibabel").Cifti2Image):
            raise InputError(
                f"{path} is CIFTI. Of that, only runs named *.dtseries.nii are read.", path=path
            )
        if min(image.shape) < 1:
            raise ValueError(f"its header gives the shape {image.shape}")
        stored = math.prod(image.shape) * image.get_data_dtype().itemsize
        if stored > path.stat().st_size * (
            1 if path.suffix.lower() == ".nii" else _MOST_COMPRESSION
        ):
            raise ValueError(f"it is too short for its shape, {image.shape}")
        image.header.get_xyzt_units()  # raises if the code is not one of the standard's
    require_memory(24.0 * math.prod(image.shape[:3]), f"A volume of {path}", "Crop it.")
    return image


def require_same_space(image: Any, path: Path, geometry: dict[str, Any]) -> None:
    """Refuse an image whose voxels are not those of the geometry."""
    if list(image.shape[:3]) != geometry["shape"][: len(image.shape)]:
        raise InputError(
            f"{path} has shape {image.shape[:3]}, but the first run has {tuple(geometry['shape'])}."
        )
    if not np.allclose(image.affine, geometry["affine"], atol=1e-2):
        raise InputError(
            f"{path} has another affine than the first run. Resample it to that space."
        )


def read_nifti(
    sources: list[tuple[Path, Any]], *, decimal: str | None = None, frame_rate: float | None = None
) -> Recording:
    """Read 4-D runs of one space, end to end, as a cell per voxel in the array's own order."""
    paths = [path for path, _ in sources]
    images = [image or load_nifti(path) for path, image in sources]
    header = images[0].header
    geometry = {
        "shape": [int(size) for size in images[0].shape[:3]],
        "affine": images[0].affine.tolist(),
        "sform_code": int(header["sform_code"]),
        "qform_code": int(header["qform_code"]),
        "unit": header.get_xyzt_units()[0],
    }
    for image, path in zip(images, paths, strict=True):
        if len(image.shape) != 4 or image.dataobj.dtype.kind not in "iuf":
            raise InputError(
                f"{path} has shape {image.shape}, but a run is 4-D, with a volume of real numbers "
                "per time point. A mask is given as `mask`."
            )
        require_same_space(image, path, geometry)
    shape = geometry["shape"]
    mask = np.ones(shape[:2] if shape[2] == 1 else shape, bool)  # one slice is a 2-D map
    sizes = np.linalg.norm(images[0].affine[:3, : mask.ndim], axis=0)
    if np.isfinite(sizes).all() and sizes.all():
        unit = {"unknown": "mm", "meter": "m"}.get(geometry["unit"], geometry["unit"])
        geometry |= {"pixel_size": sizes.tolist(), "length_unit": unit}
    movies = [
        _movie(image, path) if given is None else _held_movie(image, path)
        for image, (path, given) in zip(images, sources, strict=True)
    ]
    timing = [(_header_step(image.header), image.shape[3]) for image in images]
    recording = joined_runs(end_to_end(movies), "NIfTI", paths, timing, decimal, frame_rate)
    return replace(recording, mask=mask, geometry=geometry)


def joined_runs(
    source: Any,
    format: str,
    paths: list[Path],
    timing: list[tuple[float, int]],
    decimal: str | None,
    frame_rate: float | None,
) -> Recording:
    """Return runs with their times and events. timing is each header's TR, or 0, and volumes."""
    notes: list[str] = []
    if len(paths) > 1:
        notes.append(f"Joined {len(paths)} runs: {listing((path.name for path in paths), 3)}.")
    times, run_starts = _times(timing, paths, frame_rate, notes)
    stimuli = _events(paths, decimal, notes)
    return Recording(
        source,
        np.arange(source.shape[0]),
        format,
        times=times,
        groups=run_labels([count for _, count in timing]),
        stimuli=stimuli,
        is_frames=True,
        notes=tuple(dict.fromkeys(notes)),
        run_starts=run_starts,
        files=tuple(paths),
    )


def _header_step(header: Any) -> float:
    # Through its decimal text, so that the header's single-precision 0.72 is 0.72.
    return float(str(header.get_zooms()[3])) * _SECONDS.get(header.get_xyzt_units()[1], 0)


def _held_movie(image: Any, path: Path) -> Movie:
    """Return the movie of a caller's image, which may differ from its file."""
    if not isinstance(image.dataobj, np.ndarray) and path.is_file():
        return _movie(load_nifti(path), path)
    n_voxels = math.prod(image.shape[:3])

    def read(spans: Iterable[Span]) -> Iterator[NDArray[Any]]:
        for start, stop in spans:
            yield np.moveaxis(image.dataobj[..., start:stop], 3, 0).reshape(-1, n_voxels)

    return Movie(n_voxels, image.shape[3], image.dataobj.dtype, read)


def _movie(image: Any, path: Path) -> Movie:
    n_voxels = math.prod(image.shape[:3])

    def read(spans: Iterable[Span]) -> Iterator[NDArray[Any]]:
        nibabel = optional_library("nibabel")
        # One open stream, since a compressed file is unpacked from its start on each opening.
        with reading(path, "a NIfTI file"), nibabel.openers.ImageOpener(path) as opened:
            volumes = type(image).from_stream(opened.fobj).dataobj
            for start, stop in spans:
                yield np.moveaxis(volumes[..., start:stop], 3, 0).reshape(-1, n_voxels)
                if stop == image.shape[3]:
                    opened.read(1)  # reaching the end makes gzip verify its checksum

    return Movie(n_voxels, image.shape[3], image.get_data_dtype(), read)


def _times(
    timing: list[tuple[float, int]], paths: list[Path], frame_rate: float | None, notes: list[str]
) -> tuple[Floats | None, Floats | None]:
    """Return the volumes' times with the runs end to end, and when each run began."""
    times, starts, conflicts, end = [], [], [], 0.0
    for (in_header, n_volumes), path in zip(timing, paths, strict=True):
        about = bids.metadata(path)
        in_header = in_header if 0 < in_header < np.inf else 0
        stated = _seconds(about, "RepetitionTime", above=0)
        step = stated or in_header
        if frame_rate is not None:
            if step and not np.isclose(step * frame_rate, 1, rtol=1e-4):
                notes.append(
                    f"The files' TR is {step:g} s, but `frame_rate` {frame_rate:g} was used."
                )
            step = 1 / frame_rate
        elif stated and in_header and not np.isclose(stated, in_header, rtol=1e-3):
            file = about["RepetitionTime"][1].name
            conflicts.append(f"{file} says {stated:g} s and {path.name} {in_header:g} s")
        own = step * np.arange(n_volumes)
        if "VolumeTiming" in about and frame_rate is None:
            own = _volume_timing(*about["VolumeTiming"], n_volumes)
            step = float(np.median(np.diff(own)))
        if not step:
            notes.append(
                "Neither a sidecar nor the header gives the time between volumes with a unit."
            )
            return None, None
        if first := _seconds(about, "StartTime", above=-np.inf):
            notes.append(f"A run's first volume is at {first:g} s, by its StartTime.")
        elif first is None and about.get("SliceTimingCorrected", [False])[0] is True:
            notes.append(
                "Slice timing was corrected, but no StartTime says to when. 0 s is assumed."
            )
        starts.append(end)
        times.append(end + (first or 0) + own)
        end += own[-1] + step
    if conflicts:
        text = f"Sidecar and header disagree about the TR: {listing(conflicts, 1)}."
        notes.append(disagreement(f"{text} The sidecar's was used; `frame_rate` overrides both."))
    return np.concatenate(times), np.array(starts)


def _seconds(about: dict[str, tuple[Any, Path]], key: str, above: float) -> float | None:
    if key not in about:
        return None
    stated, file = about[key]
    seconds = parse(stated.strip(), ".") if isinstance(stated, str) else None
    number = stated if seconds is None else seconds
    return real_number(number, f"{key} in {file}", minimum=above, strict=True)


def _volume_timing(stated: Any, file: Path, n_volumes: int) -> Floats:
    times = finite_array(stated, f"VolumeTiming in {file}")
    if times.shape != (n_volumes,) or n_volumes < 2 or (np.diff(times) <= 0).any():
        raise InputError(
            f"VolumeTiming in {file} must give {n_volumes} rising times, one a volume."
        )
    return times


def _events(paths: list[Path], decimal: str | None, notes: list[str]) -> Table | None:
    files = [bids.events_file(path) for path in paths]
    found = [file for file in files if file is not None]
    if not found:
        return None
    if lacking := [path.name for path, file in zip(paths, files, strict=True) if file is None]:
        notes.append(f"No events were read, since there are none for {listing(lacking)}.")
        return None
    tables = [bids.read_events(file, decimal) for file in found]
    notes.append(f"Read events from {listing(dict.fromkeys(file.name for file in found), 2)}.")
    if empty := [file.name for file, t in zip(found, tables, strict=True) if not t.n_rows]:
        notes.append(f"There are no events in {listing(empty)}.")
    return None if len(empty) == len(tables) else join_runs(tables)
