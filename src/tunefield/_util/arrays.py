"""Array types, and the checks that public functions run once on entry."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Seed = int | np.random.Generator | np.random.SeedSequence | None

MAX_INDEX = np.iinfo(np.int32).max


def numeric_array(values: Any, name: str) -> NDArray[Any]:
    """Return values as an array of real numbers, uncopied where possible. Masked becomes NaN."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            if hasattr(values, "isna"):  # pandas has a missing value of its own
                array = np.where(values.isna(), np.nan, array)
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    return array


def finite_array(values: Any, name: str) -> Floats:
    """Return values as float64 in C order, refusing NaN and infinities. It may be a view."""
    array = np.asarray(numeric_array(values, name), dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{name} holds {array[where]} at index {where}. It must be finite.")
    return array


def whole_number(value: Any, name: str, *, minimum: int) -> int:
    """Return value as an int that is at least minimum."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def real_number(value: Any, name: str, *, minimum: float, strict: bool = False) -> float:
    """Return value as a finite float that is at least minimum, or above it when strict."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (number > minimum if strict else number >= minimum):
            return number
    bound = "above" if strict else "of at least"
    raise InputError(f"{name} must be a finite number {bound} {minimum:g}, not {value!r}.")


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    """Refuse a value that is not among the choices."""
    if not any(isinstance(value, str | Integral) and value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def random_generator(rng: Seed) -> np.random.Generator:
    """Return the Generator that was given, or a new one from a seed."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number of at least 0, a Generator or None, not {rng!r}."
        ) from None


def cell_numbers(cells: Any, n_cells: int, name: str) -> NDArray[np.intp]:
    """Return the cells that numbers, a slice, a flag per cell, or None for all, pick."""
    try:
        if cells is None or isinstance(cells, slice):
            return np.arange(*(cells or slice(None)).indices(n_cells))
        numbers = np.atleast_1d(cells)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must pick cells by their whole numbers: {error}.") from None
    if numbers.dtype.kind == "b" and numbers.shape == (n_cells,):
        return np.flatnonzero(numbers)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError(
            f"{name} must be a list of cell numbers, a slice, or a flag for each of the "
            f"{n_cells} cells, but it has shape {np.shape(numbers)} and type {numbers.dtype}."
        )
    numbers = numbers.astype(np.intp)
    if (absent := numbers[(numbers < 0) | (numbers >= n_cells)]).size:
        raise InputError(
            f"{name} names cell {absent[0]}, but the cells are numbered 0 to {n_cells - 1}."
        )
    return numbers
