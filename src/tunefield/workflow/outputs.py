"""Write the files of a result."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._version import __version__
from tunefield.designs.bases import Levels, Product
from tunefield.inference.answers import answer
from tunefield.inference.maps import SIGNIFICANT
from tunefield.io.export import write_cells, write_maps
from tunefield.io.recording import Recording
from tunefield.posterior.fit import Fit
from tunefield.report.page import render
from tunefield.report.payload import LEVEL
from tunefield.tuning import curves
from tunefield.tuning.jumps import Borders
from tunefield.tuning.table import findings, tabulate
from tunefield.workflow import folder
from tunefield.workflow.joining import axis_names
from tunefield.workflow.settings import Settings
from tunefield.workflow.sweeps import delays
from tunefield.workflow.toml_files import toml_text

Columns = dict[str, NDArray[Any]]
_BORDER_FILES = {
    "coefficients": folder.BORDERS,
    "preference": folder.PREFERENCE_BORDERS,
    "strength": folder.STRENGTH_BORDERS,
}


def write_result(
    fit: Fit, recording: Recording, settings: Settings, out: Path, before: Fit | None = None
) -> None:
    """Write every file of a result, or none. before is a fit to find the changes from."""
    level = settings.level or LEVEL
    summaries = findings(fit, level)
    numbers = tabulate(
        fit, summaries.estimates | delays(fit, recording, level, settings.threads), level
    )
    numbers |= summaries.columns
    if recording.filled is not None:
        numbers["filled"] = recording.filled
    if summaries.layout:
        fit.metadata["layout"] = summaries.layout
    answers = answer(fit, LEVEL, before, level)
    fit.metadata["answers"] = answers.record()
    if answers.map is not None and "choice" in fit.metadata:
        fit.metadata["choice"]["has_map"] = answers.map.p_value < SIGNIFICANT
    numbers |= {_free(name, numbers): values for name, values in answers.columns(fit).items()}
    table = _cell_columns(fit, recording, numbers)
    with folder.staged(out) as staging:
        fit.save(staging / folder.FIT)
        write_cells(staging / folder.CELLS, table)
        if settings.mat:
            fit.to_matlab(staging / folder.MATLAB, table)
        (staging / folder.SETTINGS).write_bytes(
            _settings_text(fit, settings).encode(errors="replace")
        )
        is_image = recording.mask is not None and find_spec("tifffile")
        if (
            is_image
            or recording.cortex is not None
            or ("affine" in recording.geometry and recording.mask is not None)
        ):
            write_maps(staging / folder.MAPS, numbers, recording)
        for kind, borders in summaries.borders.items():
            write_cells(staging / _BORDER_FILES[kind], _border_columns(borders, recording))
        if (found := summaries.pinwheels) is not None:
            y, x = found.centres.T
            columns: Columns = {"y": y, "x": x, "sign": found.signs}
            columns |= {"probability": found.probability, "radius": found.radius}
            write_cells(staging / folder.PINWHEELS, columns)
        if settings.report is not False:
            (staging / folder.REPORT).write_bytes(
                render(fit, summaries if level == LEVEL else None, answers)
            )


def _cell_columns(fit: Fit, recording: Recording, numbers: Columns) -> Columns:
    columns: Columns = {"cell_id": recording.cell_ids}
    positions = recording.positions if recording.mask is None else np.argwhere(recording.mask)
    if recording.cortex is not None:
        columns, positions = columns | recording.cortex.columns(), fit.graph.positions
    if positions is not None:
        columns |= dict(zip(axis_names(recording), positions.T, strict=False))
    if "preferred_category" in numbers and isinstance(basis := curves.curve_basis(fit), Levels):
        numbers = numbers | {"preferred_category": basis.grid()[numbers["preferred_category"]]}
    if isinstance(product := getattr(fit.design, "basis", None), Product):
        for name, own in zip(product.labels, product.factors, strict=True):
            if isinstance(own, Levels):
                numbers = numbers | {f"preferred_{name}": own.grid()[numbers[f"preferred_{name}"]]}
    return columns | numbers


def _free(name: str, taken: Columns) -> str:
    """Return a name that is not a category's or a covariate's."""
    return _free(f"{name}_", taken) if name in taken else name


def _border_columns(borders: Borders, recording: Recording) -> Columns:
    one, other = recording.cell_ids[borders.pairs.T]
    jump = borders.jump
    columns = {"cell_id": one, "neighbour_id": other, "probability": borders.probability}
    columns |= {"jump": jump.value, "jump_low": jump.low, "jump_high": jump.high}
    columns["threshold"] = np.broadcast_to(borders.threshold, len(one))
    return {name: values[borders.probability > 0.5] for name, values in columns.items()}


def _settings_text(fit: Fit, settings: Settings) -> str:
    chains, draws = fit.trace["noise_sd"].shape
    remarks = [
        f"The settings of a fit by tunefield {__version__}. To run it again:",
        f"  tunefield fit --settings {folder.SETTINGS} --out DIR",
        f"It ran {chains} x {draws} draws of {fit.model!r} with the {fit.solver} solver.",
    ]
    return toml_text(settings.given(), remarks)
