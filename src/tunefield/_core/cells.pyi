from typing import Any

from typing_extensions import disjoint_base

from tunefield._core.keys import Keys
from tunefield._util.arrays import Floats

@disjoint_base
class Cells:
    def __init__(
        self,
        data: Any,
        spread: float,
        shares: Floats,
        own: Floats,
        term: Any,
        parts: Floats,
        threads: int,
    ) -> None: ...
    def draw(self, field: Floats, keys: Keys, reported: Floats) -> None: ...
