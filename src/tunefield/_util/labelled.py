"""The labels of pandas and xarray objects, found without importing either library."""

from typing import Any


def axis_labels(values: Any, axis: int) -> list[Any] | None:
    """Return an axis's labels as JSON holds them, or None if they repeat or only count from 0."""
    index = _index(values, axis)
    if index is None:
        return None
    labels = [_plain(label) for label in index.tolist()]
    if labels == list(range(len(labels))) or len(set(map(str, labels))) < len(labels):
        return None
    return labels


def column_labels(values: Any) -> tuple[str, ...]:
    """Return the names of the columns of a labelled (rows, columns) array, or else none."""
    labels = axis_labels(values, -1) if getattr(values, "ndim", 0) > 1 else None
    return tuple(map(str, labels or ()))


def is_reordered(one: Any, axis: int, other: Any, other_axis: int) -> bool:
    """Return whether two axes have the same labels, in different orders."""
    first, second = _index(one, axis), _index(other, other_axis)
    if first is None or second is None:
        return False
    ours, theirs = first.tolist(), second.tolist()
    return ours != theirs and len(ours) == len(set(ours)) and set(ours) == set(theirs)


def _index(values: Any, axis: int) -> Any:
    if not hasattr(values, "to_numpy") or not getattr(values, "ndim", 0):
        return None
    if hasattr(values, "dims"):
        return values.indexes.get(values.dims[axis])
    return values.axes[axis] if hasattr(values, "axes") else None


def _plain(label: Any) -> int | str:
    if isinstance(label, tuple):  # of a MultiIndex
        return "/".join(map(str, label))
    return label if type(label) is int else str(label)
