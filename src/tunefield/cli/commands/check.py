"""Say what would be read and fitted, and the time and memory to expect, without fitting.

It takes the flags of fit, and writes nothing.
"""

import argparse

from tunefield.cli import console
from tunefield.cli.commands import fit

SECTIONS = ("fit", "check")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of fit."""
    fit.add_arguments(parser, needs_out=False)


def run(arguments: argparse.Namespace) -> int:
    """Do all that fit does before its first draw."""
    prepared = fit.read_and_tell(arguments)
    console.say("Model", console.model_words(prepared.settings.chosen_model()))
    return 0
