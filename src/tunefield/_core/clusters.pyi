from typing_extensions import disjoint_base

from tunefield._core.keys import Keys
from tunefield._core.levels import Level
from tunefield._util.arrays import Floats, Indices

@disjoint_base
class Clusters:
    def __init__(self, level: Level, one: Indices, other: Indices, tightness: float) -> None: ...
    def shift(self, values: Floats, noise_sd: float, keys: Keys) -> None: ...
