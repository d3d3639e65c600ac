"""The pinwheels of a map of angles."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from tunefield._util.arrays import Floats, real_number, whole_number
from tunefield.designs.fields import Sweeps
from tunefield.errors import InputError
from tunefield.noise.similarity import Similarity
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import tail_probabilities
from tunefield.posterior.labels import pixel_sizes
from tunefield.tuning import estimates
from tunefield.tuning.circular import Columns, design_pairs, find_pair
from tunefield.tuning.estimates import Estimate
from tunefield.tuning.images import Images, Mask, blurred_draws, blurred_map, flat_mask

_SIGNIFICANT = 0.01  # of the test for a map
_REACH = 0.4  # half the width of a window, in wavelengths
_CLEAR = 0.75  # the least power of a map, over that of its posterior's deviations
_RINGS = 8  # of the radial spectrum, to each step of frequency
_RESOLUTION = 0.1  # the sd of a map's frequency, in cycles across its field


@dataclass(frozen=True, eq=False)
class Pinwheels:
    """The points around which the preferred angle runs through its whole period.

    Lengths are in the unit of pixel_size.

    Attributes
    ----------
    centres
        (pinwheels, 2) positions (y, x) in the posterior mean map.
    signs
        (pinwheels,) +1 where the angle grows from the x axis toward the y axis, else -1.
    probability
        (pinwheels,) shares of the draws with a pinwheel of that sign nearby: within a quarter of
        the mean distance between pinwheels, or 2 pixels if that is more.
    radius
        (pinwheels,) distances within which such a pinwheel lies, at the credible level.
    count
        The posterior median and interval of the number of pinwheels.
    density
        The same per unit area.
    spacing
        The dominant wavelength of the posterior mean map.
    exact
        False if the fit kept few joint draws or none, so that the intervals are approximate.
    column_spacing
        The posterior median and interval of that wavelength. The interval also allows for the
        resolution of a field that holds few cycles.
    per_hypercolumn
        The same for density × column spacing², which is near π in many species.
    """

    centres: Floats
    signs: NDArray[np.int8]
    probability: Floats
    radius: Floats
    count: Estimate
    density: Estimate
    spacing: float
    exact: bool
    column_spacing: Estimate | None = None
    per_hypercolumn: Estimate | None = None


def pinwheels(
    fit: Fit,
    *,
    of: str | None = None,
    columns: Columns = None,
    blur: float = 2.0,
    pixel_size: float | tuple[float, float] = 1.0,
    draws: int = 100,
    level: float = 0.95,
) -> Pinwheels:
    """Return the pinwheels of a map on a 2-D lattice.

    There are none unless the test for a map gives p < 0.01. They are sought, and their density is
    taken, only where the map stands out from its uncertainty.

    Parameters
    ----------
    fit
        A fit.
    of
        Where the design has both, "orientation", the default, or "direction".
    columns
        As for `preferred_angle`.
    blur
        The standard deviation, in pixels, of a Gaussian blur that the mean and each draw get first.
        Draws are rough from pixel to pixel, and that would count as tight pairs of pinwheels. Keep
        it well under a tenth of the map's wavelength.
    pixel_size
        The width of a pixel, or its (height, width), in the unit that the results should have.
    draws
        How many maps are drawn for the probabilities and intervals.
    level
        The posterior probability of each interval.
    """
    from scipy.spatial import KDTree

    estimates.check_fit(fit)
    if (
        of is None
        and columns is None
        and any(p.subject == "orientation" for p in design_pairs(fit))
    ):
        of = "orientation"
    pair = list(find_pair(fit, of, columns, None, needs_period=False).columns)
    tails = tail_probabilities(level)
    blur = real_number(blur, "blur", minimum=0)
    sizes = pixel_sizes(pixel_size, 2)
    n_draws = whole_number(draws, "draws", minimum=2)
    mask = flat_mask(fit.graph)
    if mask is None or not whole_squares(mask).any():
        raise InputError("Pinwheels need a fit on a 2-D lattice, from tf.graphs.lattice.")
    squares = whole_squares(mask)

    mean_field = blurred_map(fit.mean[:, pair], mask, blur)
    is_clear = squares & _is_mapped(fit, pair, mask, blur, mean_field)[:-1, :-1]
    area, squares = (is_clear if is_clear.any() else squares).sum() * sizes.prod(), is_clear
    centres, signs = _singularities(mean_field, squares)
    counts, distances, spacings = [], [], []
    for field in blurred_draws(fit, pair, mask, blur, n_draws):
        found, found_signs = _singularities(field, squares)
        nearest = np.empty(len(centres))
        for sign in (-1, 1):
            tree = KDTree(found[found_signs == sign])
            nearest[signs == sign] = tree.query(centres[signs == sign])[0]
        counts.append(len(found))
        distances.append(nearest)
        spacings.append(_wavelength(field, mask, blur, sizes) if squares.any() else np.nan)
    nearby = max(np.sqrt(squares.sum() / max(len(centres), 1)) / 4, 2)
    count = _summary(np.array(counts, float), tails)
    scores = np.random.default_rng(0).permutation(
        ndtri((np.arange(len(counts)) + 0.5) / len(counts))
    )
    spacing = np.exp(_RESOLUTION * scores * np.divide(spacings, np.sqrt(area))) * spacings
    return Pinwheels(
        centres=centres * sizes,
        signs=signs,
        probability=(np.array(distances) <= nearby).mean(axis=0),
        radius=np.quantile(distances, level, axis=0, method="higher") * np.sqrt(sizes.prod()),
        count=Estimate(*count),
        density=Estimate(*count / area),
        spacing=_wavelength(mean_field, mask, blur, sizes) if squares.any() else np.nan,
        exact=estimates.has_draws(fit),
        column_spacing=Estimate(*_summary(spacing, tails)),
        per_hypercolumn=Estimate(*_summary(spacing**2 * counts / area, tails)),
    )


def _is_mapped(fit: Fit, pair: list[int], mask: Mask, blur: float, field: Images) -> Mask:
    """Return where a map stands out from its uncertainty. Smoothed noise has pinwheels too."""
    from scipy import ndimage

    with suppress(InputError):  # too few cells have a least squares to test
        if fit._evidence is not None:
            test = Similarity(fit._evidence, fit.graph, np.random.default_rng(0), columns=pair)
            if test.p_value() >= _SIGNIFICANT:
                return np.zeros_like(mask)
    errors = [
        np.sum((each - field) ** 2, axis=0) for each in blurred_draws(fit, pair, mask, blur, 8)
    ]
    margin = (np.sum(field**2, axis=0) - _CLEAR * np.mean(errors, axis=0)) * mask
    # Left out is every window that is weak as a whole. It is wider than the dip at a pinwheel.
    reach = np.fmin(_REACH * _wavelength(field, mask, blur, np.ones(2)), max(mask.shape) / 8)
    size = 2 * int(max(reach, 2 * blur, 2)) + 1
    is_weak = (ndimage.uniform_filter(margin, size, mode="constant") <= 0) & mask
    return ~np.asarray(ndimage.maximum_filter(is_weak, size))


def _summary(draws: Floats, tails: tuple[float, float]) -> Floats:
    """Return the median, and the draws that lie at or beyond each tail."""
    low = np.quantile(draws, tails[0], method="lower")
    return np.array([np.median(draws), low, np.quantile(draws, tails[1], method="higher")])


def has_room_for_pinwheels(fit: Fit) -> bool:
    """Return whether a fit is a 2-D map of angles that is large enough to look for pinwheels in."""
    mask, pairs = flat_mask(fit.graph), design_pairs(fit)
    if mask is None or not pairs or isinstance(fit.design and fit.design.basis, Sweeps):
        return False
    return bool(whole_squares(mask).sum() >= 500)


def whole_squares(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which 2 × 2 blocks of pixels lie wholly in the mask."""
    return mask[:-1, :-1] & mask[:-1, 1:] & mask[1:, :-1] & mask[1:, 1:]


def _singularities(field: Any, squares: NDArray[np.bool_]) -> tuple[Floats, NDArray[np.int8]]:
    """Return the positions and signs of the zeros of a (2, rows, columns) field."""
    negative = field < 0
    corner = negative[:, :-1, :-1]
    mixed = (
        (corner != negative[:, :-1, 1:])
        | (corner != negative[:, 1:, :-1])
        | (corner != negative[:, 1:, 1:])
    )
    row, column = np.nonzero(mixed[0] & mixed[1] & squares)
    parts = field[:, row + np.array([[0], [0], [1], [1]]), column + np.array([[0], [1], [1], [0]])]
    ring = parts[0].astype(np.float64) + 1j * parts[1]
    turns = np.angle(np.roll(ring, -1, axis=0) * ring.conj()).sum(axis=0) / (2 * np.pi)
    signs = np.rint(turns).astype(np.int8)
    wound = np.abs(signs) == 1
    ring = ring[:, wound]
    # The zero of the plane that best fits the four corners.
    middle = ring.mean(axis=0)
    along_x = (ring[1] + ring[2] - ring[0] - ring[3]) / 2
    along_y = (ring[2] + ring[3] - ring[0] - ring[1]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        area = (along_x.conj() * along_y).imag
        shift = np.stack([(middle.conj() * along_x).imag, (along_y.conj() * middle).imag]) / area
    within = 0.5 + np.clip(np.nan_to_num(shift), -0.5, 0.5)
    return (np.stack([row[wound], column[wound]]) + within).T, signs[wound]


def _wavelength(field: Images, mask: NDArray[np.bool_], blur: float, sizes: Floats) -> float:
    """Return the wavelength at the middle of the peak of a blurred map's radial power spectrum."""
    from scipy import fft, ndimage

    image = field[0] + 1j * field[1]
    image = (image - image[mask].mean()) * mask
    size = fft.next_fast_len(2 * max(mask.shape))
    power = np.abs(fft.fft2(image, (size, size))) ** 2
    down, across = np.outer(sizes.max() / sizes, fft.fftfreq(size, 1 / size))
    radii = np.hypot(down[:, None], across).ravel()
    rings, power = np.rint(radii * _RINGS).astype(int), power.ravel()
    profile = ndimage.gaussian_filter1d(np.bincount(rings, power), 0.7 * _RINGS)[
        : _RINGS * size // 2
    ]
    cycles = np.arange(len(profile)) / _RINGS
    # The field's edges widen the peak. Sums over rings then lean outward, and means inward.
    profile /= np.sqrt(np.maximum(cycles, 1))
    # Undo the blur, which would move the peak, as far as that raises no noise.
    profile *= np.exp(np.minimum((2 * np.pi * blur * cycles / size) ** 2, 1))
    top = np.maximum(profile - profile.max() / 2, 0)
    if not top[_RINGS:].any():
        return np.nan
    return float(size * sizes.max() * top.sum() / (top @ cycles))
