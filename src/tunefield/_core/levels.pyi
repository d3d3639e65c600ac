from typing_extensions import disjoint_base

from tunefield._arrays import Floats, Indices
from tunefield._core.keys import Keys
from tunefield.sampling.arrangement import Arrangement
from tunefield.sampling.conditional import Term

@disjoint_base
class Level:
    def __init__(
        self,
        arrangement: Arrangement,
        term: Term,
        couplings: Floats,
        grounding: Floats | None,
        threads: int,
        bare_score: bool = False,
    ) -> None: ...
    @property
    def threads(self) -> int: ...
    def relax(self, values: Floats, alphas: Floats, noise_sd: float, keys: Keys) -> None: ...
    def residual(self, values: Floats, out: Floats) -> None: ...
    def degrees(self, out: Floats) -> None: ...
    def perturb(self, noise_sd: float, keys: Keys, out: Floats) -> None: ...
    def assemble(
        self,
        coefficient: int,
        degrees: Floats,
        cell_places: Indices,
        pair_places: Indices,
        out: Floats,
    ) -> None: ...
