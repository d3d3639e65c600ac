"""Bad trials, cells and values: the few that would otherwise decide the fit of all the rest."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.linalg import stride
from tunefield._util.text import listed
from tunefield.data.identifiability import unidentified_cells
from tunefield.data.observations import Observations
from tunefield.data.residuals import fitted_basis, residual_rows, stimulus_labels
from tunefield.data.sufficient import Statistics, summarize
from tunefield.errors import Caution
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import Cells, neighbour_links

_SAMPLE = 255
_FAR = 8.0  # noise sds by which most cells must miss on a trial that is bad
_WILD = 20.0  # times the usual size of a cell's responses
_MOST_BAD_TRIALS = 50


@dataclass(frozen=True, eq=False)
class Screened:
    """Data with their bad trials and values missing.

    Attributes
    ----------
    statistics
        Those of all the cells.
    constant, wild
        The cells that never vary, and those that are far larger than the rest. Neither kind should
        inform the map.
    cautions
        What was found.
    """

    observations: Observations
    statistics: Statistics
    constant: Cells
    wild: Cells
    cautions: list[Caution]


def screen(
    observations: Observations, statistics: Statistics, graph: Graph, *, is_applied: bool = True
) -> Screened:
    """Find what is bad. is_applied says whether the fit will act on it, or only warn."""
    cautions: list[Caution] = []

    def tell(code: str, finding: str, remedy: str, cells: Cells, trials: Cells) -> None:
        advice = 'The fit takes them as they are. Set them to NaN, or use model="auto".'
        cautions.append(
            Caution(f"{finding} {remedy if is_applied else advice}", code, cells, trials)
        )

    def blank(cells: Cells | slice, trials: Cells) -> bool:
        """Make some responses missing, unless the rest would not identify the map."""
        nonlocal observations, statistics
        kind = np.promote_types(observations.responses.dtype, np.float32)
        without = replace(observations, responses=observations.responses.astype(kind))
        without.responses[cells, trials] = np.nan
        if is_identified := not unidentified_cells(left := summarize(without), graph).any():
            observations, statistics = without, left
        return is_identified

    none, kept = np.empty(0, np.intp), "They are needed to identify the tuning, so they were kept."
    if len(trials := _bad_trials(observations, statistics)):
        finding = (
            f"On {listed('trial', trials)}, most cells are far from their other responses, or all "
            "read the same, as when a shutter is closed or a frame is lost."
        )
        remedy = "Those responses were treated as missing." if blank(slice(None), trials) else kept
        tell("bad-trials", finding, remedy, none, trials)
    sizes = _sizes(statistics)
    cells, trials = _bad_values(observations, statistics, sizes)
    if len(cells):
        example = observations.responses[cells[0], trials[0]]
        cells_found, trials_found = np.unique(cells), np.unique(trials)
        finding = (
            f"Some values are far beyond all others, as fill values such as {example:.10g} are: "
            f"{len(cells):,}, in {listed('cell', cells_found)}, on {listed('trial', trials_found)}."
        )
        remedy = "They were treated as missing." if blank(cells, trials) else kept
        tell("bad-values", finding, remedy, cells_found, trials_found)
        sizes = _sizes(statistics)

    constant, wild = np.flatnonzero((sizes == 0) & (statistics.rank > 0)), _wild_cells(sizes, graph)
    if len(constant) == np.count_nonzero(statistics.rank):
        constant = none
    if len(aside := np.union1d(constant, wild)):
        loose = np.flatnonzero(unidentified_cells(statistics.without(aside), graph))
        constant, wild = np.setdiff1d(constant, loose), np.setdiff1d(wild, loose)
    if len(constant):
        finding = f"The responses never vary in {listed('cell', constant)}, as when all are zero."
        remedy = "They were treated as not measured, and filled in from their neighbours."
        tell("constant-cells", finding, remedy, constant, none)
    if len(wild):
        finding = (
            f"The responses of {listed('cell', wild)} are over {_WILD:g} times the usual size."
        )
        remedy = "Each has its own least squares, and is no part of the map."
        tell("wild-cells", finding, remedy, wild, none)
    return Screened(observations, statistics, constant, wild, cautions)


def _sizes(statistics: Statistics) -> Floats:
    """Return the root mean square of each cell's responses about its nuisance. Rounding is 0.

    It is NaN where a cell has too few responses to show that they never vary.
    """
    tuning = statistics.quadratic_forms(statistics.least_squares, statistics.least_squares)
    sizes = np.sqrt(
        (statistics.residual + np.maximum(tuning, 0)) / np.maximum(statistics.degrees, 1)
    )
    sizes[sizes <= 1e-12 * np.abs(statistics.nuisance_fit).sum(axis=1)] = 0
    return np.where((statistics.degrees > statistics.rank) | (sizes > 0), sizes, np.nan)


def _usual(sizes: Floats) -> float:
    some = sizes[:: stride(len(sizes), 50_000)]
    return float(np.median(some[some > 0])) if (some > 0).sum() >= 5 else np.inf


def _wild_cells(sizes: Floats, graph: Graph) -> Cells:
    """Return the cells that dwarf both the usual cell and most of their own neighbours."""
    cells = np.flatnonzero(sizes > _WILD * _usual(sizes))
    if not len(cells):
        return cells
    links = neighbour_links(graph)[cells].tocoo()
    is_dwarfed = ~(sizes[cells[links.row]] <= _WILD / 2 * sizes[links.col])
    return cells[np.bincount(links.row, 2 * is_dwarfed - 1, len(cells)) >= 0]


def _bad_values(
    observations: Observations, statistics: Statistics, sizes: Floats
) -> tuple[Cells, Cells]:
    """Return the cells and trials of the few values that alone make a cell wild.

    A doubtful one is kept. At worst its cell is then wild, which does the others no harm.
    """
    usual = min(_usual(sizes), _usual_without_fills(observations))
    noise_sds = np.sqrt(statistics.residual / np.maximum(statistics.degrees, 1))
    cells = np.flatnonzero((sizes > _WILD * usual) & (noise_sds > sizes / 4))  # not just tuned
    if not len(cells):
        return cells, cells
    rows = observations.responses[cells].astype(np.float64)
    rows -= np.nanmedian(rows, axis=1, keepdims=True)
    gaps = np.abs(rows)
    spreads = 1.5 * np.nanmedian(gaps, axis=1, keepdims=True)
    # Where most responses are equal, as in deconvolved data, real events are far out.
    scales = np.where(spreads > 0, np.maximum(spreads, usual), 10 * usual)
    is_bad = gaps > _WILD * scales
    is_bad &= np.nanmax(gaps, axis=1, keepdims=True) > 2.5 * _WILD * scales
    labels = stimulus_labels(observations)
    for trial in np.flatnonzero(is_bad.any(axis=0)).tolist():
        is_bad[:, trial] &= ~(
            _of_repeats(rows, labels, trial) * rows[:, trial] > gaps[:, trial] ** 2 / 5
        )
    some, trials = np.nonzero(is_bad)
    return cells[some], trials


def _usual_without_fills(observations: Observations) -> float:
    """Return the usual size, were it not for a few exact values that dwarf all others.

    Fill values may touch most cells. It is infinite if there are none.
    """
    step = stride(observations.n_cells, _SAMPLE)
    rows = observations.responses[::step].astype(np.float64)
    rows = rows[np.isfinite(rows).any(axis=1)]
    if not rows.size:
        return np.inf
    distances = np.abs(rows - np.nanmedian(rows))
    top = np.unique(distances[distances > 0])[-4:]
    if not len(steps := np.flatnonzero(top[1:] > _WILD * top[:-1])):
        return np.inf
    is_fill = distances > top[steps[0]]
    if np.count_nonzero(is_fill) > np.count_nonzero(np.isfinite(rows)) / 4:
        return np.inf
    return _usual(np.ma.masked_invalid(np.where(is_fill, np.nan, rows)).std(axis=1).filled(0))


def _of_repeats(rows: Floats, labels: Cells, trial: int) -> Floats:
    """Return each row's median over the other repeats of a trial's stimulus, or 0 without any."""
    others = np.flatnonzero(labels == labels[trial])
    others = np.nan_to_num(rows[:, others[others != trial]])
    return np.median(others, axis=1) if others.size else np.zeros(len(rows))


def _bad_trials(observations: Observations, statistics: Statistics) -> Cells:
    """Return the trials that most cells cannot predict from the others (Rosner, 1983)."""
    cells = np.flatnonzero((statistics.residual > 0) & (statistics.degrees > statistics.rank + 3))
    if len(cells) < 8:
        return np.empty(0, np.intp)
    cells = cells[:: stride(len(cells), _SAMPLE)]
    responses = observations.responses[cells].astype(np.float64)
    is_seen = np.isfinite(responses).mean(axis=0) > 0.5
    spans = np.fmax.reduce(responses) - np.fmin.reduce(responses)
    is_blank = is_seen & (spans == 0)
    if is_blank.any():  # sparse responses are often all zero; measured ones never are
        others = responses[:, is_seen & ~is_blank]
        is_rare = (
            is_blank.sum() < is_seen.sum() / 4
            and np.mean(others == responses[0, is_blank][0]) < 0.1
        )
        is_blank &= is_rare
    residuals = np.nan_to_num(residual_rows(observations, statistics, cells)) * is_seen
    basis = fitted_basis(observations, is_seen, cells[0])[0]
    if len(outlying := _outlying(residuals, basis, is_seen)):
        rest = np.delete(basis, outlying, 0), np.delete(residuals.T, outlying, 0)
        residuals -= np.einsum("tk,kc->ct", basis, np.linalg.lstsq(*rest)[0])
        labels = stimulus_labels(observations)
    for trial in outlying:
        # One that its repeats confirm is tuning that the design misses.
        own = residuals[:, trial]
        miss = np.median(np.abs(own - _of_repeats(residuals, labels, trial)))
        is_blank[trial] |= miss > np.median(np.abs(own)) / 2
    return np.flatnonzero(is_blank)


def _outlying(residuals: Floats, basis: Floats, is_seen: NDArray[np.bool_]) -> Cells:
    """Leave out the worst trial, again and again, as several bad ones hide each other."""
    residuals = residuals - np.einsum("ck,tk->ct", np.einsum("ct,tk->ck", residuals, basis), basis)
    freedom, suspects, count = int(is_seen.sum()) - basis.shape[1], [], 0
    for step in range(1, min(freedom // 4, _MOST_BAD_TRIALS) + 1):
        room = is_seen - np.einsum("tk,tk->t", basis, basis)
        squares = np.divide(residuals**2, room, out=np.zeros_like(residuals), where=room > 1e-6)
        totals = np.einsum("ct,ct->c", residuals, residuals)[:, None]
        shares = np.median(squares / (totals + 1e-300), axis=0)
        trial, share = int(shares.argmax()), shares.max()
        if share * (freedom - step + 1) < 2:  # nothing stands out, even masked
            break
        suspects.append(trial)
        if share * (freedom - step) > _FAR**2 * (1 - share):
            count = step
        column = -np.einsum("tk,k->t", basis, basis[trial])
        column[trial] += 1
        column /= np.sqrt(room[trial])
        basis = np.column_stack([basis, column])
        residuals = residuals - np.outer(np.einsum("ct,t->c", residuals, column), column)
    return np.array(suspects[:count], np.intp)
