"""The kinds of file that are read, by their names."""

import os
from collections.abc import Callable
from pathlib import Path

from tunefield.io import table_files
from tunefield.io.hdf5 import load_hdf5
from tunefield.io.matlab import load_matlab
from tunefield.io.numpy_files import load_numpy
from tunefield.io.trees import Tree

PathLike = str | os.PathLike[str]

KINDS = {
    **dict.fromkeys((".npy", ".npz"), "numpy"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5"),
    **dict.fromkeys((".tif", ".tiff", ".btf"), "tiff"),
    **dict.fromkeys((".dtseries.nii", ".dscalar.nii", ".dlabel.nii"), "cifti"),
    **dict.fromkeys((".gii", ".gii.gz"), "gifti"),
    **dict.fromkeys((".nii", ".nii.gz"), "nifti"),
    **dict.fromkeys((*table_files.SUFFIXES, ".xls", ".ods"), "table"),
    ".mat": "matlab",
    ".nwb": "nwb",
}
FMRI = ("nifti", "gifti", "cifti")
LOADERS: dict[str, Callable[[Path], Tree]] = {
    "numpy": load_numpy,
    "matlab": load_matlab,
    "hdf5": load_hdf5,
}


def kind_of(path: Path) -> str | None:
    """Return the kind of file that a name stands for, if it is one that is read."""
    return next((kind for end, kind in KINDS.items() if path.name.lower().endswith(end)), None)


def file_and_variable(given: PathLike) -> tuple[Path, str | None]:
    """Split FILE:variable, unless a file has that whole name."""
    name, _, variable = str(given).rpartition(":")
    if not Path(given).exists() and name and kind_of(Path(name)):
        return Path(name), variable
    return Path(given), None
