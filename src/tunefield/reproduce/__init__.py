"""The experiments of Rahnama Rad, Machado and Paninski, on simulated data."""

from collections.abc import Callable

from tunefield.reproduce import chirp, maps, phases
from tunefield.reproduce.study import Study

EXPERIMENTS: dict[str, Callable[[Study], None]] = {
    "chirp": chirp.chirp,
    "orientation-map": maps.orientation_map,
    "random-map": maps.random_map,
    "phases": phases.smoothing_levels,
    "one-phase": phases.one_phase,
}
