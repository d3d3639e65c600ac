"""What the page's script draws: columns of numbers per cell, and the views made of them."""

import base64
import math
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from tunefield import graphs
from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks, lower_factors
from tunefield.designs.bases import Basis, Harmonics, Levels, Splines
from tunefield.inference.answers import Answers
from tunefield.plot.colours import angle_unit, certainty, colour_limits, palette
from tunefield.plot.layout import Layout, lay_out
from tunefield.plot.surfaces import Views
from tunefield.posterior.contents import coefficient_names
from tunefield.posterior.fit import Fit
from tunefield.posterior.labels import scale_of
from tunefield.report.answers import add_views
from tunefield.tuning import circular, curves, maps
from tunefield.tuning.estimates import Estimate
from tunefield.tuning.factors import features
from tunefield.tuning.jumps import Borders, main_pair
from tunefield.tuning.sign_map import FieldSign
from tunefield.tuning.table import Findings, cell_noise, is_gaussian

LEVEL = 0.95
MOST_VALUES = 25_000_000  # a page of about 50 MB, which a laptop opens in seconds
_UNROUNDED_CELLS = 20_000
Json = dict[str, Any]


class Contents:
    """The columns gathered so far, and the views and rows of numbers that refer to them."""

    def __init__(self) -> None:
        self.columns: list[Any] = []
        self.views: list[Json] = []
        self.numbers: list[Json] = []

    def column(self, values: Any) -> int:
        """Add (cells,) values, and return their column's number."""
        self.columns.append(np.asarray(values, dtype=np.float32))
        return len(self.columns) - 1

    def number(self, label: str, shown: Estimate | Floats) -> Json:
        """Add a row to the chosen cell's numbers, and return it."""
        if isinstance(shown, Estimate):
            row = {key: self.column(getattr(shown, key)) for key in ("value", "low", "high")}
            unit = "" if shown.period is None else angle_unit(shown.period)
            self.numbers.append({"label": label, "unit": unit, **row})
        else:
            self.numbers.append({"label": label, "unit": "", "value": self.column(shown)})
        return self.numbers[-1]

    def panel(self, title: str, row: Json, kind: str = "sequential", **more: Any) -> Json:
        """Return a picture of a row's column."""
        limits = colour_limits(self.columns[row["value"]], kind)
        return {"unit": "", **row, "title": title, "kind": kind, "limits": limits, **more}

    def view(self, name: str, caption: str, panels: list[Json], *, minor: bool = False) -> None:
        """Add a tab of pictures side by side."""
        self.views.append({"name": name, "caption": caption, "panels": panels, "minor": minor})

    def beside(self, posterior: Json, own: Floats) -> list[Json]:
        """Return a posterior's picture and that of least squares, on one colour scale."""
        scale = {k: v for k, v in posterior.items() if k not in ("low", "high", "dim")}
        return [posterior, scale | {"title": "Least squares", "value": self.column(own)}]


def payload(fit: Fit, summaries: Findings, answers: Answers) -> tuple[Json, str]:
    """Return the description that the script reads, and its columns as packed text."""
    contents = Contents()
    parts = features(fit)
    lead = next(iter(parts.values()), fit)  # whose curve is drawn
    basis = curves.curve_basis(lead) or Levels(coefficient_names(fit), centred=False)
    found = summaries.estimates
    if summaries.field_sign is not None:
        _sign_view(contents, summaries.field_sign)
    if "polar_angle" in found:
        _field_views(contents, fit, found)
    # The page opens on the angle that is best known.
    pairs = circular.design_pairs(fit)
    if {pair.subject for pair in pairs} == {"direction", "orientation"}:
        pairs.sort(key=lambda pair: found[f"preferred_{pair.subject}"].width.mean() / pair.period)
    for pair in pairs:
        _angle_views(contents, fit, pair, found)
    if "baseline" in found:
        contents.number("Baseline", found["baseline"])
    for name, part in (parts or {"": fit}).items():
        own, stem = curves.curve_basis(part), name and f"{name}_"
        if isinstance(own, Splines):
            _peak_view(contents, part, own, found[f"{stem}peak"], name)
        if isinstance(own, Levels) and part is not lead:
            _level_views(contents, part, own)
        for key in (f"{stem}width", f"{stem}preferred_orientation", f"{stem}preferred_direction"):
            if key in found and (stem or key == "width"):
                octaves = " (octaves)" if getattr(own, "log", False) else ""
                contents.number(key.replace("_", " ").capitalize() + octaves, found[key])
    if isinstance(basis, Levels):
        curve = _level_views(contents, lead, basis)
    else:
        curve = _smooth_curve(contents, lead, basis)
    add_views(contents, answers)
    _uncertainty_view(contents, fit, found)
    _border_view(contents, fit, summaries.borders)

    cells, layout, step = _shown_cells(fit.graph, len(contents.columns) + 2)
    scale = scale_of(fit)
    packed = [_rounded(column[cells]) for column in contents.columns]
    origin = layout.positions.min(axis=0) if layout.kind == "points" else np.zeros(2)
    packed += list((layout.positions - origin).T.astype(np.float32))
    names = list(map(str, fit.cell_ids[cells].tolist()))
    strength = np.linalg.norm(fit.mean[cells], axis=1)
    description = {
        "cells": len(cells),
        "ids": None if names == [str(k) for k in range(len(cells))] else names,
        "first": int(np.argsort(strength)[int(0.95 * (len(cells) - 1))]),
        "layout": {
            "kind": layout.kind,
            "shape": layout.shape,
            "tiles": layout.tiles,
            "spacing": layout.spacing(),
            "surface": None if layout.views is None else _surface(layout.views),
            "unit": scale.unit if layout.axes and layout.kind != "line" else "",
            "step": layout.steps(scale)[1] * (step if layout.kind == "image" else 1),
            "note": layout.note + (f" Thinned to every {step} cells to fit." if step > 1 else ""),
        },
        "views": contents.views,
        "numbers": contents.numbers,
        "curve": curve | {"response": _response_label(lead, basis)},
        "pinwheels": _pinwheels(summaries.pinwheels, step),
        "palettes": {kind: _bytes(palette(kind)) for kind in ("cyclic", "sequential", "diverging")},
    }
    # Bytes of like significance go together, where the rounded ones compress to nothing.
    planes = np.array(packed, dtype="<f4").view(np.uint8).reshape(len(packed), -1, 4)
    compressed = zlib.compress(planes.transpose(0, 2, 1).tobytes(), level=1)
    return description, base64.b64encode(compressed).decode()


def _surface(views: Views) -> str:
    """Return each pixel as 3 bytes of its cell plus 2, and one of brightness, plane by plane."""
    words = (views.cells + 2).astype("<u4") | np.rint(views.shade * 255).astype("<u4") << 24
    planes = words.astype("<u4").view(np.uint8).reshape(-1, 4).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def _angle_views(
    contents: Contents, fit: Fit, pair: circular.Pair, found: dict[str, Estimate]
) -> None:
    subject = pair.subject
    arc = found[f"preferred_{subject}"]
    row = contents.number(f"Preferred {subject}", arc)
    dim = contents.column(certainty(arc, pair.period))
    panel = contents.panel("Posterior", row, "cyclic", limits=(0, pair.period), dim=dim)
    contents.view(
        subject.capitalize(),
        f"Preferred {subject}. Posterior colours fade to grey as the 95% arc widens; least "
        "squares uses each cell's own trials alone.",
        contents.beside(panel, pair.angles(fit.least_squares)),
    )
    prefix = f"{subject} " if len(circular.design_pairs(fit)) > 1 else ""
    name = f"{prefix}strength".capitalize()
    panel = contents.panel("Posterior", contents.number(name, found[f"{subject}_strength"]))
    own = np.hypot(*fit.least_squares[:, pair.columns].T)
    panel["limits"] = max(panel["limits"], colour_limits(own, "sequential"))
    contents.view(name, f"The amplitude of {subject} tuning.", contents.beside(panel, own))
    if (index := found.get(f"{subject}_selectivity")) is not None:
        name = f"{prefix}selectivity".capitalize()
        panel = contents.panel(name, contents.number(name, index), limits=(0, 1))
        baseline = {"value": contents.column(found["baseline"].value)}
        if np.isfinite(index.value).any():
            contents.view(
                name,
                "Vector selectivity, or 1 − circular variance. Cells are grey where the mean "
                "response is not credibly above zero.",
                [panel, contents.panel("Baseline", baseline)],
            )


def _sign_view(contents: Contents, sign: FieldSign) -> None:
    row, likely = contents.number("Field sign", sign.value), sign.probability.round(3)
    dim = contents.column(np.abs(2 * likely - 1) ** 3)
    chance = contents.number("Probability of a positive sign", likely)
    contents.number("Patch", np.where(sign.patches, sign.patches, np.nan))
    contents.view(
        "Field sign",
        "Neighbouring areas mirror the visual field, and so have opposite signs. Gradients were "
        f"taken after a blur of {sign.blur:.2g} pixels. Colours fade to grey where it is unsure.",
        [
            contents.panel("Field sign", row, "diverging", limits=(-1, 1), dim=dim),
            contents.panel("Probability that it is positive", chance, limits=(0, 1)),
        ],
    )


def _field_views(contents: Contents, fit: Fit, found: dict[str, Estimate]) -> None:
    basis: Any = fit.design and fit.design.basis
    arc, distance, most = found["polar_angle"], found["eccentricity"], basis.width / 2
    rows = contents.number("Polar angle", arc), contents.number("Eccentricity", distance)
    rows[1]["unit"] = "°" if basis.in_degrees else ""
    dims = contents.column(certainty(arc, 360)), contents.column(certainty(distance, most))
    contents.view(
        "Visual field",
        "The centre of each receptive field: anticlockwise from the right, and from the fixation "
        f"point{'' if basis.in_degrees else ' in half widths of the apertures'}. Colours fade to "
        "grey as the 95% interval widens.",
        [
            contents.panel("Polar angle", rows[0], "cyclic", limits=(0, 360), dim=dims[0]),
            contents.panel("Eccentricity", rows[1], limits=(0, most), dim=dims[1]),
        ],
    )


def _peak_view(contents: Contents, fit: Fit, basis: Splines, peak: Estimate, name: str) -> None:
    title = f"Peak {name}".replace("_", " ").strip()
    grid, rows = basis.grid(), basis.rows(basis.grid())
    own = np.empty(len(fit.mean))
    for part in chunks(len(own), len(grid)):
        own[part] = grid[(fit.least_squares[part] @ rows.T).argmax(axis=1)]
    own[np.isnan(fit.least_squares).any(axis=1)] = np.nan
    panel = contents.panel(
        "Posterior",
        contents.number(title, peak),
        "cyclic" if basis.periodic else "sequential",
        limits=(basis.low, basis.high),
        dim=contents.column(certainty(peak, basis.high - basis.low)),
    )
    caption = "Where each curve is highest. Colours fade to grey as the 95% interval widens."
    contents.view(title, caption, contents.beside(panel, own))


def _level_views(contents: Contents, fit: Fit, basis: Levels) -> Json:
    """Add a view per category, or per column of a plain design. Return the curve's recipe."""
    rows = basis.rows(basis.grid())
    effects, own = curves.contrast(fit, rows, level=LEVEL), fit.least_squares @ rows.T
    categories = curves.curve_basis(fit) is not None and len(rows) > 1
    if categories:
        best, probability = curves.best_levels(fit, basis)
        row = contents.number("Best category", best.astype(np.float64))
        row["labels"] = basis.labels
        sure = contents.number("Probability that it is best", probability)["value"]
        colours = _bytes(palette("categories", len(rows)))
        panel = contents.panel("Posterior", row, "categories", dim=sure, colours=colours)
        contents.view(
            "Best category",
            "The category with the highest response. Posterior colours fade to grey as the "
            "probability that it is the best falls.",
            contents.beside(panel, np.where(np.isnan(own[:, 0]), np.nan, own.argmax(axis=1))),
        )
    limits = colour_limits(effects.value, "diverging") if categories else None
    points, is_minor = [], categories or bool(contents.views)
    for k, label in enumerate(basis.labels):
        effect = Estimate(effects.value[:, k], effects.low[:, k], effects.high[:, k])
        panel = contents.panel("Posterior", contents.number(label, effect), "diverging")
        panels = contents.beside(panel | {"limits": limits or panel["limits"]}, own[:, k])
        contents.view(label, f"{label}: {_response_label(fit, basis)}.", panels, minor=is_minor)
        points.append(contents.numbers[-1] | {"own": panels[1]["value"]})
    if fit._means is not None:
        places = curves.positions_on_curve(basis, fit._means.rows).astype(int)
        for place, errors in zip(places, fit._means.errors.T, strict=True):
            points[place]["error"] = contents.column(errors)
    return {"points": points}


def _smooth_curve(contents: Contents, fit: Fit, basis: Harmonics | Splines) -> Json:
    """Add a view per coefficient. Return what the script needs to draw a curve and its band."""
    means, owns = [], []
    for k, name in enumerate(coefficient_names(fit)):
        panel = contents.panel("Posterior", {"value": contents.column(fit.mean[:, k])}, "diverging")
        panels = contents.beside(panel, fit.least_squares[:, k])
        contents.view(name, f"The coefficient {name}.", panels, minor=True)
        means.append(panels[0]["value"])
        owns.append(panels[1]["value"])
    factors = lower_factors(fit.covariance)
    unit = "" if basis.period is None else angle_unit(basis.period).strip()
    subject = basis.subject if isinstance(basis, Harmonics) else "stimulus"
    subject = subject if isinstance(basis, Harmonics) else fit.metadata.get("feature", subject)
    shown, marks = fit._means, []
    if shown is not None and shown.means.size <= MOST_VALUES // 16:
        places = curves.positions_on_curve(basis, shown.rows).tolist()
        each = zip(places, shown.means.T, shown.errors.T, strict=True)
        marks = [[x, contents.column(value), contents.column(error)] for x, value, error in each]
    return {
        "means": marks,
        "log": isinstance(basis, Splines) and basis.log,
        "stimuli": basis.grid().tolist(),
        "rows": basis.rows(basis.grid()).round(6).tolist(),
        "label": f"{subject} ({unit})" if unit else subject,
        "mean": means,
        "own": owns,
        "factor": [
            [contents.column(factors[:, i, j]) for j in range(i + 1)] for i in range(len(means))
        ],
    }


def _uncertainty_view(contents: Contents, fit: Fit, found: dict[str, Estimate]) -> None:
    panels = []
    for pair in circular.design_pairs(fit)[:1]:
        width = contents.column(found[f"preferred_{pair.subject}"].width)
        row = {"value": width, "unit": angle_unit(pair.period)}
        panels.append(contents.panel("Width of the 95% arc", row))
    noise = cell_noise(fit)
    varies = noise is not None and np.ptp(noise) > 0
    if not (panels and varies):
        sd = {"value": contents.column(np.sqrt((fit.sd**2).mean(axis=1)))}
        panels.append(contents.panel("Posterior sd of a coefficient", sd))
    if noise is not None:
        row = contents.number("Noise sd", noise)
        panels += [contents.panel("Noise sd", row)] if varies else []
    contents.view("Uncertainty", "Brighter cells are less certain.", panels)


def _border_view(contents: Contents, fit: Fit, found: dict[str, Borders]) -> None:
    if not fit.graph.n_edges:
        return
    pair, panels, words = main_pair(fit), [], []
    for kind in [kind for kind in found if kind != "coefficients"] or ["coefficients"]:
        highest, size = np.zeros(len(fit.mean)), f"{found[kind].threshold:.2g}"
        np.maximum.at(highest, found[kind].pairs.ravel(), np.repeat(found[kind].probability, 2))
        row = {"value": contents.column(highest)}
        panels.append(contents.panel(f"Probability of a border in {kind}", row, limits=(0, 1)))
        if kind == "preference":
            size += "° between the coefficients" if pair is None else angle_unit(pair.period)
        words.append(f"in {kind}, by more than {size}")
    caption = f"At a border, a cell differs from one of its neighbours: {'; '.join(words)}."
    contents.view("Borders", caption, panels)


def _pinwheels(found: maps.Pinwheels | None, step: int) -> Json | None:
    if found is None:
        return None
    marks = np.column_stack([found.centres / step, found.signs, found.probability])
    return {
        "marks": marks.round(2).tolist(),
        "caption": f"{len(marks):,} pinwheels in the posterior mean, blurred by 2 pixels: white "
        "for sign +1, black for −1, and fainter where fewer draws agree.",
    }


def _response_label(fit: Fit, basis: Basis) -> str:
    if curves.curve_basis(fit) is None:
        return "coefficient"
    if isinstance(basis, Harmonics) and basis.subject == "phase":
        return "resultant along the phase"
    return "response − baseline" if is_gaussian(fit) else "linear predictor − baseline"


def _shown_cells(graph: graphs.Graph, n_columns: int) -> tuple[Any, Layout, int]:
    """Return the cells that the page has room for, their layout, and the step between them."""
    from scipy.spatial import KDTree

    excess = graph.n_cells * n_columns / MOST_VALUES
    if excess <= 1:
        return np.arange(graph.n_cells), lay_out(graph), 1
    if graph.mask is not None:
        step = math.ceil(excess ** (1 / graph.mask.squeeze().ndim))
        numbers = np.full(graph.mask.shape, -1)
        numbers[graph.mask] = np.arange(graph.n_cells)
        first = np.unravel_index(graph.mask.argmax(), graph.mask.shape)
        kept = numbers[tuple(slice(index % step, None, step) for index in first)]
        cells = kept[kept >= 0]
        return cells, lay_out(graphs.Graph(n_cells=len(cells), rank=0, mask=kept >= 0)), step
    step = math.ceil(excess)
    cells = np.arange(0, graph.n_cells, step)
    if graph.vertex_cells is not None and graph.positions is not None:
        nearest = KDTree(graph.positions[cells]).query(graph.positions)[1]
        shown = np.append(nearest, -1)[graph.vertex_cells]
        return cells, lay_out(replace(graph, n_cells=len(cells), vertex_cells=shown)), step
    positions = None if graph.positions is None else graph.positions[cells]
    return cells, lay_out(graphs.Graph(n_cells=len(cells), rank=0, positions=positions)), step


def _rounded(values: Any) -> Any:
    """Return float32 values, on large maps without the bits that are far below their spread."""
    finite = values[np.isfinite(values)]
    if len(finite) <= _UNROUNDED_CELLS:
        return values
    low, high = np.quantile(finite[:: len(finite) // _UNROUNDED_CELLS], [0.1, 0.9])
    offset = max(abs(low), abs(high)) / (high - low) if high > low else np.inf
    dropped = int(max(0, 12 - max(0, np.log2(offset))))
    half = np.uint32(1 << dropped >> 1)
    bits = (values.view(np.uint32) + half) >> dropped << dropped
    return np.where(np.isfinite(values), bits.view(np.float32), values)


def _bytes(colours: Floats) -> list[int]:
    return np.rint(colours * 255).astype(int).ravel().tolist()
