"""Fit what the settings describe, into a folder of results."""

import os
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tunefield import comparison, fitting
from tunefield._util.files import keep_permissions, replacing
from tunefield.comparison.wording import without_verdict
from tunefield.errors import Caution, CheckpointError, InputError
from tunefield.io.trials import CHANGES
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import tail_probabilities
from tunefield.workflow import folder
from tunefield.workflow.joining import cell_labels, cell_numbers, naming_cells, with_ids
from tunefield.workflow.outputs import write_result
from tunefield.workflow.preparation import Prepared, prepare
from tunefield.workflow.settings import Settings

# Set by a program's signal handler, since a step that was about to end can absorb the interrupt.
stop_requested = threading.Event()


def run_fit(
    settings: Settings | Prepared,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    extend: bool = False,
    progress: bool = False,
) -> Fit:
    """Read, fit, and write the result to a folder. A run that was cut short there is resumed.

    Ctrl-C during the draws returns those so far. At any other step it is raised.

    Parameters
    ----------
    settings
        What to fit, or what `prepare` made of it.
    out
        The folder, which is made if need be.
    overwrite
        Replace any result, once the new one is complete.
    extend
        Go on from a finished fit, up to the settings' larger number of draws.
    progress
        Show a progress bar.
    """
    out, prepared = Path(out), None
    if isinstance(settings, Prepared):
        prepared, settings = settings, settings.settings
    check_request(settings, out, overwrite=overwrite, extend=extend)
    prepared = prepared or prepare(settings)
    _ = prepared.questions  # a mistake in them should cost no fit
    checkpoint = out / folder.UNFINISHED
    with folder.sole_use(out):
        check_request(settings, out, overwrite=overwrite, extend=extend)  # reading took a while
        sample = partial(_sample, out=out, overwrite=overwrite, extend=extend, progress=progress)
        fit, prepared = _on_stored_graph(sample, prepared)
        used = replace(prepared.settings, seed=settings.seed or 0).moved()
        recording = prepared.recording
        with naming_cells(recording):
            is_whole = not fit.stopped_early and _add_comparison(fit, prepared)
        doubts = [note for note in recording.notes if isinstance(note, Caution)]
        warnings = [*doubts, *(with_ids(recording, text) for text in fit.diagnostics.warnings)]
        fit = replace(fit, diagnostics=replace(fit.diagnostics, warnings=warnings))
        fit.metadata.update(
            cell_labels(recording, used),
            input={
                "paths": used.input,
                "format": recording.format,
                "notes": recording.notes,
                "methods": _methods(prepared),
            },
            settings=used.given(),
        )
        asked, before = prepared.questions
        if asked:
            fit.metadata["tests"] = asked
        write_result(fit, recording, used, out, before)
        is_whole = is_whole and not stop_requested.is_set()
        if is_whole and checkpoint.exists():
            keep_permissions(out / folder.FINISHED, checkpoint)
            checkpoint.replace(out / folder.FINISHED)
        else:
            (out / folder.FINISHED).unlink(missing_ok=True)
    if not is_whole and not fit.stopped_early:
        raise KeyboardInterrupt
    return fit


def _on_stored_graph(sample: Callable[[Prepared], Fit], prepared: Prepared) -> tuple[Fit, Prepared]:
    """Fit. A checkpoint may have no filled pixels, no weights, and direction alone."""
    try:
        with naming_cells(prepared.recording):
            return sample(prepared), prepared
    except CheckpointError:
        settings = prepared.settings
        changes: dict[str, Any] = {}
        is_plain = prepared.recording.filled is None and prepared.graph.weights is None
        if not is_plain and settings.fill is None and settings.weighted is None:
            changes = {"fill": 0, "weighted": False}
        if prepared.is_widened:
            changes["design"] = "direction"
        if changes:
            plain = prepare(settings.updated(changes))
            with suppress(CheckpointError):
                return sample(plain), plain
        raise


def _add_comparison(fit: Fit, prepared: Prepared) -> bool:
    """Record what the fit gained, if that is asked for. Return False if it was interrupted.

    A finished fit is never lost to it.
    """
    if not prepared.settings.compares:
        return True
    options = run_keywords(prepared)
    try:
        if stop_requested.is_set():
            raise KeyboardInterrupt
        comparison.compare(
            prepared.recording.responses,
            prepared.design,
            prepared.graph,
            models=[fit.model],
            blend=False,
            threads=options.get("threads"),
            rng=options["rng"],
            **prepared.keywords,
        ).record(fit)
        fit.metadata["choice"]["statements"] = without_verdict(fit.metadata["choice"]["statements"])
    except (InputError, KeyboardInterrupt) as error:
        statements = fit.metadata.setdefault("choice", {}).setdefault("statements", [])
        statements.append(f"The gain was not measured. {str(error) or 'It was interrupted.'}")
        return isinstance(error, InputError)
    return True


def _sample(prepared: Prepared, out: Path, *, overwrite: bool, extend: bool, progress: bool) -> Fit:
    """Fit, from the checkpoint that the request calls for."""
    checkpoint, saves = out / folder.UNFINISHED, prepared.settings.checkpoint is not False
    sample: Callable[[], Fit] = partial(
        fitting.fit,
        prepared.recording.responses,
        prepared.design,
        prepared.graph,
        progress=progress,
        checkpoint=checkpoint if saves else None,
        **prepared.keywords | run_keywords(prepared),
    )
    if overwrite and not saves:
        fit = sample()
        checkpoint.unlink(missing_ok=True)  # or the new result would look unfinished
        return fit
    if overwrite:
        try:
            return sample()  # this run's own checkpoint gives the same bits
        except CheckpointError:
            checkpoint.unlink()
    if not extend or checkpoint.exists():
        return sample()
    with (out / folder.FINISHED).open("rb") as finished, replacing(checkpoint) as copy:
        shutil.copyfileobj(finished, copy)
    try:
        return sample()
    except InputError:
        checkpoint.unlink()  # or the finished result would look unfinished
        raise


def check_request(settings: Settings, out: Path | None, *, overwrite: bool, extend: bool) -> None:
    """Refuse what can be seen to be wrong before any file is read."""
    settings.chosen_model()
    if settings.level is not None:
        tail_probabilities(settings.level)
    if out is not None:
        folder.check_writable(out, settings.files(), overwrite=overwrite, extend=extend)
        resumes = extend or (not overwrite and (out / folder.UNFINISHED).exists())
        if resumes and settings.checkpoint is False:
            raise InputError(
                f"{out} holds a checkpoint, but `checkpoint` is off. Turn it on to go on from "
                "there, or give `overwrite` to start again."
            )


def run_keywords(prepared: Prepared) -> dict[str, Any]:
    """Return the model and the run keywords of `tf.fit`."""
    settings = prepared.settings
    keywords = settings.given("sampling") | {"model": settings.chosen_model()}
    keywords.pop("checkpoint", None)
    keywords["rng"] = keywords.pop("seed", 0)
    if settings.keep is None:
        keywords["keep"] = [prepared.graph.n_cells // 2]  # for the report's trace
    else:
        keywords["keep"] = cell_numbers(prepared.recording, np.array(settings.keep), "`keep`")
    return keywords


def _methods(prepared: Prepared) -> list[str]:
    """Return sentences for the report on the steps that the Fit itself does not record."""
    settings, sentences = prepared.settings, []
    unit = settings.window_unit or "s"
    if settings.window:
        summary = "sum" if settings.are_counts else "mean"
        start, stop = settings.window
        sentences.append(
            f"A response was the {summary} from {start:g} to {stop:g} {unit} after its onset."
        )
    change = CHANGES[settings.change or "difference"]
    if settings.baseline:
        start, stop = settings.baseline
        sentences.append(
            f"Responses were the {change} from a baseline of {start:g} to {stop:g} {unit}."
        )
    elif settings.change not in (None, "difference"):
        sentences.append(f"Responses were the {change} from the mean of their run.")
    if settings.sign == "negative":
        sentences.append("Responses were multiplied by −1, as the signal falls with activity.")
    if (filled := prepared.recording.filled) is not None:
        sentences.append(f"{filled.sum():,} masked pixels were filled in from their neighbours.")
    if prepared.graph.mask is None:
        sentences.append(f"The graph of cells was given by {prepared.graph_note}.")
    return sentences
