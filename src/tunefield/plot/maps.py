"""Maps of a fit. Each function draws on ax, or on a new figure, and returns the axes.

A volume is shown slice by slice, and 3-D positions are seen, along slice_axis: by default the
axis on which the cells spread least.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from tunefield._util.arrays import cell_numbers, numeric_array, real_number
from tunefield.errors import InputError
from tunefield.graphs import Graph
from tunefield.plot.canvas import axes, literal, paint
from tunefield.plot.colours import angle_unit, certainty, colour_limits
from tunefield.plot.layout import lay_out
from tunefield.posterior.contents import coefficient_names
from tunefield.posterior.fit import Fit
from tunefield.posterior.labels import Scale, scale_of
from tunefield.tuning import circular, curves, jumps, maps
from tunefield.tuning.circular import Columns
from tunefield.tuning.estimates import check_fit
from tunefield.tuning.table import cell_noise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def values(
    graph: "Graph | Fit",
    values: Any,
    *,
    period: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str = "",
    colorbar: bool = True,
    slice_axis: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw any (cells,) values where a graph, or a fit's graph, puts the cells.

    Parameters
    ----------
    period
        If given, the values are angles, drawn in the cyclic colours.
    limits
        The ends of the colour scale. It diverges from 0 if they differ in sign.
    """
    graph, scale = graph_and_scale(graph)
    shown = numeric_array(values, "values").astype(np.float64)
    if shown.shape != (graph.n_cells,):
        raise InputError(
            f"values has shape {shown.shape}. Give one for each of the {graph.n_cells} cells."
        )
    low, high = colour_limits(shown, "sequential") if limits is None else limits
    kind = "diverging" if low < 0 < high else "sequential"
    if period is not None:
        period = real_number(period, "period", minimum=0, strict=True)
        kind, shown, limits = "cyclic", shown % period, (0, period)
    layout = lay_out(graph, slice_axis)
    options: dict[str, Any] = {"limits": limits, "colorbar": colorbar, "scale": scale}
    return paint(ax, layout, shown, kind=kind, label=label, **options)


def angle(
    fit: Fit,
    *,
    of: str | None = None,
    columns: Columns = None,
    period: float | None = None,
    dim: bool = True,
    least_squares: bool = False,
    cells: Any = None,
    colorbar: bool = True,
    slice_axis: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the preferred angle in cyclic colours.

    Parameters
    ----------
    of, columns, period
        As for `tf.tuning.preferred_angle`.
    dim
        Whether a colour fades to grey as its 95% arc widens.
    least_squares
        Whether to draw each cell's own estimate in place of the posterior.
    cells
        Those to colour, such as `tf.inference.tuned(fit).found`. By default, all.
    """
    pair = circular.find_pair(fit, of, columns, period)
    shown, sure, band = pair.angles(fit.least_squares if least_squares else fit.mean), None, None
    if dim and not least_squares:
        arc = circular.preferred_angle(fit, columns=pair.columns, period=pair.period)
        sure, band = certainty(arc, pair.period), (arc.low, arc.high)
    chosen = cell_numbers(cells, len(shown), "cells")
    shown = np.where(np.bincount(chosen, minlength=len(shown)), shown, np.nan)
    return paint(
        ax,
        lay_out(fit.graph, slice_axis),
        shown,
        kind="cyclic",
        label=with_unit(f"preferred {pair.subject}", pair.period),
        limits=(0, pair.period),
        certainty=sure,
        band=band,
        colorbar=colorbar,
        scale=scale_of(fit),
    )


def strength(
    fit: Fit,
    *,
    of: str | None = None,
    columns: Columns = None,
    colorbar: bool = True,
    slice_axis: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the tuning amplitude of `tf.tuning.strength`."""
    size = circular.strength(fit, of=of, columns=columns)
    layout, band = lay_out(fit.graph, slice_axis), (size.low, size.high)
    options: dict[str, Any] = {"band": band, "colorbar": colorbar, "scale": scale_of(fit)}
    return paint(ax, layout, size.value, kind="sequential", label="strength", **options)


def coefficient(
    fit: Fit,
    which: Any = 0,
    *,
    colorbar: bool = True,
    slice_axis: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a coefficient, by number or name, or a contrast with `tf.tuning.contrast`'s weights."""
    check_fit(fit)
    names = coefficient_names(fit)
    if isinstance(which, int | np.integer):
        if not 0 <= which < len(names):
            raise InputError(f"The coefficients are numbered 0 to {len(names) - 1}, not {which}.")
        weights, label = np.eye(len(names))[which], names[which]
    else:
        weights, label = ({which: 1}, which) if isinstance(which, str) else (which, "contrast")
    effect = curves.contrast(fit, weights)
    if effect.value.ndim != 1:
        raise InputError("which must be one contrast: a weight for each coefficient.")
    return paint(
        ax,
        lay_out(fit.graph, slice_axis),
        effect.value,
        kind="diverging",
        label=literal(label),
        band=(effect.low, effect.high),
        colorbar=colorbar,
        scale=scale_of(fit),
    )


def uncertainty(
    fit: Fit,
    *,
    of: str | None = None,
    columns: Columns = None,
    period: float | None = None,
    colorbar: bool = True,
    slice_axis: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the width of the preferred angle's 95% arc, or without an angle, the posterior sd."""
    check_fit(fit)
    if circular.design_pairs(fit) or any(given is not None for given in (of, columns, period)):
        arc = circular.preferred_angle(fit, of=of, columns=columns, period=period)
        shown, label = arc.width, with_unit("width of the 95% arc", arc.period)
    else:
        shown, label = np.sqrt((fit.sd**2).mean(axis=1)), "posterior sd"
    return values(fit, shown, label=label, colorbar=colorbar, slice_axis=slice_axis, ax=ax)


def noise(
    fit: Fit, *, colorbar: bool = True, slice_axis: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each cell's noise standard deviation. Under shared noise it is the same everywhere."""
    check_fit(fit)
    shown = cell_noise(fit)
    if shown is None:
        raise InputError("A model of counts or binary responses has no noise level to draw.")
    return values(fit, shown, label="noise sd", colorbar=colorbar, slice_axis=slice_axis, ax=ax)


def borders(
    fit: Fit,
    *,
    kind: str = "coefficients",
    of: str | None = None,
    threshold: float | None = None,
    slice_axis: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a line between the neighbours that `tf.tuning.borders` finds probably apart.

    Lines are darker the surer they are. Give the axes of another map to draw over it.
    """
    found = jumps.borders(fit, kind=kind, of=of, threshold=threshold)
    layout = lay_out(fit.graph, slice_axis)
    ax = axes(ax)
    from matplotlib.collections import LineCollection

    if not ax.has_data():
        if layout.kind == "line":
            coefficient(fit, ax=ax)
        else:
            unknown = np.full(fit.graph.n_cells, np.nan)
            values(fit, unknown, colorbar=False, slice_axis=slice_axis, ax=ax)
    likely = found.probability > 0.5
    if layout.views is not None:
        ax.imshow(layout.views.lines(found.pairs[likely]))
        return ax
    one, other = layout.positions[found.pairs[likely].T][..., ::-1]
    middle, across = (one + other) / 2, (one - other)[:, ::-1] * [0.5, -0.5]
    colours = np.pad(found.probability[likely, None], ((0, 0), (3, 0)))
    if layout.kind == "line":
        spanning = ax.get_xaxis_transform()
        ax.vlines(middle[:, 0], 0, 1, colors=colours.tolist(), transform=spanning, lw=0.8)
        return ax
    if layout.kind == "image":
        adjacent = np.abs(one - other).sum(axis=1) == 1  # not from one slice to the next
        middle, across, colours = middle[adjacent], across[adjacent], colours[adjacent]
    else:
        across *= 0.55 * layout.spacing() / np.maximum(np.hypot(*across.T), 1e-300)[:, None]
    segments = np.stack([middle - across, middle + across], axis=1)
    width = float(np.clip(150 / max(*layout.shape, 1), 0.4, 1.2))
    ax.add_collection(LineCollection(list(segments), colors=colours, lw=width), autolim=False)
    return ax


def pinwheels(found: maps.Pinwheels, *, pixel_size: float = 1.0, ax: "Axes") -> "Axes":
    """Mark the result of `tf.tuning.pinwheels` on a map: white for sign +1 and black for -1.

    pixel_size is the one that they were found with.
    """
    if not isinstance(found, maps.Pinwheels):
        raise InputError("found must be what tf.tuning.pinwheels(fit) returns.")
    y, x = found.centres.T / real_number(pixel_size, "pixel_size", minimum=0, strict=True)
    size = float(np.clip(3000 / max(len(x), 1), 6, 30))
    for sign, face, edge in ((1, "white", "black"), (-1, "black", "white")):
        chosen = found.signs == sign
        ax.scatter(x[chosen], y[chosen], size, face, edgecolors=edge, lw=0.6, label=f"{sign:+}")
    return ax


def graph_and_scale(source: "Graph | Fit") -> tuple[Graph, Scale]:
    """Return those of a fit or a graph, and refuse anything else."""
    if isinstance(source, Graph):
        return source, scale_of(source)
    check_fit(source)
    return source.graph, scale_of(source)


def with_unit(label: str, period: float | None) -> str:
    """Return an axis label, with the unit of an angle of this period."""
    unit = "" if period is None else angle_unit(period).strip()
    return f"{label} ({unit})" if unit else label
