"""Where each cell goes in a flat picture. The figures and the report share it."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, one_of
from tunefield.graphs import Graph
from tunefield.plot.surfaces import Views, views_of
from tunefield.posterior.labels import Scale


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells as the pixels of an image, as points in a plane, along a line, or on a surface.

    Attributes
    ----------
    positions
        (cells, 2) positions (y, x), with y downward. On a line y is 0.
    shape
        An image's rows and columns.
    tiles
        For a volume, each slice's number and the y and x of its first pixel.
    note
        What the picture does not show as it is.
    axes
        The axes of the graph's coordinates that run down and across. None without coordinates.
    views
        Of a surface.
    """

    kind: Literal["image", "points", "line", "surface"]
    positions: Floats
    shape: tuple[int, int] = (0, 0)
    tiles: tuple[tuple[int, int, int], ...] = ()
    note: str = ""
    axes: tuple[int, ...] = ()
    views: Views | None = None

    def steps(self, scale: Scale) -> tuple[float, float]:
        """Return the lengths of a step of 1 down and across."""
        down, across = scale.steps[list(self.axes)].tolist() if self.axes else (1.0, 1.0)
        return down, across

    def image(self, values: NDArray[Any], fill: float) -> Floats:
        """Return (cells, ...) values as a (rows, columns, ...) image."""
        image = np.full(self.shape + values.shape[1:], fill, dtype=np.float64)
        image[tuple(self.positions.astype(np.intp).T)] = values
        return image

    def spacing(self) -> float:
        """Return a width at which the points nearly touch where they are dense."""
        from scipy.spatial import KDTree

        if self.kind in ("image", "surface") or len(self.positions) < 2:
            return 1.0
        sample = self.positions[:: max(1, len(self.positions) // 2000)]
        rank = min(5, len(self.positions))
        typical = np.median(KDTree(self.positions).query(sample, [rank])[0]) / 2
        return float(max(typical, np.ptp(self.positions, axis=0).max() / 500) or 1.0)


def lay_out(graph: Graph, slice_axis: int | None = None) -> Layout:
    """Return the layout of a graph. A volume is cut, and a cloud is seen, along slice_axis."""
    if slice_axis is not None:
        one_of(slice_axis, "slice_axis", (0, 1, 2))
    if graph.faces is not None:
        views = views_of(graph)
        rows, columns = views.cells.shape
        return Layout("surface", views.positions, (rows, columns), note=views.note, views=views)
    points = graph.coordinates
    if points is None:
        width = math.ceil(math.sqrt(graph.n_cells))
        positions = np.column_stack(np.divmod(np.arange(graph.n_cells), width)).astype(np.float64)
        shape = (math.ceil(graph.n_cells / width), width)
        return Layout("image", positions, shape, note="The cells have no positions: rows in order.")
    extents = np.ptp(points, axis=0)
    spread = np.flatnonzero(extents)
    if len(spread) < 2:
        axis = int(extents.argmax())
        return Layout("line", np.pad(points[:, [axis]], ((0, 0), (1, 0))), axes=(axis, axis))
    if graph.mask is None:
        if len(spread) == 2:
            return Layout("points", points[:, spread], axes=tuple(spread))
        if slice_axis is not None:
            extents[slice_axis] = -1
        seen = np.sort(np.argsort(extents, kind="stable")[-2:])
        note = f"Seen in axes {seen[0]} and {seen[1]}."
        return Layout("points", points[:, seen], note=note, axes=tuple(seen))
    if len(spread) == 2:
        rows, columns = (graph.mask.shape[axis] for axis in spread)
        return Layout("image", points[:, spread], (rows, columns), axes=tuple(spread))
    return _montage(points, int(extents.argmin()) if slice_axis is None else slice_axis)


def _montage(voxels: Floats, axis: int) -> Layout:
    """Return the slices that hold cells, side by side and cropped alike."""
    numbers, tile = np.unique(voxels[:, axis], return_inverse=True)
    within = np.delete(voxels, axis, axis=1)
    within -= within.min(axis=0)
    size = within.max(axis=0) + 1
    gap = np.ceil(size.max() * np.array([0.2, 0.06]))  # labels go above the slices
    step = size + gap
    across = min(len(numbers), math.ceil(math.sqrt(len(numbers) * step[0] / step[1])))
    corners = np.column_stack(np.divmod(np.arange(len(numbers)), across)) * step + [gap[0], 0]
    rows, columns = (corners.max(axis=0) + size).astype(int).tolist()
    tiles = tuple((int(n), int(y), int(x)) for n, (y, x) in zip(numbers, corners, strict=True))
    note = f"Slices along axis {axis}."
    axes = tuple(k for k in range(voxels.shape[1]) if k != axis)
    return Layout("image", within + corners[tile], (rows, columns), tiles, note, axes)
