"""Tell a file's format and read it, with the files that belong to it."""

import inspect
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.arrays import real_number, whole_number
from tunefield._util.text import listing, natural_order
from tunefield.errors import InputError
from tunefield.io import bids, folders, studies
from tunefield.io._movie import Movie
from tunefield.io.attachments import with_mask, with_positions, with_spacing
from tunefield.io.caiman import read_caiman
from tunefield.io.formats import FMRI, KINDS, PathLike, file_and_variable, kind_of
from tunefield.io.hdf5 import is_nwb, linked_files, load_hdf5, open_hdf5
from tunefield.io.matlab import load_matlab
from tunefield.io.nifti import read_nifti
from tunefield.io.numpy_files import read_numpy
from tunefield.io.nwb import read_nwb
from tunefield.io.positions import struct_positions
from tunefield.io.recording import Recording, at_rate, noted
from tunefield.io.runs import in_runs, on_one_clock
from tunefield.io.suite2p import find_planes, is_fall, read_suite2p, suite2p_files, unused_iscell
from tunefield.io.surface_runs import one_per_run, read_cifti, read_gifti, twin_of
from tunefield.io.surfaces import default_surfaces, with_surface
from tunefield.io.table_files import read_rows
from tunefield.io.tabular import read_tabular
from tunefield.io.tiff import read_tiff, tiff_files
from tunefield.io.trees import Tree
from tunefield.io.variables import read_tree

_RUN_READERS: dict[Any, Callable[..., Recording]] = {
    "nifti": read_nifti,
    "gifti": read_gifti,
    "cifti": read_cifti,
}
_LOADED_AT_ONCE = 64_000_000  # values; a larger movie stays on disk until it is needed


def read(
    path: Any,
    *,
    variable: str | None = None,
    axes: str | None = None,
    positions: Any = None,
    mask: Any = None,
    image_shape: Sequence[int] | None = None,
    spacing: float | Sequence[float] | None = None,
    frame_rate: float | None = None,
    signal: str | None = None,
    neuropil: float | None = None,
    all_cells: bool = False,
    channel: int | None = None,
    channels: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    covariates: Sequence[str] | None = None,
    select: str | Sequence[str] | None = None,
    run_frames: Sequence[int] | None = None,
    subject: str | None = None,
    session: str | Sequence[str] | None = None,
    task: str | None = None,
    space: str | None = None,
    surface: PathLike | Sequence[PathLike] | None = None,
) -> Recording:
    """Read a recording: suite2p, NWB, CaImAn, TIFF, NIfTI, GIFTI, CIFTI, arrays or a table.

    Reading never runs code from a file. An option that does not apply to the format is refused.

    Parameters
    ----------
    path
        A file or folder; or several fMRI runs, or the TIFF files of one movie. A folder may be a
        BIDS data set or fMRIPrep's output, and runs may be nibabel's images.
    variable
        The array, NWB series, OME image or column that holds the responses, as in "dat.F_df".
    axes
        What an array's axes are, as in "cells,repeats,stimuli" or "frames,y,x".
    positions
        (cells, dims) in array order, or a file of them: "FILE" or "FILE:variable".
    mask
        A boolean image or a file of one. It selects among a movie's pixels, or places the rows of a
        (cells, trials) array in an image.
    image_shape
        (rows, columns) of the field, for footprints that do not state it.
    spacing
        A pixel's size, or one size per axis, by which positions in pixels are multiplied.
    frame_rate
        Frames a second, in place of what the file says.
    signal
        "fluorescence" or "spikes"; for CaImAn also "denoised" or "dff".
    neuropil
        The weight of the neuropil that is subtracted. For suite2p, by default its own.
    all_cells
        Keep the ROIs that the pipeline rejected too.
    channel
        The channel's number, as the program that saved it shows it.
    channels
        How many channels a TIFF interleaves, if it does not say.
    decimal
        "." or ",", for a table whose numbers do not determine it.
    sheet
        The sheet of a workbook.
    covariates
        In a table with a column per cell, other numeric columns, such as speed.
    select
        Parts of the names to read, as in "task-faces" or "Pos0", where a folder holds other data.
    run_frames
        How many frames each run has, where runs were joined and the file does not say.
    subject, session, task, space
        The labels of the runs to read from a BIDS folder, where it has several.
    surface
        The GIFTI or FreeSurfer mesh of each hemisphere, for responses on its vertices.

    Examples
    --------
    >>> import tunefield as tf
    >>> import numpy as np
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> np.savez("recording.npz", responses=sim.responses, design=sim.design, mask=sim.graph.mask)
    >>> tf.io.read("recording.npz").shape
    (36, 20)
    """
    held = _images(path)
    paths, in_folder = ([name for name, _ in held[1]], False) if held else _paths(path)
    notes: list[str] = []
    wanted = {"subject": subject, "session": session, "task": task, "space": space}
    asked = [name for name, label in (wanted | {"select": select}).items() if label is not None]
    if asked and (
        held or kind_of(paths[0]) not in (FMRI if asked != ["select"] else (*FMRI, "tiff"))
    ):
        raise InputError(f"`{asked[0]}` does not apply to a file like {paths[0]}. Leave it out.")
    in_study = in_folder and (paths[0].parent != _listed(path)[0] or asked not in ([], ["select"]))
    paths = studies.chosen(paths, wanted)
    if select is not None:
        paths, notes = folders.selected(paths, [select] if isinstance(select, str) else select)
    if in_folder and isinstance(mask, str | os.PathLike):
        paths = [file for file in paths if file.resolve() != Path(mask).resolve()] or paths
    volumes = [file for file in paths if kind_of(file) == "nifti"]
    if in_folder and not in_study and 0 < len(volumes) < len(paths):
        paths = volumes
        notes.append("The folder also holds runs on a surface. To read those, set `space`.")
    if not held and all(kind_of(file) in FMRI for file in paths):
        groups = studies.sessions(paths, wanted) if in_study else [paths]
        arranged = [_arranged(files, in_folder) for files in groups]
        paths = [file for files, _ in arranged for file in files]
        notes += [note for _, remarks in arranged for note in remarks]
        notes += studies.question_raw(paths) if in_study else []
    if frame_rate is not None:
        frame_rate = real_number(frame_rate, "`frame_rate`", minimum=0, strict=True)
    if neuropil is not None:
        neuropil = real_number(neuropil, "`neuropil`", minimum=0)
    options: dict[str, Any] = {
        "variable": variable,
        "axes": axes,
        "signal": signal,
        "neuropil": neuropil,
        "all_cells": all_cells or None,
        "channel": channel,
        "channels": channels,
        "sheet": sheet,
        "covariates": [covariates] if isinstance(covariates, str) else covariates,
    }
    reader, source = held or _reader(paths, variable)
    accepted = inspect.signature(reader).parameters
    for name, value in options.items():
        is_for_positions = name == "all_cells" and positions is not None
        if value is not None and name not in accepted and not is_for_positions:
            raise InputError(f"`{name}` does not apply to a file like {paths[0]}. Leave it out.")
    # These apply to any format, and some readers need to know them.
    options |= {"decimal": decimal, "image_shape": image_shape, "in_folder": in_folder}
    options |= {"frame_rate": frame_rate, "spacing": spacing if positions is None else ()}
    recording = reader(
        source, **{k: v for k, v in options.items() if v is not None and k in accepted}
    )
    recording = noted(recording, *notes)

    recording = with_surface(recording, surface, keeps_wall=mask is not None)
    if mask is not None:
        recording = with_mask(recording, mask)
    elif in_study and all(masks := [bids.brain_mask(run) for run in paths]):
        recording = noted(reduce(with_mask, masks, recording), "Took the runs' brain masks.")
    if positions is None and recording.positions is None and recording.mask is None:
        positions = _props_file(paths[0])
    if positions is not None:
        recording = with_positions(recording, positions, image_shape, decimal, all_cells)
    if reader is read_numpy and not all_cells and recording.rejected is None:
        recording = noted(recording, *unused_iscell(paths[0], recording.shape[0]))
    if spacing is not None:
        recording = with_spacing(recording, spacing)
    if frame_rate is not None and "frame_rate" not in accepted:
        recording = at_rate(on_one_clock(recording), frame_rate)
    if run_frames is not None:
        lengths = [whole_number(count, "`run_frames`", minimum=1) for count in np.ravel(run_frames)]
        recording = noted(in_runs(recording, lengths), f"The runs have {listing(lengths)} frames.")
    if isinstance(recording.source, Movie) and np.prod(recording.shape) <= _LOADED_AT_ONCE:
        recording = replace(recording, source=recording.source.load())
    return recording


def files_behind(
    given: PathLike,
    select: Sequence[str] = (),
    wanted: studies.Wanted | None = None,
    *,
    alone: bool = False,
) -> list[Path]:
    """Return every file that reading a file or folder may open, without reading its data.

    alone is for a file that is read as an array or a table, and not as a recording.
    """
    path = file_and_variable(given)[0]
    files = [path] if path.is_file() else []
    with suppress(InputError, OSError):  # reading it will say what is wrong
        if alone:
            if kind_of(path) in ("gifti", None):  # a hemisphere's file may stand for both
                files += filter(Path.is_file, {twin_of(path)} - {path})
            return files + (linked_files(path) if kind_of(path) in ("hdf5", "nwb") else [])
        if find_planes(path) or path.name == "Fall.mat":
            return list(dict.fromkeys([*files, *suite2p_files(path)]))
        files = _paths(path)[0]
        kind = kind_of(files[0])
        if kind in (*FMRI, "tiff") and path.is_dir():
            files = folders.selected(studies.chosen(files, wanted or {}), select)[0]
        if kind in FMRI:
            meshes = [] if kind == "nifti" else default_surfaces(files[0])
            files = [file for run in files for file in (run, *bids.companions(run))] + meshes
        elif kind == "tiff":
            files = tiff_files(files)
        elif kind in ("hdf5", "nwb"):
            files += linked_files(path)
        elif props := _props_file(path):
            files.append(props)
    return list(dict.fromkeys(files))


def _images(given: Any) -> tuple[Callable[..., Recording], list[tuple[Path, Any]]] | None:
    """Return the reader of nibabel's images and its first argument, or None for anything else."""
    images = list(given) if isinstance(given, list | tuple) else [given]
    if not any(hasattr(image, "to_filename") for image in images):
        return None
    kinds = {type(image).__name__[:5].lower() for image in images}
    if len(kinds) > 1 or not kinds <= _RUN_READERS.keys():
        raise InputError("The runs must all be NIfTI images, all GIFTI, all CIFTI, or all paths.")
    names = [image.get_filename() or f"(image {k})" for k, image in enumerate(images, 1)]
    return _RUN_READERS[kinds.pop()], list(zip(map(Path, names), images, strict=True))


def _arranged(paths: list[Path], in_folder: bool) -> tuple[list[Path], list[str]]:
    """Return runs in order, with any right hemisphere after its left one."""
    runs = one_per_run(paths) if kind_of(paths[0]) == "gifti" else paths
    # Files that are listed without such names say their hemisphere themselves.
    is_plain = kind_of(paths[0]) != "gifti" or in_folder or len(runs) < len(paths)
    if len({file.resolve() for file in paths}) < len(paths) and kind_of(paths[0]) == "gifti":
        raise InputError(f"A file is given twice among {listing(paths)}. Give each once.")
    if len(runs) < 2 or not is_plain:
        return paths, []
    others = set(paths) - set(runs)
    runs, notes = folders.arrange_runs(runs, in_folder)
    return [file for run in runs for file in (run, *others & {twin_of(run)})], notes


def _props_file(path: Path) -> Path | None:
    """Return the table of positions that Inscopix exports beside its traces."""
    props = path.with_name(f"{path.stem}-props.csv") if kind_of(path) == "table" else None
    return props if props and props.is_file() else None


def _listed(given: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | os.PathLike) else [Path(p) for p in given]


def _paths(given: PathLike | Sequence[PathLike]) -> tuple[list[Path], bool]:
    """Return the files meant, and whether they are all the BOLD runs or TIFF files of a folder."""
    paths = _listed(given)
    if not paths:
        raise InputError("No file was given to read.")
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
    if len(paths) > 1 or not paths[0].is_dir() or find_planes(paths[0]):
        return paths, False
    files = sorted((p for p in paths[0].iterdir() if p.name[0] != "."), key=natural_order)
    if found := studies.runs_in(paths[0]) or [p for p in files if kind_of(p) == "tiff"]:
        return found, True
    raise InputError(
        f"{paths[0]} holds no suite2p output, *_bold runs or TIFF files. Name the file to read."
    )


def _reader(paths: list[Path], variable: str | None) -> tuple[Callable[..., Recording], Any]:
    """Return the reader of these files, and its first argument."""
    path, kind = paths[0], kind_of(paths[0])
    if kind in (*FMRI, "tiff") and path.is_file() and all(kind_of(p) == kind for p in paths):
        if kind == "tiff":
            return read_tiff, paths
        return _RUN_READERS[kind], [(each, None) for each in paths]
    if len(paths) > 1:
        raise InputError(
            f"Only fMRI runs of one format or TIFF files are read together, not {listing(paths)}."
        )
    if find_planes(path):
        return read_suite2p, path
    if kind == "matlab":
        tree = load_matlab(path)
        if is_fall(tree) and variable is None:
            return read_suite2p, path
        return _read_matlab, (tree, path)
    if kind == "hdf5":
        if is_nwb(path):
            return read_nwb, path
        with open_hdf5(path) as file:
            return (read_caiman if "estimates/A" in file else _read_hdf5), path
    if kind is None:
        if path.suffix.lower() == ".log":
            read_rows(path)  # refuses PsychoPy's, and says what to give
        raise InputError(f"{path} is of no known format. These are read: {', '.join(KINDS)}.")
    readers: dict[str, Any] = {"numpy": read_numpy, "nwb": read_nwb, "table": read_tabular}
    return readers[kind], path


def _read_hdf5(
    path: Path, *, variable: str | None = None, axes: str | None = None, all_cells: bool = False
) -> Recording:
    return read_tree(load_hdf5(path), path, "HDF5", variable, axes, all_cells)


def _read_matlab(
    loaded: tuple[Tree, Path],
    *,
    variable: str | None = None,
    axes: str | None = None,
    image_shape: Sequence[int] | None = None,
    all_cells: bool = False,
) -> Recording:
    tree, path = loaded
    recording = read_tree(tree, path, "MATLAB", variable, axes, all_cells)
    n_rois = recording.shape[0] if recording.rejected is None else len(recording.rejected)
    if recording.positions is None and recording.mask is None:
        for struct in (tree, *(node for node in tree.values() if isinstance(node, dict))):
            centres, note = struct_positions(struct, image_shape, n_rois)
            if centres is not None and len(centres) == n_rois:
                centres = centres if recording.rejected is None else centres[~recording.rejected]
                return noted(replace(recording, positions=centres), note)
    return recording
