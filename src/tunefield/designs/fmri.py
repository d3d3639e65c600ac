"""The design of an fMRI experiment: blocks or events, a haemodynamic response, and drift."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats, finite_array, real_number, whole_number
from tunefield.designs.bases import Levels
from tunefield.designs.design import Design
from tunefield.designs.drift import Drift
from tunefield.designs.stimuli import label_texts, ordered
from tunefield.errors import InputError

_RESPONSE_SECONDS = 32.0
_NUDGE = 0.05  # seconds, for a central difference


def blocks(
    events: Any,
    *,
    volumes: int | Sequence[int],
    tr: float,
    hrf: bool = True,
    drift: int | None = None,
    order: Sequence[Any] | None = None,
    start: float = 0.0,
    high_pass: float | None = None,
    derivative: bool = False,
    fir: int | None = None,
) -> Design:
    """Return the design of fMRI runs, with one row per volume and one column per trial type.

    A coefficient is the plateau of the response to a long block, above rest. Runs are the groups.

    Parameters
    ----------
    events
        A list with one BIDS events table per run, or one table. A table is a dict or DataFrame with
        "onset" and "duration" in seconds, and "trial_type". A duration of 0 is an impulse, with the
        area of one second. A column "modulation", if there is one, scales each event.
    volumes
        The number of volumes in every run, or in each.
    tr
        The seconds from one volume to the next.
    hrf
        Whether to convolve with the canonical double-gamma response. If False, a column is 1 on the
        volumes taken during its blocks.
    drift
        The degree of each run's polynomial nuisance. 0 is a baseline per run. By default it is 2,
        or 0 with high_pass.
    order
        The trial types, in the order wanted. By default they are sorted.
    start
        The time of each run's first volume, such as tr / 2 after slice-timing correction.
    high_pass
        In Hz. Each run's nuisance also has the cosines that are slower than this.
    derivative
        Whether each trial type's time derivative joins the nuisance, as NAME_derivative. It takes
        up a response that is a second or so early or late, and leaves the coefficient's meaning.
    fir
        A number of volumes. In place of a fixed response, each trial type gets a column for each
        lag, NAME_lag0 onward: its boxcar, that many volumes later.

    Examples
    --------
    >>> import tunefield as tf
    >>> events = {"onset": [10, 50], "duration": [20, 20], "trial_type": ["face", "house"]}
    >>> tf.designs.blocks(events, volumes=50, tr=2).matrix.shape
    (50, 2)
    """
    tr, slow = check_tr(tr), Drift.checked(drift, high_pass)
    start = real_number(start, "start", minimum=-np.inf)
    for name, flag in (("hrf", hrf), ("derivative", derivative)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {flag!r}.")
    if derivative and (fir is not None or not hrf):
        raise InputError("`derivative` is that of the canonical response, so it needs that one.")
    tables = list(events) if isinstance(events, list | tuple) else [events]
    given: Any = [volumes] * len(tables) if np.ndim(volumes) == 0 else volumes
    counts = [whole_number(count, "volumes", minimum=slow.degree + 2) for count in given]
    if len(counts) != len(tables):
        raise InputError(f"volumes lists {len(counts)} runs, but events has {len(tables)}.")
    runs = [_read_run(table, run + 1, start + counts[run] * tr) for run, table in enumerate(tables)]
    names = ordered([label for *_, labels in runs for label in labels], order)
    if not names:
        raise InputError("events holds no event.")

    n_lags = 1 if fir is None else whole_number(fir, "`fir`", minimum=1)
    if n_lags > max(counts):
        raise InputError(f"`fir` is {n_lags} volumes, but no run has more than {max(counts)}.")
    groups = np.repeat(np.arange(len(runs)), counts)
    times = start + tr * np.concatenate([np.arange(count) for count in counts])

    def regressors(delay: float) -> Floats:
        found = np.zeros((len(groups), len(names)))
        for run, (onsets, durations, heights, labels) in enumerate(runs):
            since = times[groups == run, None] - onsets - delay
            if fir is not None:
                courses = _overlaps(since, durations, tr)
            else:
                courses = convolved(since, durations) if hrf else _boxcars(since, durations, tr)
            found[groups == run] = (courses * heights) @ (labels[:, None] == np.array(names))
        return found

    matrix = np.stack([regressors(lag * tr) for lag in range(n_lags)], 2).reshape(len(groups), -1)
    columns = names if fir is None else [f"{n}_lag{lag}" for n in names for lag in range(n_lags)]
    if (unseen := ~matrix.any(axis=0)).any():
        raise InputError(
            f"No volume responds to a {columns[unseen.argmax()]!r} event. Check its onsets; events "
            "that are briefer than tr need hrf=True."
        )
    nuisance, nuisance_names = slow.columns(times, groups)
    response = (
        f"{'' if hrf else 'not '}convolved with a canonical double-gamma haemodynamic response"
    )
    if fir is not None:
        response = f"given a finite impulse response of {n_lags} volumes"
    if derivative:
        slopes = (regressors(-_NUDGE) - regressors(_NUDGE)) / (2 * _NUDGE)
        others = np.column_stack([matrix, nuisance])
        nuisance = np.column_stack([nuisance, slopes - others @ np.linalg.lstsq(others, slopes)[0]])
        nuisance_names += [f"{name}_derivative" for name in names]
        response += ", with its orthogonalized time derivative as nuisance"
    return Design(
        matrix,
        nuisance=nuisance,
        # Reversed, so that rest is 0 and unconvolved blocks count from 1 in the columns' order.
        conditions=np.unique(matrix[:, ::-1].round(9), axis=0, return_inverse=True)[1].ravel(),
        groups=groups,
        names=columns,
        nuisance_names=nuisance_names,
        basis=Levels(names, centred=False) if fir is None else None,
        note=f"Events were {response} (TR {tr:g} s), and drift was {slow} in each run.",
    )


def check_tr(tr: Any) -> float:
    """Return the seconds between volumes."""
    seconds = real_number(tr, "tr", minimum=0, strict=True)
    if seconds > 60:
        raise InputError(f"tr is {seconds:g}, which looks like milliseconds. Give it in seconds.")
    return seconds


def _read_run(table: Any, run: int, end: float) -> tuple[Floats, Floats, Floats, Any]:
    try:
        onsets, durations, types = (table[key] for key in ("onset", "duration", "trial_type"))
    except (KeyError, TypeError, IndexError, ValueError):
        raise InputError(
            f"The events of run {run} must be a table with the columns onset, duration and "
            "trial_type."
        ) from None
    onsets = finite_array(onsets, f"onset of run {run}").ravel()
    durations = finite_array(durations, f"duration of run {run}").ravel()
    labels = label_texts(np.asarray(types, dtype=object).ravel())
    try:
        heights = table["modulation"]
    except (KeyError, ValueError):
        heights = np.ones(len(onsets))
    heights = finite_array(heights, f"modulation of run {run}").ravel()
    if not len(onsets) == len(durations) == len(heights) == len(labels):
        raise InputError(f"In run {run}, the columns of the events differ in length.")
    if (durations < 0).any() or (labels == "").any():
        raise InputError(f"An event of run {run} has a negative duration or no trial_type.")
    if (onsets >= end).any():
        raise InputError(
            f"An event of run {run} starts at {onsets.max():g} s, but the run ends at {end:g} s. "
            "Check tr and volumes, and that onsets are in seconds from the start of their run."
        )
    return onsets, durations, heights, labels


def _boxcars(since: Floats, durations: Floats, tr: float) -> Floats:
    since = since + 1e-6 * tr  # an onset on a volume's time holds it, however the product rounds
    brief = (durations == 0) & (since >= 0) & (since < tr)
    return ((since >= 0) & (since < durations)) + brief / tr


def _overlaps(since: Floats, durations: Floats, tr: float) -> Floats:
    """Return the share of each volume's time that an event fills, so that a brief one counts."""
    filled = np.clip(since + tr, 0, durations) - np.clip(since, 0, durations)
    late = since + tr * (1 - 1e-6)
    return (filled + (durations == 0) * ((late >= 0) & (late < tr))) / tr


def convolved(since: Floats, durations: Floats) -> Floats:
    """Return (volumes, events) responses, exactly: a block gives a difference of gamma CDFs.

    The response is Gamma(6) - Gamma(16) / 6 for 32 s, scaled to unit area.
    """
    from scipy.stats import gamma

    def area(seconds: Any) -> Floats:
        seconds = np.clip(seconds, 0, _RESPONSE_SECONDS)
        return gamma.cdf(seconds, 6) - gamma.cdf(seconds, 16) / 6

    impulse = (gamma.pdf(since, 6) - gamma.pdf(since, 16) / 6) * (since < _RESPONSE_SECONDS)
    block = area(since) - area(since - durations)
    return np.where(durations == 0, impulse, block) / area(_RESPONSE_SECONDS)
