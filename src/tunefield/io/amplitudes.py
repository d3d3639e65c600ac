"""Complex images that hold the Fourier amplitudes of sweeps."""

from pathlib import Path
from typing import Any

import numpy as np

from tunefield.errors import InputError
from tunefield.io.formats import LOADERS, kind_of
from tunefield.io.recording import Recording
from tunefield.io.trees import leaves, look_up


def read_amplitudes(path: Path, variable: str | None) -> Recording | None:
    """Return a file's one or two complex images as columns, or None if it has none."""
    if not path.is_file() or (kind := kind_of(path)) not in LOADERS:
        return None
    tree = LOADERS[kind](path)
    nodes = dict(leaves(tree)) if variable is None else {variable: look_up(tree, variable, path)}
    found = {name: images for name, node in nodes.items() if (images := _images(node))}
    if not found:
        return None
    if len(found) > 1:
        raise InputError(f"Set `variable` to one of the complex arrays in {path}: {list(found)}.")
    ((name, images),) = found.items()
    if len(images) > 2 or any(each.ndim != 2 or each.shape != images[0].shape for each in images):
        raise InputError(
            f"{name} in {path} must be one complex image, or two of one shape: forward and reverse."
        )
    columns = np.stack(images, axis=2).reshape(-1, len(images)).astype(np.complex128)
    columns[~np.isfinite(columns) | (columns == 0)] = complex(np.nan, np.nan)
    return Recording(
        columns,
        np.arange(len(columns)),
        {"matlab": "MATLAB", "numpy": "NumPy", "hdf5": "HDF5"}[kind],
        mask=np.ones(images[0].shape, bool),
        notes=(f"Read Fourier amplitudes from {name} in {path.name}.",),
    )


def _images(node: Any) -> list[Any]:
    if isinstance(node, list):
        return [image for part in node for image in _images(part)]
    if getattr(getattr(node, "dtype", None), "kind", "") != "c":
        return []
    array = np.asarray(node).squeeze()
    if array.ndim == 3:
        return list(np.moveaxis(array, int(np.argmin(array.shape)), 0))
    return [array]
