"""The visual field sign: where the cortex holds a mirror image of the field, and where not."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from tunefield._util.arrays import Floats, real_number
from tunefield.designs.fields import Sweeps
from tunefield.errors import InputError
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import tail_probabilities
from tunefield.tuning import estimates
from tunefield.tuning.images import blurred_draws, blurred_map, flat_mask

_DRAWS, _PATCH_BLURS = 100, 8  # a patch has at least the area of so many squared blurs


@dataclass(frozen=True, eq=False)
class FieldSign:
    """Each pixel's visual field sign.

    Attributes
    ----------
    value
        (cells,) the sine of the angle from the gradient of azimuth to that of altitude, in the
        posterior mean. It is positive if that turn is anticlockwise, with the first row on top.
    probability
        (cells,) that the sign is positive.
    patches
        (cells,) the number of each connected patch whose sign is sure at the credible level, from
        1 for the largest. It is 0 elsewhere.
    blur
        The one that was used, in pixels.
    """

    value: Floats
    probability: Floats
    patches: NDArray[np.int32]
    blur: float


def field_sign(fit: Fit, *, blur: float | None = None, level: float = 0.95) -> FieldSign:
    """Return the visual field sign map of sweeps along both axes, with each pixel's probability.

    Parameters
    ----------
    fit
        A fit on a 2-D lattice, with a design from `tf.designs.sweeps`.
    blur
        The standard deviation, in pixels, of a Gaussian blur that the mean and each draw get before
        their gradients are taken. By default it is a fiftieth of the image's side, or at least 1.
    level
        The probability of its sign that a pixel needs, to be part of a patch.

    References
    ----------
    .. [1] Sereno, McDonald and Allman (1994). Analysis of retinotopic maps in extrastriate cortex.
       Cerebral Cortex 4.
    """
    estimates.check_fit(fit)
    tail_probabilities(level)
    mask = flat_mask(fit.graph)
    if mask is None or not has_field_sign(fit):
        raise InputError(
            "A field sign needs a fit on a 2-D lattice, with both axes of tf.designs.sweeps."
        )
    if blur is None:
        blur = max(np.sqrt(mask.size) / 50, 1)
    blur = real_number(blur, "blur", minimum=0)
    columns = [0, 1, 2, 3]
    turn, size = _turn(blurred_map(fit.mean, mask, blur, normalized=True), mask)
    value = np.divide(turn, size, out=np.zeros(len(turn)), where=size > 0)
    total, squares, count = np.zeros(len(turn)), np.zeros(len(turn)), 0
    for images in blurred_draws(fit, columns, mask, blur, _DRAWS, normalized=True):
        drawn = _turn(images, mask)[0]
        total, squares, count = total + drawn, squares + drawn**2, count + 1
    # A large map keeps few draws, and their t statistic varies less than their share would.
    sd = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
    probability = special.stdtr(count - 1, np.divide(turn, sd, out=0 * sd, where=sd > 0))
    return FieldSign(value, probability, _patches(probability, mask, level, blur), blur)


def has_field_sign(fit: Fit) -> bool:
    """Return whether a fit is an image of positions along both axes."""
    basis = None if fit.design is None else fit.design.basis
    return isinstance(basis, Sweeps) and len(basis.axes) == 2 and flat_mask(fit.graph) is not None


def _turn(images: Any, mask: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Return the cross product of the two phases' gradients, and the product of their lengths.

    Each gradient is multiplied by its squared amplitude. That keeps its direction, needs no
    unwrapping, and stays finite where nothing responds.
    """
    images = images / (np.abs(images).max() or 1)
    down, across = (np.gradient(images, axis=axis)[:, mask].astype(float) for axis in (1, 2))
    cosines, sines = images[::2, mask], images[1::2, mask]
    x = cosines * across[1::2] - sines * across[::2]
    y = sines * down[::2] - cosines * down[1::2]
    return x[0] * y[1] - y[0] * x[1], np.hypot(x, y).prod(axis=0)


def _patches(probability: Floats, mask: Any, level: float, blur: float) -> NDArray[np.int32]:
    from scipy import ndimage

    labels, image = np.zeros(len(probability), int), np.zeros(mask.shape, bool)
    for sureness in (probability, 1 - probability):
        image[mask] = sureness > max(level, 0.5)
        labels = np.where(image[mask], ndimage.label(image)[0][mask] + labels.max(), labels)
    areas = np.bincount(labels)
    areas[0] = 0
    ranks = np.argsort(np.argsort(-areas, kind="stable")) + 1
    return (ranks * (areas >= _PATCH_BLURS * max(blur, 2) ** 2))[labels].astype(np.int32)
