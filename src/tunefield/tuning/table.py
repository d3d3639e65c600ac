"""One table of everything that a fit says about each cell."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.text import microns
from tunefield.components import registry
from tunefield.designs.bases import Harmonics, Levels, Splines
from tunefield.designs.fields import Field
from tunefield.posterior.contents import coefficient_names
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import tail_probabilities
from tunefield.posterior.labels import scale_of
from tunefield.tuning import circular, curves, estimates, maps, receptive, sign_map
from tunefield.tuning.estimates import Estimate
from tunefield.tuning.factors import features
from tunefield.tuning.jumps import KINDS, Borders, find_borders
from tunefield.tuning.widths import width

_MOST_WIDTHS = 50_000  # cells, above which a table is not worth the wait for them


def cell_table(fit: Fit, level: float = 0.95) -> dict[str, NDArray[Any]]:
    """Return named (cells,) columns of numbers, ready for `pandas.DataFrame`.

    Every coefficient has NAME_mean, NAME_sd, NAME_low and NAME_high. The design adds what it
    allows, most with _low and _high: preferred_orientation, orientation_strength and
    orientation_selectivity, and the same for direction or phase; peak and width for splines;
    polar_angle, eccentricity, field_x and field_y for apertures; preferred_category, counted from
    0 in the design's order, with its probability; those of each feature of a product; baseline;
    NAME_mean for each covariate. The last column is the cell's noise_sd, if the model has one.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> list(tf.tuning.cell_table(fit))[:2]
    ['coefficient0_mean', 'coefficient0_sd']
    """
    estimates.check_fit(fit)
    tail_probabilities(level)
    return tabulate(fit, tuning_estimates(fit, level), level)


def tabulate(fit: Fit, found: dict[str, Estimate], level: float) -> dict[str, NDArray[Any]]:
    """Return cell_table, given the tuning_estimates, which are slow on a large map."""
    table: dict[str, NDArray[Any]] = {}

    def add(name: str, values: NDArray[Any]) -> None:
        while name in table:  # a category may bear any name
            name += "_"
        table[name] = values

    def add_estimate(name: str, estimate: Estimate, suffix: str = "") -> None:
        add(name + suffix, estimate.value)
        add(f"{name}_low", estimate.low)
        add(f"{name}_high", estimate.high)

    low, high = fit.interval(level)
    for k, name in enumerate(coefficient_names(fit)):
        for suffix, values in (("mean", fit.mean), ("sd", fit.sd), ("low", low), ("high", high)):
            add(f"{name}_{suffix}", values[:, k].copy())
    for name, estimate in found.items():
        add_estimate(name, estimate)
    if isinstance(basis := curves.curve_basis(fit), Levels):
        if basis.centred:
            responses = curves.contrast(fit, basis.rows(basis.grid()), level=level)
            for k, label in enumerate(basis.labels):
                ends = responses.value[:, k], responses.low[:, k], responses.high[:, k]
                add_estimate(label, Estimate(*ends), "_mean")
        if len(basis.labels) > 1:
            index, probability = curves.best_levels(fit, basis)
            add("preferred_category", index)
            add("preferred_category_probability", probability)
    if "overdispersion" in fit.averages:
        add("overdispersion", fit.averages["overdispersion"])
    for name, part in features(fit).items():
        if isinstance(basis := curves.curve_basis(part), Levels):
            index, probability = curves.best_levels(part, basis)
            add(f"preferred_{name}", index)
            add(f"preferred_{name}_probability", probability)
    for name, estimate in _covariates(fit, level).items():
        add_estimate(name, estimate, "_mean")
    if "departure" in fit.averages:
        add("departure_probability", fit.averages["departure"])
    if (noise := cell_noise(fit)) is not None:
        add("noise_sd", noise)
    return table


def tuning_estimates(fit: Fit, level: float) -> dict[str, Estimate]:
    """Return the summaries that the fit's design allows, by their names in cell_table."""
    found = {}
    baseline = circular.baseline_weights(fit, None, subtract_blank=False)
    for subject, columns, _ in circular.design_pairs(fit):
        found[f"preferred_{subject}"] = circular.preferred_angle(fit, columns=columns, level=level)
        found[f"{subject}_strength"] = circular.strength(fit, columns=columns, level=level)
        # A ratio of log rates or log odds is no selectivity.
        if baseline is not None and is_gaussian(fit):
            found[f"{subject}_selectivity"] = circular.selectivity(fit, of=subject, level=level)
    found |= _shapes(fit, level)
    for number, (name, part) in enumerate(features(fit).items()):
        found |= {f"{name}_{key}": each for key, each in _shapes(part, level).items()}
        if number:  # the first feature's angles are the fit's own
            for subject, columns, _ in circular.design_pairs(part):
                arc = circular.preferred_angle(part, columns=columns, level=level)
                found[f"{name}_preferred_{subject}"] = arc
    if fit.design is not None and isinstance(fit.design.basis, Field):
        fields = receptive.receptive_fields(fit, level=level)
        found |= {"polar_angle": fields.polar_angle, "eccentricity": fields.eccentricity}
        found |= {"field_x": fields.x, "field_y": fields.y}
    if baseline is not None:
        level_of = estimates.linear_estimate(fit, np.arange(len(fit.mean)), baseline[None], level)
        found["baseline"] = Estimate(level_of.value[:, 0], level_of.low[:, 0], level_of.high[:, 0])
    return found


def _shapes(fit: Fit, level: float) -> dict[str, Estimate]:
    """Return the peak and the width, where the design leaves a curve's shape free."""
    basis, found = curves.curve_basis(fit), {}
    if isinstance(basis, Splines):
        found["peak"] = curves.peak(fit, level=level)
    is_free = isinstance(basis, Harmonics) and max(basis.multiples) > 2
    if (found or is_free) and len(fit.mean) <= _MOST_WIDTHS:
        found["width"] = width(fit, level=level)
    return found


def _covariates(fit: Fit, level: float) -> dict[str, Estimate]:
    """Return the coefficients of the named covariates beside a design of trials."""
    names, (n_cells, m) = list(getattr(fit.design, "nuisance_names", ())), fit.mean.shape
    if "baseline" not in names or len(names) != fit.nuisance_mean.shape[1]:
        return {}
    every, found = np.eye(m + len(names))[m:], {}
    for name, row in zip(names, every, strict=True):
        if not re.fullmatch(r"baseline|blank|nuisance\d+", name):
            one = estimates.linear_estimate(fit, np.arange(n_cells), row[None], level)
            found[name] = Estimate(one.value[:, 0], one.low[:, 0], one.high[:, 0])
    return found


def is_gaussian(fit: Fit) -> bool:
    """Return whether the coefficients are in the responses' own unit."""
    return not registry.family(fit.model).is_counts


def cell_noise(fit: Fit) -> Floats | None:
    """Return each cell's noise standard deviation, or None for counts, which have none."""
    return fit.trace["noise_sd"].mean() * fit.cell_noise_scales if is_gaussian(fit) else None


@dataclass(frozen=True, eq=False)
class Findings:
    """The slow summaries that a result's tables and its report share."""

    estimates: dict[str, Estimate]
    borders: dict[str, Borders]  # by kind, for the pairs that could be one
    pinwheels: maps.Pinwheels | None  # its centres and radii are in pixels, and the rest in unit
    unit: str = "pixels"
    field_sign: sign_map.FieldSign | None = None

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The (cells,) columns of the field sign, if there is one."""
        if (sign := self.field_sign) is None:
            return {}
        columns = {"field_sign": sign.value, "field_sign_probability": sign.probability}
        return columns | {"field_sign_patch": sign.patches}

    @property
    def layout(self) -> dict[str, list[float]]:
        """The value and interval of each figure of the whole map, by its name and unit."""
        if (found := self.pinwheels) is None:
            return {}
        figures = {
            "Pinwheels": found.count,
            f"Pinwheels per {'pixel' if self.unit == 'pixels' else self.unit + '²'}": found.density,
            f"Column spacing, {self.unit}": found.column_spacing,
            "Pinwheels per spacing²": found.per_hypercolumn,
        }
        return {
            name: [float(each.value), float(each.low), float(each.high)]
            for name, each in figures.items()
            if each is not None and np.isfinite([each.value, each.low, each.high]).all()
        }


def findings(fit: Fit, level: float) -> Findings:
    """Return the tuning_estimates and the borders, and any pinwheels or field sign."""
    pinwheels, scale = None, scale_of(fit)
    unit = "mm" if microns(scale.unit) else scale.unit or "unit"
    if fit.graph.mask is not None and maps.has_room_for_pinwheels(fit):
        sizes = scale.steps[np.array(fit.graph.mask.shape) > 1]
        sizes = sizes * (microns(scale.unit) / 1000 or 1)
        found = maps.pinwheels(fit, pixel_size=tuple(sizes), draws=40, level=level)
        radius = found.radius / np.sqrt(sizes.prod())
        pinwheels = replace(found, centres=found.centres / sizes, radius=radius)
    sign = sign_map.field_sign(fit, level=level) if sign_map.has_field_sign(fit) else None
    kinds = KINDS if fit.mean.shape[1] > 1 else KINDS[:1]
    borders = {kind: find_borders(fit, kind, None, None, level, least=0.5) for kind in kinds}
    return Findings(tuning_estimates(fit, level), borders, pinwheels, unit, sign)
