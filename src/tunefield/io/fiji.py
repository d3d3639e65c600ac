"""Fiji's Multi Measure in its long layout: a row for each ROI and slice."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from tunefield._util.text import counted, listing
from tunefield.errors import InputError
from tunefield.io.positions import unnamed_first
from tunefield.io.recording import Recording, noted
from tunefield.io.table import Table, as_ids, occurrence

MEASUREMENTS = (
    r"Mean|Median|RawIntDen|IntDen|Area|%Area|StdDev|Mode|Min|Max|XM?|YM?|B[XY]|Width|Height"
    r"|Perim\.|Major|Minor|Angle|Circ\.|AR|Round|Solidity|Skew|Kurt|MinFeret|Feret(?:X|Y|Angle)?"
    r"|Slice|Frame|Ch|Length|M(?:in|ax)Thr"
)
SIGNALS = ("mean", "median", "rawintden", "intden")
# A label ends in the slice's number, or in a hyperstack's "c:1/2 z:3/5 t:7/900".
_IN_LABEL = {"ch": r"\bc:(\d+)", "slice": r"(?:\bz:|^(?=\d+$))(\d+)", "frame": r"\bt:(\d+)"}
_CURE = "In Multi Measure, tick 'Measure all slices' and 'One row per slice'."


def long_multi_measure(table: Table, variable: str | None) -> tuple[Recording, Table] | None:
    """Return the traces, and the other columns that describe each frame; or None if not Fiji's."""
    own = {n.casefold(): n for n in table if re.fullmatch(f"(?i){MEASUREMENTS}|Label", n)}
    if not own.keys() & {"major", "length"}:
        own.pop("angle", None)  # then it is a stimulus, and no shape
    signals = [own[name] for name in SIGNALS if name in own]
    if not signals:
        return None
    cell = table.find("cell")
    others = [n for n in table if n not in (*own.values(), cell, unnamed_first(table))]
    is_marked = own.keys() & {"label", "slice", "frame"} or (unnamed_first(table) and "area" in own)
    is_plain = variable and cell and table.find("trial", "time", "frame")
    if is_plain or not is_marked or (others and len(own.keys() & {"label", "slice", "area"}) < 2):
        return None
    table.require_single(table)
    labels = [text.split(":", 2) for text in table.labels(own["label"])] if "label" in own else []
    if len(images := {parts[0] for parts in labels if len(parts) > 1}) > 1:
        raise InputError(
            f"{table.origin} measures the images {listing(sorted(images))}. Save a table for each."
        )
    slices = _slices(table, own, labels)
    names = _roi_names(table, own, labels, cell, slices)
    order = {name: k for k, name in enumerate(dict.fromkeys(names.tolist()))}
    cells = np.array([order[name] for name in names.tolist()])
    if slices is None:
        slices = _turns(table, cells, "slice")
    counts, frames = np.unique(slices, return_inverse=True)
    is_whole = len(order) * len(counts) == table.n_rows == len(set(cells * len(counts) + frames))
    if not is_whole or len(counts) < 2 or (np.diff(counts) != 1).any():
        raise InputError(
            f"{table.origin} is Fiji's table, but its {counted(table.n_rows, 'row')} are not one "
            f"for each of {counted(len(order), 'ROI')} in each slice of a movie. Is it cut short, "
            f"or do ROIs share a name? {_CURE} "
            "If a row is a cell, set `axes` to cells,trials."
        )
    rows = np.lexsort([frames, cells]).reshape(len(order), len(counts))
    signal = table.named(variable) if variable else signals[0]
    ids = as_ids(names[rows[:, 0]].astype(str))
    recording = Recording(table.numbers(signal)[rows], ids, "table", is_frames=True)
    for axes in (("y", "x"), ("ym", "xm")):
        if recording.positions is None and own.keys() >= set(axes):
            places = [table.numbers(own[axis])[rows].mean(axis=1) for axis in axes]
            recording = replace(recording, positions=np.column_stack(places))
    note = (
        f"Read {signal!r} in Fiji's Multi Measure, with a row for each of "
        f"{counted(len(order), 'ROI')} in slices {counts[0]:g} to {counts[-1]:g}."
    )
    of_frames = {
        name: table.columns[name]
        for name in others
        if name != signal and (np.ptp(table.codes(name)[rows], axis=0) == 0).all()
    }
    return noted(recording, note), replace(table, columns=of_frames).take(rows[0])


def _slices(table: Table, own: dict[str, str], labels: list[list[str]]) -> Any:
    """Return each row's place in time, from its columns or its label, or None if neither says."""
    varying = {}
    for axis, pattern in _IN_LABEL.items():
        stated = [len(parts) > 2 and re.search(pattern, parts[2]) for parts in labels]
        values = np.array([int(match[1]) for match in stated if match])
        if axis in own:
            values = table.numbers(own[axis], missing=False)
        if len(values) == table.n_rows and np.ptp(values):
            varying[axis] = values
    if "ch" in varying or len({tuple(values) for values in varying.values()}) > 1:
        several = "channels" if "ch" in varying else "planes"
        raise InputError(f"{table.origin} measures several {several}. Keep the rows of one.")
    return next(iter(varying.values()), None)


def _roi_names(
    table: Table, own: dict[str, str], labels: list[list[str]], cell: str | None, slices: Any
) -> Any:
    """Return each row's ROI: by its name, else by its centroid, else by its turn in the slice."""
    if cell:
        return table.ids(cell)
    names = np.array([parts[min(1, len(parts) - 1)] for parts in labels])  # image:ROI:slice
    follows_slices = slices is not None and len({*zip(names, slices, strict=False)}) == len(
        {*slices}
    )
    if labels and (min(map(len, labels)) > 2 or (len(set(names)) > 1 and not follows_slices)):
        return names
    if own.keys() >= {"x", "y"}:
        places = table.codes(own["x"], own["y"])
        return np.argsort(np.argsort(np.unique(places, return_index=True)[1]))[places] + 1
    if slices is None:
        raise InputError(f"{table.origin} is Fiji's table, but names no ROI or slice. {_CURE}")
    return _turns(table, np.unique(slices, return_inverse=True)[1], "ROI")


def _turns(table: Table, codes: Any, lacking: str) -> Any:
    """Number the rows of each code from 1, if they are still in the order that Fiji wrote."""
    index = unnamed_first(table)
    if index and table.is_numeric(index) and (np.diff(table.numbers(index)) < 0).any():
        raise InputError(f"{table.origin} was sorted, and names no {lacking}. {_CURE}")
    return occurrence(codes) + 1
