"""Where a recording's cells lie on the cortex, and for CIFTI, below it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, Indices
from tunefield.errors import InputError
from tunefield.graphs import Graph, lattice
from tunefield.graphs.meshes import surface_graph


@dataclass(frozen=True, eq=False)
class Cortex:
    """The hemispheres lie end to end, left first.

    Attributes
    ----------
    sizes
        The number of vertices of each side: "L", "R", or "" if it is not known.
    rows
        (cells,) each cell's place among the file's vertices or grayordinates.
    vertex
        (cells,) its vertex, or -1 for a voxel.
    brain
        CIFTI's axis of brain models.
    vertices, faces
        The surface, once it is known.
    """

    sizes: dict[str, int]
    rows: NDArray[np.intp]
    vertex: NDArray[np.intp]
    brain: Any = None
    vertices: Floats | None = None
    faces: Indices | None = None

    @classmethod
    def whole(cls, sizes: dict[str, int]) -> "Cortex":
        """Return that of a cell on every vertex."""
        numbers = np.arange(sum(sizes.values()))
        return cls(sizes, numbers, numbers)

    @property
    def n_rows(self) -> int:
        return sum(self.sizes.values()) if self.brain is None else len(self.brain)

    def take(self, kept: NDArray[np.bool_]) -> "Cortex":
        return replace(self, rows=self.rows[kept], vertex=self.vertex[kept])

    def by_side(self, values: Any) -> dict[str, Any]:
        """Return (vertices,) values as those of each side."""
        parts = np.split(values, np.cumsum(list(self.sizes.values()))[:-1])
        return dict(zip(self.sizes, parts, strict=True))

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return each cell's structure, and its vertex within that."""
        counts = list(self.sizes.values())
        own = np.concatenate([*map(np.arange, counts), [-1]])[self.vertex]
        if self.brain is not None:
            names = np.char.replace(self.brain.name[self.rows], "CIFTI_STRUCTURE_", "")
            return {"structure": np.char.lower(names), "vertex": own}
        sides = np.repeat(list(self.sizes), counts)[self.vertex]
        return {"vertex": own} if "" in self.sizes else {"hemisphere": sides, "vertex": own}

    def graph(self) -> Graph:
        """Return the mesh. Voxels are joined to their neighbours in the same structure."""
        if self.vertices is None or self.faces is None:
            raise InputError(
                "The runs are on a surface, but do not hold its shape. Give each hemisphere's "
                "midthickness, white or pial surface as `surface`."
            )
        cells, on_surface = np.full(len(self.vertices), -1, np.int32), self.vertex >= 0
        cells[self.vertex[on_surface]] = np.flatnonzero(on_surface)
        positions, edges = self.vertices[self.vertex], np.empty((0, 2), np.intp)
        if len(below := np.flatnonzero(~on_surface)):
            voxels, affine = self.brain.voxel[self.rows[below]], self.brain.affine
            positions[below] = voxels @ affine[:3, :3].T + affine[:3, 3]
            numbers = np.full(self.brain.volume_shape, -1)
            numbers[tuple(voxels.T)] = below
            edges = numbers[numbers >= 0][lattice(numbers >= 0).edges]
            structures = np.unique(self.brain.name, return_inverse=True)[1][self.rows]
            edges = edges[structures[edges[:, 0]] == structures[edges[:, 1]]]
        return surface_graph(self.vertices, self.faces, cells, positions, edges)
