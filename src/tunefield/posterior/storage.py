"""Save a Fit as netCDF-4, and load it. docs/result-format.md describes the file."""

import io
import json
import os
import zlib
from collections.abc import Callable
from dataclasses import asdict, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tunefield._util.files import StrPath, check_destination, reading, replacing
from tunefield._util.memory import require_memory
from tunefield.components.protocols import Arrays
from tunefield.data.repeats import StimulusMeans
from tunefield.designs import Design
from tunefield.errors import Caution, InputError
from tunefield.graphs.graph import SURFACE, Graph
from tunefield.model import Model
from tunefield.noise.evidence import Evidence
from tunefield.posterior.contents import Contents
from tunefield.posterior.dataset import Variables, attributes, labelled_arrays, own_dimensions
from tunefield.posterior.diagnostics import Diagnostics
from tunefield.posterior.nuisance import NuisancePosterior

FORMAT_VERSION = 2
_RECORD = "internal/record"
_KINDS = {  # what each is called, its name in a folder, its class, and what opens it
    "fit": ("a saved fit", "fit.nc", "Fit", "tf.load"),
    "rate maps": ("a file of rate maps", "maps.nc", "RateMaps", "tf.RateMaps.load"),
}
_SUMMARIES = ("mean", "covariance", "least_squares", "cell_noise_scales", "edge_scales")
_NUISANCE_PARTS = ("slope", "covariance", "scale")
_PARTS: dict[str, type] = {"evidence": Evidence, "means": StimulusMeans}
_SPARSE_PARTS = ("data", "indices", "indptr")


def save(fit: Contents, path: StrPath) -> None:
    """Do what `Fit.save` describes."""
    variables = labelled_arrays(fit)
    for name, values in _further_arrays(fit).items():
        variables[name] = (own_dimensions(name.partition("/")[2], values), values)
    write_file(path, "fit", FORMAT_VERSION, variables, _record(fit), attributes(fit))


def read(path: StrPath) -> dict[str, Any]:
    """Return the fields of a saved Fit."""
    return read_file(path, "fit", FORMAT_VERSION, _restore_fit)


def write_file(
    path: StrPath,
    kind: str,
    version: int,
    variables: Variables,
    record: dict[str, Any],
    facts: dict[str, Any],
) -> None:
    """Write arrays with their checksums, a record of all else, and facts for people."""
    import h5netcdf

    destination = check_destination(path, "path")
    numeric = {name: values for name, (_, values) in variables.items() if values.dtype.kind != "U"}
    text = encode_json(record | {"checksums": {n: _checksum(v) for n, v in numeric.items()}})
    # Built in memory, because HDF5 does not recover from a write that fails.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as root:
        root.attrs.update(facts, format=f"tunefield {kind}", format_version=version)
        root.attrs["record_checksum"] = _checksum(text)
        for name, (dimensions, values) in (variables | {_RECORD: (("record_0",), text)}).items():
            _write_variable(root, name, dimensions, values)
    with replacing(destination) as file:
        file.write(image.getbuffer())


def read_file(
    path: StrPath, kind: str, newest: int, restore: Callable[[dict[str, Any], Arrays, Path], Any]
) -> Any:
    """Return what restore makes of the record and the numeric arrays that `write_file` wrote."""
    import h5py

    noun, file_name, owner, _ = _KINDS[kind]
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of {noun}, not {type(path).__name__}.")
    source = Path(path, file_name) if Path(path).is_dir() else Path(path)
    with reading(source, noun), h5py.File(source, "r", locking=False) as root:
        if "format_version" not in root.attrs or _RECORD not in root:
            raise InputError(f"{source} is not {noun}. Give a file that {owner}.save wrote.")
        stated = np.asarray(root.attrs.get("format", "")).astype(str).item()
        if (other := stated.removeprefix("tunefield ")) != kind and other in _KINDS:
            raise InputError(f"{source} is {_KINDS[other][0]}. Open it with {_KINDS[other][3]}.")
        check_version(np.asarray(root.attrs["format_version"]).item(), newest, source)
        require_memory(source.stat().st_size, f"Loading {source}", "Open it with xarray instead.")
        checksum = np.asarray(root.attrs["record_checksum"]).item()
        record = json.loads(_read_array(root, _RECORD, checksum).tobytes())
        arrays = {name: _read_array(root, name, crc) for name, crc in record["checksums"].items()}
        return restore(record, arrays, source)


def check_version(version: int, newest: int, path: Path) -> None:
    """Refuse a file in a format that came after this release."""
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, but this tunefield reads only up to {newest}. "
            "Upgrade tunefield."
        )


def restore_model(description: dict[str, Any], path: Path) -> Model:
    """Return the Model of a file. Fields that were added since it was written take defaults."""
    if unknown := sorted(description.keys() - {field.name for field in fields(Model)}):
        raise InputError(
            f"The model in {path} has a setting, {unknown[0]}, from a newer tunefield. Upgrade it."
        )
    return Model(**description)


def encode_json(record: dict[str, Any]) -> NDArray[np.uint8]:
    """Return the bytes of a record's JSON. NumPy values become lists and numbers."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        raise TypeError(f"it holds a {type(value).__name__}")

    try:
        return np.frombuffer(json.dumps(record, default=plain).encode(), np.uint8)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The fit's metadata cannot be saved: {error}. Use text, numbers, lists and dicts."
        ) from None


def _further_arrays(fit: Contents) -> Arrays:
    """Return the arrays that go in groups, by their paths."""
    graph = fit.graph
    arrays = {f"internal/nuisance_{name}": getattr(fit._nuisance, name) for name in _NUISANCE_PARTS}
    arrays |= {"internal/scores": fit._scores, "graph/edges": graph.edges}
    arrays |= {"graph/weights": graph.weights, "graph/positions": graph.positions}
    arrays |= {f"graph/{name}": getattr(graph, name) for name in SURFACE}
    if fit._few_scores is not None:
        arrays["internal/few_scores"] = fit._few_scores
    for name, part in _parts(fit).items():
        found = {f"internal/{name}_{key}": value for key, value in vars(part).items()}
        # netCDF has no half precision, so those values go as their bits.
        arrays |= {
            path: value.view(np.uint16) if value.dtype == np.float16 else value
            for path, value in found.items()
            if isinstance(value, np.ndarray)
        }
    if graph.mask is not None:
        arrays["graph/mask"] = graph.mask.view(np.uint8)
    for name in ("matrix", "null_basis"):
        if getattr(graph, name) is not None:
            rows = sparse.csr_array(getattr(graph, name))
            arrays |= {f"graph/{name}_{part}": getattr(rows, part) for part in _SPARSE_PARTS}
    if fit.design is not None:
        arrays |= {"design/matrix": fit.design.matrix, "design/nuisance": fit.design.nuisance}
    return {name: values for name, values in arrays.items() if values is not None}


def _parts(fit: Contents) -> dict[str, Any]:
    return {name: part for name in _PARTS if (part := getattr(fit, f"_{name}")) is not None}


def _restore_part(name: str, record: dict[str, Any], arrays: Arrays) -> Any:
    if name not in record.get("parts", ()):
        return None
    prefix = f"internal/{name}_"
    own = {
        path.removeprefix(prefix): values.view(np.float16) if values.dtype == np.uint16 else values
        for path, values in arrays.items()
        if path.startswith(prefix)
    }
    return _PARTS[name](**own, **record["parts"][name])


def _record(fit: Contents) -> dict[str, Any]:
    """Return everything that is not an array of numbers."""
    graph = fit.graph
    design = None if fit.design is None else fit.design.describe()
    if design is not None:
        for name in ("conditions", "groups"):
            design[name] = _describe_labels(getattr(fit.design, name))
    shapes = {n: getattr(getattr(graph, n), "shape", None) for n in ("matrix", "null_basis")}
    return {
        "model": asdict(fit.model),
        "solver": fit.solver,
        "settings": fit.settings,
        "stopped_early": fit.stopped_early,
        "diagnostics": asdict(fit.diagnostics),
        "warnings": [getattr(text, "__dict__", {}) for text in fit.diagnostics.warnings],
        "metadata": fit.metadata,
        "graph": {"n_cells": graph.n_cells, "rank": graph.rank, "shapes": shapes},
        "design": design,
        "trace": list(fit.trace),
        "averages": list(fit.averages),
        "parts": {
            name: {k: value for k, value in vars(part).items() if not isinstance(value, np.ndarray)}
            for name, part in _parts(fit).items()
        },
    }


def _describe_labels(labels: NDArray[Any] | None) -> dict[str, Any] | None:
    if labels is None:
        return None
    if labels.dtype.kind == "S":
        values = np.char.decode(labels, "latin-1")
    else:
        values = labels.astype(np.int64) if labels.dtype.kind in "mM" else labels
    return {"dtype": labels.dtype.str, "values": values}


def _restore_labels(description: dict[str, Any] | None) -> NDArray[Any] | None:
    if description is None:
        return None
    dtype, values = np.dtype(description["dtype"]), description["values"]
    return np.array(np.char.encode(values, "latin-1") if dtype.kind == "S" else values, dtype)


def _write_variable(
    root: Any, path: str, dimensions: tuple[str, ...], values: NDArray[Any]
) -> None:
    import h5py

    folder, _, name = path.rpartition("/")
    if folder and folder not in root.groups:
        root.create_group(folder)
    group = root.groups[folder] if folder else root
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
    dtype = values.dtype
    if dtype.kind == "U":  # HDF5's strings hold neither NUL nor broken Unicode
        texts = [text.replace("\0", " ").encode(errors="replace") for text in values.tolist()]
        values, dtype = np.array(texts, object), h5py.string_dtype()
    variable = group.create_variable(name, dimensions, dtype)
    if values.size:
        variable[...] = values


def _checksum(values: NDArray[Any]) -> int:
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return zlib.crc32(little.ravel().data)


def _read_array(root: Any, name: str, checksum: int) -> NDArray[Any]:
    values = np.asarray(root[name][...])
    if _checksum(values) != checksum:
        raise ValueError(f"the checksum of {name} is wrong")
    return values


def _restore_fit(record: dict[str, Any], arrays: Arrays, path: Path) -> dict[str, Any]:
    diagnostics = record["diagnostics"]
    records: Any = zip_longest(diagnostics["warnings"], record.get("warnings", ()), fillvalue={})
    diagnostics["warnings"] = [Caution(str(text), **details) for text, details in records]
    nuisance = (arrays[f"internal/nuisance_{name}"] for name in _NUISANCE_PARTS)
    summaries: dict[str, Any] = {name: arrays[name] for name in _SUMMARIES}
    return dict(
        **summaries,
        **{name: record[name] for name in ("solver", "settings", "stopped_early", "metadata")},
        trace={name: arrays[name] for name in record["trace"]},
        kept_cells=arrays["kept_cell"],
        averages={name: arrays[f"mean_{name}"] for name in record["averages"]},
        diagnostics=Diagnostics(**diagnostics),
        model=restore_model(record["model"], path),
        design=_restore_design(record["design"], arrays),
        graph=_restore_graph(record["graph"], arrays),
        _nuisance=NuisancePosterior(arrays["nuisance_mean"], *nuisance),
        _scores=arrays.get("internal/scores"),
        _few_scores=arrays.get("internal/few_scores"),
        **{f"_{name}": _restore_part(name, record, arrays) for name in _PARTS},
    )


def _restore_design(description: dict[str, Any] | None, arrays: Arrays) -> Design | None:
    if description is None:
        return None
    labels = (_restore_labels(description[name]) for name in ("conditions", "groups"))
    return Design.restore(
        description, arrays["design/matrix"], arrays.get("design/nuisance"), *labels
    )


def _restore_graph(description: dict[str, Any], arrays: Arrays) -> Graph:
    names = "edges", "weights", "positions", "mask", *SURFACE
    parts: dict[str, Any] = {name: arrays.get(f"graph/{name}") for name in names}
    for name, shape in description["shapes"].items():
        if shape is not None:
            entries = tuple(arrays[f"graph/{name}_{part}"] for part in _SPARSE_PARTS)
            parts[name] = sparse.csr_array(entries, shape=tuple(shape))
    return Graph(n_cells=description["n_cells"], rank=description["rank"], **parts)
