"""suite2p's output: a plane's folder, a folder of planes, or Fall.mat."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.arrays import one_of
from tunefield._util.files import reading
from tunefield._util.text import counted, listing, natural_order
from tunefield.errors import InputError
from tunefield.io._movie import float_type
from tunefield.io._pickles import load_npy
from tunefield.io.matlab import load_matlab
from tunefield.io.positions import centroid
from tunefield.io.recording import (
    Recording,
    disagreement,
    doubt,
    frame_times,
    noted,
    subtract_neuropil,
)
from tunefield.io.runs import run_edges, run_labels
from tunefield.io.verdicts import first_column, keep_accepted

_ARRAYS = ("F", "Fneu", "F_chan2", "Fneu_chan2", "spks", "stat", "iscell")
_SETTINGS = ("db", "settings", "reg_outputs", "ops")  # suite2p 1.0 splits ops into the first three
_USUAL_NEUROPIL = 0.7


def find_planes(path: Path) -> list[Path]:
    """Return the planes that a path stands for. `combined` repeats them, so it is never added."""
    if path.is_file():
        is_part = path.name in ("F.npy", "ops.npy", "stat.npy", "iscell.npy")
        return [path.parent] if is_part and (path.parent / "stat.npy").exists() else []
    for folder in (path, path / "suite2p"):
        if (folder / "F.npy").exists() or (folder / "Fall.mat").exists():
            return [folder]
        planes = [p for p in folder.glob("plane*") if re.fullmatch(r"plane\d+", p.name)]
        planes = [plane for plane in planes if plane.is_dir()]
        if planes:
            return sorted(planes, key=lambda plane: natural_order(plane.name))
        if (folder / "combined" / "F.npy").exists():
            return [folder / "combined"]
    return []


def is_fall(tree: Mapping[str, Any]) -> bool:
    """Return whether a MATLAB file's variables are suite2p's."""
    return {"F", "stat", "iscell"} <= set(tree)


def suite2p_files(path: Path) -> list[Path]:
    """Return the files that reading a path may open."""
    places = find_planes(path) or [path.parent]
    own = [f"{name}.npy" for name in (*_ARRAYS, *_SETTINGS)]
    files = [place / name for place in places for name in own]
    files += [place / "Fall.mat" for place in places if not (place / "F.npy").exists()]
    files += [other / "iscell.npy" for other in _views(places[0])]
    return [file for file in dict.fromkeys(files) if file.is_file()]


def unused_iscell(path: Path, n_rois: int) -> list[str]:
    """Warn if a lone array has a row for each ROI of an iscell.npy that rejects some."""
    prefix = re.sub(r"(F|Fneu|spks)(_chan2)?\.npy$", "", path.name)  # as in mouse1_spks.npy
    for file in (path.with_name(f"{prefix}iscell.npy"), path.with_name("iscell.npy")):
        with suppress(InputError, OSError):  # it may be absent, or another recording's
            if n_rejected := int((~_accepted(load_npy(file), n_rois, file)).sum()):
                signal = ", with `signal` set to spikes" if "spks" in path.name else ""
                whole = "" if path.with_name("stat.npy").exists() else ", as suite2p saved it"
                text = (
                    f"{path} was read as a plain array, with the {counted(n_rejected, 'ROI')} "
                    f"that {file.name} rejects. To leave them out, give the folder "
                    f"{path.absolute().parent}{whole}{signal}. To keep them, set `all_cells`."
                )
                return [doubt(text, "unused-flags")]
    return []


def _views(place: Path) -> list[Path]:
    """Return the planes that a folder belongs with, and then `combined`, if there is one."""
    parent = place.absolute().parent
    is_view = re.fullmatch(r"plane\d+|combined", place.absolute().name)
    if not is_view or not (parent / "combined" / "iscell.npy").exists():
        return []
    planes = [plane for plane in find_planes(parent) if plane.name.startswith("plane")]
    return [*planes, parent / "combined"] if planes else []


def read_suite2p(
    path: Path,
    *,
    signal: str = "fluorescence",
    neuropil: float | None = None,
    channel: int = 1,
    all_cells: bool = False,
) -> Recording:
    """Read F - neuropil * Fneu, or the deconvolved spikes, of every plane."""
    one_of(signal, "For suite2p, `signal`", ("fluorescence", "spikes"))
    one_of(channel, "For suite2p, `channel`", (1, 2))
    if signal == "spikes" and (neuropil is not None or channel != 1):
        raise InputError("suite2p's spikes take neither `neuropil` nor `channel`.")
    places = find_planes(path) or [path]
    planes, flags, settings = {}, {}, {}
    for place in places:
        with reading(place, "suite2p's output"):
            files = _load_plane(place)
            settings[place] = files["ops"]
            if len(files.get("stat", files.get("F", ()))):
                planes[place] = _read_plane(files, place, signal, neuropil, channel)
                flags[place] = _accepted(files.get("iscell"), planes[place].shape[0], place)
    if not planes:
        raise InputError(f"{path} holds no ROIs. Did suite2p find any, and finish?")
    recording = planes[places[0]] if len(places) == 1 else _stack(planes, settings)
    if recording.groups is not None:
        lengths = np.diff(run_edges(recording))
        note = f"suite2p joined {len(lengths)} folders, as runs of {listing(lengths)} frames."
        recording = noted(recording, note)
    elif recording.file_frames:
        recording = noted(recording, f"suite2p joined {len(recording.file_frames)} files.")
    verdicts = {"iscell": np.concatenate(list(flags.values()))}
    for name, others in _other_labels(flags).items():
        if others is None:
            text = f"{name} lists other ROIs than these, so its labels were not used."
            recording = noted(recording, disagreement(text))
        elif (differ := others != verdicts["iscell"]).any():
            text = (
                f"{name} and iscell disagree about {counted(differ.sum(), 'ROI')}: "
                f"{listing(recording.cell_ids[differ])}. A cell counts as accepted only if both "
                "accept it."
            )
            recording, verdicts[name] = noted(recording, disagreement(text)), others
    recording = keep_accepted(recording, verdicts, all_cells)
    if recording.times is None:
        return noted(recording, "The frame rate is not in these files.")
    return recording


def _load_plane(place: Path) -> dict[str, Any]:
    if place.is_file() or (not (place / "F.npy").exists() and (place / "Fall.mat").exists()):
        files = load_matlab(place if place.is_file() else place / "Fall.mat")
        files["stat"] = [files["stat"]] if isinstance(files["stat"], dict) else files["stat"]
        # What suite2p does not have, it saves as an empty array.
        files = {name: node for name, node in files.items() if 0 not in getattr(node, "shape", ())}
        parts = [files[name] for name in _SETTINGS if isinstance(files.get(name), dict)]
    else:
        paths = {name: place / f"{name}.npy" for name in (*_ARRAYS, *_SETTINGS)}
        files = {name: load_npy(path) for name, path in paths.items() if path.exists()}
        parts = [files[name].item() for name in _SETTINGS if name in files]
    return files | {"ops": {name: value for part in parts for name, value in part.items()}}


def _accepted(iscell: Any, n_rois: int, place: Path) -> Any:
    if iscell is None:
        return np.ones(n_rois, bool)
    flags = first_column(iscell, n_rois, f"iscell in {place}")
    if not np.isin(flags, (0, 1)).all():
        raise InputError(f"iscell in {place}, the list of accepted cells, must hold 0 or 1.")
    return flags == 1


def _other_labels(flags: dict[Path, Any]) -> dict[str, Any]:
    """Return the same ROIs' labels in suite2p's other files, or None where they do not line up.

    Its window saves a label only in the iscell.npy of the view that is open.
    """

    def labels(folder: Path) -> Any:
        file = folder / "iscell.npy"
        stored = load_npy(file) if file.exists() else np.zeros(0)
        return (stored[:, 0] if stored.ndim == 2 else stored.ravel()) == 1

    first, found = next(iter(flags)), {}
    folders = [place.parent if place.is_file() else place for place in flags]
    if first.is_file() and first.name == "Fall.mat" and (first.parent / "iscell.npy").exists():
        found["The iscell.npy beside Fall.mat"] = labels(first.parent)
    if views := _views(folders[0]):
        *parts, combined = map(labels, views)
        if folders[0].absolute().name == "combined":
            found["The planes' own iscell"] = np.concatenate(parts)
        elif len(combined) != sum(map(len, parts)):
            found["combined/iscell.npy"] = np.zeros(0, bool)
        else:
            pieces = np.split(combined, np.cumsum([len(part) for part in parts]))
            by_name = {view.name: piece for view, piece in zip(views, pieces, strict=True)}
            own = [by_name[folder.absolute().name] for folder in folders]
            found["combined/iscell.npy"] = np.concatenate(own)
    n_rois = sum(map(len, flags.values()))
    return {name: others if len(others) == n_rois else None for name, others in found.items()}


def _setting(settings: Any, name: str, default: Any = None) -> Any:
    value = settings.get(name) if isinstance(settings, Mapping) else None
    return default if value is None or np.size(value) != 1 else np.asarray(value).item()


def _frame_counts(ops: Mapping[str, Any], *names: str) -> list[int]:
    counts = next((ops[name] for name in names if ops.get(name) is not None), ())
    return [int(count) for count in np.ravel(counts) if count > 0]


def _with_frames(plane: Recording, ops: Mapping[str, Any]) -> Recording:
    """Apply what the settings say of the frames: which folder and file gave each, and the bad."""
    n_frames = plane.shape[1]
    notes: list[str] = []
    runs = _frame_counts(ops, "frames_per_folder", "nframes_per_folder")
    files = _frame_counts(ops, "frames_per_file")
    if len(runs) > 1 and sum(runs) != n_frames:
        text = (
            f"suite2p's frames_per_folder adds up to {sum(runs):,}, but the traces have "
            f"{n_frames:,} frames, so the runs are not known. Set `run_frames` to give them."
        )
        notes, runs = [disagreement(text)], []
    traces, bad = plane.responses, np.ravel(ops.get("badframes", ())) == 1
    if len(bad) == n_frames and bad.mean() >= 0.5:  # where suite2p itself ignores them
        notes.append("Kept suite2p's badframes, as they are most of the recording.")
    elif len(bad) == n_frames and bad.any():
        traces = np.where(bad, np.float32("nan"), traces)
        notes.append(f"Left out {counted(bad.sum(), 'frame')} in suite2p's badframes, as missing.")
    lengths = tuple(files) if len(files) > 1 and sum(files) == n_frames else ()
    return noted(
        replace(plane, source=traces, groups=run_labels(runs), file_frames=lengths), *notes
    )


def _read_plane(
    files: dict[str, Any], place: Path, signal: str, neuropil: float | None, channel: int
) -> Recording:
    def need(name: str, way_out: str = "Did suite2p finish?") -> Any:
        if name not in files:
            raise InputError(f"{place} lacks suite2p's {name}. {way_out}")
        return files[name]

    ops, rois = files["ops"], need("stat")
    suffix = "_chan2" if channel == 2 else ""
    name = "spks" if signal == "spikes" else "F" + suffix
    traces = np.array(need(name))
    traces = traces.astype(float_type(traces.dtype), copy=False)
    if traces.ndim != 2 or len(traces) != len(rois):
        hint = "It looks transposed." if traces.shape[-1] == len(rois) else "Are they from one run?"
        raise InputError(
            f"{place}: {name} has shape {traces.shape}, but stat has {len(rois)} ROIs. {hint}"
        )
    note = f"Read {name}."
    if neuropil is None:
        extraction = ops.get("extraction", {})
        neuropil = _setting(
            ops, "neucoeff", _setting(extraction, "neuropil_coefficient", _USUAL_NEUROPIL)
        )
    if signal == "fluorescence" and neuropil:
        background = need("Fneu" + suffix, "Set `neuropil` to 0 to do without it.")
        traces = subtract_neuropil(traces, np.asarray(background), neuropil)
        note = f"Read {name} - {neuropil:g} Fneu{suffix}."
    positions = np.array(
        [
            centroid([roi["ypix"], roi["xpix"]], roi.get("lam"))
            if "ypix" in roi
            else np.ravel(roi["med"])
            for roi in rois
        ],
        np.float64,
    ).reshape(-1, 2)
    recording = Recording(
        traces,
        np.arange(len(traces)),
        "suite2p",
        positions=positions,
        times=frame_times(traces.shape[1], _setting(ops, "fs")),
        is_frames=True,
        notes=(note,) if "iscell" in files else (note, "There is no iscell, so every ROI is kept."),
    )
    recording = _with_frames(recording, ops)
    plane_numbers = np.array([_setting(roi, "iplane", 0) for roi in rois])
    return _untile(recording, plane_numbers, ops) if len(set(plane_numbers)) > 1 else recording


def _untile(combined: Recording, plane_numbers: Any, ops: Mapping[str, Any]) -> Recording:
    """Keep the planes of a `combined` folder apart: it lays them side by side in one image."""
    assert combined.positions is not None
    if _setting(ops, "nrois", 1) > 1:  # a mesoscope's strips really are side by side
        return combined
    positions = np.column_stack([plane_numbers, combined.positions])
    note = "This is suite2p's combined view, with planes side by side; for depth, read its parent."
    return noted(replace(combined, positions=positions, in_planes=True), note)


def _stack(planes: dict[Path, Recording], settings: dict[Path, Any]) -> Recording:
    """Join the planes, of which some can have one frame more at the end of each run."""
    first = next(iter(planes.values()))
    edges = [run_edges(plane) for plane in planes.values()]
    if len(set(map(len, edges))) > 1:
        edges = [own[[0, -1]] for own in edges]
    lengths, totals = np.diff(edges).min(axis=0), [plane.shape[1] for plane in planes.values()]
    n_files = max(len(_frame_counts(ops, "frames_per_file")) for ops in settings.values())
    if max(totals) - lengths.sum() > max(n_files, len(lengths)):
        raise InputError(
            f"The planes in {next(iter(planes)).parent} have between {min(totals)} and "
            f"{max(totals)} frames. Is one truncated?"
        )
    kept = [
        np.concatenate([start + np.arange(n) for start, n in zip(own[:-1], lengths, strict=True)])
        for own in edges
    ]
    # A mesoscope's strips are saved as planes, with their offsets in the field as dy and dx.
    offsets = {p: (_setting(ops, "dy", 0), _setting(ops, "dx", 0)) for p, ops in settings.items()}
    n_strips = len(set(offsets.values()))
    positions = []
    for place, plane in planes.items():
        assert plane.positions is not None
        depth = np.full(plane.shape[0], int(place.name.removeprefix("plane")) // n_strips)
        shift = offsets[place] if n_strips > 1 else 0
        positions.append(np.column_stack([depth, plane.positions + shift]))
    notes = [*dict.fromkeys(note for plane in planes.values() for note in plane.notes)]
    notes.append(f"Stacked {counted(len(planes), 'plane')}.")
    if empty := [place.name for place in settings if place not in planes]:
        notes.append(f"Left out {listing(empty)}, where suite2p has saved no ROIs.")
    if lengths.sum() < max(totals):
        notes.append(f"Kept the {lengths.sum()} frames that every plane has.")
    file_ends = np.searchsorted(kept[0], np.cumsum(first.file_frames))
    traces = [plane.responses[:, own] for plane, own in zip(planes.values(), kept, strict=True)]
    return replace(
        first,
        source=np.vstack(traces),
        cell_ids=np.array([f"{p.name}/{k}" for p, plane in planes.items() for k in plane.cell_ids]),
        positions=np.vstack(positions),
        times=None if first.times is None else first.times[: lengths.sum()],
        groups=run_labels(lengths),
        file_frames=tuple(np.diff(file_ends, prepend=0).tolist()),
        in_planes=True,
        notes=tuple(notes),
    )
