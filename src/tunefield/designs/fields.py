"""What the columns of a retinotopic design say about the visual field."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from tunefield._util.arrays import Floats, finite_array
from tunefield.errors import InputError


@dataclass(frozen=True)
class Sweeps:
    """For each axis, the cosine and sine of a position along a sweep."""

    kind: ClassVar[str] = "sweeps"
    axes: tuple[str, ...]
    spans: tuple[float, ...]  # of one cycle, in the positions' unit
    delays: tuple[float, ...]  # in degrees of the cycle

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{axis}_{wave}" for axis in self.axes for wave in ("cos", "sin"))


@dataclass(frozen=True)
class Field:
    """Images over the visual field. A receptive field's coefficients are its sums under them."""

    kind: ClassVar[str] = "field"
    shape: tuple[int, int, int]  # (m, rows, columns), with the top row first
    values: tuple[float, ...] = field(repr=False)
    width: float
    height: float
    in_degrees: bool

    @property
    def images(self) -> Floats:
        return np.reshape(self.values, self.shape)

    def centres(self, count: int) -> tuple[Floats, Floats]:
        """Return the x of count columns from the left, and the y of count rows from the top."""
        return middles(count) * self.width, -middles(count) * self.height

    def gaussians(self, x: Floats, y: Floats, sd: float) -> Floats:
        """Return the (y, x, m) coefficients of Gaussian receptive fields on a grid of centres."""
        return gaussian_sums(self.images, (self.width, self.height), x, y, sd)

    def is_stimulated(self, x: Floats, y: Floats) -> Any:
        """Return (y, x) whether any aperture reached each place of a grid."""
        _, rows, columns = self.shape
        down = np.clip((0.5 - y / self.height) * rows, 0, rows - 1).astype(int)
        across = np.clip((0.5 + x / self.width) * columns, 0, columns - 1).astype(int)
        return self.images[:, down[:, None], across].any(axis=0)


def middles(count: int) -> Floats:
    """Return the middles of count equal parts of -1/2 to 1/2."""
    return (np.arange(count) + 0.5) / count - 0.5


def gaussian_sums(images: Floats, size: Any, x: Floats, y: Floats, sd: float) -> Floats:
    """Return (y, x, images) each image's sum under Gaussians, given its (width, height)."""
    across = np.exp(-0.5 * ((x[:, None] - middles(images.shape[2]) * size[0]) / sd) ** 2)
    down = np.exp(-0.5 * ((y[:, None] + middles(images.shape[1]) * size[1]) / sd) ** 2)
    return np.moveaxis(down @ images @ across.T, 0, 2)


def field_sizes(given: Any, default: tuple[float, float]) -> tuple[float, float]:
    """Return (width, height). One number is the width, and keeps the default's proportions."""
    if given is None:
        return default
    sizes = finite_array(given, "`field`").ravel().tolist()
    if len(sizes) not in (1, 2) or min(sizes) <= 0:
        raise InputError(f"`field` must be a width, or a width and a height, not {sizes}.")
    return sizes[0], sizes[1] if len(sizes) == 2 else sizes[0] * default[1] / default[0]
