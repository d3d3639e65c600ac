"""The designs that fit every frame: blocks, a periodic stimulus, and a movie of apertures."""

from dataclasses import replace
from typing import Any

import numpy as np

from tunefield import designs, io
from tunefield._util.arrays import finite_array, numeric_array
from tunefield.designs import Design
from tunefield.errors import InputError
from tunefield.io.formats import file_and_variable, kind_of
from tunefield.io.recording import Recording, noted
from tunefield.io.runs import on_one_clock, run_edges
from tunefield.io.trials import to_changes
from tunefield.workflow.confounds import with_confounds
from tunefield.workflow.events import block_design, volume_step
from tunefield.workflow.settings import Settings

SERIES = ("blocks", "periodic", "apertures")


def series_design(kind: str, recording: Recording, settings: Settings) -> tuple[Recording, Design]:
    """Return every frame as a response, and the design of the frames."""
    unused = {"window", "baseline", "window_unit", *(() if kind == "blocks" else ["stimuli"])}
    if unused := unused & set(settings.given()):
        raise InputError(f"The {kind} design fits every volume. Leave `{min(unused)}` out.")
    if kind == "blocks":
        recording, design = block_design(recording, settings)
    else:
        recording = on_one_clock(recording)
        if recording.times is None:
            raise InputError(f"The {kind} design needs the frames' times. Set `frame_rate`.")
        edges = run_edges(recording)
        starts = recording.times[edges[:-1]]
        starts = starts if recording.run_starts is None else recording.run_starts
        times = recording.times - np.repeat(starts, np.diff(edges))
        design = (_periodic if kind == "periodic" else _apertures)(times, edges, settings)
        recording = noted(recording, "Each run's stimulus was taken to begin with the run.")
    recording, design = with_confounds(recording, design, settings)
    return replace(to_changes(recording, settings.change or "difference"), stimuli=None), design


def _periodic(times: Any, edges: Any, settings: Settings) -> Design:
    if settings.period is None:
        raise InputError("Set `period` to the seconds that one cycle of the stimulus takes.")
    runs = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    options = {"drift": settings.drift, "high_pass": settings.high_pass}
    return designs.periodic(times, period=settings.period, groups=runs, **options)  # type: ignore[arg-type]


def _apertures(times: Any, edges: Any, settings: Settings) -> Design:
    if not settings.apertures:
        raise InputError("The apertures design needs a movie of them. Give it as `apertures`.")
    tr, volumes = volume_step(times, edges), np.diff(edges)
    frames = volumes * (1 if settings.aperture_rate is None else tr * settings.aperture_rate)
    movies = [_movie(name, settings.aperture_axes) for name in settings.apertures]
    if settings.aperture_order is not None:
        if len(movies) > 1:
            raise InputError("With `aperture_order`, give one stack of images as `apertures`.")
        movies = [movies[0][_order(settings.aperture_order, len(movies[0]))]]
    if len(movies) == 1:  # of all the runs end to end, or of each
        is_whole = abs(len(movies[0]) - frames.sum()) < abs(len(movies[0]) - frames[0])
        cuts = np.rint(np.cumsum(frames)[:-1]).astype(int)
        movies = np.split(movies[0], cuts) if is_whole else movies * len(volumes)
    lengths = [len(movie) for movie in movies]
    if len(movies) != len(volumes) or np.abs(lengths / frames * volumes - volumes).max() > 1:
        raise InputError(
            f"The apertures have {lengths} frames, but the runs have {volumes.tolist()} volumes. "
            "Check `aperture_axes`, `aperture_rate` and `aperture_order`."
        )
    return designs.apertures(
        movies,
        tr=tr,
        field=settings.field,
        rate=settings.aperture_rate,
        volumes=volumes.tolist(),
        components=settings.components,
        drift=settings.drift,
        high_pass=settings.high_pass,
        start=float(np.median(times[edges[:-1]])),
    )


def _movie(name: str, axes: str | None) -> Any:
    """Return (frames, rows, columns) with the top row first. A minus turns an axis round."""
    path, variable = file_and_variable(name)
    movie = numeric_array(io.read_array(path, variable), f"The apertures in {name}").squeeze()
    usual = "x,-y,frames" if kind_of(path) == "nifti" else "frames,y,x"
    words = (axes or usual).replace(",", " ").lower().split()
    names = [word.removeprefix("-") for word in words]
    if sorted(names) != ["frames", "x", "y"] or movie.ndim != 3:
        raise InputError(
            f"The apertures in {name} have shape {movie.shape}, and `aperture_axes` is "
            f"{axes or usual!r}. They need three axes, named frames, y and x."
        )
    movie = np.flip(movie, tuple(k for k, word in enumerate(words) if word[0] == "-"))
    return movie.transpose([names.index(axis) for axis in ("frames", "y", "x")])


def _order(name: str, n_images: int) -> Any:
    """Return the image of each frame, from numbers that count from 0 or from 1."""
    numbers = finite_array(io.read_array(*file_and_variable(name)), name).squeeze()
    fitting = [k for k in (0, 1) if np.isin(numbers - k, np.arange(n_images)).all()]
    if numbers.ndim != 1 or len(fitting) != 1:
        raise InputError(
            f"{name} must be one list of the numbers of {n_images} images. It needs a 0 to count "
            f"from 0, or a {n_images} to count from 1."
        )
    return (numbers - fitting[0]).astype(np.intp)
