"""Find one subject's runs in a BIDS data set, or in fMRIPrep's output."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from tunefield._util.text import listing, natural_order
from tunefield.errors import InputError
from tunefield.io import bids
from tunefield.io.formats import FMRI, kind_of
from tunefield.io.recording import doubt

ENTITIES = {"subject": "sub", "session": "ses", "task": "task", "space": "space"}
Wanted = Mapping[str, str | Sequence[str] | None]
_PLACES = ("func/", "ses-*/func/", "sub-*/func/", "sub-*/ses-*/func/")


def runs_in(folder: Path) -> list[Path]:
    """Return the BOLD runs in a folder or below it. fMRIPrep's come before the raw ones."""
    if own := _runs(folder, ("",)):
        return own
    derived = sorted(filter(Path.is_dir, folder.glob("derivatives/fmriprep*")))
    if len(derived) > 1:
        raise InputError(f"{folder} holds {listing(derived)}. Give one of those folders.")
    tops = (*derived, folder / "derivatives", folder / "fmriprep", folder)
    return next(filter(None, (_runs(top, _PLACES) for top in tops)), [])


def _runs(top: Path, places: Sequence[str]) -> list[Path]:
    files = (file for place in places for file in top.glob(f"{place}[!.]*_bold.*"))
    return sorted((file for file in files if kind_of(file) in FMRI), key=natural_order)


def chosen(files: list[Path], wanted: Wanted) -> list[Path]:
    """Return the runs with these labels. The space "native" is that of files which name none."""
    for name, given in wanted.items():
        if given is None:
            continue
        key = ENTITIES[name]
        absent = "native" if key == "space" else "none"
        labels = {file: bids.entities(file).get(key, absent) for file in files}
        asked = [str(each).removeprefix(f"{key}-") for each in _several(given)]
        if unknown := [label for label in asked if label not in labels.values()]:
            there = listing(dict.fromkeys(labels.values()), 12)
            raise InputError(f"No run has the `{name}` {unknown[0]}. There are: {there}.")
        files = [file for file in files if labels[file] in asked]
    return files


def sessions(files: list[Path], wanted: Wanted) -> list[list[Path]]:
    """Return the runs of each session, and refuse what leaves a choice open."""
    for name, key in ENTITIES.items():
        absent = "native" if key == "space" else "none"
        labels = dict.fromkeys(bids.entities(file).get(key, absent) for file in files)
        if len(labels) > 1 and (name != "session" or wanted.get(name) is None):
            more = "one or more" if name == "session" else "one"
            raise InputError(
                f"The runs differ in {name}. Set `{name}` to {more} of: {listing(labels, 12)}."
            )
    if len({kind_of(file) for file in files}) > 1:
        endings = dict.fromkeys(file.name.partition("_bold.")[2] for file in files)
        raise InputError(f"The runs differ in format. Set `select` to one of: {listing(endings)}.")
    groups: dict[str | None, list[Path]] = {}
    for file in files:
        groups.setdefault(bids.entities(file).get("ses"), []).append(file)
    return list(groups.values())


def question_raw(files: list[Path]) -> list[str]:
    """Warn if runs that were found in a data set have not been preprocessed."""
    named = bids.entities(files[0])
    if named.keys() & {"desc", "space"} or "derivatives" in files[0].absolute().parts:
        return []
    text = (
        f"{files[0].name} looks like a raw run. tunefield corrects no motion and aligns no runs: "
        "give fMRIPrep's output, or keep it in derivatives/fmriprep."
    )
    return [doubt(text, "raw-runs")]


def _several(given: str | Sequence[str]) -> Sequence[str]:
    return given if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]
