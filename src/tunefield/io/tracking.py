"""Read an animal's tracked positions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats, numeric_array, real_number
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.formats import LOADERS, PathLike, file_and_variable, kind_of
from tunefield.io.hdf5 import is_nwb
from tunefield.io.nwb_units import read_nwb_tracking
from tunefield.io.spikes import named_variable, stated_rate, table_seconds
from tunefield.io.table import Table, split_heading, squeezed
from tunefield.io.table_files import read_table
from tunefield.io.trees import Tree, contents, look_up

_POSITIONS = "positions", "position", "xy", "pos"
_TIMES = "positiontimes", "postimes", "post", "times", "time", "timestamps", "t"
_FRAME_RATES = "possamplerate", "positionsamplerate", "framerate", "fps"


def read_tracking(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    frame_rate: float | None = None,
    decimal: str | None = None,
) -> tuple[Floats, Floats]:
    """Return (samples,) seconds and (samples, dims) positions, for `tf.rate_maps`.

    Positions keep the file's unit, after NWB's conversion factor. Missing ones are NaN.

    Parameters
    ----------
    path
        An NWB file, a table, or a MATLAB, NumPy or HDF5 file. FILE:NAME picks an NWB series, such
        as that of head direction, a variable or a sheet.
    columns
        The columns or variables to read, if they are not x and y. An NWB series' go by x, y and z.
    frame_rate
        In Hz, if the file has no times, or counts them in frames.
    decimal
        As for `read_table`.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> np.savez("path.npz", x=[3.0, 3.5], y=[8.0, 7.5])
    >>> tf.io.read_tracking("path.npz", frame_rate=50)[0]
    array([0.  , 0.02])
    """
    file, name = file_and_variable(path)
    columns = [columns] if isinstance(columns, str) else columns
    if frame_rate is not None:
        frame_rate = real_number(frame_rate, "`frame_rate`", minimum=0, strict=True)
    if not file.exists():
        raise InputError(f"{file} does not exist.", path=file)
    kind = kind_of(file)
    if kind == "nwb" or (kind == "hdf5" and is_nwb(file)):
        times, points = read_nwb_tracking(file, name, frame_rate)
        axes = dict(zip("xyz", points.reshape(len(points), -1).T, strict=False))
        points = np.column_stack([look_up(axes, axis, file) for axis in columns or axes])
    elif kind == "table":
        table = read_table(file, decimal=decimal, sheet=name)
        times, points = _from_table(table, columns, frame_rate)
    elif kind in LOADERS:
        times, points = _from_tree(
            LOADERS[kind](file), file, [name] if name else columns, frame_rate
        )
    else:
        raise InputError(
            f"{file} holds no tracked positions. Give NWB, a table, or a file of arrays.",
            path=file,
        )
    if points.shape[1] == 3 and not np.nansum(np.abs(points[:, 2] - points[0, 2])):
        points = points[:, :2]
    if points.shape[1] > 2:
        raise InputError(
            f"The positions in {file} have {points.shape[1]} columns, but a map has 1 or 2. Choose "
            "them with `columns`.",
            path=file,
        )
    return times, points


def _from_table(
    table: Table, columns: Sequence[str] | None, rate: float | None
) -> tuple[Floats, Floats]:
    if columns:
        headings = [table.named(name) for name in columns]
    else:
        headings = [name for axis in "xy" if (name := table.find(axis))]
        headings = headings or [name for name in table if squeezed(name) in _POSITIONS]
        if not headings or (table.find("y") and not table.find("x")):
            raise InputError(
                f"{table.origin} has no columns x and y. Set `columns` to those of the position. "
                f"It has: {listing(table, 20)}."
            )
    if len({split_heading(name)[1] for name in headings} - {None}) > 1:
        raise InputError(f"{table.origin} has {listing(headings)} in different units. Use one.")
    points = np.column_stack([table.numbers(name) for name in headings])
    if time := table.find("time"):
        are_frames = not (table.numbers(time, missing=False) % 1).any()
        return table_seconds(table, time, rate if are_frames else None, "frame_rate"), points
    if rate is None:
        raise InputError(
            f"{table.origin} has no column of times. Name one time, or give `frame_rate`."
        )
    frame = table.find("frame")
    return (table.numbers(frame, missing=False) if frame else np.arange(len(points))) / rate, points


def _from_tree(
    tree: Tree, path: Path, names: Sequence[str] | None, rate: float | None
) -> tuple[Floats, Floats]:
    if not names:
        choices = [_POSITIONS], [("x", "posx"), ("y", "posy")]
        found = ([named_variable(tree, each)[0] for each in axes] for axes in choices)
        names = next(([*filter(None, each)] for each in found if each[0]), None)
        names = names or (list(tree) if len(tree) == 1 else None)
    if not names:
        raise InputError(
            f"{path} does not say which variable holds the positions. Name one, as in "
            f"{path.name}:NAME. It has: {contents(tree)}.",
            path=path,
        )
    parts = [_samples(look_up(tree, name, path), f"{name} in {path}") for name in names]
    name, node = named_variable(tree, _TIMES)
    times = None if name is None else _samples(node, f"{name} in {path}").ravel()
    if len({len(each) for each in (*parts, times) if each is not None}) > 1:
        raise InputError(f"{listing(filter(None, [*names, name]))} in {path} differ in length.")
    if times is None or not (times % 1).any():
        rate = rate or stated_rate(tree, _FRAME_RATES)
        if times is None and rate is None:
            raise InputError(
                f"{path} has no times for its positions. Give `frame_rate`.", path=path
            )
        times = (np.arange(len(parts[0])) if times is None else times) / (rate or 1)
    return times, np.hstack(parts)


def _samples(node: Any, name: str) -> Floats:
    """Return an array with its longer axis first."""
    values = np.array(numeric_array(node, name), np.float64, ndmin=2)
    if values.ndim > 2 or not values.size:
        raise InputError(f"{name} has shape {values.shape}, but it must be (samples, dims).")
    return values.T if values.shape[0] < values.shape[1] else values
