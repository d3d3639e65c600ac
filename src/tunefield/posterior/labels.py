"""What a fit's cells are called and where they lie, as every output states it.

The fit's metadata may hold "cell_ids", "axis_names", "pixel_size" and "length_unit".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array
from tunefield._util.text import listing, microns
from tunefield.errors import InputError
from tunefield.graphs import Graph
from tunefield.posterior.contents import Contents


@dataclass(frozen=True, eq=False)
class Scale:
    """How a graph's coordinates become lengths.

    Attributes
    ----------
    steps
        (dims,) the length of a step of 1 along each axis. Scattered cells' positions are lengths
        already, so theirs are 1.
    unit
        Of those lengths, or "" if it is not known.
    """

    steps: Floats
    unit: str

    @classmethod
    def of(cls, graph: Graph, pixel_size: Any = None, unit: str | None = None) -> "Scale":
        """Return the scale of a graph. A lattice without a pixel size is measured in pixels."""
        unit = "µm" if microns(str(unit)) == 1 else str(unit or "")
        if graph.mask is None:
            return cls(np.ones(1 if graph.positions is None else graph.positions.shape[1]), unit)
        if pixel_size is None:
            return cls(np.ones(graph.mask.ndim), "pixels")
        return cls(pixel_sizes(pixel_size, graph.mask.ndim), unit)


def pixel_sizes(given: Any, dims: int) -> Floats:
    """Return (dims,) sizes, from one size or one for each axis."""
    sizes = finite_array(given, "pixel_size").ravel()
    if len(sizes) not in (1, dims) or (sizes <= 0).any():
        raise InputError(
            f"pixel_size must be one positive size, or one for each of {dims} axes, not {given!r}."
        )
    return np.resize(sizes, dims)


def scale_of(fit: Contents | Graph) -> Scale:
    """Return the scale that a fit's metadata states."""
    if isinstance(fit, Graph):
        return Scale.of(fit)
    return Scale.of(fit.graph, fit.metadata.get("pixel_size"), fit.metadata.get("length_unit"))


def cell_ids(fit: Contents) -> NDArray[Any]:
    """Return the (cells,) ids in the metadata, or without one for each cell, their numbers."""
    ids = np.asarray(fit.metadata.get("cell_ids", ()))
    if ids.shape != (len(fit.mean),):
        return np.arange(len(fit.mean))
    return ids if ids.dtype.kind in "iuf" else ids.astype(str)


def numbers_of(known: NDArray[Any], ids: Any, source: str) -> NDArray[np.intp]:
    """Return where some ids are among the known ones. 7 and "7" are the same id."""
    indices = {str(label): k for k, label in enumerate(known.tolist())}
    names = [str(label) for label in np.ravel(ids).tolist()]
    if unknown := dict.fromkeys(name for name in names if name not in indices):
        raise InputError(
            f"{source} names {listing(unknown)}, but the cells' ids are {listing(indices)}."
        )
    return np.array([indices[name] for name in names], np.intp).reshape(np.shape(ids))


def position_columns(fit: Contents) -> dict[str, NDArray[Any]]:
    """Return the (cells,) positions, or the indices in the image, by the names of their axes."""
    graph = fit.graph
    positions: Any = graph.positions
    if graph.mask is not None:
        positions = np.argwhere(graph.mask).astype(np.int32)
    if positions is None:
        return {}
    dims = positions.shape[1]
    names = fit.metadata.get("axis_names", ())
    if len(names) != dims:
        names = ("z", "y", "x")[-dims:] if dims <= 3 else [f"axis{k}" for k in range(dims)]
    return dict(zip(names, positions.T, strict=True))
