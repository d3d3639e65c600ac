"""Designs: what was shown or done on each trial, as columns to regress on."""

from tunefield.designs.angles import direction, orientation, orientation_and_direction, phases
from tunefield.designs.design import Design
from tunefield.designs.fmri import blocks
from tunefield.designs.stimuli import categories, splines

__all__ = [
    "Design",
    "blocks",
    "categories",
    "direction",
    "orientation",
    "orientation_and_direction",
    "phases",
    "splines",
]
