"""NWB's tables of stimuli: intervals, and what is under stimulus/presentation."""

from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.hdf5 import as_text, open_hdf5
from tunefield.io.recording import frame_times
from tunefield.io.table import STIMULUS_ROLES, Table, role_of

_PLACES = ("intervals", "stimulus/presentation")
_TABLE_PARTS = (("start_time",), ("data", "timestamps"), ("data", "features", "starting_time"))


def read_nwb_table(path: Path, name: str | None) -> Table:
    """Return the table whose path ends in name, or else the one that describes the stimuli."""
    with open_hdf5(path, "an NWB file") as file:
        nodes = _candidates(file)
        if name is None:
            found = _likely(nodes)
        else:
            end = "/" + name.strip("/")
            found = [node for node in nodes if node.name.endswith(end)]
            if not found and _is_table(file.get(end)):
                found = [file[end]]
        if len(found) != 1:
            raise InputError(
                f"{path} has the tables {listing((node.name for node in nodes), 20) or 'none'}. "
                f"Name one, as in {path.name}:trials."
            )
        return _table(found[0], path)


def own_table(file: Any, path: Path) -> tuple[Table | None, list[str]]:
    """Return the table that describes the stimuli, if only one does, and notes on the choice."""
    nodes = _candidates(file)
    found = _likely(nodes)
    others = [node.name.rpartition("/")[2] for node in nodes if [node] != found]
    way = f"For one of {listing(others)}, set `stimuli` to {path.name}:NAME."
    if len(found) != 1:
        return None, [f"No one table is plainly the trials. {way}"] if others else []
    note = f"Took the trials from {found[0].name}."
    return _table(found[0], path), [f"{note} {way}" if others else note]


def plain_columns(table: Any) -> dict[str, Any]:
    """Return a DynamicTable's datasets that hold one value, or one row of values, for each row."""
    names = map(as_text, np.ravel(table.attrs.get("colnames", ())))
    return {
        name: table[name]
        for name in names
        if name in table and f"{name}_index" not in table and not table[name].dtype.names
    }


def series_times(series: Any, n_frames: int) -> Floats | None:
    """Return a TimeSeries' timestamps, or the times that its rate gives."""
    if "timestamps" in series:
        times = np.asarray(series["timestamps"][()], np.float64)
        if len(times) != n_frames:
            raise InputError(f"{series.name} has {n_frames} frames, but {len(times)} timestamps.")
        return times
    start = series.get("starting_time")
    times_from_start = None if start is None else frame_times(n_frames, start.attrs.get("rate"))
    return None if times_from_start is None else times_from_start + float(start[()])


def _is_table(node: Any) -> bool:
    return hasattr(node, "keys") and any(set(names) <= set(node) for names in _TABLE_PARTS)


def _candidates(file: Any) -> list[Any]:
    nodes = [node for place in _PLACES if place in file for node in file[place].values()]
    return [
        node
        for node in nodes
        if _is_table(node) and not node.name.endswith("/invalid_times") and _columns(node)
    ]


def _likely(nodes: list[Any]) -> list[Any]:
    """Return the trials if they say more than when, else the tables that name stimuli."""
    trials = [node for node in nodes if node.name == "/intervals/trials"]
    if trials and len(_columns(trials[0])) > 2:
        return trials
    intervals = [n for n in nodes if n.name.startswith("/intervals/") and "epochs" not in n.name]
    for roles in (("orientation", "direction", "angle"), STIMULUS_ROLES):
        telling = [
            node
            for node in nodes
            if "start_time" in node or "features" in node
            if any(role_of(name) in roles for name in _columns(node))
        ]
        if telling:
            return intervals if len(intervals) == 1 and intervals[0] in telling else telling
    return trials or intervals


def _columns(node: Any) -> dict[str, Any]:
    if "start_time" in node:
        columns = {name: data for name, data in plain_columns(node).items() if data.ndim == 1}
        return columns if len(node["start_time"]) else {}
    data = node["data"]  # an IndexSeries, or an AbstractFeatureSeries
    if "features" in node and data.ndim <= 2:
        names = [as_text(name) for name in node["features"][()]]
        values = data[()].reshape(len(data), -1).T
        return {
            "start_time": series_times(node, len(data)),
            **dict(zip(names, values, strict=True)),
        }
    return {"start_time": node["timestamps"], "stimulus": data} if data.ndim == 1 else {}


def _table(node: Any, path: Path) -> Table:
    columns = {name: data[()] for name, data in _columns(node).items()}
    return Table.from_columns(columns, f"{node.name.rpartition('/')[2]} in {path}")
