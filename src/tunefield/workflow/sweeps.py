"""Phase-encoded retinotopy: from movies or amplitudes of sweeps to their responses and design."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tunefield import designs, fitting, io
from tunefield._util.text import listing
from tunefield.designs import Design
from tunefield.designs.fields import Sweeps
from tunefield.errors import InputError
from tunefield.io.amplitudes import read_amplitudes
from tunefield.io.attachments import with_mask, with_spacing
from tunefield.io.recording import Recording, noted, select_cells
from tunefield.io.table import Table
from tunefield.io.trials import Clock
from tunefield.model import Model
from tunefield.posterior.fit import Fit
from tunefield.tuning import Estimate, preferred_angle
from tunefield.workflow.designing import angle_unit, stimulus_columns
from tunefield.workflow.settings import Settings
from tunefield.workflow.trials import with_stimuli

SWEEPS = ("azimuth forward", "azimuth reverse", "altitude forward", "altitude reverse")
_DELAY_MODEL = Model(stationary=True, calibrated=True)
_FEW = 0.05
_BY_DEGREES = {0: 0, 180: 1, 90: 2, 270: 3}
_AXIS_WORDS = ("azi|azimuth", "alt|altitude|elev|elevation")
_WAY_WORDS = ("forward|fwd", "reverse|rev|backward|bwd")


def read_sweeps(settings: Settings, read: Callable[[Settings], Recording]) -> Recording:
    """Return complex amplitudes, with a column per cycle. A condition is an index in SWEEPS."""
    names = settings.input or ()
    if unused := {"window", "baseline", "window_unit", "exposure"} & set(settings.given()):
        raise InputError(f"`{min(unused)}` does not apply to sweeps. Leave it out.")
    if settings.are_counts:
        raise InputError("The amplitudes of sweeps are no counts. Leave `likelihood` out.")
    parts = [_amplitudes(replace(settings, input=(name,)), read) for name in names]
    if len({(each.shape[0], getattr(each.mask, "shape", ())) for each in parts}) > 1:
        raise InputError(f"{listing(names)} differ in the shape of their images.")
    notes = [note for each in parts for note in each.notes]
    if settings.stimuli is None:
        labels = _labels([Path(name).name for name in names], parts)
        for name, own in zip(names, labels, strict=True):
            notes.append(f"Took {name} for {' and '.join(SWEEPS[k] for k in np.unique(own))}.")
    else:
        labels = [np.asarray(each.conditions) for each in parts]
    joined = replace(
        parts[0],
        source=np.hstack([each.responses for each in parts]),
        conditions=np.concatenate(labels),
        times=None,
        groups=None,
        notes=tuple(dict.fromkeys(notes)),
    )
    unseen = np.isnan(joined.responses).all(axis=1)
    if joined.mask is None or unseen.all() or not unseen.any():
        return joined
    if unseen.mean() < _FEW and joined.mask.all():  # a whole image is fitted far faster
        note = (
            f"Filled in {unseen.sum():,} pixels with no signal. To leave them out, give a `mask`."
        )
        return noted(replace(joined, filled=unseen), note)
    return noted(select_cells(joined, ~unseen), f"Left out {unseen.sum():,} pixels with no signal.")


def sweep_design(recording: Recording, settings: Settings) -> tuple[Recording, Design]:
    """Return the real responses of what read_sweeps gave, and their design."""
    amplitudes = recording.responses.conj() if settings.conjugate else recording.responses
    amplitudes = -amplitudes if settings.sign == "negative" else amplitudes
    each = [amplitudes[:, recording.conditions == k] for k in range(len(SWEEPS))]
    for k, own in enumerate(each):
        if own.size and not each[k ^ 1].size:
            raise InputError(
                f"No sweep is {SWEEPS[k ^ 1]}, so delay cannot be told from position. For a "
                "stimulus that goes one way, set `design` to periodic."
            )
    pairs = {"azimuth": each[:2], "altitude": each[2:]}
    responses, design = designs.sweeps(
        **{axis: pair for axis, pair in pairs.items() if pair[0].size}, field=settings.field
    )
    recording = replace(recording, source=responses, conditions=None, stimuli=None)
    return noted(recording, design.note), design


def delays(
    fit: Fit, recording: Recording, level: float, threads: int | None
) -> dict[str, Estimate]:
    """Return each cell's delay along each axis of a fit to sweeps, and nothing for other fits."""
    if fit.design is None or not isinstance(fit.design.basis, Sweeps):
        return {}
    responses, design = designs.sweep_delays(recording.responses, fit.design, fit.mean)
    run: dict[str, Any] = {"effort": "quick", "threads": threads, "rng": 0, "progress": False}
    try:
        second = fitting.fit(responses, design, fit.graph, model=_DELAY_MODEL, **run)
    except InputError:  # the positions are not lost for it
        return {}
    found = {}
    for axis, span in zip(fit.design.basis.axes, fit.design.basis.spans, strict=True):
        # Where the position is fitted to noise, that noise seems to have the mean delay.
        unsure = np.where(preferred_angle(fit, of=axis).width < span / 3, 0, np.nan)
        arc = preferred_angle(second, of=f"{axis}_delay", level=level)
        found[f"{axis}_delay"] = Estimate(
            arc.value + unsure, arc.low + unsure, arc.high + unsure, 360
        )
    return found


def _amplitudes(settings: Settings, read: Callable[[Settings], Recording]) -> Recording:
    """Return the amplitudes that one file holds, or those of each cycle of its movie."""
    assert settings.input is not None
    stored = read_amplitudes(Path(settings.input[0]), settings.variable)
    if stored is not None:
        if extra := {"period", "drift", "change", "stimuli", "frame_rate"} & set(settings.given()):
            raise InputError(f"`{min(extra)}` does not apply to amplitudes. Leave it out.")
        stored = stored if settings.mask is None else with_mask(stored, settings.mask)
        return stored if settings.spacing is None else with_spacing(stored, settings.spacing)
    if settings.conjugate:
        raise InputError("`conjugate` is for stored amplitudes, not for movies. Leave it out.")
    movie, table = with_stimuli(read(settings), settings)
    options: dict[str, Any] = {
        n: v for n, v in settings.given().items() if n in ("drift", "change")
    }
    if table is not None:
        return _listed_cycles(movie, table, settings, options)
    if settings.period is None:
        raise InputError("Set `period` to the seconds from the start of one sweep to the next.")
    return replace(io.to_cycles(movie, period=settings.period, **options), is_frames=True)


def _listed_cycles(movie: Recording, table: Table, settings: Settings, options: Any) -> Recording:
    """Return the cycles of one movie, whose table has each sweep's onset and direction."""
    if len(settings.input or ()) > 1:
        raise InputError("With `stimuli`, give one movie that holds all the sweeps, or its folder.")
    name = stimulus_columns("direction", table, settings)[0]
    angles = table.numbers(name, missing=False)
    angles = np.rint(np.rad2deg(angles) if angle_unit(name, settings) == "rad" else angles) % 360
    if not np.isin(angles, list(_BY_DEGREES)).all():
        raise InputError(f"{name!r} must be 0° or 180° for azimuth, and 90° or 270° for altitude.")
    clock = Clock(movie, table, settings.onset_unit, settings.first_frame or 0, "s")
    period: Any = settings.period
    if period is None:
        if clock.lengths is None or clock.lengths[1] == "frames":
            raise InputError(f"{table.origin} gives no durations in seconds. Set `period`.")
        period = clock.lengths[0]
    cycles = io.to_cycles(clock.recording, period=period, onsets=clock.onset_times(), **options)
    return replace(cycles, conditions=np.array([_BY_DEGREES[int(angle)] for angle in angles]))


def _labels(names: list[str], parts: list[Recording]) -> list[Any]:
    """Return each file's columns as indices in SWEEPS: by the files' names, or else in order."""
    are_pairs = [not each.is_frames and each.shape[1] == 2 for each in parts]
    places = np.cumsum([0, *np.add(are_pairs, 1)])
    if places[-1] not in (2, 4):
        raise InputError(
            f"Give a file for each of {', '.join(SWEEPS)}; or for the first two. A file of "
            "amplitudes may hold both ways. For one movie of them all, give `stimuli`."
        )
    axes, ways = _named(names, _AXIS_WORDS), _named(names, _WAY_WORDS)
    labels = []
    for k, (each, place) in enumerate(zip(parts, places, strict=False)):
        way = [0, 1] if are_pairs[k] else ways[k] if ways else place % 2
        labels.append(np.resize(np.add(2 * (axes[k] if axes else place // 2), way), each.shape[1]))
    if len(np.unique(np.concatenate(labels))) < places[-1]:
        raise InputError(f"By their names, two of {listing(names)} are the same sweep.")
    return labels


def _named(names: list[str], words: tuple[str, str]) -> list[int] | None:
    """Return which of two sets of words each name has, or None unless each has just one."""
    found = [
        [k for k in (0, 1) if re.search(f"(?<![a-z])({words[k]})(?![a-z])", name.lower())]
        for name in names
    ]
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else None
