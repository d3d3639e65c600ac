"""Edge-preserving Bayesian maps of neural tuning, by exact sampling."""

from tunefield import designs, graphs, io, simulate
from tunefield.errors import FitWarning, InputError

__version__ = "0.1.0"
__all__ = ["FitWarning", "InputError", "designs", "graphs", "io", "simulate"]
