"""TIFF movies: plain, ImageJ, OME, ScanImage and Bruker, in one file or many."""

import re
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import whole_number
from tunefield._util.text import counted, listing, microns
from tunefield.errors import InputError
from tunefield.io._numbers import parse
from tunefield.io.folders import arrange
from tunefield.io.recording import Recording, doubt, frame_times
from tunefield.io.runs import run_labels
from tunefield.io.scanimage import numbered_map, scanimage_layout
from tunefield.io.tiff_maps import ome_files, ome_map, prairie_file, prairie_map
from tunefield.io.tiff_pages import (
    ImageMap,
    Layout,
    Stack,
    in_sequence,
    movie_of,
    open_tiff,
    require_codec,
    scanimage_header,
    survey,
)

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0}
_SECONDS |= {"seconds": 1.0, "us": 1e-6, "µs": 1e-6, "\\u00B5s": 1e-6}


def read_tiff(
    paths: list[Path],
    *,
    in_folder: bool = False,
    channel: int | None = None,
    channels: int | None = None,
    variable: str | None = None,
) -> Recording:
    """Read one channel as a cell per pixel.

    channels is how many a plain stack interleaves, and variable names one of several OME images.
    """
    given = {path.resolve() for path in paths}
    whole = _stated_map(paths[0], given, variable)
    notes: list[str] = []
    parts: list[tuple[tuple[int, ...], ImageMap]]
    if whole is None and variable is not None:
        raise InputError(f"`variable` does not apply to a file like {paths[0]}. Leave it out.")
    if whole is not None and (variable is not None or given <= set(whole.paths)):
        if channels in (None, len(whole.channels)) or whole.file.shape[1:] != (1, 1):
            parts = [((), _as_given(whole, given if len(paths) > 1 else set(whole.paths), given))]
        else:
            parts = [((), part) for part in _stored_maps(paths, channels)]
    else:
        named = arrange(paths, channel, in_folder, are_frames=survey(paths[0]).n_images == 1)
        notes, parts = named.notes, []
        for run, pairs in groupby(zip(named.files, named.runs, strict=True), lambda pair: pair[1]):
            files = [file for file, _ in pairs]
            parts += [(run, part) for part in _maps(files, channels, is_stated=whole is not None)]
        if named.channel is not None and all(len(part.channels) == 1 for _, part in parts):
            parts = [(run, replace(part, channels=(named.channel,))) for run, part in parts]
    whole = _one_channel(_joined(parts), channel, channels)

    stacks = _surveyed(whole)
    with open_tiff(stacks[0].path) as file:
        geometry, ome = _geometry(file), file.ome_metadata
    n_frames, _, n_slices = whole.file.shape
    notes += whole.notes
    runs = np.bincount(whole.runs) if whole.runs is not None else np.array([n_frames])
    lengths = np.diff([0, *np.flatnonzero(np.diff(whole.file[:, 0, 0])) + 1, n_frames])
    if len(stacks) > 1:
        first, last = (stacks[k].path.name for k in whole.file.ravel()[[0, -1]])
        notes.append(f"Joined {len(stacks):,} files, {first} to {last}.")
    if np.count_nonzero(runs) > 1:
        notes.append(
            f"There are {np.count_nonzero(runs)} runs, of {listing(runs[runs > 0])} frames."
        )
    mask = np.ones((n_slices, *stacks[0].shape) if n_slices > 1 else stacks[0].shape, bool)
    return Recording(
        movie_of(stacks, whole.file[:, 0], whole.image[:, 0]),
        np.arange(mask.size),
        "TIFF",
        mask=mask,
        times=whole.times,
        groups=run_labels(runs[runs > 0]),
        is_frames=True,
        geometry=geometry | _pixel_size(geometry, ome, mask.ndim),
        notes=tuple(dict.fromkeys(notes)),
        file_frames=tuple(lengths.tolist()) if 1 < len(lengths) < n_frames else (),
    )


def load_image(path: Path) -> NDArray[Any]:
    """Return a TIFF's first series whole, as for a mask."""
    with open_tiff(path) as file:
        require_codec(file.pages.first, path)
        return np.asarray(file.asarray())


def tiff_files(paths: list[Path]) -> list[Path]:
    """Return the files that reading these may open."""
    files = dict.fromkeys(paths)
    if description := prairie_file(paths[0].parent):
        files |= dict.fromkeys([description, *prairie_map(description).paths])
    covered: set[Path] = set()
    for path in paths[: 1 if description else None]:
        if path not in covered:
            covered.update(named := ome_files(path))
            files |= dict.fromkeys(named)
    return [file for file in files if file.is_file()]


def _stated_map(path: Path, given: set[Path], variable: str | None) -> ImageMap | None:
    """Return the movie that Prairie View's or OME's XML says that a file is part of."""
    if (description := prairie_file(path.parent)) and variable is None:
        stated = prairie_map(description)
        if path.name in {file.name for file in stated.paths}:
            return replace(stated, paths=[file.resolve() for file in stated.paths])
    return ome_map(path, given, variable)


def _frames(whole: ImageMap, kept: Any) -> ImageMap:
    times, runs = (None if each is None else each[kept] for each in (whole.times, whole.runs))
    return replace(whole, file=whole.file[kept], image=whole.image[kept], times=times, runs=runs)


def _as_given(whole: ImageMap, for_frames: set[Path], for_channels: set[Path]) -> ImageMap:
    """Return the channels and frames of a set that some files have a share in."""

    def shares(files: set[Path]) -> NDArray[np.bool_]:
        return np.array([*(path in files for path in whole.paths), False])[whole.file]

    kept: Any = shares(for_channels).any(axis=(0, 2))
    if not kept.any() or (len(for_channels) == 1 and whole.file.size == len(whole.paths)):
        kept[:] = True  # one file of a set with a file per image stands for the whole set
    is_absent = np.array([*(not path.exists() for path in whole.paths), True])[whole.file]
    frames = (shares(for_frames) | is_absent)[:, kept].any(axis=(1, 2))
    channels = tuple(np.array(whole.channels)[kept].tolist())
    file = np.where(is_absent, -1, whole.file)[:, kept]
    return _frames(replace(whole, file=file, image=whole.image[:, kept], channels=channels), frames)


def _maps(files: list[Path], channels: int | None, is_stated: bool) -> list[ImageMap]:
    """Return the movies of one run's files: each OME set, or all of them by their stored order."""
    if not is_stated or channels is not None:
        return _stored_maps(files, channels)
    parts, given, covered = [], {file.resolve() for file in files}, set()
    for file in files:
        if file.resolve() not in covered:
            part = ome_map(file, {file.resolve()}, None)
            parts += _stored_maps([file], None) if part is None else [_as_given(part, given, given)]
            covered.update(parts[-1].paths)
    return parts


def _stored_maps(files: list[Path], channels: int | None) -> list[ImageMap]:
    """Return the movie of files that repeat one cycle of images, end to end."""
    stacks, layouts = [survey(file) for file in files], []
    for path in files:
        with open_tiff(path) as file:
            layouts.append(_layout(file, path))
            is_scanimage = bool(scanimage_header(file.pages.first))
    # A last part of one frame, or one that was saved plain, says nothing about the layout.
    stated = [
        (path, own)
        for path, own in zip(files, layouts, strict=True)
        if replace(own, note=None) != Layout()
    ]
    layout = stated[0][1] if stated else layouts[0]
    for path, own in stated:
        rates = [rate for rate in (own.rate, layout.rate) if rate]
        same_rate = not rates or np.isclose(rates[0], rates[-1], rtol=0.01)
        if not same_rate or replace(own, rate=layout.rate, note=layout.note) != layout:
            raise InputError(
                f"{stated[0][0]} and {path} differ in their channels, slices or frame rate, so "
                "they are not one recording."
            )
    if channels is not None and len(layout.channels) == 1:
        count = whole_number(channels, "`channels`", minimum=1)
        layout = replace(layout, channels=tuple(range(1, count + 1))) if count > 1 else layout
        is_scanimage &= count == 1
    notes = [layout.note] if layout.note else []
    if is_scanimage and (numbered := numbered_map(stacks, layout)):
        return [replace(numbered, notes=(*notes, *numbered.notes))]

    n_channels, depth = len(layout.channels), layout.n_slices + layout.n_flyback
    file, image = in_sequence(stacks)
    n_frames, left_over = divmod(len(file), n_channels * depth)
    if n_frames == 0 or left_over % n_channels:
        raise InputError(
            f"{files[-1]} ends after {len(file)} images, part way through a time point of "
            f"{n_channels * depth}. It is truncated, or `channels` is wrong."
        )
    if left_over:
        notes.append("The last volume is incomplete, and was left out.")
    pages = np.arange(len(file) - left_over).reshape(n_frames, n_channels, depth)
    if layout.channels_first:
        pages = pages.reshape(n_frames, depth, n_channels).swapaxes(1, 2)
    pages, times = pages[..., : layout.n_slices], frame_times(n_frames, layout.rate)
    return [ImageMap(files, file[pages], image[pages], layout.channels, times, notes=tuple(notes))]


def _joined(parts: list[tuple[tuple[int, ...], ImageMap]]) -> ImageMap:
    """Return movies end to end. Each comes with the run that its files' names state."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    paths: list[Path] = []
    times: list[Any] = []
    runs: list[Any] = []
    files, steps = [], []
    for k, (run, part) in enumerate(parts):
        if part.channels != first.channels or part.file.shape[1:] != first.file.shape[1:]:
            raise InputError(
                f"{first.paths[0]} and {part.paths[0]} differ in their channels or slices, so they "
                "are not one recording."
            )
        files.append(np.where(part.file < 0, -1, part.file + len(paths)))
        paths += part.paths
        own = np.zeros(len(part.file), np.intp) if part.runs is None else part.runs
        runs.append(own + (runs[-1][-1] + (run != parts[k - 1][0]) if k else 0))
        if part.times is not None and len(part.times) > 1:
            steps.append(np.median(np.diff(part.times)))
        if part.times is not None and steps:
            times.append(part.times + (times[-1][-1] + steps[-1] if times else 0))
    return ImageMap(
        paths,
        np.concatenate(files),
        np.concatenate([part.image for _, part in parts]),
        first.channels,
        np.concatenate(times) if len(times) == len(parts) else None,
        np.concatenate(runs),
        tuple(note for _, part in parts for note in part.notes),
    )


def _one_channel(whole: ImageMap, channel: int | None, channels: int | None) -> ImageMap:
    """Return the chosen channel's frames that are there, with only the files that hold them."""
    path, numbers, notes = whole.paths[0], whole.channels, whole.notes
    if channels not in (None, len(numbers)):
        raise InputError(f"{path} says it has {len(numbers)} channels, not {channels}.")
    if channel not in numbers and (channel is not None or len(numbers) > 1):
        raise InputError(
            f"{path} holds the channels numbered {listing(numbers)}. "
            "Set `channel` to the one that shows activity."
        )
    index = [0 if channel is None else numbers.index(channel)]
    if len(numbers) > 1:
        notes += (f"Read channel {channel} of {listing(numbers)}.",)
    whole = replace(whole, file=whole.file[:, index], image=whole.image[:, index])
    is_there: Any = (whole.file >= 0).all(axis=(1, 2))
    if not is_there.all():
        absent = counted((~is_there).sum(), "frame")
        text = f"{absent} of the {len(is_there):,} that the XML of {path} lists"
        if not is_there.any() or not is_there[: is_there.sum()].all():
            raise InputError(f"{text} cannot be found. A file of the set is missing, or truncated.")
        notes += (
            doubt(f"The last {text} cannot be found, and were left out.", "sources-disagree"),
        )
        whole = _frames(whole, is_there)
    used, file = np.unique(whole.file, return_inverse=True)
    paths = [whole.paths[k] for k in used]
    return replace(whole, paths=paths, file=file.reshape(whole.file.shape), notes=notes)


def _surveyed(whole: ImageMap) -> list[Stack]:
    stacks = [survey(path) for path in whole.paths]
    if len({stack.shape for stack in stacks}) > 1:
        raise InputError(f"The frames of {listing(whole.paths)} differ in size.")
    if (short := whole.image >= np.array([stack.n_images for stack in stacks])[whole.file]).any():
        path = whole.paths[whole.file[short][0]]
        raise InputError(f"{path} is truncated: it ends before its last image. Copy it again.")
    return stacks


def _layout(file: Any, path: Path) -> Layout:
    if header := scanimage_header(file.pages.first):
        return scanimage_layout(header, path)
    if file.is_imagej:
        about = file.imagej_metadata
        interval = about.get("finterval", 0) * _SECONDS.get(about.get("tunit", "s"), 0)
        # ImageJ calls any stack's images slices, until it is told of frames.
        is_volume = about.get("frames", 1) > 1
        # One time point is no movie: these "channels" are frames, saved with no axes named.
        is_movie = is_volume or about.get("slices", 1) > 1
        return Layout(
            tuple(range(1, about.get("channels", 1) + 1)) if is_movie else (1,),
            about.get("slices", 1) if is_volume else 1,
            rate=1 / interval if interval else None,
            note=None
            if is_volume
            else "The stack has no time axis; its images were read as frames.",
        )
    if not file.is_shaped:
        return Layout()
    series = file.series[0]
    axes, shape = series.axes[:-2].replace("S", "Q"), series.shape[:-2]
    if len(axes) <= 1 and axes != "C":
        return Layout()
    if axes not in ("TC", "TZ", "TZC", "TCZ", "ZC"):
        raise InputError(
            f"{path} has shape {series.shape} with axes {series.axes}, which is not a movie with "
            "time first. Save it with named axes, as TYX, TCYX or TZCYX."
        )
    size = dict(zip(axes.replace("ZC", "TC") if axes == "ZC" else axes, shape, strict=True))
    return Layout(tuple(range(1, size.get("C", 1) + 1)), size.get("Z", 1), 0, axes != "TCZ")


def _geometry(file: Any) -> dict[str, Any]:
    page = file.pages.first
    geometry = {
        "resolution": [float(r) for r in page.resolution],
        "resolution_unit": int(page.resolutionunit),
    }
    about = file.imagej_metadata if file.is_imagej else {}
    return geometry | {name: about[name] for name in ("unit", "spacing") if name in about}


def _pixel_size(geometry: dict[str, Any], ome: str | None, dims: int) -> dict[str, Any]:
    """Return a pixel's size in µm, if OME, ImageJ or a resolution per centimetre states it.

    One per inch is a printer's setting.
    """
    if ome:
        stated = dict(reversed(re.findall(r'PhysicalSize([XYZ](?:Unit)?)="([^"]*)"', ome)))
        sizes = [
            (parse(stated.get(axis, ""), ".") or 0) * microns(stated.get(f"{axis}Unit", "µm"))
            for axis in "ZYX"
        ]
    else:
        unit = geometry.get("unit", "cm" if geometry["resolution_unit"] == 3 else "")
        across, down = (1 / count if count else 0 for count in geometry["resolution"])
        depth = parse(str(geometry.get("spacing", "")), ".") or 0
        sizes = [size * microns(str(unit)) for size in (depth, down, across)]
    if not all(0 < size < 1000 for size in sizes[-dims:]):
        return {}
    return {"pixel_size": [float(f"{size:.7g}") for size in sizes[-dims:]], "length_unit": "µm"}
