from collections.abc import Sequence

from tunefield._core.keys import Keys

def draw_factor(slope: float, weights: Sequence[float], rivals: int, keys: Keys) -> float: ...
