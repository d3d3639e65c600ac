"""Graphs and operators: which cells share strength, and what counts as rough."""

from tunefield.graphs.graph import Graph, from_edges
from tunefield.graphs.lattices import chain, lattice
from tunefield.graphs.neighbours import knn

__all__ = ["Graph", "chain", "from_edges", "knn", "lattice"]
