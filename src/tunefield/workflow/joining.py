"""Make the graph that the settings ask for, or that a recording's layout implies."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tunefield import graphs
from tunefield._util.text import listing, microns
from tunefield.errors import Caution, InputError
from tunefield.graphs import Graph
from tunefield.io.recording import Recording
from tunefield.io.stimuli import named_table
from tunefield.posterior.labels import numbers_of
from tunefield.workflow.settings import Settings

_BY_LENGTH = ", with edges weighted by length"


def make_graph(recording: Recording, settings: Settings) -> tuple[Graph, str]:
    """Return the graph, and a few words on what it is."""
    asked = _asked(settings)
    if len(asked) > 1 and {"edges", "chain"} & set(asked):
        raise InputError(f"`{asked[0]}` and `{asked[-1]}` ask for different graphs. Give one.")
    if settings.chain:
        return graphs.chain(recording.shape[0]), "a chain in the file's order"
    positions = recording.positions
    if recording.cortex is not None and not settings.edges:
        graph = recording.graph(weighted=settings.weighted is not False)
        if not asked:
            return graph, "the surface's mesh" + ("" if graph.weights is None else _BY_LENGTH)
        positions = graph.positions
    if recording.mask is not None:
        if not asked:
            size = " × ".join(map(str, recording.mask.shape))
            graph = recording.graph(weighted=settings.weighted is not False)
            return graph, f"a {size} lattice" + ("" if graph.weights is None else _BY_LENGTH)
        positions = np.argwhere(recording.mask).astype(np.float64)
    if settings.edges is not None:
        pairs = _listed_pairs(recording, settings.edges, settings)
        graph = graphs.from_edges(pairs, recording.shape[0], positions=positions)
        return graph, f"the pairs in {settings.edges}"
    if positions is None:
        raise InputError(
            "The input does not say where its cells are. Give `positions`, `mask` or `edges`, or "
            "`chain` for cells in a row."
        )
    k = 6 if settings.neighbours is None else settings.neighbours
    if k == 0:
        raise InputError("`neighbours` must be at least 1. For no smoothing, set `smoothing` to 0.")
    radius, whiten = settings.radius, bool(settings.whiten)
    words = f"{k} nearest neighbours" + ("" if radius is None else f" within {radius:g}")
    if not recording.in_planes:
        return graphs.knn(positions, k, radius=radius, whiten=whiten), words
    edges = []
    for plane in np.unique(positions[:, 0]):
        cells = np.flatnonzero(positions[:, 0] == plane)
        edges.append(cells[graphs.knn(positions[cells, 1:], k, radius=radius, whiten=whiten).edges])
    graph = graphs.from_edges(np.vstack(edges), len(positions), positions=positions)
    return graph, f"{words} in each plane"


def _asked(settings: Settings) -> list[str]:
    """Return the settings that ask for another graph than the recording's own."""
    given = settings.given("graph").items()
    return [
        name for name, value in given if value is not False and name not in ("fill", "weighted")
    ]


def cell_numbers(recording: Recording, ids: np.ndarray, source: str) -> np.ndarray:
    """Return the indices in the recording of the cells with these ids."""
    return numbers_of(recording.cell_ids, ids, source)


@contextmanager
def naming_cells(recording: Recording) -> Iterator[None]:
    """Add ids to the library's errors, which know cells only by their index."""
    try:
        yield
    except InputError as error:
        if by_id := _by_id(recording, error.cells):
            error.args = (f"{error}{by_id}",)
        raise


def with_ids(recording: Recording, caution: Caution) -> Caution:
    """Return a warning of the library's with the ids of the cells that it names."""
    return Caution(caution + _by_id(recording, caution.cells), **vars(caution))


def _by_id(recording: Recording, cells: tuple[int, ...]) -> str:
    indices = list(cells[:8])
    ids = recording.cell_ids[indices].tolist()
    return "" if ids == indices else f" Cells count from 0 here; by id, that is {listing(ids)}."


def axis_names(recording: Recording) -> tuple[str, ...]:
    """Return what the axes of the recording's image or positions are called."""
    if recording.mask is not None:
        dims = recording.mask.ndim
        return ("i", "j", "k")[:dims] if recording.format == "NIfTI" else ("z", "y", "x")[-dims:]
    if recording.positions is None:
        return () if recording.cortex is None else ("x", "y", "z")
    return ("plane" if recording.in_planes else "z", "y", "x")[-recording.positions.shape[1] :]


def cell_labels(recording: Recording, settings: Settings) -> dict[str, Any]:
    """Return the metadata that names and places a fit's cells."""
    geometry = recording.geometry
    size, unit = settings.spacing or geometry.get("pixel_size"), geometry.get("length_unit")
    if size and not settings.spacing and recording.mask is not None:  # it is in the file's unit
        if microns(unit or "") and (wanted := microns(settings.length_unit or "")):
            size, unit = np.multiply(size, microns(unit or "") / wanted), settings.length_unit
    else:
        unit = settings.length_unit or unit
    if recording.mask is not None and _asked(settings):
        size, unit = None, "pixels"  # such a graph's positions are indices
    labels = {
        "cell_ids": recording.cell_ids.tolist(),
        "axis_names": list(axis_names(recording)),
        "pixel_size": None if size is None else np.ravel(size).tolist(),
        "length_unit": unit,
    }
    return {name: value for name, value in labels.items() if value}


def _listed_pairs(recording: Recording, file: str, settings: Settings) -> np.ndarray:
    table = named_table(file, settings.decimal)
    if len(table) != 2:
        raise InputError(f"{table.origin} must have two columns of cell ids, not {listing(table)}.")
    return np.column_stack([cell_numbers(recording, table.ids(n), table.origin) for n in table])
