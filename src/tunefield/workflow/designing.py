"""Make the design that the settings ask for, from a recording's stimuli or its own matrix."""

from dataclasses import replace
from typing import Any

import numpy as np

from tunefield import designs
from tunefield._util.arrays import Floats
from tunefield._util.text import counted, listing
from tunefield.designs import Design
from tunefield.errors import InputError
from tunefield.io._numbers import MISSING, parse
from tunefield.io.recording import Recording, doubt, noted, select_columns
from tunefield.io.stimuli import without_rows
from tunefield.io.table import Table, as_cell, role_of, spelling_key, split_heading, squeezed
from tunefield.workflow.settings import DESIGNS, Settings

_TABLE = ("column", "nuisance", "conditions", "groups")
_CROSSED = (*_TABLE, "blank", "by", "by_scale")
_ANGLE = (*_CROSSED, "unit")
_SERIES = ("drift", "high_pass", "nuisance", "confounds", "censor")
_APERTURES = ("apertures", "aperture_axes", "aperture_order", "aperture_rate")
# The settings that each design takes, and the headings that it looks for.
_TAKES = {
    None: ("period",),
    "orientation": (*_ANGLE, "harmonics"),
    "direction": (*_ANGLE, "harmonics"),
    "orientation-and-direction": _ANGLE,
    "categories": (*_CROSSED, "categories"),
    "splines": (*_CROSSED, "splines", "limits", "period"),
    "linear": _TABLE,
    "blocks": (*_SERIES, "column", "blank", "categories", "hrf", "derivative", "fir"),
    "periodic": (*_SERIES, "period"),
    "sweeps": ("period", "drift", "field", "conjugate", "column", "unit"),
    "apertures": (*_SERIES, *_APERTURES, "field", "components"),
    "phases": ("unit",),
}
_ROLES = {
    "orientation": ("orientation", "direction", "angle"),
    "direction": ("direction", "angle", "orientation"),
    "orientation-and-direction": ("direction", "angle", "orientation"),
    "categories": ("category", "condition"),
    "blocks": ("category", "condition"),
}
_BLANK_WORDS = ("blank", "gray", "grey")
_TRUE, _FALSE = ("1", "true", "yes", "y"), ("0", "false", "no", "n", "")


def design_kind(recording: Recording, given: Table | None, settings: Settings) -> str | None:
    """Return the design that is asked for or that the headings name. None is the file's own."""
    kind = settings.design or ("apertures" if settings.apertures else None)
    if kind is None and (recording.design is None or given is not None):
        kind = _kind_of_headings(recording, [t for t in (given, recording.stimuli) if t], settings)
    for name in settings.given("design"):
        if name not in ("design", "exposure", *_TAKES[kind]):
            which = f"the {kind} design" if kind else "a design that the file holds"
            raise InputError(f"`{name}` does not apply to {which}. Leave it out, or set `design`.")
    return kind


def _kind_of_headings(recording: Recording, tables: list[Table], settings: Settings) -> str:
    if not tables:
        raise InputError(
            f"{settings.input[0] if settings.input else 'The input'} does not say what was shown "
            "on each trial. Give a table of that as `stimuli`."
        )
    is_fmri = recording.format in ("NIfTI", "GIFTI", "CIFTI") and settings.window is None
    for table in tables:
        roles = [role for role in ("orientation", "direction", "category") if table.find(role)]
        if settings.column:
            named = {squeezed(name) for name in settings.column}
            roles = [role for role in roles if {squeezed(table.find(role) or "")} == named]
        # BIDS events need no trial_type, and may have any other column beside it.
        if is_fmri and ("category" in roles or (not roles and table.find("onset"))):
            return "blocks"
        if roles == ["category"]:
            return "categories"
        if len(roles) == 1:
            return roles[0]
        if roles:
            break
    raise InputError(
        f"The headings of {tables[0].origin} ({listing(tables[0])}) do not determine the design. "
        f"Set `design` to one of {', '.join(DESIGNS)}; and `column` to the stimulus."
    )


def stored_design(recording: Recording, settings: Settings) -> Design | Floats:
    """Return the file's own design. One that differs from cell to cell stays an array."""
    matrix, nuisance = recording.design, recording.nuisance
    assert matrix is not None
    if settings.period is not None and (matrix.ndim != 2 or matrix.shape[1] != 2):
        raise InputError(
            f"`period` declares a design's two columns a cosine and a sine, but this one has shape "
            f"{matrix.shape}. Leave it out."
        )
    if matrix.ndim == 3 or (nuisance is not None and nuisance.ndim == 3):
        return matrix
    is_baseline = nuisance is not None and nuisance.shape[1] == 1 and (nuisance == 1).all()
    return Design(
        matrix,
        nuisance=nuisance,
        conditions=recording.conditions,
        groups=recording.groups,
        names=() if settings.period is None else ("cos", "sin"),
        nuisance_names=("baseline",) if is_baseline else (),
        period=settings.period,
    )


def trial_design(kind: str, recording: Recording, settings: Settings) -> Design:
    """Return the design of a recording whose stimuli have a row per column of responses."""
    table = require_stimuli(recording)
    names = stimulus_columns(kind, table, settings)
    if kind == "linear":
        values = np.column_stack([table.numbers(name, missing=False) for name in names])
        design = Design(
            values,
            names=names,
            nuisance=np.ones(len(values)),
            nuisance_names=("baseline",),
            conditions=table.codes(*names),
        )
    else:
        blank = blank_rows(table, names[0], settings)
        design = _stimulus_design(kind, table, names[0], blank, settings)
        design = _crossed(design, table, names[0], settings)
    assert design.conditions is not None
    apart = [table.named(name) for name in settings.conditions or ()]
    if stimulus := table.find("condition"):
        apart.append(stimulus)
    conditions = design.conditions
    if apart:
        codes = np.array([conditions, table.codes(*apart)])
        conditions = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    design = replace(design, conditions=conditions, groups=_groups(recording, table, settings))
    return _with_nuisance(design, table, settings)


def widened(kind: str, recording: Recording, settings: Settings) -> str:
    """Return the design for a heading of directions: most cells are tuned to orientation too."""
    if kind != "direction" or settings.design is not None or settings.harmonics is not None:
        return kind
    table = require_stimuli(recording)
    name, both = stimulus_columns(kind, table, settings)[0], "orientation-and-direction"
    design = _stimulus_design(both, table, name, blank_rows(table, name, settings), settings)
    columns = np.hstack([design.matrix, np.asarray(design.nuisance)])
    has_room = np.linalg.matrix_rank(columns, 1e-6) == columns.shape[1] < len(columns)
    return both if has_room else kind


def _crossed(design: Design, table: Table, first: str, settings: Settings) -> Design:
    """Return the product with the feature that `by` names, if any."""
    if settings.by is None:
        if settings.by_scale is not None:
            raise InputError("`by_scale` describes the feature that `by` names. Give that too.")
        return design
    name, blank = table.named(settings.by), ~design.matrix.any(axis=1)
    if name == first:
        raise InputError(f"`by` must name another column than the stimulus's own, {name!r}.")
    if settings.by_scale in (None, "categories"):
        labels = category_labels(table, name, blank)
        second = designs.categories(labels, blank=blank if blank.any() else None)
    else:
        values = np.full(table.n_rows, np.nan)
        values[~blank] = table.take(~blank).numbers(name, missing=False)
        if (count := len(np.unique(values[~blank]))) < 4:
            raise InputError(
                f"{name!r} has {count} values, and a curve needs 4. Leave `by_scale` out."
            )
        second = designs.splines(values, size=min(count, 5), log=settings.by_scale == "log")
    names = ["_".join(split_heading(each)[0].split()) for each in (first, name)]
    return designs.product(design, second, names=names)


def with_stimulus(kind: str, recording: Recording, settings: Settings) -> Recording:
    """Return the trials whose stimulus is known or that are blank, and say which were neither."""
    table = require_stimuli(recording)
    name = stimulus_columns(kind, table, settings)[0]
    recording = noted(recording, f"Took the stimulus from {name!r}.")
    if kind in ("linear", "categories"):  # where a gap is refused
        return recording
    blank = blank_rows(table, name, settings)
    missing = table.is_missing(name) & ~blank
    if not missing.any():
        return recording
    if blank.any() or table.find(
        "blank"
    ):  # blanks are marked in another way, so these are not blanks
        notes = without_rows(table, missing, f"with no {name!r}")[1]
        return noted(select_columns(recording, ~missing), *notes)
    text = (
        f"{counted(missing.sum(), 'trial')} with no {name!r}, the first at "
        f"{table.place(int(missing.argmax()))}, counted as blank. If that is right, set `blank` to "
        "nan. If the stimulus was lost, add a column headed keep, with 0 in those rows."
    )
    return noted(recording, doubt(text, "missing-stimulus"))


def require_stimuli(recording: Recording) -> Table:
    """Return the recording's table of stimuli, or ask for one."""
    if recording.stimuli is None:
        raise InputError("The design needs a table of what was shown. Give one as `stimuli`.")
    return recording.stimuli


def angle_unit(heading: str, settings: Settings) -> str:
    """Return the unit that the heading or the settings state. It is never guessed."""
    stated = split_heading(heading)[1]
    if stated not in ("deg", "rad"):
        stated = None
    if stated and settings.unit and stated != settings.unit:
        raise InputError(f"`unit` is {settings.unit}, but the column is headed {heading!r}.")
    if not (unit := stated or settings.unit):
        raise InputError(f"Say whether {heading!r} is in degrees: set `unit` to deg or rad.")
    return unit


def stimulus_columns(kind: str, table: Table, settings: Settings) -> list[str]:
    """Return the headings of the columns that say what was shown."""
    if settings.column:
        if len(settings.column) > 1 and kind != "linear":
            raise InputError(f"The {kind} design takes one `column`, not {len(settings.column)}.")
        return [table.named(name) for name in settings.column]
    if name := table.find(*_ROLES.get(kind, ())):
        return [name]
    if len(table) == 1 and role_of(only := next(iter(table))) is None:
        return [only]
    raise InputError(
        f"Which column of {table.origin} holds the stimulus for the {kind} design? Set `column` "
        f"to one of: {listing(table, 20)}."
    )


def _stimulus_design(kind: str, table: Table, name: str, blank: Any, settings: Settings) -> Design:
    if kind == "categories":
        flags = blank if blank.any() else None
        labels = category_labels(table, name, blank)
        return designs.categories(labels, blank=flags, order=settings.categories)
    values = np.full(table.n_rows, np.nan)
    values[~blank] = table.take(~blank).numbers(name)
    if kind == "splines":
        size = 6 if settings.splines is None else settings.splines
        limits: Any = settings.limits
        return designs.splines(values, size=size, limits=limits, period=settings.period)
    unit = angle_unit(name, settings)
    if kind == "orientation-and-direction":
        return designs.orientation_and_direction(values, unit=unit)
    make = designs.orientation if kind == "orientation" else designs.direction
    return make(
        values, unit=unit, harmonics=1 if settings.harmonics is None else settings.harmonics
    )


def category_labels(table: Table, name: str, blank: Any) -> Any:
    """Return a column of categories, refusing gaps and names that differ only in spelling."""
    labels = table[name] if table.is_numeric(name) else table.labels(name)
    spellings: dict[str, str] = {}
    for row in np.flatnonzero(~blank).tolist():
        label = str(labels[row])
        if label.casefold() in ("", "n/a", "nan"):
            raise InputError(
                f"{table.place(row)}: {name!r} is missing. Fill it in, or if such rows are blank "
                f"trials, set `blank` to {table.labels(name)[row] or 'nan'}."
            )
        if (first := spellings.setdefault(spelling_key(label), label)) != label:
            raise InputError(
                f"{table.place(row)}: {label!r} is also spelled {first!r} in "
                f"{name!r}. Spell one category one way, or give two different names."
            )
    return labels


def blank_rows(table: Table, name: str, settings: Settings) -> Any:
    """Return which trials showed nothing: by the user's value, a word, or a column of flags."""
    texts = np.char.lower(table.labels(name))
    if settings.blank is None:
        # Among categories, grey may be a colour.
        blank = np.isin(texts, _BLANK_WORDS[:1] if table.is_text(name) else _BLANK_WORDS)
    else:
        code = str(as_cell(settings.blank)).lower()
        blank = np.isin(texts, list(MISSING) if code == "nan" else [code])
        if (number := parse(code, ".")) is not None and table.is_numeric(name):
            blank |= table.numbers(name) == number
        if not blank.any():
            raise InputError(
                f"No row of {table.origin} has {settings.blank!r} in {name!r}, only "
                f"{listing(dict.fromkeys(table.labels(name)))}. Check `blank`."
            )
    if flagged := table.find("blank"):
        flags = np.char.lower(table.labels(flagged))
        if table.is_numeric(flagged):
            flags = np.array([f"{value:g}" for value in np.nan_to_num(table.numbers(flagged))])
        if (odd := ~np.isin(flags, _TRUE + _FALSE)).any():
            row = int(odd.argmax())
            raise InputError(f"{table.place(row)}: {flagged!r} must be 1 or 0, not {flags[row]}.")
        blank |= np.isin(flags, _TRUE)
    return blank


def _groups(recording: Recording, table: Table, settings: Settings) -> Any:
    if settings.groups:
        return table.ids(table.named(settings.groups))
    if recording.groups is None and (name := table.find("group")):
        return table.ids(name)
    return recording.groups


def _with_nuisance(design: Design, table: Table, settings: Settings) -> Design:
    if not settings.nuisance:
        return design
    columns, none = {}, np.zeros(table.n_rows, bool)
    for name in map(table.named, settings.nuisance):
        is_text = table.is_text(name)
        columns[name] = (
            category_labels(table, name, none) if is_text else table.numbers(name, missing=False)
        )
    return design.with_nuisance(columns)
