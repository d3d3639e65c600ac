"""Designs: what was shown or done on each trial, as columns to regress on."""

from tunefield.designs.angles import direction, orientation, orientation_and_direction, phases
from tunefield.designs.apertures import apertures
from tunefield.designs.design import Design
from tunefield.designs.fmri import blocks
from tunefield.designs.periodic import periodic, sweep_delays, sweeps
from tunefield.designs.products import product
from tunefield.designs.stimuli import categories, splines

__all__ = [
    "Design",
    "apertures",
    "blocks",
    "categories",
    "direction",
    "orientation",
    "orientation_and_direction",
    "periodic",
    "phases",
    "product",
    "splines",
    "sweep_delays",
    "sweeps",
]
