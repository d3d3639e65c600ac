"""Views of a surface, as an image that says which cell each pixel shows."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tunefield._util.arrays import Floats, Indices
from tunefield._util.linalg import chunks
from tunefield.graphs.graph import Graph, components, edge_keys
from tunefield.graphs.meshes import sides
from tunefield.graphs.topology import adjacency

EMPTY, MASKED = -2, -1
_WIDTH, _GAP = 420, 14  # pixels, of one view and between views
# The directions that run across, run down, and face the viewer, as x is right, y front and z up.
_FROM_LEFT = np.array([[0, -1, 0], [0, 0, -1], [-1, 0, 0]])
_FROM_RIGHT = np.array([[0, 1, 0], [0, 0, -1], [1, 0, 0]])
_FROM_BELOW = np.array([[0, -1, 0], [1, 0, 0], [0, 0, -1]])
_VIEWS = (
    (_FROM_LEFT, _FROM_RIGHT, _FROM_BELOW),
    (_FROM_RIGHT, _FROM_LEFT, _FROM_BELOW * [-1, -1, 1]),
)
_DRAWN: WeakKeyDictionary[Graph, "Views"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Views:
    """Each pixel's cell, or EMPTY or MASKED; its brightness; and a (y, x) for each cell."""

    cells: Indices
    shade: NDArray[np.float32]
    positions: Floats
    note: str

    def coloured(self, colours: Floats, masked: Floats) -> Floats:
        """Return the (rows, columns, 4) image of (cells, 4) colours."""
        image = np.vstack([colours, np.zeros(4), masked])[self.cells]
        image[..., :3] *= self.shade[..., None]
        return image

    def lines(self, pairs: Indices) -> Floats:
        """Return an image that is clear, but black where the cells of some pairs meet."""
        image, count = np.zeros((*self.cells.shape, 4)), len(self.positions) + 2
        keys = edge_keys(pairs[:, 0] + 2, pairs[:, 1] + 2, count)
        for axis in (0, 1):
            met = edge_keys(self.cells + 2, np.roll(self.cells, 1, axis) + 2, count)
            image[np.isin(met, keys), 3] = 1
        return image


def views_of(graph: Graph) -> Views:
    """Return each hemisphere, inflated, from both sides and below. An open mesh is seen once."""
    if graph not in _DRAWN:
        _DRAWN[graph] = _draw(graph)
    return _DRAWN[graph]


def _draw(graph: Graph) -> Views:
    points, faces, cells = graph.vertices, graph.faces, graph.vertex_cells
    assert points is not None and faces is not None and cells is not None
    pairs = sides(faces)
    links = adjacency(pairs[:, 0], pairs[:, 1], len(points)) + sparse.eye_array(len(points))
    mean = sparse.diags_array(1 / links.sum(axis=1)) @ links
    depths = np.einsum("vk,vk->v", mean @ (mean @ points) - points, _normals(points, faces))
    labels = components(pairs, len(points))[1][faces[:, 0]]
    parts = [faces[labels == label] for label in np.unique(labels)[:3]]
    parts = parts if len(parts) == 2 else [faces]
    grid: list[list[Any]]
    if np.unique(edge_keys(pairs[:, 0], pairs[:, 1], len(points)), return_counts=True)[1].min() > 1:
        # Averaging flattens the folds, in a number of steps that grows with their vertices.
        for _ in range(len(points) // len(parts) // 100):
            points = mean @ points
        grid = [[(part, _VIEWS[k][row]) for k, part in enumerate(parts)] for row in range(3)]
        note = "The surface is inflated, and seen from each side and from below."
    else:
        grid, note = [[(part, _face_on(points[part.ravel()])) for part in parts]], ""
    if np.count_nonzero(cells >= 0) < graph.n_cells:
        note += " Voxels below the cortex are not shown."
    normals = _normals(points, faces)
    folds = 1 - 0.1 * (1 + np.tanh(depths / (depths.std() + 1e-9 * np.ptp(points) + 1e-300)))
    extents = np.array(
        [[np.ptp(points[p.ravel()] @ v[:2].T, axis=0) for p, v in row] for row in grid]
    )
    scale = _WIDTH * (1 if len(grid) > 1 else 2 / len(parts)) / (extents.max() or 1)
    tops = np.cumsum([0, *np.ceil(extents[..., 1].max(axis=1) * scale) + _GAP])
    width = int(extents[..., 0].max() * scale) + _GAP
    shown = np.full((int(tops[-1]), width * len(parts)), -1)
    shade, places = np.zeros(shown.shape, np.float32), np.zeros((graph.n_cells + 1, 2))
    best = np.full(len(points), -np.inf)
    for top, row in zip(tops, grid, strict=False):
        for k, (part, view) in enumerate(row):
            own, turned = np.unique(part), points @ view.T * scale
            turned[:, :2] += np.add([k * width, top], _GAP / 2) - turned[own, :2].min(axis=0)
            facing = np.abs(normals @ view[2])
            y, x, corners, weights = _rasterized(turned, part, shown.shape[1])
            shown[y, x] = seen = corners[np.arange(len(y)), weights.argmax(axis=1)]
            shade[y, x] = np.sum(((0.6 + 0.4 * facing) * folds)[corners] * weights, axis=1)
            score = facing + np.isin(np.arange(len(points)), seen)
            better = own[score[own] > best[own]]
            best[better], places[cells[better]] = score[better], turned[better, 1::-1]
    return Views(
        np.append(cells, EMPTY)[shown], shade / shade.max(initial=1e-9), places[:-1], note.strip()
    )


def _normals(points: Floats, faces: Indices) -> Floats:
    first, second, third = points[faces.T]
    total = np.zeros_like(points)
    np.add.at(total, faces, np.cross(second - first, third - first)[:, None])
    return total / (np.linalg.norm(total, axis=1, keepdims=True) + 1e-300)


def _face_on(points: Floats) -> Floats:
    """Return the view along the axis on which the points spread least."""
    across, up = np.sort(np.argsort(np.ptp(points, axis=0), kind="stable")[1:])
    return np.eye(3)[[across, up, 3 - across - up]] * [[1], [-1], [1]]


def _rasterized(points: Floats, faces: Indices, width: int) -> tuple[Any, ...]:
    """Return each covered pixel's y and x, and its nearest triangle's corners and their weights."""
    corners = points[faces]
    low = np.ceil(corners[..., :2].min(axis=1)).astype(int)
    sizes = np.floor(corners[..., :2].max(axis=1)).astype(int) + 1 - low
    found = []
    for part in chunks(len(faces), 16 * max(int(sizes.prod(axis=1).mean()), 1)):
        counts = sizes[part].prod(axis=1)
        face = np.repeat(np.arange(len(faces))[part], counts)
        within = np.arange(len(face)) - np.repeat(np.cumsum(counts) - counts, counts)
        y, x = np.divmod(within, sizes[face, 0]) + low[face].T[::-1]
        dx, dy = corners[face, :, 0] - x[:, None], corners[face, :, 1] - y[:, None]
        areas = np.roll(dx, 2, 1) * np.roll(dy, 1, 1) - np.roll(dx, 1, 1) * np.roll(dy, 2, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = areas / areas.sum(axis=1, keepdims=True)
        inside = (weights > -1e-9).all(axis=1)
        found.append((y[inside], x[inside], face[inside], weights[inside]))
    y, x, face, weights = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-np.sum(corners[face, :, 2] * weights, axis=1), kind="stable")
    nearest = order[np.unique((y * width + x)[order], return_index=True)[1]]
    return y[nearest], x[nearest], faces[face[nearest]], weights[nearest]
