"""The design of a movie of apertures, from which each voxel's place in the visual field follows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats, numeric_array, real_number, whole_number
from tunefield._util.linalg import chunks
from tunefield.designs.design import Design
from tunefield.designs.drift import Drift
from tunefield.designs.fields import Field, field_sizes, gaussian_sums, middles
from tunefield.designs.fmri import check_tr, convolved
from tunefield.errors import InputError

_MOST_PIXELS, _CENTRES = 48, 24  # along a side
_SIZES = (1 / 40, 1 / 20, 1 / 10)  # the sds of typical receptive fields, over the field's width
_EXPLAINED, _MOST_COMPONENTS = 0.9, 24


def apertures(
    movies: Any,
    *,
    tr: float,
    field: Any = None,
    rate: float | None = None,
    volumes: int | Sequence[int] | None = None,
    components: int | None = None,
    drift: int | None = None,
    high_pass: float | None = None,
    start: float = 0.0,
) -> Design:
    """Return the design of fMRI runs that showed bars, wedges or rings, for receptive fields.

    A voxel's response is taken to be the aperture's overlap with its receptive field, convolved
    with the haemodynamic response of `blocks`. No stimulus tells all fields apart, so the columns
    are the principal components of the responses of Gaussian fields, which it does.
    `tf.tuning.receptive_fields` gives each voxel's polar angle and eccentricity.

    Parameters
    ----------
    movies
        A list with one (frames, rows, columns) array per run, or one array. It is 0 where nothing
        was shown. The top row comes first, and the fixation point is in the middle.
    tr
        The seconds from one volume to the next.
    field
        The movie's width in degrees, or (width, height). By default, half its width counts as 1.
    rate
        Frames a second. By default there is one for each volume.
    volumes
        The number of volumes in every run, or in each. By default, as many as the frames last.
    components
        The number of columns. By default, those that explain 90% of the responses, up to 24.
    drift, high_pass, start
        As for `blocks`.

    References
    ----------
    .. [1] Dumoulin and Wandell (2008). Population receptive field estimates in human visual
       cortex. NeuroImage 39.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> bars = np.eye(12)[:, None, :] * np.ones((12, 1))
    >>> movie = np.concatenate([bars, 0 * bars, bars.swapaxes(1, 2), 0 * bars])
    >>> tf.designs.apertures(movie, tr=2, field=16, components=8).matrix.shape
    (48, 8)
    """
    tr, slow = check_tr(tr), Drift.checked(drift, high_pass)
    start = real_number(start, "start", minimum=-np.inf)
    step = tr if rate is None else 1 / real_number(rate, "rate", minimum=0, strict=True)
    is_list = isinstance(movies, list | tuple) and len(movies) and np.ndim(movies[0]) == 3
    runs = [_checked(movie) for movie in (movies if is_list else [movies])]
    if len({movie.shape[1:] for movie in runs}) > 1:
        raise InputError("The runs' apertures differ in their rows or columns.")
    size = field_sizes(field, (2, 2 * runs[0].shape[1] / runs[0].shape[2]))
    lasting = [round(len(movie) * step / tr) for movie in runs]
    given: Any = lasting if volumes is None else volumes
    given = [given] * len(runs) if np.ndim(given) == 0 else given
    counts = [whole_number(count, "volumes", minimum=slow.degree + 2) for count in given]
    if len(counts) != len(runs) or np.abs(np.subtract(counts, lasting)).max() > 1:
        raise InputError(f"The apertures last {lasting} volumes, but the runs have {counts}.")

    groups = np.repeat(np.arange(len(runs)), counts)
    times = start + tr * np.concatenate([np.arange(count) for count in counts])
    nuisance, nuisance_names = slow.columns(times, groups)
    pixels = np.concatenate([_responses(m, times[groups == k], step) for k, m in enumerate(runs)])
    flat = pixels.reshape(len(pixels), -1)
    flat -= nuisance @ (np.linalg.pinv(nuisance) @ flat)
    matrix = _components(pixels, size, components) * np.sqrt(len(times))
    images = np.tensordot(matrix, pixels, (0, 0))
    values = tuple((images / np.abs(images).max()).round(6).ravel().tolist())
    return Design(
        matrix,
        nuisance=nuisance,
        groups=groups,
        names=[f"component{k + 1}" for k in range(matrix.shape[1])],
        nuisance_names=nuisance_names,
        basis=Field(images.shape, values, *size, in_degrees=field is not None),
        note=(
            "They were the principal components of the responses of Gaussian receptive fields to "
            f"the apertures, under a canonical haemodynamic response (TR {tr:g} s). Drift was "
            f"{slow} in each run."
        ),
    )


def _checked(given: Any) -> Any:
    movie = numeric_array(given, "The apertures")
    if movie.ndim != 3 or min(movie.shape) < 2:
        raise InputError(f"The apertures have shape {movie.shape}, not (frames, rows, columns).")
    if not (movie.min() >= 0 and np.isfinite(movie.max())):
        raise InputError("The apertures must be 0 where nothing was shown, and positive elsewhere.")
    return movie


def _responses(movie: Any, times: Floats, step: float) -> Floats:
    """Return the (volumes, rows, columns) response to each place, on a coarser grid."""
    down, across = (_binning(size) for size in movie.shape[1:])
    total = np.zeros((len(times), len(down), len(across)))
    for part in chunks(len(movie), max(movie[0].size, len(times))):
        since = times[:, None] - step * np.arange(len(movie))[part]
        total += np.tensordot(convolved(since, np.array(step)), down @ movie[part] @ across.T, 1)
    return total


def _binning(size: int) -> Floats:
    """Return (bins, size) the share of each pixel in each of at most 48 equal bins."""
    edges = np.linspace(0, size, min(size, _MOST_PIXELS) + 1)
    return np.diff(np.clip(edges[:, None] - np.arange(size), 0, 1), axis=0)


def _components(pixels: Floats, size: tuple[float, float], count: int | None) -> Floats:
    """Return (volumes, m) orthonormal columns for the responses of typical receptive fields."""
    x, y = middles(_CENTRES) * size[0], middles(_CENTRES) * size[1]
    courses = []
    for share in _SIZES:
        own = gaussian_sums(pixels, size, x, y, share * max(size)).reshape(-1, len(pixels))
        lengths = np.linalg.norm(own, axis=1, keepdims=True)
        # Fields that the apertures hardly reach count for less.
        courses.append(own / np.maximum(lengths, lengths.max() / 4 + 1e-300))
    _, sizes, axes = np.linalg.svd(np.concatenate(courses), full_matrices=False)
    rank = int(np.count_nonzero(sizes > max(1e-3 * sizes[0], 1e-6)))
    if rank < 3 or np.abs(pixels).max() < 1e-9:
        raise InputError("The apertures hardly move, so they cannot tell places apart.")
    if count is None:
        explained = np.cumsum(sizes**2) / np.sum(sizes**2)
        count = min(int(explained.searchsorted(_EXPLAINED)) + 1, _MOST_COMPONENTS, rank)
        count = max(count, 3)
    elif whole_number(count, "`components`", minimum=3) > rank:
        raise InputError(f"`components` is {count}, but the apertures determine only {rank}.")
    axes = axes[:count]
    return (axes * np.sign(axes[np.arange(count), np.abs(axes).argmax(axis=1), None])).T
