"""Painting cells onto matplotlib axes."""

import math
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.plot.colours import colour_limits, palette
from tunefield.plot.layout import Layout
from tunefield.posterior.labels import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#1f5fa8"
ANATOMY, SCALE_BAR = "anatomy", "scale bar"  # the gids of those artists
_MASKED = np.array([0.55, 0.55, 0.55, 1])
_UNSURE = np.array([0.85, 0.85, 0.85, 1])


def pyplot() -> Any:
    """Return matplotlib.pyplot, or say how to get it."""
    return _matplotlib("pyplot")


def new_figure(**options: Any) -> Any:
    """Return a figure for saving, which needs no display."""
    return _matplotlib("figure").Figure(layout="constrained", **options)


def _matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError:
        raise ImportError("tf.plot needs matplotlib: pip install 'tunefield[plot]'") from None


def axes(ax: "Axes | None") -> "Axes":
    """Return the user's axes, or those of a new figure."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def literal(text: str) -> str:
    """Return a name that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def paint(
    ax: "Axes | None",
    layout: Layout,
    values: Floats,
    *,
    kind: str,
    label: str,
    limits: tuple[float, float] | None = None,
    certainty: Floats | None = None,
    band: tuple[Floats, Floats] | None = None,
    colorbar: bool = True,
    scale: Scale | None = None,
) -> "Axes":
    """Draw one value per cell. On a line it is the height, with band around it.

    What is unsure or unknown fades to grey, or over an anatomy image, to nothing.
    """
    ax = axes(ax)
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import EllipseCollection
    from matplotlib.colors import ListedColormap, Normalize

    shades = ScalarMappable(
        Normalize(*(colour_limits(values, kind) if limits is None else limits)),
        ListedColormap(palette(kind)).with_extremes(bad=tuple(_UNSURE)),
    )
    colours = shades.to_rgba(values)
    if has_anatomy := any(image.get_gid() == ANATOMY for image in ax.images):
        colours[:, 3] = np.isfinite(values) * (1 if certainty is None else certainty)
    elif certainty is not None:
        colours = _UNSURE + certainty[:, None] * (colours - _UNSURE)
    unit = "" if scale is None or scale.unit == "pixels" or not layout.axes else scale.unit
    down, across = (1.0, 1.0) if scale is None else layout.steps(scale)
    if layout.kind == "line":
        if kind == "cyclic":
            _angles_on_line(ax, layout.positions[:, 1], values, band, colours, shades.get_clim()[1])
        else:
            _line(ax, layout.positions[:, 1], values, band)
        along = f"position ({literal(unit)})" if unit and across == 1 else "position"
        ax.set(xlabel=along, ylabel=label, ylim=limits)
        return keep_inside(ax)
    if layout.views is not None:
        ax.imshow(layout.views.coloured(colours.clip(0, 1), _MASKED))
        ax.set_anchor("W")  # which leaves the spare width to the colour bar
        ax.set_axis_off()
    elif layout.kind == "image":
        ax.imshow(layout.image(colours.clip(0, 1), 0), aspect=down / across)
        for number, y, x in layout.tiles:
            ax.text(x - 0.5, y - 0.5, str(number), fontsize="x-small", va="bottom", color="0.35")
        if layout.tiles or layout.note:
            ax.set_axis_off()
    else:
        width, (y, x) = layout.spacing(), layout.positions.T
        discs = EllipseCollection(
            width, width, 0, units="xy", offsets=np.c_[x, y], offset_transform=ax.transData
        )
        discs.set(facecolor=colours.clip(0, 1), rasterized=len(x) > 20_000)
        if kind == "diverging" or has_anatomy:  # or some would not be seen
            discs.set(edgecolor="0.6", linewidth=0.3)
        ax.add_collection(discs)
        ax.set(xlim=(x.min() - width, x.max() + width), ylim=(y.max() + width, y.min() - width))
        ax.set_aspect("equal")
    if unit:
        draw_scale_bar(ax, across, unit)
    if colorbar:
        bar = ax.figure.colorbar(shades, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label=label)
        if kind == "cyclic":
            ticks = np.linspace(*shades.get_clim(), 5)
            bar.set_ticks(ticks.tolist(), labels=[f"{tick:.3g}" for tick in ticks])
    return keep_inside(ax)


def draw_scale_bar(ax: "Axes", step: float, unit: str, length: float | None = None) -> None:
    """Put a bar below the map, in place of its ticks and any earlier bar. step is that across."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    for earlier in [artist for artist in ax.artists if artist.get_gid() == SCALE_BAR]:
        earlier.remove()
    if length is None:
        most = np.ptp(ax.get_xlim()) * step / 3
        power = 10.0 ** math.floor(math.log10(most))
        length = max(multiple * power for multiple in (1, 2, 5) if multiple * power <= most * 1.001)
    bar = AnchoredSizeBar(
        ax.transData,
        length / step,
        literal(f"{length:g} {unit}".strip()),
        "upper left",
        pad=0,
        borderpad=0,
        sep=3,
        frameon=False,
        fontproperties=_matplotlib("font_manager").FontProperties(size="small"),
        bbox_to_anchor=(0, -0.03),
        bbox_transform=ax.transAxes,
    )
    bar.size_bar.get_children()[0].set(linewidth=2, joinstyle="miter")
    bar.set(gid=SCALE_BAR, clip_on=False)
    ax.add_artist(bar)
    ax.set(xticks=[], yticks=[])


def keep_inside(ax: "Axes") -> "Axes":
    """Widen the margins of a figure that has no layout engine, until the axes' labels fit."""
    figure: Any = ax.figure
    if figure is not figure.figure or figure.get_layout_engine() or not ax.get_subplotspec():
        return ax
    for _ in range(6):  # axes of a fixed aspect move less than their margins do
        box = figure.transFigure.inverted().transform(ax.get_tightbbox())
        over = np.concatenate([0.01 - box[0], 0.99 - box[1]]).clip([0, 0, -1, -1], [1, 1, 0, 0])
        now = figure.subplotpars
        margins = np.array([now.left, now.bottom, now.right, now.top]) + 1.2 * over
        if np.abs(over).max() < 0.005 or (margins[2:] - margins[:2] < 0.15).any():
            break
        figure.subplots_adjust(*margins)
    return ax


def _angles_on_line(
    ax: "Axes", x: Floats, values: Floats, band: Any, colours: Floats, period: float
) -> None:
    """Angles wrap, so no line joins them, and an arc that leaves one end enters at the other."""
    for turn in () if band is None else (-period, 0, period):
        ax.vlines(x, band[0] + turn, band[1] + turn, color="0.85", linewidth=1, zorder=1)
    ax.scatter(x, values, c=colours.clip(0, 1), s=12, linewidths=0, zorder=2)
    ax.set_yticks(np.linspace(0, period, 5))


def _line(ax: "Axes", x: Floats, values: Floats, band: Any) -> None:
    order = np.argsort(x, kind="stable")
    if band is not None:
        ax.fill_between(x[order], band[0][order], band[1][order], color=INK, alpha=0.2, lw=0)
    ax.plot(x[order], values[order], color=INK, linewidth=1.2, marker="." if len(x) < 30 else "")
