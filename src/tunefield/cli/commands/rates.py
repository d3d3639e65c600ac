"""Map each unit's firing rate, from spike times and tracked positions.

It writes the maps, a table of units, a table of their fields, and a sheet of pictures.
"""

import argparse
import importlib.util
import re
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tunefield import io
from tunefield._util.arrays import Floats
from tunefield._util.files import keep_permissions
from tunefield._util.text import counted
from tunefield.cli import console
from tunefield.errors import FitWarning, InputError
from tunefield.io.export import write_cells
from tunefield.io.formats import file_and_variable
from tunefield.plot.rates import rate_maps as draw_sheet
from tunefield.rates.averaging import THOROUGHNESS
from tunefield.rates.mapping import rate_maps
from tunefield.rates.result import RateMaps
from tunefield.workflow import folder

MAPS, UNITS, FIELDS, SHEET = "maps.nc", "units.csv", "fields.csv", "sheet.png"
_SHEETS = re.compile(r"sheet(-\d+)?\.png")
_UNITS_ON_A_SHEET = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, the folder, and the options of tf.rate_maps."""
    parser.usage = "%(prog)s SPIKES... --bin-size SIZE --out DIR [flags]"
    add = parser.add_argument
    add("spikes", nargs="+", type=Path, metavar="SPIKES", help="NWB, a Phy folder, a table, arrays")
    add("--positions", type=Path, metavar="FILE", help="the tracking (default: in the same file)")
    add("--bin-size", type=float, required=True, metavar="SIZE", help="in the positions' unit")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the result")
    add("--overwrite", action="store_true", help="replace a result that is there")

    add = parser.add_argument_group("reading").add_argument
    add("--quality", nargs="+", metavar="LABEL", help="the units to keep (default: all but noise)")
    add("--columns", nargs="+", metavar="NAME", help="of the positions, if not x and y")
    add("--sample-rate", type=float, metavar="HZ", help="if spike times count samples")
    add("--frame-rate", type=float, metavar="HZ", help="if the positions have no times")
    add("--decimal", choices=".,", metavar="MARK", help="of tables, where it is ambiguous")

    add = parser.add_argument_group("mapping").add_argument
    add("--period", type=float, metavar="LENGTH", help="of a ring, such as 360")
    add(
        "--walls", nargs="+", default=["auto"], metavar="END",
        help="X0 Y0 X1 Y1 for each wall, its X on a line, or none (default: found from the path)",
    )  # fmt: skip
    add("--epochs", nargs="+", type=float, metavar="S", help="START STOP of each time that counts")
    add(
        "--min-speed",
        type=float,
        default=0,
        metavar="SPEED",
        help="in the positions' unit a second",
    )
    add("--max-gap", type=float, default=0, metavar="S", help="the longest gap to bridge")
    add("--effort", choices=list(THOROUGHNESS), default="standard", help="(default: standard)")
    add("--seed", type=int, default=0, metavar="N", help="of the draws (default: 0)")
    add("--threads", type=int, metavar="N", help="the most units to fit at once")


def run(arguments: argparse.Namespace) -> int:
    """Read, map and write, and say how it went."""
    started, out = time.monotonic(), arguments.out
    _check_folder(arguments)
    units = io.read_units(
        arguments.spikes,
        quality=arguments.quality,
        sample_rate=arguments.sample_rate,
        decimal=arguments.decimal,
    )
    n_spikes = counted(sum(map(len, units.spike_times)), "spike")
    console.say("Read", f"{units.format}: {counted(len(units), 'unit')}, {n_spikes}.", *units.notes)
    times, positions = _read_tracking(arguments)
    with folder.sole_use(out), warnings.catch_warnings(action="ignore", category=FitWarning):
        maps = rate_maps(
            units,
            times,
            positions,
            bin_size=arguments.bin_size,
            period=arguments.period,
            walls=_walls(arguments.walls, positions.shape[1]),
            epochs=_in_rows(arguments.epochs, 2, "--epochs needs a start and a stop for each"),
            min_speed=arguments.min_speed,
            max_gap=arguments.max_gap,
            effort=arguments.effort,
            threads=arguments.threads,
            rng=arguments.seed,
            progress=sys.stderr.isatty(),
        )
        maps.metadata["spikes"] = list(map(str, arguments.spikes))
        maps.metadata["positions"] = str(arguments.positions or arguments.spikes[0])
        _say_mapped(maps)
        written = _write(maps, out)
    console.say("Wrote", f"{out}: {', '.join(written)}, in {time.monotonic() - started:.1f} s.")
    if SHEET not in written:
        console.say("", "For the pictures too: pip install 'tunefield[plot]'")
    if maps.stopped_early:
        console.say("Stopped", "early. Any units that were not reached have no map.")
    return console.STOPPED if maps.stopped_early else 0


def _results(out: Path) -> list[Path]:
    names = MAPS, UNITS, FIELDS
    return [each for each in out.glob("*") if each.name in names or _SHEETS.fullmatch(each.name)]


def _check_folder(arguments: argparse.Namespace) -> None:
    out = arguments.out
    if any(place.exists() and not place.is_dir() for place in (out, *out.parents)):
        raise InputError(f"{out} cannot be a folder, as a file has its name. Choose another `out`.")
    given = filter(None, [*arguments.spikes, arguments.positions])
    inputs = {file_and_variable(each)[0].resolve() for each in given}
    for file in sorted(_results(out)):
        if file.resolve() in inputs:
            raise InputError(f"The result would replace its input, {file}. Choose another `out`.")
        if not arguments.overwrite:
            raise InputError(f"{file} is there already. Choose another `out`, or give `overwrite`.")


def _read_tracking(arguments: argparse.Namespace) -> tuple[Floats, Floats]:
    """Return the positions of --positions, or else those that all the files of spikes hold."""
    files = [arguments.positions or file_and_variable(each)[0] for each in arguments.spikes]
    options = {name: getattr(arguments, name) for name in ("columns", "frame_rate", "decimal")}
    try:
        times, positions = io.read_tracking(files[0], **options)
    except InputError as error:
        if arguments.positions:
            raise
        raise InputError(f"{error} If the tracking is elsewhere, give --positions.") from None
    for file in filter(lambda file: file != files[0], files):
        others = zip((times, positions), io.read_tracking(file, **options), strict=True)
        if not all(np.array_equal(one, other, equal_nan=True) for one, other in others):
            raise InputError(f"{file} and {files[0]} differ in tracking. Map each session alone.")
    is_tracked = np.isfinite(positions).all(axis=1)
    text = f"{counted(len(times), 'sample')}, of which {1 - is_tracked.mean():.0%} are missing"
    if is_tracked.any():
        spans = (f"{axis.min():.4g} to {axis.max():.4g}" for axis in positions[is_tracked].T)
        text += f", from {times[0]:.6g} to {times[-1]:.6g} s.\nPositions span {' by '.join(spans)}"
    console.say("Tracking", *f"{text}.".splitlines())
    return times, positions


def _walls(words: list[str], dims: int) -> Any:
    if words in (["auto"], ["none"]):
        return "auto" if words == ["auto"] else None
    try:
        ends = [float(word) for word in words]
    except ValueError:
        raise InputError(f"--walls takes numbers, auto or none, not {' '.join(words)}.") from None
    return ends if dims == 1 else _in_rows(ends, 4, "--walls needs X0 Y0 X1 Y1 for each")


def _in_rows(numbers: list[float] | None, width: int, need: str) -> Floats | None:
    if numbers is not None and len(numbers) % width:
        raise InputError(f"{need}, but has {counted(len(numbers), 'number')}.")
    return None if numbers is None else np.reshape(numbers, (-1, width))


def _say_mapped(maps: RateMaps) -> None:
    bins, table = " by ".join(map(str, maps.occupancy.shape)), maps.unit_table()
    console.say(
        "Arena",
        f"{bins} bins, of which {np.mean(maps.occupancy > 0):.0%} were visited, in "
        f"{maps.occupancy.sum():,.0f} s.",
        *(
            "A wall from ({:.4g}, {:.4g}) to ({:.4g}, {:.4g}).".format(*wall.ravel())
            for wall in maps.walls
            if wall.size == 4
        ),
    )
    has_fields = table["fields"] > 0
    console.say("Maps", f"Units with fields: {has_fields.sum()} of {len(has_fields)}.")
    if has_fields.any():
        gain = np.median(table["gain_over_histogram"][has_fields])
        console.say("", f"Their median held-out gain over a histogram is {gain:.3f} bits a spike.")
    console.say("Warning", *maps.warnings)


def _write(maps: RateMaps, out: Path) -> list[str]:
    """Write the files, which replace an earlier result's only once all of them are whole."""
    with TemporaryDirectory(prefix=".staging", dir=out) as name:
        staging, written = Path(name), [MAPS, UNITS, FIELDS]
        maps.save(staging / MAPS)
        write_cells(staging / UNITS, maps.unit_table())
        write_cells(staging / FIELDS, maps.field_table())
        firsts = range(0, len(maps.rate), _UNITS_ON_A_SHEET)
        for page, first in enumerate(firsts if importlib.util.find_spec("matplotlib") else (), 1):
            written.append(SHEET if page == 1 else f"sheet-{page}.png")
            sheet = draw_sheet(maps, slice(first, first + _UNITS_ON_A_SHEET))
            sheet.savefig(staging / written[-1], dpi=130)
        for file in _results(out):
            if file.name not in written:
                file.unlink()
        for each in reversed(written):
            keep_permissions(out / each, staging / each)
            (staging / each).replace(out / each)
    return written
