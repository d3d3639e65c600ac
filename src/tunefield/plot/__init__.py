"""Figures of a fit, for lattices, chains and scattered cells. They need matplotlib."""

from tunefield.plot.backdrop import anatomy, scale_bar
from tunefield.plot.curves import curve, traces
from tunefield.plot.evidence import similarity
from tunefield.plot.maps import (
    angle,
    borders,
    coefficient,
    noise,
    pinwheels,
    strength,
    uncertainty,
    values,
)
from tunefield.plot.rates import rate_maps

__all__ = [
    "anatomy",
    "angle",
    "borders",
    "coefficient",
    "curve",
    "noise",
    "pinwheels",
    "rate_maps",
    "scale_bar",
    "similarity",
    "strength",
    "traces",
    "uncertainty",
    "values",
]
