"""Read sorted spikes, from whichever kind of file holds them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array, numeric_array, real_number
from tunefield._util.text import counted, listing
from tunefield.errors import InputError
from tunefield.io.formats import LOADERS, PathLike, file_and_variable, kind_of
from tunefield.io.hdf5 import is_nwb
from tunefield.io.nwb_units import read_nwb_units
from tunefield.io.phy import find_phy_folder, read_phy
from tunefield.io.table import SECONDS, Table, split_heading, squeezed
from tunefield.io.table_files import read_table
from tunefield.io.trees import Tree, contents, is_numeric, leaves, look_up
from tunefield.io.units import Units, by_unit

_TIMES = "spiketimes", "spikestimes", "spiketime", "cellts", "spikes"
_CLUSTERS = "spikeclusters", "clusterid", "cluster", "clusters"
_SAMPLE_RATES = "spksamplerate", "spikesamplerate", "samplerate", "fs"


def read_units(
    path: PathLike | Sequence[PathLike],
    *,
    quality: str | Sequence[str] | None = None,
    sample_rate: float | None = None,
    decimal: str | None = None,
) -> Units:
    """Read spike times from NWB, a Kilosort or Phy folder, a table, or MATLAB or NumPy arrays.

    Parameters
    ----------
    path
        A file or folder, or several of one session. FILE:NAME picks a variable, or an NWB table.
    quality
        The labels to keep, such as "good", or "all". By default, all but "noise".
    sample_rate
        In Hz, if spike times count samples. By default, the rate that the file states.
    decimal
        As for `read_table`.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> np.savez("sorted.npz", spike_times=[0.1, 0.4, 1.2], spike_clusters=[7, 3, 7])
    >>> units = tf.io.read_units("sorted.npz")
    >>> units[7]
    array([0.1, 1.2])
    >>> units.counts(starts=[0, 1], stops=[1, 2])
    array([[1., 0.],
           [1., 1.]])
    """
    paths = list(path) if isinstance(path, list | tuple) else [path]
    if not paths or not all(isinstance(each, str) or hasattr(each, "__fspath__") for each in paths):
        raise InputError(f"path must name a file or a folder, or several, not {path!r}.")
    if sample_rate is not None:
        sample_rate = real_number(sample_rate, "`sample_rate`", minimum=0, strict=True)
    files = [file_and_variable(each) for each in paths]  # type: ignore[arg-type]
    parts = [_read_one(file, name, sample_rate, decimal) for file, name in files]
    units = parts[0] if len(parts) == 1 else _joined(parts, files)
    if not len(units):
        raise InputError(f"{files[0][0]} holds no unit.", path=files[0][0])
    if len(set(units)) < len(units):
        raise InputError(f"Two units in {listing(paths)} have one name. Give each its own.")
    return _of_quality(units, quality)


def named_variable(tree: Tree, names: Sequence[str]) -> tuple[str | None, Any]:
    """Return the variable that has the first of these squeezed names that any has."""
    for wanted in names:
        found = [each for each in leaves(tree) if squeezed(each[0].rpartition(".")[2]) == wanted]
        if len(found) > 1:
            raise InputError(f"The file has {listing(name for name, _ in found)}. Name one.")
        if found:
            return found[0]
    return None, None


def stated_rate(tree: Tree, names: Sequence[str]) -> float | None:
    """Return the sampling rate that a file holds under one of these squeezed names."""
    name, node = named_variable(tree, names)
    if name is None or np.size(node) != 1:
        return None
    return real_number(numeric_array(node, name).item(), name, minimum=0, strict=True)


def table_seconds(table: Table, heading: str, rate: float | None, flag: str) -> Floats:
    """Return a column of times in seconds, by its heading's unit or else by a sampling rate."""
    values, unit = table.numbers(heading, missing=False), split_heading(heading)[1]
    if unit in SECONDS:
        return values * SECONDS[unit]
    if rate is None and unit is not None:
        raise InputError(
            f"{table.origin} has its times in {unit}. Give `{flag}`, in {unit} a second."
        )
    return values / (rate or 1)


def _read_one(path: Path, name: str | None, rate: float | None, decimal: str | None) -> Units:
    if folder := find_phy_folder(path):
        return read_phy(folder, rate)
    if not path.exists():
        raise InputError(f"{path} does not exist.", path=path)
    kind = kind_of(path)
    if kind == "nwb" or (kind == "hdf5" and is_nwb(path)):
        units = read_nwb_units(path, name)
        return replace(units, spike_times=[times / (rate or 1) for times in units.spike_times])
    if kind == "table":
        return _from_table(read_table(path, decimal=decimal, sheet=name), path, rate)
    if kind not in LOADERS:
        raise InputError(
            f"{path} is of no format that spikes are read from. Give NWB, a Kilosort or Phy "
            "folder, a table, or a MATLAB, NumPy or HDF5 file.",
            path=path,
        )
    return _from_tree(LOADERS[kind](path), path, name, rate)


def _from_table(table: Table, path: Path, rate: float | None) -> Units:
    """Read a row for each spike, with its time and, if there are several units, its unit."""

    def heading(names: Sequence[str]) -> str | None:
        return next((each for name in names for each in table if squeezed(each) == name), None)

    time = heading(_TIMES) or table.find("time") or (next(iter(table)) if len(table) == 1 else None)
    unit = heading(_CLUSTERS) or table.find("cell")
    if time is None or (unit is None and len(table) > 1):
        raise InputError(
            f"{path} must have a row for each spike, with the columns time and unit, or only one "
            f"column of times. It has: {listing(table)}.",
            path=path,
        )
    times = table_seconds(table, time, rate, "sample_rate")
    ids, spikes = by_unit(table.ids(unit) if unit else np.full(len(times), path.stem))
    label = heading(("quality", "kslabel"))
    labels = table.labels(label)[[own[0] for own in spikes]] if label else None
    return _units([times[own] for own in spikes], ids, "table", labels)


def _from_tree(tree: Tree, path: Path, name: str | None, rate: float | None) -> Units:
    """Read one unit's times, a cell array or struct of several, or times beside their clusters."""
    if name is None:
        name = next(iter(tree)) if len(tree) == 1 else named_variable(tree, _TIMES)[0]
    if name is None:
        raise InputError(
            f"{path} does not say which variable holds the spike times. Name one, as in "
            f"{path.name}:NAME. It has: {contents(tree)}.",
            path=path,
        )
    node, (_, clusters) = look_up(tree, name, path), named_variable(tree, _CLUSTERS)
    if isinstance(node, dict | list) or getattr(node, "dtype", None) == np.dtype(object):
        trains = list(node.values() if isinstance(node, dict) else node)
        ids = np.array(list(node)) if isinstance(node, dict) else np.arange(len(trains))
        times = [_vector(each, f"{name} in {path}") for each in trains]
    elif is_numeric(clusters):
        every, labels = _vector(node, f"{name} in {path}"), _vector(clusters, f"clusters in {path}")
        if len(every) != len(labels) or not len(every) or (labels % 1).any():
            raise InputError(f"{path} must have one whole-numbered cluster for each of {name}.")
        ids, spikes = by_unit(labels.astype(np.int64))
        times = [every[own] for own in spikes]
    else:
        ids, times = np.array([path.stem]), [_vector(node, f"{name} in {path}")]
    if rate is None and not any((each % 1).any() for each in times):
        rate = stated_rate(tree, _SAMPLE_RATES)
    units = _units([each / (rate or 1) for each in times], ids, "arrays")
    return replace(units, notes=(f"Spike times count samples at {rate:.10g} Hz.",) if rate else ())


def _vector(node: Any, name: str) -> Floats:
    values = finite_array(node, name)
    if sum(size > 1 for size in values.shape) > 1:
        raise InputError(f"{name} has shape {values.shape}, but it must be one number a spike.")
    return values.ravel()


def _units(times: list[Floats], ids: NDArray[Any], format: str, labels: Any = None) -> Units:
    quality = np.array([""] * len(ids) if labels is None else labels, str)
    return Units(
        spike_times=list(map(np.sort, times)), unit_ids=ids, quality=quality, format=format
    )


def _joined(parts: list[Units], files: list[tuple[Path, str | None]]) -> Units:
    """Return the units of several files, each named for its file. Their probes may differ."""
    names = [variable or file.stem for file, variable in files]
    if len(set(names)) < len(names):
        names = [f"{file}:{variable}" if variable else str(file) for file, variable in files]
    ids = [
        name if len(part) == 1 else f"{name}/{unit}"
        for name, part in zip(names, parts, strict=True)
        for unit in part.unit_ids
    ]
    always = np.array([[-np.inf, np.inf]])
    observed = [each for part in parts for each in part.observed or [always] * len(part)]
    return Units(
        spike_times=[times for part in parts for times in part.spike_times],
        unit_ids=np.array(ids),
        quality=np.concatenate([part.quality for part in parts]),
        observed=observed if any(part.observed for part in parts) else None,
        format=parts[0].format,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _of_quality(units: Units, quality: str | Sequence[str] | None) -> Units:
    labels = np.char.lower(units.quality)
    wanted = None if quality is None else np.char.lower(np.array(quality, str, ndmin=1))
    keep = labels != "noise" if wanted is None else np.isin(labels, wanted) | ("all" in wanted)
    if keep.all():
        return units
    others = listing(repr(label) for label in sorted(set(units.quality[~keep].tolist())))
    if not keep.any():
        raise InputError(
            f"No unit is left: their labels are {others}. Set `quality` to one, or all."
        )
    note = f"Left out {counted(int((~keep).sum()), 'unit')} labelled {others}."
    return replace(units.take(keep), notes=(*units.notes, note))
