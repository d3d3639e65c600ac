"""What BIDS keeps beside and above a run: its sidecars, events and confounds."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from tunefield._util.files import reading
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.table import Table
from tunefield.io.table_files import decode, read_any_table

# The entities that tell apart versions of one acquisition, such as its echoes or spaces.
VERSIONS = ("echo", "part", "space", "cohort", "res", "den", "hemi", "desc", "rec", "proc", "chunk")
_CONFOUNDS = ("desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv")


def stem(path: Path) -> str:
    """Return a file's name without its extensions."""
    return re.sub(r"(?i)(\.(dtseries|func))?\.(nii(\.gz)?|gii|json|tsv)$", "", path.name)


def _suffix(path: Path) -> str:
    """Return the last word of a name, such as bold, unless it is an entity."""
    last = stem(path).rpartition("_")[2]
    return "" if "-" in last else last


def entities(path: Path) -> dict[str, str]:
    """Return the key-value pairs of a name. Numbers lose leading zeros; other words map to ""."""
    pairs = (
        word.partition("-") for word in stem(path).removesuffix(_suffix(path)).split("_") if word
    )
    return {
        key: str(int(value)) if value.isdecimal() and key in ("run", "echo") else value
        for key, _, value in pairs
    }


def is_bids(path: Path) -> bool:
    """Return whether a file is named as BIDS names runs."""
    return bool(entities(path).keys() & {"sub", "task"})


def sidecar_files(run: Path) -> list[Path]:
    """Return the JSON files that apply to a run. Each overrides those before it."""
    if not is_bids(run) or not _suffix(run):
        return [file for file in [run.with_name(stem(run) + ".json")] if file.is_file()]
    ending = _suffix(run) + ".json"
    return [file for folder in _levels(run) for file in _applicable(run, folder, ending)]


def metadata(run: Path) -> dict[str, tuple[Any, Path]]:
    """Return each key of a run's sidecars, with its value and the file that gave it."""
    merged: dict[str, tuple[Any, Path]] = {}
    for file in sidecar_files(run):
        with reading(file, "JSON"):
            contents = json.loads(decode(file.read_bytes()))
            merged |= {key: (value, file) for key, value in contents.items() if value is not None}
    return merged


def events_file(run: Path) -> Path | None:
    """Return the nearest events that apply. For a derivative, they may be in the raw data set."""
    if not is_bids(run) or _suffix(run) not in ("", "bold", "cbv"):
        names = [re.sub(r"_bold$", "", stem(run))]
        names.append(re.sub(rf"_({'|'.join(VERSIONS)})-[^_]+", "", names[0]))
        return next(filter(Path.is_file, (run.with_name(f"{n}_events.tsv") for n in names)), None)
    levels = _levels(run)
    top = levels[0]
    raws = [folder.parent for folder in (top, top.parent) if folder.name == "derivatives"]
    raws += [top / "sourcedata/raw"]
    levels = [raw / level.relative_to(top) for raw in raws for level in levels] + levels
    for folder in reversed(levels):
        if files := _applicable(run, folder, "events.tsv"):
            nearest = entities(files[-1]).items()
            if not all(entities(file).items() <= nearest for file in files):
                listed = listing(file.name for file in files)
                raise InputError(f"{listed} in {folder} all apply to {run.name}. Keep one.")
            return files[-1]
    return None


def confounds_file(run: Path) -> Path | None:
    """Return the table of confounds that fMRIPrep wrote for a run."""
    found = [file for ending in _CONFOUNDS for file in _applicable(run, run.parent, ending)]
    return max(found, key=lambda file: len(entities(file)), default=None)


def brain_mask(run: Path) -> Path | None:
    """Return the mask that fMRIPrep wrote for a run in a volume."""
    file = run.with_name(run.name.replace("desc-preproc_bold.", "desc-brain_mask."))
    return file if file != run and file.is_file() else None


def companions(run: Path) -> list[Path]:
    """Return the files that reading and fitting a run may open, besides itself."""
    return [
        *sidecar_files(run),
        *filter(None, [events_file(run), confounds_file(run), brain_mask(run)]),
    ]


def read_events(file: Path, decimal: str | None) -> Table:
    """Return a run's events, of which there may be none. All are its own, whatever they say."""
    return replace(read_any_table(file, decimal), chosen={"run": "", "session": ""})


def _levels(run: Path) -> list[Path]:
    """Return the folders that a run inherits from, from the data set's top down to its own."""
    levels = []
    for folder in Path(os.path.abspath(run)).parents:
        levels.append(folder)
        is_top = (folder / "dataset_description.json").exists()
        if is_top or not re.fullmatch(r"func|(ses|sub)-.+", folder.name):
            break
    return levels[::-1]


def _applicable(run: Path, folder: Path, ending: str) -> list[Path]:
    """Return a folder's files that end so and have no entity that the run lacks, broadest first."""
    own, fixed = entities(run).items(), entities(Path(ending)).items()
    files = [
        file
        for file in folder.glob(f"*{ending}")
        if file.name == ending or file.name.endswith(f"_{ending}")
        if entities(file).items() - fixed <= own
    ]
    return sorted(files, key=lambda file: (len(entities(file)), file.name))
