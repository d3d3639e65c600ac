"""Read a lab's own files, and reduce their frames to trials."""

from tunefield.io.arrays import read_array
from tunefield.io.cycles import to_cycles
from tunefield.io.export import to_image
from tunefield.io.gaps import fill_gaps
from tunefield.io.reader import read
from tunefield.io.recording import Recording
from tunefield.io.spikes import read_units
from tunefield.io.table import Table
from tunefield.io.table_files import read_table
from tunefield.io.tracking import read_tracking
from tunefield.io.trials import to_trials
from tunefield.io.units import Units

__all__ = [
    "Recording",
    "Table",
    "Units",
    "fill_gaps",
    "read",
    "read_array",
    "read_table",
    "read_tracking",
    "read_units",
    "to_cycles",
    "to_image",
    "to_trials",
]
