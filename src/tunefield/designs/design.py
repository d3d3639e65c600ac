"""The Design class."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array, numeric_array, real_number
from tunefield._util.labelled import column_labels
from tunefield.designs.bases import AnyBasis, describe_basis, restore_basis
from tunefield.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A design matrix that knows what its columns mean. It holds read-only copies of its arrays.

    The functions of `tf.designs` make these. Make your own to name the columns of a plain array.

    Attributes
    ----------
    matrix
        (trials, coefficients), the columns whose coefficients are smoothed across cells.
    nuisance
        (trials, k) or None, the columns that each cell fits alone: baseline, drift.
    conditions
        (trials,) or None, equal where the stimulus is.
    groups
        (trials,) or None, the repeat or run.
    names
        One per column of matrix. By default, the labels of a DataFrame or DataArray.
    nuisance_names
        One per column of nuisance. Curves and selectivity use the columns named "baseline", the
        mean response to the stimuli, and "blank", the response to none.
    period
        The period of the stimulus in its own unit, or None. With two columns of your own, it
        declares them the cosine and sine of 2π · angle / period.
    basis
        How the columns follow from a stimulus. The functions of `tf.designs` set it.
    note
        A sentence on how the columns were made, for the report's methods.
    """

    matrix: Floats
    _: KW_ONLY
    nuisance: Floats | None = None
    conditions: NDArray[Any] | None = None
    groups: NDArray[Any] | None = None
    names: Sequence[str] = ()
    nuisance_names: Sequence[str] = ()
    period: float | None = None
    basis: AnyBasis | None = None
    note: str = ""

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        names = self.names if isinstance(self.names, str) else tuple(self.names)
        names = names or column_labels(self.matrix)
        store("matrix", _columns(self.matrix, "matrix"))
        if 0 in self.matrix.shape:
            raise InputError(f"The design has shape {self.matrix.shape}: it is empty.")
        if self.nuisance is not None:
            store("nuisance", _columns(self.nuisance, "nuisance"))
        for name in ("conditions", "groups"):
            if getattr(self, name) is not None:
                store(name, _labels(getattr(self, name), name))
        for name in ("nuisance", "conditions", "groups"):
            values = getattr(self, name)
            if values is not None and len(values) != len(self):
                raise InputError(
                    f"{name} has shape {values.shape}, but the design has {len(self)} trials. "
                    f"Give one row of {name} per trial."
                )
        n_nuisance = 0 if self.nuisance is None else self.nuisance.shape[1]
        store("names", column_names(names, self.matrix.shape[1]))
        store("nuisance_names", column_names(self.nuisance_names, n_nuisance, "nuisance"))
        if self.period is not None:
            store("period", real_number(self.period, "period", minimum=0, strict=True))

    def __len__(self) -> int:
        return len(self.matrix)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, or the arrays would come back writable.
        return partial(Design, **{f.name: getattr(self, f.name) for f in fields(self)}), ()

    def __repr__(self) -> str:
        return (
            f"<Design: {len(self)} trials, columns {', '.join(self.names)}; "
            f"{len(self.nuisance_names)} nuisance>"
        )

    def select(self, trials: Any) -> "Design":
        """Return the design of some trials, given as indices, a slice or a boolean mask."""
        arrays = {n: getattr(self, n) for n in ("matrix", "nuisance", "conditions", "groups")}
        try:
            chosen = {name: array[trials] for name, array in arrays.items() if array is not None}
        except IndexError as error:
            raise InputError(f"trials must pick among {len(self)} trials: {error}") from None
        if chosen["matrix"].ndim != 2:
            raise InputError("trials must be a list of indices, a slice or a boolean mask.")
        return replace(self, **chosen)

    def with_nuisance(self, columns: Any, names: Sequence[str] = ()) -> "Design":
        """Return the design with more nuisance columns, beside its own baselines and drift.

        Parameters
        ----------
        columns
            (trials, k) values such as head motion, as an array, a DataFrame or a dict. They are
            centred, and a column's mean stands in for NaN. A column of text holds categories, and
            each but the first in sorted order gets a coefficient: its difference from the first.
        names
            By default the table's headings, or numbered ones.

        Examples
        --------
        >>> import tunefield as tf
        >>> design = tf.designs.orientation([0, 45, 90, 135], unit="deg")
        >>> design.with_nuisance({"speed": [1, 4, 2, 0]}).nuisance_names
        ('baseline', 'speed')
        """
        if hasattr(columns, "to_frame"):  # a Series, whose keys are its trials
            columns = columns.to_frame()
        if hasattr(columns, "keys"):
            names = names if len(names) else list(columns.keys())
            given = zip(column_names(names, len(columns.keys()), "added"), columns, strict=True)
            coded = {k: v for name, key in given for k, v in _coded(name, columns[key]).items()}
            names, columns = list(coded), numeric_array(list(coded.values()), "columns").T
        values = numeric_array(columns, "columns").astype(np.float64)
        if values.ndim not in (1, 2) or len(values) != len(self):
            raise InputError(
                f"columns has shape {values.shape}, but the design has {len(self)} trials. Give "
                "one row per trial, with the runs end to end."
            )
        values = values.reshape(len(self), -1)
        finite_array(np.where(np.isnan(values), 0, values), "columns")
        centred = np.ma.masked_invalid(values).anom(axis=0).filled(0)
        own = np.empty((len(self), 0)) if self.nuisance is None else self.nuisance
        numbered = column_names((), own.shape[1] + values.shape[1], "nuisance")[own.shape[1] :]
        added = column_names(names, values.shape[1], "added") if len(names) else numbered
        return replace(
            self, nuisance=np.hstack([own, centred]), nuisance_names=(*self.nuisance_names, *added)
        )

    def describe(self) -> dict[str, Any]:
        """Return everything but the arrays, as JSON holds it."""
        return {
            "names": list(self.names),
            "nuisance_names": list(self.nuisance_names),
            "period": self.period,
            "basis": None if self.basis is None else describe_basis(self.basis),
            "note": self.note,
        }

    @classmethod
    def restore(
        cls,
        description: dict[str, Any],
        matrix: Any,
        nuisance: Any = None,
        conditions: Any = None,
        groups: Any = None,
    ) -> "Design":
        """Return the design that `describe` and these arrays came from."""
        basis = description["basis"]
        return cls(
            matrix,
            nuisance=nuisance,
            conditions=conditions,
            groups=groups,
            names=description["names"],
            nuisance_names=description["nuisance_names"],
            period=description["period"],
            basis=None if basis is None else restore_basis(basis),
            note=description.get("note", ""),
        )


def column_names(names: Sequence[str], count: int, stem: str = "coefficient") -> tuple[str, ...]:
    """Return count distinct names: those given, or numbered ones."""
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not given:
        return tuple(f"{stem}{k}" for k in range(count))
    if len(given) != count or len(set(given)) != count:
        raise InputError(f"The {count} {stem} columns need {count} distinct names, not {given}.")
    return given


def _coded(name: str, values: Any) -> dict[str, Any]:
    """Return a column of numbers as it is, and one of text as a flag per category but the first."""
    items = np.asarray(values, dtype=object).ravel().tolist()
    if not any(isinstance(item, str) for item in items):
        return {name: numeric_array(values, name)}
    if not all(isinstance(item, str) and item.strip() for item in items):
        raise InputError(f"{name!r} holds categories, so give every trial one, as text.")
    texts = np.char.strip(np.array(items))
    labels = np.unique(texts).tolist()
    if not 2 <= len(labels) <= max(len(texts) / 2, 2):
        raise InputError(
            f"{name!r} is text with {len(labels)} different values. A covariate needs numbers, or "
            "two or more categories that repeat."
        )
    return {f"{name}_{label}": texts == label for label in labels[1:]}


def _columns(values: Any, name: str) -> Floats:
    array = finite_array(values, name).copy()
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has shape {array.shape}. It must be (trials, columns).")
    array.flags.writeable = False
    return array[:, None] if array.ndim == 1 else array


def _labels(values: Any, name: str) -> NDArray[Any]:
    array = np.array(values)
    if array.dtype.kind == "O":
        array = np.array(array.tolist())
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}. It must hold one label per trial.")
    if array.dtype.kind == "O" or (array.dtype.kind == "f" and np.isnan(array).any()):
        raise InputError(f"{name} has a missing value. Give every trial a number or a name.")
    array.flags.writeable = False
    return array
