"""Whether there is a map: the gain over least squares, against that with the positions shuffled.

Shrinking every cell towards the mean gains something even where neighbours have nothing in common.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tunefield.comparison.patches import take_cells
from tunefield.comparison.scoring import Judge, Score, summed, trial_folds
from tunefield.comparison.search import tune
from tunefield.errors import InputError
from tunefield.model import Model
from tunefield.sufficient import summarize

# Neighbours' gains go together, so the standard error over cells can be too low by about √2.
_STANDARD_ERRORS = 3.0
_ENOUGH_CELLS, _MOST_SHUFFLES = 1500, 3


@dataclass(frozen=True)
class Shuffle:
    """A model's gains over least squares, on the scale of a `Score`'s total.

    Attributes:
        score: The shuffled model's.
        gain, surviving: With the true positions, and with shuffled ones.
        has_map: Whether the first is positive, and clearly the greater.
    """

    score: Score
    gain: float
    surviving: float
    has_map: bool


def shuffle(judge: Judge, model: Model) -> Shuffle:
    """Score a model on shuffled cells, at whichever smoothing suits them best."""
    generator = np.random.default_rng(judge.key)
    count = int(np.clip(_ENOUGH_CELLS // judge.graph.n_cells, 1, _MOST_SHUFFLES))
    surviving = np.zeros(judge.graph.n_cells)
    for _ in range(count):
        cells = _permutation(judge, generator)
        rival = _shuffled_judge(judge, cells)
        rival.score(model)
        with suppress(InputError):  # a sampled λ can fail where a fixed one does not
            tune(rival, replace(model, smoothing=None), is_bold=True)
        plain = rival.least_squares()
        best = min([plain, *rival.scores.values()], key=lambda score: score.total)
        surviving[cells] += (plain.errors - best.errors) / count
    plain = judge.least_squares()
    gains = plain.errors - judge.score(model).errors
    excess, error = summed(gains - surviving)
    has_map = bool(excess > _STANDARD_ERRORS * error and gains.sum() > 0)
    return Shuffle(Score(plain.errors - surviving), gains.sum(), surviving.sum(), has_map)


def _permutation(judge: Judge, generator: np.random.Generator) -> np.ndarray:
    """Return an order in which cells swap only with those of equal rank, so holes stay put."""
    ranks = judge.statistics.rank
    cells = np.empty(len(ranks), np.intp)
    cells[np.argsort(ranks, kind="stable")] = np.lexsort((generator.random(len(ranks)), ranks))
    return cells


def _shuffled_judge(judge: Judge, cells: np.ndarray) -> Judge:
    observations = take_cells(judge.observations, cells)
    data = observations, summarize(observations), judge.graph
    folds = trial_folds(*data, len(judge.folds))
    rival = Judge(*data, folds, key=judge.key, budget=judge.budget, threads=judge.threads)
    if not folds:
        rival.noise_variances = judge.noise_variances[cells]  # a shuffled map would hide them
    return rival
