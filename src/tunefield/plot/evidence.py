"""The evidence for a map."""

from typing import TYPE_CHECKING

import numpy as np

from tunefield.errors import InputError
from tunefield.inference.maps import MapTest
from tunefield.plot.canvas import INK, axes, keep_inside, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def similarity(test: MapTest, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the result of `tf.inference.map_test`: similarity by distance, and the null's band.

    A dotted line marks the map's length.
    """
    if not isinstance(test, MapTest):
        raise InputError("test must be what tf.inference.map_test returns.")
    ax = axes(ax)
    band = f"no map, {100 * test.level:g}%"
    ax.fill_between(test.distance, test.null.low, test.null.high, color="0.85", lw=0, label=band)
    ax.plot(test.distance, test.similarity, "o-", color=INK, ms=3, label="data")
    if np.isfinite(test.length.value):
        ax.axvline(float(test.length.value), color=INK, linestyle=":", linewidth=1)
    label = f"distance ({literal(test.unit)})" if test.unit else "distance"
    ax.set(xlabel=label, ylabel="correlation of tuning", xlim=(0, None))
    ax.legend(frameon=False, fontsize="small", reverse=True)
    return keep_inside(ax)
