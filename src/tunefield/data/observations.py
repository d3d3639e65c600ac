"""The user's responses and design, checked once and brought to one form."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, Indices, finite_array, numeric_array
from tunefield._util.labelled import column_labels, is_reordered
from tunefield._util.linalg import of_cells
from tunefield._util.memory import require_memory
from tunefield.designs.design import Design
from tunefield.errors import Caution, InputError

# Beyond these sizes, the products of squares that a fit forms overflow or vanish.
_LARGEST, _SMALLEST = 1e50, 1e-50


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Valid data. The arrays may be the user's own, so nothing may write to them.

    Attributes
    ----------
    responses
        (cells, trials) of any real type, NaN where missing.
    design
        (trials, m) or (cells, trials, m).
    nuisance
        (trials, k) or (cells, trials, k), where k may be 0.
    conditions
        (trials,) codes from 0, equal where the stimulus is, or None.
    groups
        (trials,) codes from 0 of the repeat or run, or None.
    exposure
        (cells, trials) exposures or numbers of attempts, for counts, or None.
    labelled
        The shared columns with their names, or None if cells have their own.
    cautions
        Doubts about how the input was meant, which the caller announces.
    """

    responses: NDArray[Any]
    design: Floats
    nuisance: Floats
    conditions: Indices | None = None
    groups: Indices | None = None
    exposure: Floats | None = None
    labelled: Design | None = None
    cautions: tuple[Caution, ...] = ()

    @property
    def n_cells(self) -> int:
        return self.responses.shape[0]

    @property
    def n_trials(self) -> int:
        return self.responses.shape[1]

    @property
    def n_coefficients(self) -> int:
        return self.design.shape[-1]

    def take(self, cells: Any) -> "Observations":
        """Return some cells, in the given order."""
        return replace(
            self,
            responses=self.responses[cells],
            design=of_cells(self.design, cells),
            nuisance=of_cells(self.nuisance, cells),
            exposure=None if self.exposure is None else self.exposure[cells],
        )

    def select(self, trials: Any) -> "Observations":
        """Return some trials, given as indices, a slice or a boolean mask."""
        return Observations(
            self.responses[:, trials],
            np.ascontiguousarray(self.design[..., trials, :]),
            np.ascontiguousarray(self.nuisance[..., trials, :]),
            None if self.conditions is None else _codes(self.conditions[trials]),
            None if self.groups is None else _codes(self.groups[trials]),
            None if self.exposure is None else self.exposure[:, trials],
            None if self.labelled is None else self.labelled.select(trials),
        )


def check_observations(
    responses: Any,
    design: Any,
    *,
    nuisance: Any = None,
    conditions: Any = None,
    groups: Any = None,
    exposure: Any = None,
    n_cells: int | None = None,
) -> Observations:
    """Return the data of a fit, or raise InputError. Keywords override a Design's own.

    n_cells is the graph's number of cells, if there is a graph.
    """
    if isinstance(design, Design):
        nuisance = design.nuisance if nuisance is None else nuisance
        conditions = design.conditions if conditions is None else conditions
        groups = design.groups if groups is None else groups
    elif nuisance is None:
        nuisance = _nuisance_of_each(design)
    values, lengths = _rectangle(responses, "responses", np.nan)
    matrix, design_lengths = _columns(design, "design")
    if 0 in matrix.shape:
        raise InputError(f"design has shape {matrix.shape}: it is empty.")
    values = _check_responses(values, matrix, n_cells)
    matrix = _match_columns(matrix, design_lengths, "design", values, lengths)
    _check_size(max(matrix.max(), -matrix.min()), "design")
    cautions = _question_padding(matrix) if lengths is not None and matrix.ndim == 2 else ()
    cautions += _question_order(responses, design=design, nuisance=nuisance)
    n_trials = values.shape[1]
    others = np.empty((n_trials, 0))
    if nuisance is not None:
        others = _match_columns(*_columns(nuisance, "nuisance"), "nuisance", values, lengths)
        _check_size(max(others.max(initial=0), -others.min(initial=0)), "nuisance")
        others = others if others.size else np.empty((n_trials, 0))

    # A Design checks the labels, even where it cannot hold the columns.
    is_shared = matrix.ndim == others.ndim == 2
    named = design
    if not isinstance(design, Design):
        names = column_labels(design) if is_shared else ()
        named = Design(matrix if is_shared else np.ones(n_trials), names=names)
    keeps_names = named.nuisance is not None and np.array_equal(named.nuisance, others)
    if not keeps_names:
        cautions += _question_baseline(named, others)
    named = replace(
        named,
        nuisance=others if is_shared and others.size else None,
        nuisance_names=named.nuisance_names if keeps_names else (),
        conditions=conditions,
        groups=groups,
    )
    return Observations(
        _read_only(values),
        _read_only(matrix),
        _read_only(others),
        None if named.conditions is None else _codes(named.conditions),
        None if named.groups is None else _codes(named.groups),
        None if exposure is None else _check_exposure(exposure, values),
        named if is_shared else None,
        cautions,
    )


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view


def _codes(labels: NDArray[Any]) -> Indices:
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def _is_list(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.dtype.kind == "O" and values.ndim == 1
    return isinstance(values, list | tuple)


def _nuisance_of_each(designs: Any) -> list[Floats] | None:
    """Return the nuisance columns in a list of one Design per cell, if it has any."""
    if not _is_list(designs):
        return None
    found = [item.nuisance if isinstance(item, Design) else None for item in designs]
    if all(columns is None for columns in found):
        return None
    if any(columns is None for columns in found):
        raise InputError(
            "Only some cells' designs have nuisance columns. Give them to all or none."
        )
    return found  # type: ignore[return-value]


def _rectangle(values: Any, name: str, fill: float) -> tuple[NDArray[Any], NDArray[np.intp] | None]:
    """Return values as an array. A list of unequal arrays is padded, and its lengths returned."""
    first = values[0] if _is_list(values) and len(values) else None
    if not (isinstance(first, Design) or np.iterable(first)):
        return numeric_array(values, name), None
    rows = [numeric_array(row, f"{name}[{cell}]") for cell, row in enumerate(values)]
    tail = next((row.shape[1:] for row in rows if row.size), ())
    for cell, row in enumerate(rows):
        if row.ndim == 0 or (len(row) and row.shape[1:] != tail):
            raise InputError(
                f"{name}[{cell}] has shape {row.shape}, unlike the other cells'. Give each cell an "
                f"array of shape ({', '.join(map(str, ('trials', *tail)))}{'' if tail else ','})."
            )
    lengths = np.array([len(row) for row in rows])
    longest = int(lengths.max())
    if (lengths == longest).all():
        return np.array(rows), None
    require_memory(
        9.0 * len(rows) * longest * np.prod(tail),
        f"Padding the {name} of {len(rows):,} cells to {longest:,} trials each",
        "Keep fewer trials of the cells that have most.",
    )
    padded = np.full((len(rows), longest, *tail), fill)
    padded[np.arange(longest) < lengths[:, None]] = np.concatenate([r for r in rows if len(r)])
    return padded, lengths


def _columns(values: Any, name: str) -> tuple[NDArray[Any], NDArray[np.intp] | None]:
    array, lengths = _rectangle(values, name, 0.0)
    if array.ndim == 1 or (array.ndim == 2 and lengths is not None):
        array = array[..., None]
    if array.ndim not in (2, 3):
        raise InputError(
            f"{name} has shape {array.shape}. It must be (trials, columns), or one such array "
            "for each cell."
        )
    return array, lengths


def _check_responses(values: NDArray[Any], design: NDArray[Any], n_cells: int | None) -> Any:
    n_trials, given = design.shape[-2], values.shape
    if values.ndim == 1 and n_trials == 1:
        values = values[:, None]
    elif values.ndim == 1 and len(values) == n_trials and n_cells in (None, 1):
        values = values[None]
    if values.ndim != 2:
        cure = "For one trial of each cell, give responses[:, None] and a design of one row."
        if values.ndim > 2:
            cure = "For images with trials last, give responses[mask] or reshape(-1, trials)."
        raise InputError(f"responses has shape {given}, but it must be (cells, trials). {cure}")
    if values.size == 0:
        raise InputError(f"responses has shape {given}: it is empty.")
    if n_cells not in (None, len(values)):
        hint = " Try responses.T." if values.shape[1] == n_cells else ""
        raise InputError(
            f"responses has shape {given}, read as (cells, trials), but the graph has {n_cells} "
            f"cells. Give one row of responses per cell.{hint}"
        )
    if values.dtype.kind == "f":
        # These reductions pass over NaN, and make no copy.
        largest = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
        if np.isnan(largest):
            raise InputError("responses is NaN everywhere, so there is nothing to fit.")
        if np.isinf(largest):
            cell, trial = np.unravel_index(np.isinf(values).argmax(), values.shape)
            raise InputError(
                f"responses holds {values[cell, trial]} at cell {cell}, trial {trial}. It must be "
                "finite. Mark a missing value with NaN.",
                cells=[cell],
            )
        _check_size(largest, "responses")
    return values


def _check_size(largest: Any, name: str) -> None:
    if largest != 0 and not _SMALLEST <= float(largest) <= _LARGEST:
        raise InputError(
            f"The largest value in {name} has size {largest:.3g}, outside {_SMALLEST:g} to "
            f"{_LARGEST:g}. Change its units, and mark any missing response with NaN."
        )


def _match_columns(
    array: NDArray[Any],
    lengths: NDArray[np.intp] | None,
    name: str,
    responses: NDArray[Any],
    response_lengths: NDArray[np.intp] | None,
) -> Floats:
    """Return a design or nuisance as float64, once it is known to fit the responses."""
    n_cells, n_trials = responses.shape
    if array.ndim == 3 and len(array) != n_cells:
        hint = " Try responses.T." if array.shape[:2] == (n_trials, n_cells) else ""
        raise InputError(
            f"{name} has shape {array.shape}, read as (cells, trials, columns), but responses has "
            f"{n_cells} cells. Give one {name} per cell, or one (trials, columns) for all.{hint}"
        )
    if lengths is not None:
        expected = np.full(n_cells, n_trials) if response_lengths is None else response_lengths
        if (lengths != expected).any():
            cell = int((lengths != expected).argmax())
            raise InputError(
                f"Cell {cell} has {expected[cell]} responses, but its {name} has {lengths[cell]} "
                "rows. Give one row per response.",
                cells=[cell],
            )
    if array.shape[-2] != n_trials:
        hint = ""
        if name == "design" and array.ndim == 2 and len(array) == n_cells:
            hint = " Try responses.T."
        elif array.shape[-1] == n_trials:
            hint = f" Try {name}.T." if array.ndim == 2 else f" Try {name}.swapaxes(1, 2)."
        raise InputError(
            f"responses has shape {responses.shape}, read as (cells, trials), but {name} has shape "
            f"{array.shape}, so {array.shape[-2]} trials. Give one column of responses per row of "
            f"{name}.{hint}"
        )
    if array.dtype.kind == "f" and np.isnan(array.min(initial=0)):
        # Rows that no response uses may be padded with NaN, as the responses are.
        unused = np.isnan(responses) if array.ndim == 3 else np.isnan(responses).all(axis=0)
        array = np.where(unused[..., None] & np.isnan(array), 0.0, array)
    return finite_array(array, name)


def _question_padding(design: Floats) -> tuple[Caution, ...]:
    """Warn of short lists under a shared design, unless it repeats as stacked identities do."""
    period = design.shape[1]
    if len(design) <= period or not np.array_equal(design[period:], design[:-period]):
        text = (
            "Cells have unequal numbers of responses but share one design, so each is matched to "
            "the design's first rows. If other trials are missing, mark them with NaN."
        )
        return (Caution(text, "unequal-trials"),)
    return ()


def _question_order(responses: Any, **columns: Any) -> tuple[Caution, ...]:
    """Warn if labels say that trials are in another order than that in which they are matched."""
    return tuple(
        Caution(
            f"responses and {name} label the same trials in different orders, but trials are "
            f"matched by position. Put the rows of {name} in the order of the responses.",
            "labels-differ",
        )
        for name, values in columns.items()
        if getattr(values, "ndim", 3) < 3 and is_reordered(responses, -1, values, 0)
    )


def _question_baseline(design: Design, nuisance: Floats) -> tuple[Caution, ...]:
    """Warn if the nuisance that replaces a Design's own cannot fit its baseline or drift."""
    names = design.nuisance_names
    needed = [bool(re.fullmatch(r"baseline|run\d+_(drift|cosine)\d+", name)) for name in names]
    if not any(needed):
        return ()
    baseline = np.asarray(design.nuisance)[:, needed]
    columns = nuisance[0] if nuisance.ndim == 3 else nuisance
    columns = columns / np.abs(columns).max(axis=0).clip(_SMALLEST)
    if not np.allclose(columns @ np.linalg.lstsq(columns, baseline)[0], baseline, atol=1e-6):
        lost = "a baseline" if "baseline" in names else "each run's baseline and drift"
        text = (
            f"nuisance replaces the design's own nuisance columns, so cells no longer have {lost}. "
            "To add columns, fit design.with_nuisance(columns)."
        )
        return (Caution(text, "nuisance-replaces-baseline"),)
    return ()


def _check_exposure(exposure: Any, responses: NDArray[Any]) -> Floats:
    array, shape = _rectangle(exposure, "exposure", 1.0)[0], responses.shape
    if shape[1] == 1 and array.shape == shape[:1]:
        array = array[:, None]
    if array.shape == shape and np.isnan(array.min()):
        array = np.where(np.isnan(array) & np.isnan(responses), 0.0, array)
    array = finite_array(array, "exposure")
    if (array < 0).any():
        raise InputError(f"exposure holds {array.min():g}. It cannot be negative.")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"exposure has shape {array.shape}, but responses has {shape}. Give one number, or an "
            "array of shape (trials,), (cells, 1) or (cells, trials)."
        ) from None
