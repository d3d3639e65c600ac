"""From settings to the arguments of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tunefield import designs, io
from tunefield._util.arrays import Floats
from tunefield._util.text import counted, in_words
from tunefield.designs import Design
from tunefield.errors import InputError
from tunefield.graphs import Graph
from tunefield.io._numbers import parse
from tunefield.io.gaps import are_pixels
from tunefield.io.recording import Recording, noted
from tunefield.io.signs import question_sign, with_sign
from tunefield.io.table_files import SUFFIXES
from tunefield.posterior.fit import Fit
from tunefield.workflow import designing
from tunefield.workflow.joining import make_graph
from tunefield.workflow.questions import asked_tests, earlier_fit
from tunefield.workflow.series import SERIES, series_design
from tunefield.workflow.settings import Settings
from tunefield.workflow.sweeps import read_sweeps, sweep_design
from tunefield.workflow.trials import as_trials, with_stimuli


@dataclass(frozen=True, eq=False)
class Prepared:
    """What to fit: `tf.fit(recording.responses, design, graph, **keywords)`.

    Attributes
    ----------
    recording
        The responses by trial, with notes on how they were read and reduced.
    design
        A Design, or an array if it differs from cell to cell.
    graph
        Which cells are neighbours.
    keywords
        The data keywords of `tf.fit` that the design does not hold.
    settings
        Those given, and the design if the table's headings determined it.
    graph_note
        A few words on the graph.
    is_widened
        Whether orientation was added to a design that the headings call direction.
    """

    recording: Recording
    design: Design | Floats
    graph: Graph
    keywords: dict[str, Any]
    settings: Settings
    graph_note: str
    is_widened: bool = False

    @cached_property
    def questions(self) -> tuple[dict[str, Any], Fit | None]:
        """The tests that the settings ask for, and any earlier fit to find the changes from."""
        cells = self.recording.cell_ids, self.graph.mask
        asked = asked_tests(self.settings, self.design)
        return asked, earlier_fit(self.settings, self.design, *cells)


def read_input(settings: Settings) -> Recording:
    """Return the recording as its files hold it, or for sweeps, their amplitudes."""
    if settings.input is None:
        raise InputError("There is nothing to read. Give `input`, a file or folder of responses.")
    return read_sweeps(settings, _read) if settings.design == "sweeps" else _read(settings)


def _read(settings: Settings) -> Recording:
    options = settings.given("reading")
    if settings.stimuli is None and options["input"][0].lower().endswith(SUFFIXES):
        named = [
            settings.groups,
            settings.by,
            settings.onset,
            None if parse(settings.exposure or "1", ".") else settings.exposure,
        ]
        for several in (settings.column, settings.nuisance, settings.conditions):
            named += several or ()
        options["covariates"] = [name for name in named if name]
    return io.read(options.pop("input"), **options)


def prepare(settings: Settings, recording: Recording | None = None) -> Prepared:
    """Read the input, unless it is given, and make its trials, design and graph."""
    recording = read_input(settings) if recording is None else recording
    recording, given = with_stimuli(recording, settings)
    kind = designing.design_kind(recording, given, settings)
    is_widened = False
    design: Design | Floats
    if kind == "phases":
        unit = designing.angle_unit(settings.variable or "the input", settings)
        points, design = designs.phases(recording.responses, unit=unit)
        recording = replace(recording, source=points, stimuli=None)
    elif kind == "sweeps":
        recording, design = sweep_design(recording, settings)
    elif kind in SERIES:
        recording = replace(recording, stimuli=given or recording.stimuli)
        recording, design = series_design(kind, recording, settings)
    else:
        recording = as_trials(recording, given, settings)
        if kind is None:
            design = designing.stored_design(recording, settings)
        else:
            recording = designing.with_stimulus(kind, recording, settings)
            named, kind = kind, designing.widened(kind, recording, settings)
            is_widened = kind != named
            design = designing.trial_design(kind, recording, settings)
    if kind != "phases":  # where cells differ in their number of events
        recording = noted(recording, *_missing_notes(recording))
    recording = _filled(_signed(recording, kind, design, settings), settings)

    keywords: dict[str, Any] = {}
    if not isinstance(design, Design):
        keywords = {n: getattr(recording, n) for n in ("nuisance", "conditions", "groups")}
    elif kind is None and design.period is None and _is_circular(design.matrix):
        note = (
            "The design looks like the cosine and sine of an angle. For preferred angles, set "
            "`period`: 180 for orientation, 360 for direction."
        )
        recording = noted(recording, note)
    if settings.exposure is not None:
        keywords["exposure"] = _exposure(recording, settings.exposure)
    elif settings.are_counts and recording.exposure is not None:
        keywords["exposure"] = recording.exposure
    if recording.in_planes and not (settings.chain or settings.edges):
        note = "The planes are not joined. To give them a depth, set `spacing` for z, y and x."
        recording = noted(recording, note)
    graph, graph_note = make_graph(recording, settings)
    return Prepared(
        recording, design, graph, keywords, replace(settings, design=kind), graph_note, is_widened
    )


def _signed(recording: Recording, kind: str | None, design: Any, settings: Settings) -> Recording:
    """Apply the sign that is given, or else look whether one is needed."""
    if settings.sign == "negative" and (settings.are_counts or kind == "phases"):
        raise InputError("`sign` does not apply to counts or phases. Leave it out.")
    if settings.sign is not None:
        return recording if kind == "sweeps" else with_sign(recording, settings.sign)
    has_no_rest = kind in (*SERIES, "sweeps", "phases", "linear")
    if has_no_rest or settings.are_counts or not isinstance(design, Design):
        return recording
    blank: Any = False
    if design.nuisance is not None and "blank" in design.nuisance_names:
        blank = design.nuisance[:, list(design.nuisance_names).index("blank")] != 0
    elif kind == "categories":
        blank = ~design.matrix.any(axis=1)
    return question_sign(recording, blank)


def _filled(recording: Recording, settings: Settings) -> Recording:
    """Fill the gaps that are asked for, or those that cut a camera's image apart."""
    if settings.fill is not None:
        return io.fill_gaps(recording, settings.fill) if settings.fill else recording
    is_image = getattr(recording.mask, "ndim", 0) == 2 and recording.format != "NIfTI"
    is_shared = all(
        each is None or each.ndim < 3 for each in (recording.design, recording.nuisance)
    )
    if is_image and is_shared and are_pixels(recording) and not settings.given("graph"):
        return io.fill_gaps(recording)
    return recording


def _missing_notes(recording: Recording) -> list[str]:
    missing = np.isnan(recording.responses)
    if not missing.any():
        return []
    wholly = [
        counted(count, noun)
        for axis, noun in ((1, "cell"), (0, "frame" if recording.is_frames else "trial"))
        if (count := int(missing.all(axis=axis).sum()))
    ]
    among = f", among them all those of {in_words(wholly)}" if wholly else ""
    return [f"Missing responses are left out: {missing.sum():,} of {missing.size:,}{among}."]


def _is_circular(matrix: Floats) -> bool:
    return matrix.shape[1] == 2 and np.allclose(np.hypot(*matrix.T), 1) and bool(matrix.min() < 0)


def _exposure(recording: Recording, given: str) -> Floats:
    if (number := parse(given, ".")) is not None:
        return np.full(recording.shape[1], number)
    table = designing.require_stimuli(recording)
    return table.numbers(table.named(given), missing=False)
