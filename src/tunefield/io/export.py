"""Write per-cell numbers as a CSV table, and as maps in the input's own geometry."""

import codecs
import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import numeric_array
from tunefield._util.files import optional_library
from tunefield.errors import InputError
from tunefield.io.recording import Recording
from tunefield.io.surface_runs import STRUCTURES

MAP_INDEX = "index.csv"
_ROWS_AT_ONCE = 20_000


def _quoted(text: str) -> str:
    """Return text as a CSV field that no spreadsheet takes for a formula."""
    if text.lstrip()[:1] in tuple("=+-@＝＋－＠") or text[:1] in ("\t", "\r"):
        text = "'" + text
    return text if re.fullmatch(r"[^\W\d][\w./]*", text) else '"' + text.replace('"', '""') + '"'


def _fields(columns: list[NDArray[Any]]) -> Iterator[list[str]]:
    """Yield the text of each column, or of each run of float columns, which are quicker as one."""
    for kind, run in groupby(columns, key=lambda column: column.dtype.kind):
        if kind == "f":
            block = np.column_stack(list(run))
            row = ",".join(["%.8g"] * block.shape[1]) + "\n"
            yield (row * len(block) % tuple(block.ravel().tolist())).replace("nan", "").splitlines()
        elif kind in "biu":
            yield from ([str(int(value)) for value in column.tolist()] for column in run)
        else:
            yield from ([_quoted(str(value)) for value in column] for column in run)


def write_cells(path: Path, columns: Mapping[str, NDArray[Any]]) -> None:
    """Write columns of one length as CSV. NaN is an empty field."""
    texts = [*columns, *(c for v in columns.values() if v.dtype.kind in "UO" for c in v)]
    with path.open("w", encoding="utf-8", newline="") as file:
        if not all(str(text).isascii() for text in texts):
            file.write(codecs.BOM_UTF8.decode())  # or Excel garbles them
        file.write(",".join(map(_quoted, columns)) + "\n")
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            fields = _fields([column[start : start + _ROWS_AT_ONCE] for column in columns.values()])
            file.writelines(",".join(row) + "\n" for row in zip(*fields, strict=True))


def write_maps(folder: Path, columns: Mapping[str, NDArray[Any]], recording: Recording) -> None:
    """Write an image per column, NaN outside the mask: NIfTI, GIFTI or CIFTI as read, else TIFF.

    An index says which file holds which column.
    """
    folder.mkdir()
    taken: set[str] = set()
    index = {}
    for name, values in columns.items():
        if values.dtype.kind not in "biuf":
            continue
        stem = re.sub(r"[^\w-]+", "_", name).strip("_-")[:60] or "map"  # names are the user's
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        if recording.cortex is None and "affine" not in recording.geometry:
            _write_tiff(folder / f"{stem}.tif", _pixels(recording, values), recording.geometry)
            index[f"{stem}.tif"] = name
            continue
        for ending, image in _images(recording, values, name).items():
            image.to_filename(folder / (stem + ending))
            index[stem + ending] = name
    write_cells(
        folder / MAP_INDEX, {"file": np.array([*index]), "column": np.array([*index.values()])}
    )


def to_image(recording: Recording, values: Any, name: str = "map") -> Any:
    """Return (cells,) values as nibabel's image in the space of fMRI runs, NaN outside the mask.

    It is NIfTI, CIFTI or GIFTI as the runs were. Two hemispheres of GIFTI give (left, right).

    Examples
    --------
    >>> import nibabel
    >>> import numpy as np
    >>> import tunefield as tf
    >>> runs = tf.io.read(nibabel.Nifti1Image(np.ones((4, 3, 2, 10)), np.eye(4)))
    >>> tf.io.to_image(runs, runs.responses.mean(axis=1)).shape
    (4, 3, 2)
    """
    is_volume = recording.mask is not None and "affine" in recording.geometry
    if recording.cortex is None and not is_volume:
        raise InputError("to_image needs a recording of NIfTI runs, or one on a surface.")
    shown = numeric_array(values, "values")
    if shown.shape != recording.shape[:1]:
        raise InputError(
            f"values has shape {shown.shape}, but there are {recording.shape[0]:,} cells."
        )
    images = tuple(_images(recording, shown, name).values())
    return images if len(images) > 1 else images[0]


def _pixels(recording: Recording, values: NDArray[Any]) -> NDArray[np.float32]:
    assert recording.mask is not None
    image = np.full(recording.mask.shape, np.nan, np.float32)
    image[recording.mask] = values
    return image


def _images(recording: Recording, values: NDArray[Any], name: str) -> dict[str, Any]:
    """Return nibabel's images, by the endings of their files' names."""
    nibabel, cortex, geometry = optional_library("nibabel"), recording.cortex, recording.geometry
    if cortex is None:
        affine = np.array(geometry["affine"])
        volume = nibabel.Nifti1Image(_pixels(recording, values).reshape(geometry["shape"]), affine)
        if geometry["sform_code"] or geometry["qform_code"]:
            volume.set_sform(affine, geometry["sform_code"])
            volume.set_qform(affine, geometry["qform_code"])
        volume.header.set_xyzt_units(geometry["unit"])
        return {".nii.gz": volume}
    whole, name = np.full(cortex.n_rows, np.nan, np.float32), re.sub(r"[\x00-\x1f]", " ", name)
    whole[cortex.rows] = values
    if cortex.brain is not None:
        image = nibabel.Cifti2Image(whole[None], (nibabel.cifti2.ScalarAxis([name]), cortex.brain))
        image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        return {".dscalar.nii": image}
    gifti, images = nibabel.gifti, {}
    for side, own in cortex.by_side(whole).items():
        about = {"AnatomicalStructurePrimary": STRUCTURES[side]} if side else {}
        images[f"_hemi-{side}.func.gii" if side else ".func.gii"] = gifti.GiftiImage(
            darrays=[gifti.GiftiDataArray(own, meta={"Name": name})],
            meta=gifti.GiftiMetaData(about),
        )
    return images


def _write_tiff(path: Path, image: NDArray[Any], geometry: Mapping[str, Any]) -> None:
    image = np.atleast_2d(image)
    about = {name: geometry[name] for name in ("unit", "spacing") if name in geometry}
    if "unit" in about:  # ImageJ's header is ASCII
        about["unit"] = re.sub("[µμ]", "u", about["unit"]).encode("ascii", "ignore").decode()
    optional_library("tifffile").imwrite(
        path,
        image,
        imagej=True,
        resolution=geometry.get("resolution"),
        resolutionunit=geometry.get("resolution_unit"),
        metadata={"axes": "ZYX"[-image.ndim :], **about},
    )
