"""Give a recording the shape of its surface, and a mask on it."""

import os
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.files import optional_library, reading
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.graphs.meshes import check_mesh
from tunefield.io import bids
from tunefield.io.arrays import read_array
from tunefield.io.cortex import Cortex
from tunefield.io.formats import file_and_variable, kind_of
from tunefield.io.nifti import load_image
from tunefield.io.recording import Recording, noted, select_cells
from tunefield.io.surface_runs import cifti_cortex, gifti_values, side_of, twin_of
from tunefield.io.variables import as_mask

_THINNEST = 0.5  # mm; thinner is no cortex


def with_surface(recording: Recording, given: Any, *, keeps_wall: bool) -> Recording:
    """Attach the meshes of some files; by default fMRIPrep's own, or nilearn's fsaverage5."""
    cortex = recording.cortex
    if given is None:
        paths = default_surfaces(recording.files[0]) if cortex and recording.files else []
        if not paths:
            return recording
    elif recording.mask is not None:
        raise InputError("`surface` does not apply to pixels or voxels. Leave it out.")
    else:
        names = [given] if isinstance(given, str | os.PathLike) else list(given)
        if not names or not all(isinstance(name, str | os.PathLike) for name in names):
            raise InputError("`surface` must name files. For arrays, use tf.graphs.mesh.")
        paths = list(map(Path, names))
    paths = _with_twin(paths, cortex)
    meshes = _by_side([_mesh(path) for path in paths], cortex, paths)
    sizes = {side: len(vertices) for side, (vertices, _) in meshes.items()}
    if cortex is None and sum(sizes.values()) == recording.shape[0]:
        cortex = Cortex.whole(sizes)
    if cortex is None or cortex.sizes != sizes:
        has = [recording.shape[0]] if cortex is None else cortex.sizes.values()
        raise InputError(
            f"{listing(paths)}: the surface has {listing(sizes.values())} vertices, but the "
            f"responses have {listing(has)}. Give the surface that they were sampled on."
        )
    starts = np.cumsum([0, *sizes.values()]).tolist()
    vertices = np.vstack([each[0] for each in meshes.values()])
    faces = np.vstack([own + k for (_, own), k in zip(meshes.values(), starts, strict=False)])
    geometry = recording.geometry | {"length_unit": "mm"}
    cortex = replace(cortex, vertices=vertices, faces=faces)
    recording = replace(recording, cortex=cortex, positions=None, geometry=geometry)
    recording = noted(recording, f"The surface is {listing(path.name for path in paths)}.")
    if given is None and not keeps_wall and paths[0].parent == _fsaverage5():
        thickness = paths[0].with_name("thick_left.gii.gz")
        is_cortex = _values_by_side(thickness, cortex)[cortex.vertex] > _THINNEST
        note = f"Left out {np.count_nonzero(~is_cortex):,} vertices of the medial wall."
        recording = noted(select_cells(recording, is_cortex), note)
    return recording


def default_surfaces(run: Path) -> list[Path]:
    """Return the files of the surface that a run's name implies, if they are at hand."""
    if "fsaverage5" in run.name and (folder := _fsaverage5()):
        return [folder / "pial_left.gii.gz", folder / "pial_right.gii.gz"]
    named = bids.entities(run)
    wanted = {key: named.get(key) for key in ("space", "den")}
    wanted["space"] = None if wanted["space"] == "fsnative" else wanted["space"] or "unknown"
    folders = [level / "anat" for level in Path(os.path.abspath(run)).parents[1:3]]
    for kind in ("midthickness", "white", "smoothwm", "pial"):
        for file in (f for each in folders for f in sorted(each.glob(f"*hemi-L*_{kind}.surf.gii"))):
            own = bids.entities(file)
            if all(own.get(key) == value for key, value in wanted.items()):
                return list(filter(Path.is_file, [file, twin_of(file)]))
    return []


def with_vertex_mask(recording: Recording, given: Any) -> Recording:
    """Keep the cells where a GIFTI or CIFTI map, or an array, is not zero."""
    cortex, name = recording.cortex, "`mask`"
    assert cortex is not None
    if isinstance(given, str | os.PathLike):
        (path, variable), name = file_and_variable(given), f"The mask {given}"
        if kind_of(path) == "cifti":
            image = load_image(path, "a CIFTI file")
            with reading(path, "a dense CIFTI file"):
                own, given = cifti_cortex(image.header.get_axis(1), path), image.get_fdata()[0]
            if cortex.brain is None or own.brain != cortex.brain:
                raise InputError(f"{name} has other grayordinates than the runs.")
        elif kind_of(path) == "gifti":
            given = _values_by_side(path, cortex)
        else:
            given = read_array(path, variable)
    mask = as_mask(given, name).squeeze()
    if mask.shape == (cortex.n_rows,):
        kept = mask[cortex.rows]
    elif mask.shape == (sum(cortex.sizes.values()),):
        kept = mask[cortex.vertex] & (cortex.vertex >= 0)
    else:
        raise InputError(
            f"{name} has shape {mask.shape}, but the runs have {cortex.n_rows:,} cells."
        )
    if not kept.any():
        raise InputError(f"{name} holds none of the recording's vertices.")
    return select_cells(recording, kept)


def _fsaverage5() -> Path | None:
    found = find_spec("nilearn")
    folder = Path(found.origin or "").parent / "datasets/data/fsaverage5" if found else None
    return folder if folder and folder.is_dir() else None


def _with_twin(paths: list[Path], cortex: Cortex | None) -> list[Path]:
    """Let one hemisphere's file stand for both, where the recording has the other."""
    twin = twin_of(paths[0])
    is_wanted = cortex is not None and len(paths) == 1 and side_of(twin) in cortex.sizes
    return [paths[0], twin] if is_wanted and twin != paths[0] and twin.is_file() else paths


def _values_by_side(path: Path, cortex: Cortex) -> Any:
    paths = _with_twin([path], cortex)
    images = [(each, load_image(each, "a GIFTI file")) for each in paths]
    found = [(side_of(each, image), gifti_values(image, each)[0]) for each, image in images]
    return np.concatenate(list(_by_side(found, cortex, paths).values()))


def _by_side(found: list[tuple[str, Any]], cortex: Cortex | None, paths: list[Path]) -> Any:
    """Return the contents of each of the recording's sides. Unnamed ones go in order."""
    stated = [side for side, _ in found]
    wanted = list(cortex.sizes) if cortex else sorted(stated) if len(found) == 1 else ["L", "R"]
    if len(found) == len(wanted) and not (any(stated) and any(wanted)):
        return {side: each for side, (_, each) in zip(wanted, found, strict=True)}
    if len(set(stated)) < len(stated) or not set(wanted) <= set(stated):
        raise InputError(
            f"{listing(paths)}: one file is needed for each of the recording's hemispheres, "
            f"{' and '.join(wanted) or 'of which it has one'}. Name them hemi-L and hemi-R."
        )
    return {side: dict(found)[side] for side in wanted}


def _mesh(path: Path) -> tuple[str, Any]:
    """Return the side of a GIFTI or FreeSurfer surface, and its vertices and faces."""
    image = load_image(path, "a GIFTI file") if kind_of(path) == "gifti" else None
    with reading(path, "a GIFTI or FreeSurfer surface", "Give a *.surf.gii."):
        if image is None:
            with path.open("rb") as file:
                if file.read(3) != b"\xff\xff\xfe":
                    raise ValueError("it holds no triangles")
            arrays = optional_library("nibabel").freesurfer.read_geometry(path)
        else:
            arrays = image.agg_data(("pointset", "triangle"))
        try:
            return side_of(path, image), check_mesh(*arrays)
        except InputError as error:
            raise InputError(f"{path} is no usable surface: {error}") from None
