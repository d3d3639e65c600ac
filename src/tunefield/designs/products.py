"""Designs of two features at once, such as orientation by spatial frequency."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tunefield.designs.bases import Harmonics, Levels, Product, Splines
from tunefield.designs.design import Design, column_names
from tunefield.errors import InputError


def product(first: Design, second: Design, *, names: Sequence[str] = ()) -> Design:
    """Return the design of two features whose tuning may depend on each other.

    It has each one's columns, and all their products. `tf.tuning.factor` gives either feature's
    curves, peaks and widths. A trial that is blank in either design is blank.

    Parameters
    ----------
    first, second
        Designs of the same trials, from `orientation`, `direction`, `orientation_and_direction`,
        `splines` or `categories`.
    names
        What the two features are called.

    Examples
    --------
    >>> import tunefield as tf
    >>> angles = tf.designs.orientation([0, 60, 120] * 2, unit="deg")
    >>> sizes = tf.designs.categories(["small"] * 3 + ["large"] * 3)
    >>> tf.designs.product(angles, sizes, names=["orientation", "size"]).names
    ('cos2', 'sin2', 'size_contrast1', 'cos2:size_contrast1', 'sin2:size_contrast1')
    """
    first, second = _feature(first, "first"), _feature(second, "second")
    bases: Any = first.basis, second.basis
    if len(first) != len(second):
        raise InputError(f"first has {len(first)} trials, but second has {len(second)}.")
    if not len(names):
        names = [getattr(basis, "subject", f"feature{k}") for k, basis in enumerate(bases, 1)]
        names = names if names[0] != names[1] else ["feature1", "feature2"]
    shown: Any = first.matrix.any(axis=1) & second.matrix.any(axis=1)
    if not shown.any():
        raise InputError("Every trial is blank in one of the two designs.")
    # Centred, so that one feature's own columns hold its tuning on average over the other's
    # values. Harmonics and contrasts are centred already.
    centres = [
        np.unique(each.matrix[shown], axis=0).mean(axis=0) * isinstance(basis, Splines)
        for each, basis in zip((first, second), bases, strict=True)
    ]
    basis = Product(bases, column_names(names, 2), tuple(tuple(c.tolist()) for c in centres))
    one, other = first.matrix - centres[0], second.matrix - centres[1]
    crossed = (one[:, :, None] * other[:, None, :]).reshape(len(one), -1)
    matrix = np.hstack([one, other, crossed]) * shown[:, None]
    if np.linalg.matrix_rank(np.column_stack([matrix, shown]), 1e-8) <= matrix.shape[1]:
        raise InputError(
            f"The trials do not determine all {matrix.shape[1]} columns of the product. Cross the "
            "two features fully, or use fewer harmonics, splines or categories."
        )
    nuisance = {"baseline": shown} if shown.all() else {"baseline": shown, "blank": ~shown}
    for each in (first, second):
        own = zip(each.nuisance_names, np.asarray(each.nuisance).T, strict=True)
        nuisance |= {name: values for name, values in own if name not in ("baseline", "blank")}
    labels = [np.asarray(each.conditions) for each in (first, second)]
    codes = np.array([np.unique(each, return_inverse=True)[1] for each in labels])
    return Design(
        matrix,
        nuisance=np.column_stack(list(nuisance.values())).astype(np.float64),
        conditions=np.unique(np.where(shown, codes, -1), axis=1, return_inverse=True)[1].ravel(),
        groups=second.groups if first.groups is None else first.groups,
        names=basis.names,
        nuisance_names=tuple(nuisance),
        basis=basis,
    )


def _feature(design: Design, name: str) -> Design:
    """Return a design whose columns are about the mean response, and not about the blank's."""
    basis = getattr(design, "basis", None)
    is_known = isinstance(basis, Harmonics | Levels | Splines)
    if not is_known or "baseline" not in design.nuisance_names:
        raise InputError(
            f"{name} must be a design of one stimulus per trial: from tf.designs.orientation, "
            "direction, splines or categories."
        )
    if not isinstance(basis, Levels) or basis.centred:
        return design
    if len(basis.labels) < 2:
        raise InputError(f"{name} has one category, so it is no feature that varies.")
    centred = Levels(basis.labels, centred=True)
    matrix = design.matrix @ centred.rows(centred.grid())
    return replace(design, matrix=matrix, names=centred.names, basis=centred)
