"""Tests: which cells are tuned, whether there is a map, and what changed."""

from tunefield.inference.cells import Change, Contrast, Discoveries, changed, contrast, tuned
from tunefield.inference.maps import MapTest, map_test

__all__ = [
    "Change",
    "Contrast",
    "Discoveries",
    "MapTest",
    "changed",
    "contrast",
    "map_test",
    "tuned",
]
