"""Make the design of fMRI runs from their events."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tunefield import designs
from tunefield._util.arrays import Floats
from tunefield._util.text import listing
from tunefield.designs import Design
from tunefield.errors import InputError
from tunefield.io.recording import Recording, doubt, noted
from tunefield.io.stimuli import rejected_rows, rows_with_onsets, unheeded_flags, without_rows
from tunefield.io.table import Table
from tunefield.io.trials import Clock
from tunefield.workflow.designing import (
    blank_rows,
    category_labels,
    require_stimuli,
    stimulus_columns,
)
from tunefield.workflow.settings import Settings

_OPTIONS = ("hrf", "drift", "high_pass", "derivative", "fir")
_MOST_LATE = 0.1  # a larger share of events after their run's end means a wrong TR or unit


def block_design(recording: Recording, settings: Settings) -> tuple[Recording, Design]:
    """Return the recording in its runs, with notes on its events, and the design of its volumes."""
    table, name, notes = _usable_events(require_stimuli(recording), settings)
    first_frame = settings.first_frame or 0
    clock = Clock(noted(recording, *notes), table, settings.onset_unit, first_frame, "s")
    recording, tr = clock.recording, volume_step(clock.times, clock.edges)
    if (lengths := clock.lengths) is None:
        raise InputError(f"{table.origin} needs a column headed duration; 0 is a brief event.")
    events = {
        "onset": clock.onset_times() - clock.times[clock.edges[clock.runs]],
        "duration": lengths[0] * (tr if lengths[1] == "frames" else 1),
        "trial_type": category_labels(table, name, np.zeros(table.n_rows, bool)),
    }
    if heading := table.find("modulation"):
        events["modulation"] = table.numbers(heading, missing=False)
        recording = noted(recording, f"Each event is scaled by its {heading!r}.")
    late = events["onset"] >= tr * np.diff(clock.edges)[clock.runs]
    if late.mean() > _MOST_LATE and late.sum() > 1:
        late[:] = False  # the design refuses them
    elif late.any():
        (text,) = without_rows(table, late, "that begin after their run has ended")[1]
        recording = noted(recording, doubt(f"{text} Check the TR.", "doubtful-timing"))
    runs = [(clock.runs == run) & ~late for run in range(len(clock.edges) - 1)]
    design = designs.blocks(
        [{key: values[rows] for key, values in events.items()} for rows in runs],
        volumes=np.diff(clock.edges).tolist(),
        tr=tr,
        order=settings.categories,
        **{name: value for name, value in settings.given().items() if name in _OPTIONS},
    )
    return recording, design


def volume_step(times: Floats, edges: NDArray[np.intp]) -> float:
    """Return the TR of runs that begin and end at these edges."""
    steps = np.delete(np.diff(times), edges[1:-1] - 1)
    tr = float(np.median(steps))
    if not np.allclose(steps, tr, rtol=0.01):
        raise InputError("The volumes are not evenly spaced in time. Fit each TR's runs apart.")
    return tr


def _usable_events(table: Table, settings: Settings) -> tuple[Table, str, list[str]]:
    """Return the events that can be modelled, the heading of their kinds, and notes on the rest."""
    table, notes = rows_with_onsets(table)
    table, rejected = without_rows(table, *rejected_rows(table))
    notes += rejected + unheeded_flags(table)
    name = table.find("category", "condition")
    if settings.column:
        name = stimulus_columns("blocks", table, settings)[0]
    if name is None or (table.is_missing(name).all() and not settings.column):
        notes.append(
            f"No trial_type tells the events apart, so all are of one kind. To change that, set "
            f"`column` to one of: {listing(table, 20)}."
        )
        name = "trial_type"
        table = replace(table, columns=table.columns | {name: ["event"] * table.n_rows})
    else:
        notes.append(f"Took the kinds of event from {name!r}.")
    table, blanks = without_rows(table, blank_rows(table, name, settings), "that are blank")
    # Among words, "none" or "null" can name a kind.
    is_untyped = np.isin(np.char.lower(table.labels(name)), ("", "n/a", "nan"))
    table, untyped = without_rows(table, is_untyped, f"with no {name!r}")
    notes += blanks + untyped
    for role, usual, meaning in (("duration", 0.0, "brief"), ("modulation", 1.0, "unscaled")):
        if (heading := table.find(role)) is None or not (gaps := table.is_missing(heading)).any():
            continue
        kinds = table.labels(name)
        is_usual = ~np.isin(kinds, kinds[~gaps])  # no event of that kind has a value
        if is_usual.any():
            pairs = zip(is_usual, table.columns[heading], strict=True)
            cells = [usual if fill else cell for fill, cell in pairs]
            table = replace(table, columns=table.columns | {heading: cells})
            names = listing(dict.fromkeys(kinds[is_usual]))
            notes.append(f"Events of {names} have no {heading!r}, and were taken to be {meaning}.")
        table, others = without_rows(table, gaps & ~is_usual, f"with no {heading!r}")
        notes += others
    return table, name, notes
