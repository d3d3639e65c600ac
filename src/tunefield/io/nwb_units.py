"""NWB's table of units, and its series of tracked positions."""

from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.intervals import check_intervals, intersection
from tunefield._util.memory import require_memory
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.hdf5 import as_text, open_hdf5, walk
from tunefield.io.nwb_tables import plain_columns, series_times
from tunefield.io.table import squeezed
from tunefield.io.units import Units

_QUALITY = "quality", "clusterquality", "unitquality", "group", "phylabel", "label", "kslabel"
_COORDINATES = ("x", "y", "z"), ("rel_x", "rel_y", "rel_z"), ("depth",)
_ALWAYS = np.array([[-np.inf, np.inf]])


def read_nwb_units(path: Path, name: str | None) -> Units:
    """Read /units, or the table whose path ends in name."""
    with open_hdf5(path, "an NWB file") as file:
        tables = [node for _, node in walk(file, path) if _has(node, "spike_times_index")]
        main = [table for table in tables if table.name == "/units"]
        table = _one(tables, main or tables, name, path, "table of units with spike times")
        require_memory(16.0 * table["spike_times"].size, f"Reading {path}", "Use a larger machine.")
        columns = {squeezed(name): data for name, data in plain_columns(table).items()}
        labels = [columns[n] for n in _QUALITY if n in columns and columns[n].dtype.kind in "OS"]
        ids = table["id"][()]
        return Units(
            spike_times=[
                np.sort(each).astype(np.float64) for each in _ragged(table, "spike_times")
            ],
            unit_ids=ids,
            quality=np.array(
                [as_text(v) for v in labels[0][()]] if labels else [""] * len(ids), str
            ),
            positions=_positions(table),
            observed=_observed(table),
            format="NWB",
            notes=(f"Read {table.name}.",),
        )


def read_nwb_tracking(
    path: Path, name: str | None, frame_rate: float | None
) -> tuple[Floats, Floats]:
    """Read the SpatialSeries under Position, or the series whose path ends in name."""
    with open_hdf5(path, "an NWB file") as file:
        every = [node for _, node in walk(file, path) if _has(node, "data")]
        spatial = [node for node in every if _type(node) == "SpatialSeries"]
        others = "CompassDirection", "EyeTracking"
        likely = [node for node in spatial if _type(node.parent) == "Position"]
        likely = likely or [node for node in spatial if _type(node.parent) not in others]
        series = _one(every if name else spatial, likely, name, path, "series of positions")
        data = series["data"]
        require_memory(24.0 * data.size, f"Reading {series.name}", "Name a series of positions.")
        scale, offset = float(data.attrs.get("conversion", 1)), float(data.attrs.get("offset", 0))
        times = series_times(series, len(data))
        if times is None and frame_rate is None:
            raise InputError(f"{series.name} has no timestamps and no rate. Give `frame_rate`.")
        times = np.arange(len(data)) / (frame_rate or 1) if times is None else times
        return times, data[()].astype(np.float64) * scale + offset


def _has(node: Any, name: str) -> bool:
    return hasattr(node, "keys") and name in node


def _type(node: Any) -> str:
    return as_text(node.attrs.get("neurodata_type"))


def _one(every: list[Any], likely: list[Any], name: str | None, path: Path, kind: str) -> Any:
    if name is not None:
        end = "/" + name.strip("/")
        likely = [node for node in every if node.name.endswith(end)]
        likely = likely or [node for node in every if node.parent.name.endswith(end)]
    if len(likely) == 1:
        return likely[0]
    if not every:
        raise InputError(f"{path} holds no {kind}.", path=path)
    raise InputError(
        f"{path} does not say which {kind} to read. It has {listing(n.name for n in every)}. Name "
        f"one, as in {path.name}:{every[0].name.rpartition('/')[2]}.",
        path=path,
    )


def _ragged(table: Any, name: str) -> list[Any]:
    """Return each row's part of a column."""
    values = table[name][()]
    if f"{name}_index" not in table:
        return list(values[:, None])
    ends = table[f"{name}_index"][()].astype(np.int64)
    if len(ends) != len(table["id"]) or (np.diff(np.r_[0, ends, len(values)]) < 0).any():
        raise ValueError(f"{name}_index does not fit {name}")
    return np.split(values, ends)[:-1]


def _observed(table: Any) -> list[Floats] | None:
    """Return each unit's obs_intervals, less the file's invalid_times."""
    invalid, valid = table.file.get("intervals/invalid_times"), _ALWAYS
    if invalid is not None and len(invalid["start_time"]):
        stops = np.nan_to_num(invalid["stop_time"][()], nan=np.inf, posinf=np.inf)
        pairs = check_intervals(np.column_stack([invalid["start_time"], stops]), "invalid_times")
        valid = np.r_[-np.inf, pairs.ravel(), np.inf].reshape(-1, 2)
    if "obs_intervals" not in table:
        return None if valid is _ALWAYS else [valid] * len(table["id"])
    own = [check_intervals(each, "obs_intervals") for each in _ragged(table, "obs_intervals")]
    return [intersection(each if len(each) else _ALWAYS, valid) for each in own]


def _positions(table: Any) -> Floats | None:
    """Return the units' own coordinates, or else the mean of their electrodes'."""
    if (own := _coordinates(table, None)) is not None:
        return own
    electrodes = table.file.get("general/extracellular_ephys/electrodes")
    if electrodes is None:
        return None
    if "peak_channel_id" in table:
        known = {number: row for row, number in enumerate(electrodes["id"][()].tolist())}
        numbers = table["peak_channel_id"][()].tolist()
        rows: list[Any] = [[known[number]] if number in known else [] for number in numbers]
    else:
        rows = _ragged(table, "electrodes") if "electrodes" in table else [[]]
    sites = _coordinates(electrodes, electrodes.get("group_name"))
    if sites is None or not all(map(len, rows)):
        return None
    return np.array([sites[own].mean(axis=0) for own in rows])


def _coordinates(table: Any, probes: Any) -> Floats | None:
    """Return the first set of coordinates that varies, and that tells the probes apart."""
    for names in _COORDINATES:
        columns = [table[name][()] for name in names if name in table]
        columns = [each for each in columns if each.dtype.kind in "iuf" and each.ndim == 1]
        columns = [each for each in columns if np.isfinite(each).all() and np.ptp(each)]
        if not columns:
            continue
        points = np.column_stack(columns).astype(np.float64)
        places = list(map(tuple, points.tolist()))
        if probes is None or len(set(zip(places, probes[()], strict=True))) == len(set(places)):
            return points
    return None
