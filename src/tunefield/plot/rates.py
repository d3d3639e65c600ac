"""A sheet of rate maps."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tunefield._util.arrays import Floats, cell_numbers, whole_number
from tunefield.errors import InputError
from tunefield.plot.canvas import INK, literal, new_figure
from tunefield.rates.arena import explored
from tunefield.rates.result import RateMaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 200
_PANEL_INCHES = 2.4
_LONGEST_NAME = 28


def rate_maps(
    maps: RateMaps | Sequence[RateMaps], units: Any = None, *, columns: int | None = None
) -> "Figure":
    """Draw a panel for each unit, with its peak rate and spatial information and their intervals.

    In an arena, colour runs from 0 to the unit's peak, dots mark the fields, and bins far from
    the path are blank. On a line or a ring, the band is the 95% interval. Save the figure with
    its `savefig`.

    Parameters
    ----------
    maps
        What `tf.rate_maps` returns, or a list of them from several sessions.
    units
        The panels to draw, counted from 0: numbers, a slice or a flag for each. At most 200.
    columns
        The panels in a row.
    """
    sessions: list[Any] = list(maps) if isinstance(maps, list | tuple) else [maps]
    if not sessions or not all(isinstance(each, RateMaps) for each in sessions):
        raise InputError("maps must be what tf.rate_maps returns, or a list of them.")
    panels = [(k, row) for k, each in enumerate(sessions) for row in range(len(each.rate))]
    panels = [panels[k] for k in cell_numbers(units, len(panels), "units")]
    if not 0 < len(panels) <= _MOST_PANELS:
        raise InputError(f"A sheet holds 1 to {_MOST_PANELS} units, not {len(panels)}. Set units.")
    shape = sessions[0].occupancy.shape
    height = _PANEL_INCHES * (np.clip(shape[1] / shape[0], 0.25, 1.6) if len(shape) > 1 else 0.7)
    if columns is None:
        most = min(math.ceil(math.sqrt(1.4 * len(panels))), 8)
        columns = math.ceil(len(panels) / math.ceil(len(panels) / most))
    rows = -(-len(panels) // whole_number(columns, "columns", minimum=1))
    figure = new_figure(figsize=(_PANEL_INCHES * columns, (height + 0.45) * rows))
    tables = [(each.unit_table(), each.field_table(), each.interval()) for each in sessions]
    for number, (k, row) in enumerate(panels, 1):
        session, (table, fields, (low, high)) = sessions[k], tables[k]
        ax = figure.add_subplot(rows, columns, number)
        if session.occupancy.ndim == 1:
            _draw_line(ax, session, session.rate[row], low[row], high[row])
        else:
            own = fields["unit"] == session.unit_ids[row]
            _draw_arena(ax, session, session.rate[row], fields["x"][own], fields["y"][own])
        ax.set_title(_title({name: values[row] for name, values in table.items()}), fontsize=7.5)
    return figure


def _title(unit: dict[str, Any]) -> str:
    name = " ".join(str(unit["unit"]).split())
    name = name if len(name) <= _LONGEST_NAME else "…" + name[1 - _LONGEST_NAME :]
    name = literal(f"{name} ({unit['quality'][:12]})" if unit["quality"] else name)
    if not unit["spikes"] > 0:
        return f"{name}\n{'no spikes' if unit['spikes'] == 0 else 'no map'}"
    peak, bits = (
        [f"{float(f'{unit[key + end]:.2g}'):g}" for end in ("", "_low", "_high")]
        for key in ("peak_rate", "information")
    )
    return "{}\n{} Hz ({}–{}), {} bits ({}–{})".format(name, *peak, *bits)


def _draw_arena(ax: "Axes", maps: RateMaps, rate: Floats, x: Floats, y: Floats) -> None:
    is_visited = maps.occupancy > 0
    left, right, bottom, top = (edges[end] for edges in maps.edges for end in (0, -1))
    image = np.where(explored(is_visited), rate, np.nan).T
    limits = {"vmin": 0, "vmax": np.nan_to_num(rate[is_visited].max(), nan=1)}
    ax.imshow(image, origin="lower", extent=(left, right, bottom, top), **limits)
    for wall in maps.walls:
        ax.plot(*wall.T, color="white", linewidth=1.5)
    ax.plot(x, y, ".", color="black", markersize=3)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_axis_off()


def _draw_line(ax: "Axes", maps: RateMaps, rate: Floats, low: Floats, high: Floats) -> None:
    edges = maps.edges[0]
    centres = (edges[:-1] + edges[1:]) / 2
    ax.fill_between(centres, low, high, color=INK, alpha=0.2, linewidth=0)
    ax.plot(centres, rate, color=INK, linewidth=1.2)
    for wall in maps.walls:
        ax.axvline(wall[0, 0], color="0.4", linewidth=0.8)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, None))
    if maps.period is not None:
        ticks = np.linspace(0, maps.period, 5)
        ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    ax.tick_params(labelsize=7)
    ax.spines[["top", "right"]].set_visible(False)
