from typing_extensions import disjoint_base

from tunefield._core.keys import Keys
from tunefield._util.arrays import Floats, Indices
from tunefield.gmrf.conditional import Term
from tunefield.gmrf.ordering import Ordering

@disjoint_base
class Level:
    def __init__(
        self,
        ordering: Ordering,
        term: Term,
        couplings: Floats,
        grounding: Floats | None,
        threads: int,
        bare_score: bool = False,
    ) -> None: ...
    @property
    def threads(self) -> int: ...
    def relax(self, values: Floats, alphas: Floats, noise_sd: float, keys: Keys) -> None: ...
    def relax_and_measure(
        self, values: Floats, alphas: Floats, noise_sd: float, keys: Keys
    ) -> float: ...
    def residual(self, values: Floats, out: Floats) -> None: ...
    def degrees(self, out: Floats) -> None: ...
    def perturb(self, noise_sd: float, keys: Keys, out: Floats) -> None: ...
    def assemble(
        self,
        coefficient: int,
        degrees: Floats,
        cell_indices: Indices,
        pair_indices: Indices,
        out: Floats,
    ) -> None: ...
