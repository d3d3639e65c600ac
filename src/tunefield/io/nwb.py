"""Neurodata Without Borders: ROI response series, their ROI table, and the trials."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.memory import require_memory
from tunefield._util.text import counted, listing, natural_order
from tunefield.errors import InputError
from tunefield.io._movie import float_type
from tunefield.io.hdf5 import as_text, open_hdf5, walk
from tunefield.io.nwb_tables import own_table, plain_columns, series_times
from tunefield.io.positions import centroid
from tunefield.io.recording import (
    Recording,
    at_rate,
    doubt,
    noted,
    subtract_neuropil,
)
from tunefield.io.verdicts import is_verdict, keep_accepted, read_verdicts

_MICROMETRES = {
    spelling: size
    for size, spellings in {
        1e6: "m meter metre",
        1e3: "mm millimeter millimetre",
        1.0: "um μm micron micrometer micrometre",
    }.items()
    for spelling in spellings.split()
}


def read_nwb(
    path: Path,
    *,
    variable: str | None = None,
    neuropil: float | None = None,
    all_cells: bool = False,
    frame_rate: float | None = None,
    spacing: Any = None,
) -> Recording:
    """Read the cells' series, or one per plane. variable is the end of a series' path.

    If the caller has a spacing of its own, positions stay in pixels.
    """
    with open_hdf5(path, "an NWB file") as file:
        every = [node for _, node in walk(file, path) if _is_roi_series(node)]
        every.sort(key=lambda series: natural_order(series.name))
        chosen = _choose(every, variable, path)
        recording = _stack([_read_series(series, every, neuropil) for series in chosen], chosen)
        if spacing is None:
            recording = _in_micrometres(recording, chosen)
        table, notes = own_table(file, path)
        if frame_rate is not None:
            # The file's own intervals are on the session's clock, so the series keeps its start.
            has_intervals = notes or "intervals/invalid_times" in file
            recording = at_rate(recording, frame_rate, _start(chosen[0]) if has_intervals else 0)
        recording = keep_accepted(recording, _verdicts(chosen), all_cells)
        recording = _without_invalid_times(recording, file.get("intervals/invalid_times"))
        return noted(replace(recording, stimuli=table), *notes)


def _is_roi_series(node: Any) -> bool:
    return hasattr(node, "keys") and "rois" in node and "data" in node


def _rois(series: Any) -> tuple[Any, Any]:
    """Return a series' ROI table, and the rows of it that the series covers."""
    return series.file[series["rois"].attrs["table"]], series["rois"][()]


def _rank(series: Any) -> int:
    """Return how far a series is from the cells' own activity."""
    if re.search("background|neuropil|chan2", series.name, re.IGNORECASE):
        return 3
    if re.search("deconv|spike|event|denois", series.name, re.IGNORECASE):
        return 2
    return 0 if as_text(series.parent.attrs.get("neurodata_type")) == "DfOverF" else 1


def _choose(every: list[Any], variable: str | None, path: Path) -> list[Any]:
    if not every:
        raise InputError(f"{path} holds no RoiResponseSeries. Extract the cells' traces first.")
    if variable is None:
        chosen = [series for series in every if _rank(series) == min(map(_rank, every))]
    else:
        end = "/" + variable.strip("/")
        chosen = [series for series in every if series.name.endswith(end)] or [
            series for series in every if series.parent.name.endswith(end)
        ]
    chosen = [series for series in chosen if len(series["rois"])]  # a plane can have no cells
    covered = [(table.name, row) for table, rows in map(_rois, chosen) for row in rows]
    # Series on separate tables are planes only if their imaging planes differ.
    tables = {_rois(series)[0] for series in chosen}
    planes = {table.get("imaging_plane", table) for table in tables}
    if not chosen or len(set(covered)) < len(covered) or len(planes) < len(tables):
        raise InputError(
            f"{path} has the series {listing(series.name for series in every)}. "
            "Set `variable` to the one to read."
        )
    return chosen


def _traces(series: Any) -> tuple[Any, bool]:
    """Return (ROIs, frames) in the series' unit, and whether it was stored that way round."""
    data, n_rois = series["data"], len(series["rois"])
    require_memory(16.0 * data.size, f"Loading {series.name}", "Split it by plane or by time.")
    values = data[()].reshape(len(data), -1)
    if n_rois not in values.shape:
        raise InputError(f"{series.name} has shape {data.shape}, but refers to {n_rois} ROIs.")
    transposed = values.shape[1] != n_rois
    values = np.array(values if transposed else values.T, float_type(values.dtype))
    scale, offset = float(data.attrs.get("conversion", 1)), float(data.attrs.get("offset", 0))
    return values * scale + offset, transposed


def _start(series: Any) -> float:
    if "timestamps" in series:
        return float(series["timestamps"][0])
    return float(series["starting_time"][()]) if "starting_time" in series else 0.0


def _is_suite2ps(table: Any) -> bool:
    """Return whether suite2p wrote a table. It puts rows under x, and makes up a grid_spacing."""
    return as_text(table.attrs.get("description")) == "suite2p output"


def _positions(table: Any, rows: Any) -> Floats | None:
    """Return the masks' centroids as ((z,) y, x). The standard orders every mask x, y, z."""
    plane = "xy" if _is_suite2ps(table) else "yx"
    for name, axes in (("pixel_mask", plane), ("voxel_mask", "z" + plane)):
        if name in table:
            pixels, ends = table[name][()], [0, *table[f"{name}_index"][()].tolist()]
            masks = [pixels[ends[row] : ends[row + 1]] for row in rows]
            return np.array([centroid([mask[a] for a in axes], mask["weight"]) for mask in masks])
    if "image_mask" not in table:
        return None
    images = (np.nan_to_num(table["image_mask"][row]) for row in rows)
    return np.array([centroid(np.nonzero(image)[::-1], image[image != 0]) for image in images])


def _grid_spacing(table: Any) -> Floats | None:
    """Return the size of a pixel as ((z,) y, x) in micrometres, if the file gives a usable one."""
    stored = table.get("imaging_plane/grid_spacing")
    if stored is None or _is_suite2ps(table):
        return None
    unit = as_text(stored.attrs.get("unit", "meters")).casefold().removesuffix("s")
    # Through their decimal text, so that a single-precision 1e-6 is 1e-6.
    sizes = np.ravel(stored[()]).astype(str).astype(float)[::-1] * _MICROMETRES.get(unit, np.nan)
    is_usable = np.isfinite(sizes) & (sizes > 0)
    return None if len(sizes) < 2 or not is_usable[-2:].all() else sizes[-2 - is_usable[0] :]


def _in_micrometres(recording: Recording, chosen: list[Any]) -> Recording:
    """Scale the positions by grid_spacing. Planes in separate tables stay apart."""
    stated = [_grid_spacing(_rois(series)[0]) for series in chosen]
    spacings = [sizes for sizes in stated if sizes is not None]
    if recording.positions is None or len(spacings) < len(chosen):
        return recording
    has_voxels = len({_rois(series)[0] for series in chosen}) == 1
    dims = min(recording.positions.shape[1] if has_voxels else 2, *map(len, spacings))
    counts = [len(series["rois"]) for series in chosen]
    positions = recording.positions.copy()
    positions[:, -dims:] *= np.repeat([sizes[-dims:] for sizes in spacings], counts, axis=0)
    size = " × ".join(f"{size:g}" for size in spacings[0][-dims:])
    note = f"Positions are in µm, by grid_spacing: {size} in {', '.join('zyx'[-dims:])}."
    in_planes = recording.in_planes and dims == 2
    geometry = {"length_unit": "µm", "pixel_size": spacings[0][-2:].tolist()}
    scaled = replace(recording, positions=positions, in_planes=in_planes, geometry=geometry)
    return noted(scaled, note)


def _verdicts(chosen: list[Any]) -> dict[str, Any]:
    """Return which of the series' ROIs each column of flags keeps."""
    parts = []
    for table, rows in map(_rois, chosen):
        flags = {name: data[()] for name, data in plain_columns(table).items() if is_verdict(name)}
        found = read_verdicts({n: data.reshape(len(data), -1)[:, 0] for n, data in flags.items()})
        parts.append(({name: kept[rows] for name, kept in found.items()}, np.ones(len(rows), bool)))
    names = dict.fromkeys(name for found, _ in parts for name in found)
    return {n: np.concatenate([found.get(n, every) for found, every in parts]) for n in names}


def _without_invalid_times(recording: Recording, intervals: Any) -> Recording:
    """Make the frames in the file's invalid_times missing."""
    if intervals is None or not len(intervals["start_time"]):
        return recording
    if recording.times is None:
        text = "The file's invalid_times are kept, as its frames have no times. Set `frame_rate`."
        return noted(recording, doubt(text, "doubtful-timing"))
    times, invalid = recording.times + 1e-9, np.zeros(recording.shape[1], bool)
    for start, stop in zip(intervals["start_time"][()], intervals["stop_time"][()], strict=True):
        invalid |= (times >= start) & ~(times >= stop)  # a stop of NaN is open
    traces = np.where(invalid, np.float32("nan"), recording.responses)
    note = f"Left out {counted(invalid.sum(), 'frame')} in the file's invalid_times, as missing."
    return noted(replace(recording, source=traces), note)


def _read_series(series: Any, every: list[Any], neuropil: float | None) -> Recording:
    table, rows = _rois(series)
    traces, transposed = _traces(series)
    notes = [f"Read {series.name}."]
    if transposed:
        notes.append("It is stored as ROIs by frames, against the standard, and was read so.")
    if neuropil:
        partners = [
            other
            for other in every
            if "neuropil" in other.name.lower() and "chan2" not in other.name.lower()
            if _rois(other)[0] == table and np.array_equal(_rois(other)[1], rows)
        ]
        if len(partners) != 1 or _rank(series) != 1:
            raise InputError(
                f"`neuropil` needs raw fluorescence and one neuropil series of the same ROIs, "
                f"which {series.name} does not have."
            )
        traces = subtract_neuropil(traces, _traces(partners[0])[0], neuropil)
        notes.append(f"Subtracted {neuropil:g} times {partners[0].name}.")
    times = series_times(series, traces.shape[1])
    if times is None:
        plane_rate = table.get("imaging_plane/imaging_rate")
        hint = "" if plane_rate is None else f" Its imaging plane says {plane_rate[()]:g} Hz."
        notes.append(f"The series has no timestamps and no rate.{hint}")

    positions = _positions(table, rows)
    flat = positions is not None and positions.shape[1] == 3
    flat = flat and np.allclose(positions[:, 0], np.round(positions[:, 0]))  # type: ignore[index]
    return Recording(
        traces,
        table["id"][()][rows],
        "NWB",
        positions=positions,
        times=times,
        is_frames=True,
        in_planes=flat,
        notes=tuple(notes),
    )


def _stack(parts: list[Recording], chosen: list[Any]) -> Recording:
    """Join the series of several planes, which are scanned within a frame of each other."""
    first = parts[0]
    if len(parts) == 1:
        return first
    n_frames = min(part.shape[1] for part in parts)
    times = None if first.times is None else first.times[:n_frames]
    for part in parts:
        in_step = part.shape[1] <= n_frames + 1
        if in_step and times is not None and part.times is not None and n_frames > 1:
            in_step = np.abs(part.times[:n_frames] - times).max() <= 1.5 * np.diff(times).max()
        if not in_step:
            raise InputError(
                f"The series {listing(series.name for series in chosen)} cover different times. "
                "Set `variable` to the one to read."
            )
    tables = [_rois(series)[0].name for series in chosen]
    names = list(dict.fromkeys(tables))
    ids = [part.cell_ids for part in parts]
    positions = [part.positions for part in parts if part.positions is not None]
    located = len(positions) == len(parts)
    if len(names) > 1:
        ids = [
            np.array([f"{t.split('/')[-1]}/{k}" for k in own])
            for t, own in zip(tables, ids, strict=True)
        ]
        if located and positions[0].shape[1] == 2:
            positions = [
                np.insert(p, 0, names.index(t), axis=1)
                for p, t in zip(positions, tables, strict=True)
            ]
            first = replace(first, in_planes=True)
    return replace(
        first,
        source=np.vstack([part.responses[:, :n_frames] for part in parts]),
        cell_ids=np.concatenate(ids),
        positions=np.vstack(positions) if located else None,
        times=times,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )
