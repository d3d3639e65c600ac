"""Fit a recording, and write its maps, per-cell numbers and report to a folder.

A run that was cut short resumes when the same command is given again.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

from tunefield.cli import console
from tunefield.cli.options import add_settings, settings_of
from tunefield.errors import FitWarning, InputError
from tunefield.workflow import Prepared, folder, prepare, run_fit
from tunefield.workflow.preparation import read_input
from tunefield.workflow.run import check_request


def add_arguments(parser: argparse.ArgumentParser, *, needs_out: bool = True) -> None:
    """Add the input, the folder, and every setting."""
    parser.usage = "%(prog)s INPUT --out DIR [flags]" if needs_out else "%(prog)s INPUT [flags]"
    parser.add_argument(
        "--out", type=Path, required=needs_out, metavar="DIR", help="the folder for the result"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is there")
    parser.add_argument(
        "--extend", action="store_true", help="go on from a finished fit, up to a larger --draws"
    )
    add_settings(parser)


def read_and_tell(arguments: argparse.Namespace) -> Prepared:
    """Prepare the fit, saying what was read as soon as it is known."""
    settings = settings_of(arguments)
    check_request(settings, arguments.out, overwrite=arguments.overwrite, extend=arguments.extend)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are among the notes
        recording = read_input(settings)
        console.say_read(recording)
        try:
            prepared = prepare(settings, recording)
        except InputError:
            console.say_doubts(recording)  # one may be the cause
            raise
    console.say_prepared(prepared, told=recording.notes)
    console.say_doubts(prepared.recording)
    return prepared


def run(arguments: argparse.Namespace) -> int:
    """Fit, and say how it went."""
    started, out = time.monotonic(), arguments.out
    prepared, checkpoint = read_and_tell(arguments), out / folder.UNFINISHED
    if checkpoint.exists() and not arguments.overwrite:
        console.say("Resume", f"from {checkpoint}.")
    options = {"overwrite": arguments.overwrite, "extend": arguments.extend}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # they are printed with the result
            fit = run_fit(prepared, out, progress=sys.stderr.isatty(), **options)
    except KeyboardInterrupt:
        return _stopped("before the result was complete.", checkpoint)
    if fit.metadata["settings"].get("design") != prepared.settings.design:
        console.say("Design", "The checkpoint was of direction alone, so that design was kept.")
    console.say_fitted(fit, told=prepared.recording.notes)
    written = ", ".join(name for name in (*folder.FILES, folder.MAPS) if (out / name).exists())
    console.say("Wrote", f"{out}: {written}, in {time.monotonic() - started:.1f} s.")
    if prepared.recording.mask is not None and not (out / folder.MAPS).exists():
        console.say("", "For the maps as TIFF too: pip install 'tunefield[io]'")
    return _stopped("early, with the draws so far.", checkpoint) if fit.stopped_early else 0


def _stopped(when: str, checkpoint: Path) -> int:
    resume = " Give the same command again to resume." if checkpoint.exists() else ""
    console.say("Stopped", when + resume)
    return console.STOPPED
