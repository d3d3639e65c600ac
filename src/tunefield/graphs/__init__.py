"""Graphs and operators: which cells share strength, and what counts as rough."""

from tunefield.graphs.graph import Graph, from_edges
from tunefield.graphs.lattices import chain, lattice
from tunefield.graphs.meshes import mesh
from tunefield.graphs.neighbours import knn
from tunefield.graphs.operators import from_operator, laplacian, second_differences

__all__ = [
    "Graph",
    "chain",
    "from_edges",
    "from_operator",
    "knn",
    "laplacian",
    "lattice",
    "mesh",
    "second_differences",
]
