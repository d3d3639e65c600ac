"""RateMaps: every unit's map, its tables, and its file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from tunefield._util.arrays import Floats
from tunefield._util.files import StrPath
from tunefield._util.memory import require_memory
from tunefield._util.text import counted
from tunefield.components.likelihoods.counts.softplus import relative_rate
from tunefield.components.protocols import Arrays
from tunefield.errors import Caution, InputError
from tunefield.posterior import storage
from tunefield.posterior.dataset import Variables, own_dimensions
from tunefield.posterior.intervals import quantiles, tail_probabilities
from tunefield.rates.arena import locate
from tunefield.rates.tracking import check_points

FORMAT_VERSION = 1
_INTERNAL = ("moments", "link_scales", "unit_draws", "field_units", "field_draws")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RateMaps:
    """The firing rate of each unit over an arena. `tf.rate_maps` makes it.

    The axes of a map are the columns of the positions, as in `np.histogramdd`.

    Attributes
    ----------
    rate
        (units, *bins) the posterior mean, in Hz.
    edges
        The bins' edges along each axis.
    occupancy
        (*bins) the seconds spent in each bin.
    inside
        (*bins) whether a bin is in the arena. One that is not has the nearest one's values.
    walls
        (walls, 2, dims) the ends of the walls, as given or as found.
    period
        The length of a ring, or None.
    unit_ids, quality
        (units,) each unit's name, and its label from spike sorting or "".
    warnings
        Each reason to distrust the maps, as in `Fit.diagnostics`. Its `cells` are units' rows.
    stopped_early
        Whether Ctrl-C was pressed. The maps of any units that were not reached are NaN.
    settings
        The options, the seed, and the version of tunefield.
    metadata
        Notes that are saved with the maps. Add anything that JSON can hold.
    """

    rate: Floats
    edges: list[Floats]
    occupancy: Floats
    inside: NDArray[np.bool_]
    walls: Floats
    period: float | None
    unit_ids: NDArray[Any]
    quality: NDArray[np.str_]
    warnings: list[Caution]
    stopped_early: bool
    settings: dict[str, Any]
    metadata: dict[str, Any] = field(default_factory=dict)
    _numbers: dict[str, Floats]
    _moments: Floats  # (2, units, *bins) the mean and sd before the link
    _link_scales: Floats
    _unit_draws: NDArray[np.float32]  # (units, 2, draws) peak rate and spatial information
    _field_units: NDArray[np.int64]
    _field_draws: Floats  # (fields, 2 + dims, 1 + draws), the first being of the mean map

    def __repr__(self) -> str:
        bins = " × ".join(map(str, self.occupancy.shape))
        state = ", stopped early" if self.stopped_early else ""
        return f"<RateMaps of {counted(len(self.rate), 'unit')} on {bins} bins{state}>"

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the (units, *bins) lower and upper ends of equal-tailed intervals, in Hz."""
        mean, sd = self._moments
        scales = self._link_scales.reshape(-1, *[1] * self.occupancy.ndim)
        low, high = (
            scales * relative_rate(mean + z * sd) for z in ndtri(tail_probabilities(level))
        )
        return low, high

    def predict(self, positions: ArrayLike) -> Floats:
        """Return the (units, samples) rates of the bins that positions lie in, or are nearest to.

        A position with a NaN gets NaN.
        """
        points, dims = check_points(positions, self.period), self.occupancy.ndim
        points = points.T if np.shape(positions) == (dims,) else points
        if points.shape[1] != dims:
            raise InputError(f"positions has shape {points.shape}, but must be (samples, {dims}).")
        task = f"Predicting {len(points):,} samples of {len(self.rate):,} units"
        require_memory(8.0 * len(points) * len(self.rate), task, "Predict fewer at a time.")
        bins = locate(np.nan_to_num(points), self.edges, self.period)
        rates = self.rate.reshape(len(self.rate), -1)[:, bins]
        rates[:, np.isnan(points).any(axis=1)] = np.nan
        return rates

    def unit_table(self, level: float = 0.95) -> dict[str, NDArray[Any]]:
        """Return named (units,) columns, ready for `pandas.DataFrame`.

        They are unit, quality, spikes, mean_rate, peak_rate, information (in bits per spike),
        fields, held_out_bits, gain_over_histogram, dispersion and wavelength. The peak rate and
        the information have _low and _high. docs/rate-maps.md defines them.
        """
        numbers, draws = self._numbers, self._unit_draws.astype(np.float64)
        information = draws[:, 1].mean(axis=1)
        low, high = quantiles(draws, tail_probabilities(level))
        table = {"unit": self.unit_ids, "quality": self.quality}
        table |= {name: numbers[name] for name in ("spikes", "mean_rate")}
        table |= _with_interval("peak_rate", numbers["peak_rate"], low[:, 0], high[:, 0])
        table |= _with_interval("information", information, low[:, 1], high[:, 1])
        table["fields"] = np.bincount(self._field_units, minlength=len(self.rate))
        return {name: values.copy() for name, values in (table | numbers).items()}

    def field_table(self, level: float = 0.95) -> dict[str, NDArray[Any]]:
        """Return named (fields,) columns, with each unit's fields from the highest down.

        They are unit, field, and with _low and _high each of peak_rate, size, x and y. The last
        three are in the positions' unit. On a ring, the ends of an interval are not wrapped.
        """
        units, values = self._field_units, self._field_draws[..., 0].copy()
        low, high = quantiles(self._field_draws[..., 1:].copy(), tail_probabilities(level))
        table = {"unit": self.unit_ids[units]}
        table["field"] = np.arange(len(units)) - np.searchsorted(units, units)
        for k, name in enumerate(("peak_rate", "size", "x", "y")[: values.shape[1]]):
            table |= _with_interval(name, values[:, k], low[:, k], high[:, k])
        return table

    def save(self, path: StrPath) -> None:
        """Write a netCDF-4 file that `RateMaps.load` and xarray read."""
        axes = ("x", "y")[: self.occupancy.ndim]
        by_bin, (low, high) = ("unit", *axes), self.interval()
        variables: Variables = {
            "unit": (("unit",), self.unit_ids),
            "rate": (by_bin, self.rate),
            "rate_low": (by_bin, low.astype(np.float32)),
            "rate_high": (by_bin, high.astype(np.float32)),
            "occupancy": (axes, self.occupancy),
            "inside": (axes, self.inside.view(np.uint8)),
            "walls": (("wall", "end", "axis"), self.walls),
        }
        for axis, edges in zip(axes, self.edges, strict=True):
            variables[axis] = ((axis,), (edges[:-1] + edges[1:]) / 2)
            variables[f"{axis}_edges"] = ((f"{axis}_edge",), edges)
        variables |= {name: (("unit",), values) for name, values in self._numbers.items()}
        for name in _INTERNAL:
            values = getattr(self, f"_{name}")
            variables[f"internal/{name}"] = (own_dimensions(name, values), values)
        record = {
            name: getattr(self, name)
            for name in ("period", "unit_ids", "quality", "stopped_early", "settings", "metadata")
        }
        record["warnings"] = [{"text": text, **vars(text)} for text in self.warnings]
        record["numbers"] = list(self._numbers)
        storage.write_file(path, "rate maps", FORMAT_VERSION, variables, record, {})

    @classmethod
    def load(cls, path: StrPath) -> "RateMaps":
        """Read a file that `save` wrote, or the folder of `tunefield rates`."""
        return storage.read_file(path, "rate maps", FORMAT_VERSION, _restore)


def _with_interval(name: str, value: Floats, low: Floats, high: Floats) -> dict[str, Floats]:
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _restore(record: dict[str, Any], arrays: Arrays, path: Path) -> RateMaps:
    parts: dict[str, Any] = {f"_{name}": arrays[f"internal/{name}"] for name in _INTERNAL}
    parts |= {name: arrays[name] for name in ("rate", "occupancy", "walls")}
    parts |= {name: record[name] for name in ("period", "stopped_early", "settings", "metadata")}
    return RateMaps(
        edges=[arrays[f"{axis}_edges"] for axis in "xy"[: arrays["occupancy"].ndim]],
        inside=arrays["inside"].astype(bool),
        unit_ids=np.array(record["unit_ids"]),
        quality=np.array(record["quality"], str),
        warnings=[Caution(**details) for details in record["warnings"]],
        _numbers={name: arrays[name] for name in record["numbers"]},
        **parts,
    )
