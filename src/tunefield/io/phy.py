"""The folder that Kilosort writes and Phy curates."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, real_number
from tunefield._util.files import reading
from tunefield._util.memory import require_memory
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io._pickles import load_npy
from tunefield.io.table import squeezed
from tunefield.io.table_files import decode, read_rows
from tunefield.io.units import Units, by_unit

_TIMES = "spike_times.npy"
# A later file's label replaces an earlier one's, so a curator's replaces Kilosort's.
_LABELS = (
    ("cluster_info.tsv", "kslabel"),
    ("cluster_KSLabel.tsv", "kslabel"),
    ("cluster_group.tsv", "kslabel"),
    ("cluster_groups.csv", "group"),
    ("cluster_info.tsv", "group"),
    ("cluster_group.tsv", "group"),
)
_SPIKES_TO_LOCATE = 1000


def find_phy_folder(path: Path) -> Path | None:
    """Return the folder of sorted spikes that a path is, lies in, or holds."""
    if path.name in (_TIMES, "params.py"):
        return path.parent if (path.parent / "params.py").exists() else None
    if not path.is_dir():
        return None
    if (path / _TIMES).exists():
        return path
    found = sorted(file.parent for stars in ("*", "*/*") for file in path.glob(f"{stars}/{_TIMES}"))
    if len(found) != 1:
        problem = f"several sortings: {listing(found)}" if found else f"no {_TIMES}"
        raise InputError(
            f"{path} holds {problem}. Give one folder of Kilosort's output.", path=path
        )
    return found[0]


def read_phy(folder: Path, sample_rate: float | None) -> Units:
    """Read the clusters as curated, or as Kilosort left them."""
    samples = _per_spike(folder / _TIMES)
    require_memory(32.0 * len(samples), f"Reading {folder}", "Use a larger machine.")
    curated = folder / "spike_clusters.npy"
    clusters = _per_spike(curated if curated.exists() else folder / "spike_templates.npy", samples)
    if not len(samples):
        raise InputError(f"{folder / _TIMES} holds no spikes.", path=folder)
    if samples.dtype.kind == "f" and (samples % 1).any():
        raise InputError(f"{folder / _TIMES} must count samples, but holds fractions.", path=folder)
    rate = sample_rate or _sample_rate(folder / "params.py")
    ids, spikes = by_unit(clusters.astype(np.int64))
    labels = _labels(folder)
    return Units(
        spike_times=[np.sort(samples[own]) / rate for own in spikes],
        unit_ids=ids,
        quality=np.array([labels.get(number, "") for number in ids.tolist()], str),
        positions=_positions(folder, [own[:: 1 + len(own) // _SPIKES_TO_LOCATE] for own in spikes]),
        format="Kilosort or Phy",
        notes=(f"Spike times count samples at {rate:.10g} Hz.",),
    )


def _per_spike(path: Path, samples: NDArray[Any] | None = None) -> NDArray[Any]:
    values = np.asarray(load_npy(path))
    if values.dtype.kind not in "iuf" or values.size != max(values.shape, default=0):
        raise InputError(f"{path} has shape {values.shape}, not one number a spike.", path=path)
    if samples is not None and values.size != len(samples):
        raise InputError(
            f"{path} has {values.size:,} spikes, but {_TIMES} has {len(samples):,}. They are from "
            "different sortings.",
            path=path,
        )
    return values.ravel()


def _sample_rate(path: Path) -> float:
    """Return the rate in params.py, which is read as text and never run."""
    if path.is_file():
        with reading(path, "Phy's settings"):
            text = decode(path.read_bytes())
            if rates := re.findall(
                r"(?m)^\s*sample_rate\s*=\s*([\d._eE+]+)\s*;?\s*(?:#.*)?$", text
            ):
                return real_number(float(rates[-1]), f"sample_rate in {path}", minimum=1)
    raise InputError(f"{path} is absent, or has no sample_rate. Give `sample_rate`.", path=path)


def _labels(folder: Path) -> dict[int, str]:
    labels = {}
    for name, column in _LABELS:
        if not (path := folder / name).is_file() or not path.stat().st_size:
            continue
        # By rows, as Phy leaves a header alone until something is labelled.
        rows = [[str(cell) for cell in cells] for _, cells in read_rows(path)[0]]
        rows = [row[0].split() if len(row) == 1 else row for row in rows]
        heads = [[squeezed(cell) for cell in row] for row in rows]
        key = next((k for k in ("clusterid", "id") if any(k in head for head in heads)), None)
        if key is None:
            raise InputError(f"{path} has no column cluster_id. Save it again in Phy.", path=path)
        first = next(k for k, head in enumerate(heads) if key in head)
        if column not in (head := heads[first]):
            continue
        with reading(path, "a table of clusters"):
            for row, again in zip(rows[first:], heads[first:], strict=True):
                cells = dict(zip(head, row, strict=False))
                if again != head and (label := cells.get(column, "").lower()) not in (
                    "",
                    "unsorted",
                ):
                    labels[int(float(cells[key]))] = label
    return labels


def _positions(folder: Path, spikes: list[NDArray[np.intp]]) -> Floats | None:
    """Return each cluster's (x, y): its spikes' median, or that of their templates' centres."""
    if (path := folder / "spike_positions.npy").exists():
        with reading(path, "the spikes' positions"):
            located = load_npy(path)
            return np.array([np.nanmedian(located[own], axis=0) for own in spikes], np.float64)
    paths = [
        folder / f"{name}.npy" for name in ("templates", "channel_positions", "spike_templates")
    ]
    if not all(path.exists() for path in paths):
        return None
    with reading(paths[0], "Kilosort's templates"):
        templates, channels, numbers = map(load_npy, paths)
        power = np.nan_to_num([np.ptp(each, axis=0).astype(np.float64) ** 2 for each in templates])
        power *= power >= power.max(axis=1, keepdims=True) / 4  # the rest is mostly noise
        sites = np.broadcast_to(np.arange(power.shape[1]), power.shape)
        if (sparse := folder / "template_ind.npy").exists():
            sites = np.asarray(load_npy(sparse)).astype(np.intp)
        centres = np.einsum("tc,tcd->td", power, channels[sites])
        centres /= np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
        return np.array([np.median(centres[numbers.ravel()[own]], axis=0) for own in spikes])
