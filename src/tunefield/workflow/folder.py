"""A folder of results: when it may be written to, and how files get there whole."""

import csv
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tunefield._util.files import keep_permissions
from tunefield.errors import InputError
from tunefield.io.export import MAP_INDEX

FIT = "fit.nc"
CELLS = "cells.csv"
BORDERS = "borders.csv"
PREFERENCE_BORDERS, STRENGTH_BORDERS = "preference_borders.csv", "strength_borders.csv"
MATLAB = "fit.mat"
PINWHEELS = "pinwheels.csv"
SETTINGS = "settings.toml"
REPORT = "report.html"
MAPS = "maps"
# A run saves to the first. It becomes the second once every file of the result is in place.
UNFINISHED, FINISHED = "unfinished.checkpoint", "finished.checkpoint"
FILES = (
    REPORT,
    CELLS,
    BORDERS,
    PREFERENCE_BORDERS,
    STRENGTH_BORDERS,
    PINWHEELS,
    MATLAB,
    SETTINGS,
    FIT,
)
_STAGING = ".staging"


def is_finished(out: str | os.PathLike[str]) -> bool:
    """Return whether a folder holds a result with no run left to resume."""
    return Path(out, FIT).is_file() and not Path(out, UNFINISHED).exists()


def check_writable(out: Path, inputs: list[str], *, overwrite: bool, extend: bool) -> None:
    """Refuse a run that would replace files unasked, or that would replace its own input."""
    if overwrite and extend:
        raise InputError("`overwrite` starts again and `extend` goes on. Give one of them.")
    if any(place.exists() and not place.is_dir() for place in (out, *out.parents)):
        raise InputError(f"{out} cannot be a folder, as a file has its name. Choose another `out`.")
    written = {(out / name).resolve() for name in FILES}
    for name in inputs:
        if Path(name).resolve() in written:
            raise InputError(
                f"The result would replace its own input, {name}. Choose another `out`."
            )
    if overwrite or (out / UNFINISHED).exists():
        return
    if extend:
        if not (out / FINISHED).exists():
            raise InputError(f"{out} holds no checkpoint to extend. Leave `extend` out.")
    elif present := [name for name in (FIT, *FILES, MAPS) if (out / name).exists()]:
        more = ", or `extend` with more `draws`" if (out / FINISHED).exists() else ""
        raise InputError(
            f"{out} already holds {present[0]}. Choose another `out`, or give `overwrite` to "
            f"replace it{more}."
        )


@contextmanager
def sole_use(out: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it where the file system has locks."""
    is_new = not out.exists()
    out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if os.name == "posix":
            import fcntl

            handle = os.open(out, os.O_RDONLY)
            stack.callback(os.close, handle)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another fit is writing to {out}. Choose another `out`."
                ) from None
            except OSError:
                pass
        if is_new:
            stack.callback(_remove_if_empty, out)  # as after an error in the input
        yield


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files replace the result only if all of them get written."""
    staging = out / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    try:
        yield staging
        for file in filter(Path.is_file, staging.rglob("*")):
            keep_permissions(out / file.relative_to(staging), file)
        _remove_maps(out / MAPS)
        if (staging / MAPS).exists():
            (out / MAPS).mkdir(exist_ok=True)
            for file in (staging / MAPS).iterdir():
                file.replace(out / MAPS / file.name)
        for name in FILES:  # the fit comes last, as it marks the result complete
            if (staging / name).exists():
                (staging / name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _remove_maps(maps: Path) -> None:
    """Remove an earlier result's maps, and none of the user's own files."""
    if not (maps / MAP_INDEX).is_file():
        return
    with (maps / MAP_INDEX).open(encoding="utf-8-sig", errors="replace", newline="") as file:
        listed = {row.get("file") for row in csv.DictReader(file)}
    for path in maps.iterdir():
        if path.name in listed or path.name == MAP_INDEX:
            path.unlink()
    _remove_if_empty(maps)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
