"""Say what would be read and fitted, and the time and memory to expect, without fitting.

It takes the flags of fit, chooses the model as fit would, and writes nothing.
"""

import argparse

from tunefield._util.memory import format_bytes
from tunefield._util.text import counted
from tunefield.cli import console
from tunefield.cli.commands import fit
from tunefield.model import describe
from tunefield.workflow.joining import naming_cells

SECTIONS = ("fit", "check")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of fit."""
    fit.add_arguments(parser, needs_out=False)


def run(arguments: argparse.Namespace) -> int:
    """Do all that fit does before its first draw."""
    from tunefield.workflow.cost import expected_cost

    prepared = fit.read_and_tell(arguments)
    with naming_cells(prepared.recording):
        cost = expected_cost(prepared)
    console.say("Model", f"{describe(cost.model)}.")
    run = f"{counted(cost.chains, 'chain')} of {cost.warmup:,} + {cost.draws:,} iterations"
    sentences = [f"{run}, by the {cost.solver} solver."]
    if cost.solver is None:
        sentences = ["No chain is needed."]
    elif cost.most_draws > cost.draws:
        sentences.append(f"Draws grow until the chains converge, up to {cost.most_draws:,}.")
    console.say("Run", *sentences)
    time = f"About {_duration(cost.seconds)}"
    if cost.most_seconds > 1.5 * cost.seconds:
        time += f", and at most about {_duration(cost.most_seconds)}"
    console.say("Time", f"{time}, judging by a short trial.")
    console.say("Memory", f"About {format_bytes(cost.bytes)}.")
    return 0


def _duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds < 100 else ("min", 60) if seconds < 6000 else ("h", 3600)
    return f"{max(1, round(seconds / size))} {unit}"
