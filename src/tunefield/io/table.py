"""A table of named columns, whose cells become numbers or labels when they are asked for."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io import _numbers

Cell = str | float

# The headings that are understood without being named, most telling first.
ROLES = {
    role: tuple(names.split())
    for role, names in {
        "cell": "cell_id cellid cell roi_id roi neuron_id neuron unit_id unit voxel pixel id name",
        "x": "x x_pos pos_x x_position position_x centroid_x",
        "y": "y y_pos pos_y y_position position_y centroid_y",
        "z": "z z_pos pos_z z_position position_z centroid_z depth",
        "response": "response responses resp dff df_f value activity amplitude rate count spikes",
        "trial": "trial trial_id trial_number trial_index trial_num trial_no trial_nr trial_idx",
        "time": "time times timestamp timestamps t",
        "frame": "frame frames frame_number frame_index",
        "onset": "onset onset_time start_time start stim_onset stimulus_onset stim_on onsets "
        "onset_times stim_onsets",
        "offset": "offset offset_time stop_time stop end_time end stim_offset stim_off",
        "duration": "duration stim_duration stimulus_duration durations",
        "group": "repeat repetition rep run run_id run_number group block session",
        "run": "run run_id run_number",
        "session": "session block",
        "condition": "condition stimulus stimulus_id stim stim_id",
        "orientation": "orientation ori orientations",
        "direction": "direction dir directions",
        "angle": "angle theta",
        "category": "trial_type category",
        "blank": "blank is_blank blank_sweep is_blank_sweep",
        "modulation": "modulation",
    }.items()
}
STIMULUS_ROLES = ("condition", "orientation", "direction", "angle", "category", "blank")
SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0}
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "s": "s sec secs second seconds",
        "ms": "ms msec milliseconds",
        "min": "min minutes",
        "frames": "frame frames",
        "deg": "deg degree degrees",
        "rad": "rad radian radians",
        "um": "um μm micron microns",
        "mm": "mm",
        "px": "px pixel pixels",
    }.items()
    for spelling in spellings.split()
}


def split_heading(heading: str) -> tuple[str, str | None]:
    """Return a heading's plain name and its unit: "Onset (ms)" gives ("onset", "ms")."""
    text = unicodedata.normalize("NFKC", heading).replace("°", " deg")
    words = re.findall(r"[^\W_]+", text.casefold())
    if len(words) > 1 and words[-1] in _UNITS:
        return "_".join(words[:-1]).removesuffix("_in"), _UNITS[words[-1]]
    if bracketed := re.fullmatch(r"(.*\w.*?)[(\[](\D+)[)\]]", text.casefold()):
        return "_".join(re.findall(r"[^\W_]+", bracketed[1])), bracketed[2]
    return "_".join(words), None


def squeezed(heading: str) -> str:
    """Return a name under which TrialType, trial_type and "Trial type" are one."""
    return split_heading(heading)[0].replace("_", "")


def role_of(heading: str) -> str | None:
    """Return what a heading is understood to mean, if anything."""
    return _ROLE_OF.get(squeezed(heading))


_SQUEEZED_ROLES = {role: [n.replace("_", "") for n in names] for role, names in ROLES.items()}
_ROLE_OF = {name: role for role, names in reversed(_SQUEEZED_ROLES.items()) for name in names}


@dataclass(frozen=True, eq=False, repr=False)
class Table(Mapping[str, NDArray[Any]]):
    """Columns by heading. table[name] gives numbers if the whole column is numbers, else text."""

    columns: dict[str, list[Cell]]
    origin: str
    lines: Sequence[int | str]
    decimal: str | None = None  # as the user gave it
    usual_decimal: str | None = "."  # where no cell proves one; None if both are plausible
    has_header: bool = True
    ends_mid_line: bool = False  # as a truncated file does, though some whole ones do too
    per_run: int = 0  # how many tables it joins, if each run had its own
    chosen: dict[str, str] = field(default_factory=dict)  # headings named for roles; "" for none
    claimed: tuple[str, ...] = ()  # the headings that the user gave another use
    statuses: dict[str, Cell] = field(default_factory=dict)  # Inscopix's verdict on each column

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any], origin: str) -> "Table":
        """Return a table of arrays, such as a dict's or a DataFrame's."""
        cells = {
            str(name): [as_cell(value) for value in np.asarray(columns[name], object).ravel()]
            for name in columns
        }
        lengths = {len(column) for column in cells.values()}
        if len(lengths) != 1:
            raise InputError(f"{origin} needs columns of one length, not {sorted(lengths)}.")
        return cls(cells, origin, range(1, lengths.pop() + 1))

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.columns:
            raise KeyError(name)
        return self.numbers(name) if self.is_numeric(name) else self.labels(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def __repr__(self) -> str:
        return f"<Table: {self.n_rows} rows of {listing(self)}>"

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.lines)

    def place(self, row: int) -> str:
        """Return where a row stands in its file, for a message."""
        return f"{self.origin}, row {self.lines[row]}"

    def find(self, *roles: str) -> str | None:
        """Return the heading that plays the first of these roles that any does."""
        for role in roles:
            if self.chosen.get(role):
                return self.chosen[role]
            if role in self.chosen:
                continue
            for found in filter(None, map(self._headings.get, _SQUEEZED_ROLES[role])):
                if len(found) > 1 and len(found := _standard(found, role)) > 1:
                    raise InputError(
                        f"{self.origin} has columns {listing(map(repr, found))}, which mean the "
                        "same. Rename or remove all but one."
                    )
                self.require_single(found)
                return found[0]
        return None

    def named(self, name: str) -> str:
        """Return the heading that the user means, whatever its letter case and unit."""
        found = [name] if name in self.columns else self._headings.get(squeezed(name), [])
        self.require_single(found)
        if len(found) != 1:
            raise InputError(
                f"{self.origin} has no single column {name!r}. It has: {listing(self, 20)}."
            )
        return found[0]

    def is_missing(self, name: str) -> NDArray[np.bool_]:
        """Return which cells of a column are empty, or a word such as n/a."""
        return np.array([str(c).casefold() in _numbers.MISSING for c in self.columns[name]], bool)

    def require_single(self, names: Iterable[str]) -> None:
        """Refuse to use a heading that the file has more than once."""
        if twice := self._repeated.intersection(names):
            raise InputError(f"{self.origin} has two columns named {min(twice)!r}. Rename one.")

    @cached_property
    def _repeated(self) -> set[str]:
        # The later columns of one name end in their number.
        later = (re.fullmatch(r"(.*) \(column \d+\)", name) for name in self.columns)
        return {match[1] for match in later if match}

    def take(self, rows: Any) -> "Table":
        """Return the table of these rows, given as indices or booleans."""
        index = np.arange(self.n_rows)[rows].tolist()
        columns = {name: [cells[k] for k in index] for name, cells in self.columns.items()}
        lines = [self.lines[k] for k in index]
        return replace(self, columns=columns, lines=lines, usual_decimal=self._decimal)

    def is_numeric(self, name: str) -> bool:
        """Return whether every cell of a column is a number or missing."""
        if _numbers.parse_plain(self.columns[name]) is not None:
            return True
        cells = set(self.columns[name])
        return all(_numbers.is_number(c) or str(c).casefold() in _numbers.MISSING for c in cells)

    def is_text(self, name: str) -> bool:
        """Return whether a column holds words, and no number at all."""
        return not self.is_numeric(name) and not any(map(_numbers.is_number, self.columns[name]))

    def numbers(self, name: str, *, missing: bool = True) -> Floats:
        """Return a column as floats. Missing cells are NaN, or refused if missing is false."""
        cells = self.columns[name]
        if self._decimal == "." and (plain := _numbers.parse_plain(cells)) is not None:
            return plain
        known: dict[Cell, float] = {}
        for row, cell in enumerate(cells):
            if cell not in known:
                known[cell] = self._number(cell, name, row)
                if not missing and math.isnan(known[cell]):
                    raise InputError(f"{self.place(row)}: {name!r} is missing. Fill it in.")
        return np.array([known[cell] for cell in cells], np.float64)

    def labels(self, name: str) -> NDArray[np.str_]:
        """Return a column as the text that it holds."""
        return np.array([_as_text(cell) for cell in self.columns[name]], np.str_)

    def ids(self, name: str) -> NDArray[Any]:
        """Return a column that names things: as integers only where that changes no name."""
        labels = self.labels(name)
        if (labels == "").any():
            raise InputError(f"{self.place(int(np.argmax(labels == '')))}: {name!r} is empty.")
        return as_ids(labels)

    def codes(self, *names: str) -> NDArray[np.int64]:
        """Return a number per row, equal where these columns are, in order of their values."""
        ranks = [np.unique(self[name], return_inverse=True)[1] for name in names]
        return np.unique(np.array(ranks), axis=1, return_inverse=True)[1].ravel()

    @cached_property
    def _headings(self) -> dict[str, list[str]]:
        headings: dict[str, list[str]] = {}
        for heading in self.columns:
            headings.setdefault(squeezed(heading), []).append(heading)
        return headings

    @cached_property
    def _decimal(self) -> str | None:
        if self.decimal:
            return self.decimal
        marks = _numbers.decimal_marks(chain.from_iterable(self.columns.values()))
        return self.usual_decimal if not marks else marks.pop() if len(marks) == 1 else None

    def _number(self, cell: Cell, name: str, row: int) -> float:
        value: float | None
        if not isinstance(cell, str):
            value = cell
        elif cell.casefold() in _numbers.MISSING:
            return math.nan
        elif self._decimal and ("," not in cell or self.decimal or self._decimal_is_proven):
            value = _numbers.parse(cell, self._decimal)
        else:
            readings = {_numbers.parse(cell, mark) for mark in ".,"} - {None}
            if len(readings) > 1:
                raise InputError(
                    f"{self.place(row)}: {cell!r} in {name!r} is ambiguous, as its mark could be "
                    "for decimals or for thousands. Set `decimal` to '.' or ','."
                )
            value = readings.pop() if readings else None
        if value is None or math.isinf(value):
            raise InputError(
                f"{self.place(row)}: {name!r} holds {cell!r}, which is not a finite number. "
                "Correct it, or leave it empty if it is missing."
            )
        return value

    @cached_property
    def _decimal_is_proven(self) -> bool:
        return self._decimal == "," or bool(
            _numbers.decimal_marks(chain.from_iterable(self.columns.values()))
        )


def _standard(headings: list[str], role: str) -> list[str]:
    """Return, of headings that mean one thing, those in the standard's own spelling or unit."""
    for spell in (str, str.casefold):
        if exact := [heading for heading in headings if spell(heading) in ROLES[role]]:
            return exact
    units = [split_heading(heading)[1] for heading in headings]
    if not set(units) <= set(_UNITS.values()):
        return headings
    best = next(unit for unit in _UNITS.values() if unit in units)
    return [heading for heading, unit in zip(headings, units, strict=True) if unit == best]


def spelling_key(label: str) -> str:
    """Return what is left of a name without its letter case, width, spacing and final stop."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def as_cell(value: Any) -> Cell:
    """Return any scalar as a table's cell: a float, or text without blanks around it."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, int | np.integer) and abs(int(value)) > 2**53:
        return str(value)
    if isinstance(value, int | float | np.number | np.bool_):
        return "" if np.isnan(value) else float(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def as_ids(labels: NDArray[np.str_]) -> NDArray[Any]:
    """Return names as integers if they all are, so that 007 stays 007."""
    distinct, index = np.unique(labels, return_inverse=True)
    whole = [re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(?:[.,]0{1,2})?", label) for label in distinct]
    numbers = [int(match[1]) for match in whole if match]
    return np.array(numbers, np.int64)[index] if len(set(numbers)) == len(distinct) else labels


def _as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(int(cell)) if cell.is_integer() else repr(cell)


def occurrence(codes: NDArray[Any]) -> NDArray[np.int64]:
    """Return, for each entry, how many equal ones came before it."""
    order = np.argsort(codes, kind="stable")
    earlier = np.empty(len(codes), np.int64)
    earlier[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return earlier
