"""Designs of categories, and of a continuous variable."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tunefield._util.arrays import finite_array, real_number, whole_number
from tunefield.designs.bases import Levels, Splines, label_text
from tunefield.designs.design import Design
from tunefield.designs.trials import blank_mask, one_per_trial, stimulus_values, tuning_design
from tunefield.errors import InputError


def categories(
    labels: Any,
    *,
    blank: Any = None,
    order: Sequence[Any] | None = None,
    conditions: Any = None,
    groups: Any = None,
) -> Design:
    """Return the design for stimuli that fall into categories.

    With blank trials, each category's coefficient is its response above the blank. Without them
    the baseline is the mean over categories, and the coefficients are orthonormal contrasts about
    it, one fewer than the categories. `tf.tuning.curve` gives the categories' responses either way.

    Parameters
    ----------
    labels
        (trials,), names or numbers.
    blank
        The label of blank trials, or of any category to measure the others from; or (trials,)
        flags.
    order
        The categories, in the order wanted. By default they are sorted.
    conditions
        (trials,), equal where the stimulus is. By default, the category.
    groups
        (trials,), the repeat or run.

    Examples
    --------
    >>> import tunefield as tf
    >>> tf.designs.categories(["face", "rest", "house"] * 2, blank="rest").names
    ('face', 'house')
    """
    texts = label_texts(one_per_trial(np.asarray(labels, dtype=object), "labels"))
    if blank is None:
        shown = np.ones(len(texts), dtype=bool)
    elif np.ndim(blank) == 0:
        shown = texts != label_texts([blank])[0]
        if shown.all():
            raise InputError(f"No trial has the blank's label {blank!r}: {ordered(texts, None)}.")
    else:
        shown = ~blank_mask(blank, len(texts))
    if (unnamed := shown & (texts == "")).any():
        raise InputError(
            f"Trial {unnamed.argmax()} has no label. If such trials are blank, pass blank=''."
        )
    basis = Levels(ordered(texts[shown], order), centred=bool(shown.all()))
    if not basis.names:
        raise InputError("labels needs two categories, or one category and blank trials.")
    matrix = np.zeros((len(texts), len(basis.names)))
    matrix[shown] = basis.rows(texts[shown])
    if conditions is None:
        conditions = np.unique(np.where(shown, texts, ""), return_inverse=True)[1]
    return Design(
        matrix,
        nuisance=np.ones((len(texts), 1)),
        conditions=conditions,
        groups=groups,
        names=basis.names,
        nuisance_names=("baseline",),
        basis=basis,
    )


def splines(
    values: Any,
    *,
    size: int = 6,
    limits: tuple[float, float] | None = None,
    period: float | None = None,
    log: bool = False,
    blank: Any = None,
    conditions: Any = None,
    groups: Any = None,
) -> Design:
    """Return the design for a smooth curve of a continuous variable, such as speed or position.

    Parameters
    ----------
    values
        (trials,). NaN is a blank trial. Knots are evenly spaced.
    size
        The number of cubic B-splines, at least 4. Their common level is the baseline, which leaves
        size - 1 coefficients.
    limits
        The curve's two ends. By default, the least and greatest value.
    period
        For a circular variable, in place of limits. The curve then runs from 0 to period.
    log
        Whether to space the knots in octaves, as for a frequency or a size.
    blank, conditions, groups
        As for `orientation`.

    Examples
    --------
    >>> import tunefield as tf
    >>> tf.designs.splines(range(20), size=5).matrix.shape
    (20, 4)
    """
    size = whole_number(size, "size", minimum=4)
    values = stimulus_values(values, "values", blank)
    if period is not None:
        if limits is not None:
            raise InputError("Give limits or period, not both: a period runs from 0.")
        period = real_number(period, "period", minimum=0, strict=True)
        values, limits = values % period, (0, period)
    if limits is None:
        limits = (np.nanmin(values), np.nanmax(values))
    ends = finite_array(limits, "limits")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"The splines need limits (low, high) that differ, not {ends.tolist()}.")
    if log and ends[0] <= 0:
        raise InputError(f"A logarithmic axis needs values above 0, but they start at {ends[0]:g}.")
    n_distinct = len(np.unique(values[~np.isnan(values)]))
    if n_distinct < size:
        raise InputError(
            f"values has {n_distinct} distinct values, too few for {size} splines. Use a smaller "
            "size, or tf.designs.categories."
        )
    basis = Splines(
        size, float(ends[0]), float(ends[1]), periodic=period is not None, log=bool(log)
    )
    return tuning_design(basis, values, values, conditions, groups)


def label_texts(labels: Any) -> Any:
    """Return labels as an array of text, with "" for None, NaN and pandas' NA."""

    def text(label: Any) -> str:
        missing = label is None or type(label).__name__ == "NAType" or label != label
        return "" if missing else label_text(label)

    return np.array([text(label) for label in labels], dtype=str)


def ordered(texts: Any, order: Sequence[Any] | None) -> tuple[str, ...]:
    """Return the distinct labels in the given order, or sorted with 2 before 10."""
    found = sorted({str(text) for text in texts}, key=_natural_key)
    if order is None:
        return tuple(found)
    wanted = tuple(label_text(label) for label in order)
    if sorted(wanted) != sorted(found):
        raise InputError(f"order must list each of {found} once, but it is {list(wanted)}.")
    return wanted


def _natural_key(text: str) -> tuple[Any, ...]:
    if re.fullmatch(r"-?\d+(\.\d+)?", text):
        return 0, float(text), text
    parts = re.split(r"(\d+)", text.casefold())
    return 1, [int(part) if k % 2 else part for k, part in enumerate(parts)], text
