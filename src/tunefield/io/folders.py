"""Which files are one recording, and in what order, as far as their names tell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from tunefield._util.text import counted, listing, natural_order
from tunefield.errors import InputError
from tunefield.io import bids
from tunefield.io.recording import doubt

# What a number counts, by the word before it. After any other word it is a part or a frame.
_COUNTS = {
    word: meaning
    for meaning, words in {
        "run": "run cycle",
        "session": "session ses day",
        "channel": "c ch chan channel w wavelength cam camera pmt",
        "position": "p pos position s xy tile site fov field loc location scene well roi region "
        "area stage series fld",
        "well": "row col column plate dish coverslip",
        "plane": "z plane slice depth layer",
        "echo": "e echo",
        "subject": "m sub subject mouse animal fish rat",
        "task": "task",
        "version": "v ver version bin ds",
    }.items()
    for word in words.split()
}
_SETTING = re.compile(r"\d+(?:(nm|[uµμ]m|hz|mw|x)(?![a-z0-9]))?")  # a number, and any unit after it
# A plate's well: A1, WellB02, or r02c03. Past row H, a lone letter more often counts images.
_WELL = re.compile(
    r"(?:(?<![a-z])|(?<=well))(?:[a-h]|[i-p](?=\d+\D+\d)|r(?=\d\dc\d))(?:0?[1-9]|1\d|2[0-4])(?!\d)"
)
# How writers number the files after an unnumbered first: _1, _X2, @0001, (2), -file002.
_LATER_PART = r"(?:[_@. -]+(?:x|part|file|pt)?[_-]?|part|file)?\(?(\d+)\)?"
_LEAST_WAVELENGTH, _LEAST_TIMESTAMP = 300, 10_000
_CURE = "Set `select` to a part of the names that are wanted, or give those files in order."


@dataclass(frozen=True)
class Arrangement:
    """One recording's files in order, with the run that each name states."""

    files: list[Path]
    runs: list[tuple[int, ...]]
    channel: int | None
    notes: list[str]


def selected(files: list[Path], words: Sequence[str]) -> tuple[list[Path], list[str]]:
    """Return the files whose names hold each word whole, so that run-1 is not run-10."""
    kept = files
    for word in words:
        before = "(?<![0-9])" if word[:1].isdigit() else "(?<![a-z])"
        pattern = f"(?i){before}{re.escape(word)}(?![a-z0-9])"
        if not (kept := [file for file in kept if re.search(pattern, file.name)]):
            names = listing(file.name for file in files)
            raise InputError(
                f"No name holds all of `select`, {listing(words)}. There are: {names}."
            )
    n_others = len(files) - len(kept)
    return kept, [f"Left out {counted(n_others, 'file')} by `select`."] if n_others else []


def arrange_runs(files: list[Path], in_folder: bool) -> tuple[list[Path], list[str]]:
    """Return NIfTI runs in order, refusing versions of one run.

    A folder's files may differ only in run. Files that the user lists may be any other runs.
    """
    named = [bids.entities(file) for file in files]
    keys = dict.fromkeys(key for own in named for key in own)
    values = {key: list(dict.fromkeys(own.get(key) for own in named)) for key in keys}
    differing = {
        key: listing(f"{key}-{value}" if value else f"no {key}" for value in found)
        for key, found in values.items()
        if len(found) > 1 and any(found) and key != "run"
    }
    is_bids = any(map(bids.is_bids, files))
    barred = differing if in_folder and is_bids else bids.VERSIONS
    if refused := [text for key, text in differing.items() if key in barred]:
        raise InputError(
            f"The files in {files[0].parent} are not all runs of one recording. They differ in: "
            f"{'; '.join(refused)}. {_CURE}"
        )
    seen: dict[Path, Path] = {}
    for file in files:
        if (key := file.parent.resolve() / bids.stem(file)) in seen:
            raise InputError(f"{seen[key]} and {file} are one run. Give it once.")
        seen[key] = file
    if in_folder and len(values.get("run", [None])) == len(files):
        if any(len(found) > 1 for key, found in values.items() if key != "run"):
            raise InputError(
                f"{listing(file.name for file in files)} differ in more than their run. {_CURE}"
            )
        runs = {file: own.get("run", "") for file, own in zip(files, named, strict=True)}
        return sorted(files, key=lambda file: natural_order(runs[file])), []
    if in_folder:
        arranged = arrange(files, None, in_folder, are_runs=True)
        return arranged.files, arranged.notes
    mixed = [differing[key] for key in ("sub", "task") if key in differing]
    return files, [
        doubt(f"Runs of {text} were joined, as listed.", "mixed-files") for text in mixed
    ]


def arrange(
    files: list[Path],
    channel: int | None,
    in_folder: bool,
    *,
    are_runs: bool = False,
    are_frames: bool = False,
) -> Arrangement:
    """Return the files of one channel, which may differ only in run and part.

    A folder's are put in order. Files that the user lists keep their order, and may have any names.
    are_runs says that each file is a run, and are_frames that each holds one image.
    """
    stems = _with_first_parts({file: _stem(file) for file in files})
    if len({file.resolve() for file in files}) < len(files):
        raise InputError(f"A file is given twice among {listing(files)}. Give each once.")
    shapes = {re.sub(r"\d+", "#", stem): file.name for file, stem in reversed(stems.items())}
    if in_folder and (len(shapes) > 1 or len(set(stems.values())) < len(files)):
        kinds = sorted(shapes.values() if len(shapes) > 1 else (file.name for file in files))
        raise InputError(
            f"{files[0].parent} holds files that are not parts of one recording, such as "
            f"{listing(kinds)}. {_CURE}"
        )
    wells = [_WELL.findall(stem) for stem in stems.values()]
    if len(shapes) > 1:
        names = listing(dict.fromkeys(own[0].upper() for own in wells if own))
        text = f"The files seem to be of the wells {names}. They were joined in time, as listed."
        are_wells = all(wells) and len({own[0] for own in wells}) > 1
        mixed: list[str] = [doubt(text, "mixed-files")] if are_wells else []
        return Arrangement(files, [()] * len(files), None, mixed)

    numbers = {file: tuple(map(int, re.findall(r"\d+", stem))) for file, stem in stems.items()}
    words = re.findall(r"([^\W\d_]*)[_ -]?\d+", stems[files[0]])
    meanings = [
        f"a setting in {unit}" if unit else _COUNTS.get(word, "part")
        for word, unit in zip(words, _SETTING.findall(stems[files[0]]), strict=True)
    ]
    for k in set.intersection(*map(_well_numbers, stems.values())):
        if meanings[k] == "part" and not (are_frames and words[k] == "f"):
            meanings[k] = "well"
    notes: list[str] = []
    chosen = None
    for k in (k for k, meaning in enumerate(meanings) if meaning == "channel"):
        present = sorted({own[k] for own in numbers.values()})
        if len(present) > 1 and (channel not in present or are_runs):
            cure = _CURE if are_runs else "Set `channel` to the one that shows activity."
            raise InputError(
                f"{files[0].parent} holds the channels numbered {listing(present)}. {cure}"
            )
        chosen = channel if channel in present else chosen
        if len(present) > 1:
            numbers = {file: own for file, own in numbers.items() if own[k] == channel}
            notes.append(f"Left out {len(files) - len(numbers):,} files of other channels.")
    varying = [k for k in range(len(words)) if len({own[k] for own in numbers.values()}) > 1]
    for k in (k for k in varying if meanings[k] not in ("run", "part")):
        names = listing(dict.fromkeys(f"{words[k]}{own[k]}" for own in numbers.values()))
        text = f"The files in {files[0].parent} differ in {meanings[k]}: {names}."
        if in_folder:
            raise InputError(f"{text} They are not one recording. {_CURE}")
        if meanings[k] == "session":
            meanings[k] = "run"
        else:
            text += " They were joined in time, as they were listed."
            notes.append(doubt(text, "mixed-files"))
    counters = [k for k in varying if words[k] != "run"]
    outer = {own[: counters[0] + 1] for own in numbers.values()} if counters else numbers
    if in_folder and are_frames and len(outer) < len(numbers):
        raise InputError(
            f"The files in {files[0].parent}, such as {files[-1].name}, are numbered in two ways, "
            f"and nothing says whether one counts planes. {_CURE}"
        )

    in_order = sorted(numbers, key=numbers.__getitem__)
    ordered = in_order if in_folder else list(numbers)
    if ordered != in_order and not are_runs:
        text = "The files were joined as they were listed, which is not the order of their numbers."
        notes.append(doubt(text, "mixed-files"))
    if varying and meanings[varying[-1]] == "part" and not are_runs:
        notes += _gaps([(file, numbers[file]) for file in in_order], varying[-1], in_folder)
    runs = [tuple(numbers[file][k] for k in varying if meanings[k] == "run") for file in ordered]
    return Arrangement(ordered, runs, chosen, notes)


def _well_numbers(stem: str) -> set[int]:
    """Return which of a name's numbers could be a well's."""
    return {len(re.findall(r"\d+", stem[: well.start()])) for well in _WELL.finditer(stem)}


def _stem(file: Path) -> str:
    """Return a name without its extensions, in lower case, and with ThorImage's ChanA as chan1."""
    stem = re.sub(r"(\.ome)?\.\w+(\.gz)?$", "", file.name.casefold())
    return re.sub(r"(?<![a-z])chan([a-d])(?![a-z])", lambda m: f"chan{ord(m[1]) - 96}", stem)


def _with_first_parts(stems: dict[Path, str]) -> dict[Path, str]:
    """Number each unnumbered first part, so that its name is like the later parts'."""
    names = set(stems.values())
    later: dict[str, tuple[int, str]] = {}
    for stem in sorted(names, key=natural_order, reverse=True):
        if last := re.search(r"\d+(?=\)?$)", stem):
            for cut in range(max(last.start() - 8, 1), last.start() + 1):
                if stem[:cut] in names and re.fullmatch(_LATER_PART, stem[cut:]):
                    later[stem[:cut]] = int(last[0]), re.sub(r"\d+", "#", stem[cut:])
    if not later:
        return stems
    # A recording that fits in one file has no later part to copy the pattern from.
    base, (_, ending) = next(iter(later.items()))
    shape = re.sub(r"\d+", "#", base)
    return {
        file: stem + ending.replace("#", str(int(later.get(stem, (1,))[0] > 1)))
        if re.sub(r"\d+", "#", stem) == shape
        else stem
        for file, stem in stems.items()
    }


def _gaps(numbered: list[tuple[Path, tuple[int, ...]]], k: int, refuse: bool) -> list[str]:
    """Refuse, or warn of, a part that is absent from parts that otherwise count one by one."""
    steps = [
        (own[k] - earlier[k], before, file)
        for (before, earlier), (file, own) in pairwise(numbered)
        if own[:k] == earlier[:k]
    ]
    gaps = [(before, file) for step, before, file in steps if step > 1]
    if not gaps:
        return []
    if len(gaps) > sum(step == 1 for step, *_ in steps):
        first, sizes = numbered[0][1][k], {step for step, *_ in steps}
        counts_frames = len(sizes) == 1 and (len(steps) > 1 or (first < 2 and min(sizes) >= 10))
        if counts_frames or first >= _LEAST_TIMESTAMP or not refuse:
            return []
        text = (
            f"{listing(file.name for file, _ in numbered)} in {gaps[0][0].parent} are not "
            "numbered one by one, so some may be missing, or they may be different data."
        )
        if first >= _LEAST_WAVELENGTH:
            raise InputError(f"{text} {_CURE}")
        return [doubt(f"{text} They were joined in time.", "mixed-files")]
    text = f"A file seems to be missing between {gaps[0][0]} and {gaps[0][1].name}."
    if refuse:
        raise InputError(f"{text} Restore it, or give the files to join by name.")
    return [doubt(f"{text} Later frames are taken to follow on directly.", "mixed-files")]
