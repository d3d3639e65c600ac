"""What the commands print."""

import re
import shutil
import textwrap
from collections.abc import Collection, Iterable

import numpy as np

from tunefield._util.text import counted, listing, with_interval
from tunefield.designs import Design
from tunefield.errors import Caution
from tunefield.io.recording import Recording
from tunefield.model import describe, members
from tunefield.posterior.fit import Fit
from tunefield.report.methods import uncertainty
from tunefield.tuning.table import cell_noise
from tunefield.workflow import Prepared
from tunefield.workflow.settings import SETTING_NAMES

STOPPED = 130  # the exit status after Ctrl-C or SIGTERM
_RATES_FLAGS = "bin_size", "period", "epochs", "min_speed", "sample_rate", "quality", "columns"
_FLAGS = {*SETTING_NAMES, *_RATES_FLAGS, "out", "overwrite", "extend"} - {"input"}
_LABEL_WIDTH = 9


def with_flags(message: str) -> str:
    """Return one of the library's messages with its keywords spelled as flags, on one line."""

    def flag(match: re.Match[str]) -> str:
        if match[1] not in _FLAGS:
            return match[0]
        value = match[2] if match.lastindex == 2 else "True"
        name = match[1].replace("_", "-")
        if value in ("True", "False"):
            return f"--{name}" if value == "True" else f"--no-{name}"
        return f"--{name} " + value.strip("'\"")

    message = re.sub(r"`(\w+)`", flag, message)
    message = re.sub(r"""(?<= )(\w+)=(True|False|'[\w-]+'|"[\w-]+"|\d+)""", flag, message)
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", message)  # a file's names cannot steer a terminal


def say(label: str, *sentences: str) -> None:
    """Print sentences under one another, beside a label."""
    width = max(shutil.get_terminal_size((10_000, 0)).columns, 40)
    for sentence in sentences:
        lines = textwrap.wrap(
            with_flags(sentence),
            width - _LABEL_WIDTH,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for line in lines:
            print(f"{label:<{_LABEL_WIDTH}}{line}", flush=True)
            label = ""


def say_read(recording: Recording) -> None:
    """Print what the input holds."""
    n_cells, n_columns = recording.shape
    size = f"{counted(n_cells, 'cell')} by "
    size += counted(n_columns, "frame" if recording.is_frames else "trial")
    if recording.is_frames and recording.times is not None and n_columns > 1:
        size += f" at {1 / np.median(np.diff(recording.times)):.4g} Hz"
    say("Read", f"{recording.format}: {size}.", *_plain(recording.notes))


def say_prepared(prepared: Prepared, told: Iterable[str]) -> None:
    """Print what would be fitted, with the notes that have not been told yet."""
    design, recording = prepared.design, prepared.recording
    sentences = [note for note in _plain(recording.notes) if note not in told]
    rows = counted(recording.shape[1], "frame" if recording.is_frames else "trial")
    if isinstance(design, Design):
        kind = prepared.settings.design or "the file's own"
        parts = [f"{kind}, on {rows}: {listing(design.names, 8 if design.basis else 3)}"]
        if design.nuisance_names:
            parts.append(f"nuisance: {listing(design.nuisance_names, 3)}")
        if blanks := _blank_count(design):
            parts.append(counted(blanks, "blank trial"))
        for name, labels in (("condition", design.conditions), ("group", design.groups)):
            parts += [] if labels is None else [counted(len(np.unique(labels)), name)]
        sentences.insert(0, "; ".join(parts) + ".")
    else:
        sentences.insert(0, f"one per cell, on {rows}: {counted(design.shape[-1], 'column')}.")
    say("Design", *sentences)
    graph = prepared.graph
    parts = [prepared.graph_note, counted(graph.n_edges, "edge")]
    if graph.n_cells - graph.rank > 1:
        parts.append(counted(graph.n_cells - graph.rank, "separate part"))
    say("Graph", "; ".join(parts) + ".")


def say_fitted(fit: Fit, told: Collection[str] = ()) -> None:
    """Print the model and why, the sampler's health, what the fit gained, and new warnings."""
    chains, draws = fit.trace["noise_sd"].shape
    choice = fit.metadata.get("choice") or {}
    reasons = choice.get("reasons") or []
    findings = [text for text in choice.get("statements", ()) if text not in reasons]
    say("Model", *reasons or [f"{describe(fit.model)}."])
    run = f"{counted(chains, 'chain')} of {counted(draws, 'draw')}, by the {fit.solver} solver."
    levels = f"Smoothing {np.median(fit.trace['smoothing']):.3g}"
    if (noise := cell_noise(fit)) is not None:
        levels += f", {'median ' if np.ptp(noise) else ''}noise sd {np.median(noise):.3g}"
    verdict = "Converged." if fit.diagnostics.converged else "Not converged."
    if fit.settings.get("effort") == "quick":
        verdict = "A quick run: the intervals are approximate."
    if all(member.stationary for _, member in members(fit.model)):
        run = "No chain was needed."
    say("Sampled", f"{run} {levels}. {verdict}")
    say("Errors", uncertainty(fit))
    figures = fit.metadata.get("layout", {}).items()
    say("Layout", *(f"{name}: {with_interval(*figure)}." for name, figure in figures))
    say("Gain", *findings)
    say("Found", *fit.metadata.get("answers", {}).get("statements", ()))
    say("Warning", *(text for text in fit.diagnostics.warnings if text not in told))


def say_doubts(recording: Recording) -> None:
    """Print the reasons to doubt how the files were read."""
    say("Warning", *(note for note in recording.notes if isinstance(note, Caution)))


def _plain(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if not isinstance(note, Caution)]


def _blank_count(design: Design) -> int:
    if design.nuisance is None or "blank" not in design.nuisance_names:
        return 0
    return int(design.nuisance[:, list(design.nuisance_names).index("blank")].sum())
