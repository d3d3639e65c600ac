from typing_extensions import disjoint_base

from tunefield._arrays import Indices

ROW: int

@disjoint_base
class Links:
    def __init__(self, starts: Indices, runs: Indices, singles: Indices) -> None: ...
    @property
    def starts(self) -> Indices: ...
    @property
    def runs(self) -> Indices: ...
    @property
    def singles(self) -> Indices: ...

def number_pairs(blocks: Indices, indptr: Indices, out: Indices) -> None: ...
def find_runs(
    blocks: Indices,
    indptr: Indices,
    neighbours: Indices,
    pairs: Indices,
    starts: Indices,
    runs: Indices | None,
    singles: Indices | None,
) -> None: ...
def list_pairs(links: Links, cells: Indices, neighbours: Indices) -> None: ...
