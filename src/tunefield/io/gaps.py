"""Give the pixels that a mask over vessels took out back to the map, as cells without data."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import real_number
from tunefield.errors import InputError
from tunefield.io.recording import Recording, noted

_NARROW, _NARROW_SHARE = 8, 1 / 20  # pixels, and of the image's side


def fill_gaps(recording: Recording, width: float | None = None) -> Recording:
    """Return the recording with a cell of NaN responses for each pixel in a narrow gap of its mask.

    A fit then shares strength across vessels, and fills their pixels in from both sides.

    Parameters
    ----------
    recording
        Pixels under a mask, best after `to_trials`.
    width
        The widest gap to fill, in pixels. By default it is a twentieth of the image's side, or at
        least 8, and the mask stays as it is unless that joins some of its separate parts.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> cortex = np.ones((20, 20), bool)
    >>> cortex[:, 10] = False
    >>> np.save("movie.npy", np.ones((5, 20, 20)))
    >>> pixels = tf.io.read("movie.npy", axes="trials,y,x", mask=cortex)
    >>> pixels.shape, tf.io.fill_gaps(pixels).shape
    ((380, 5), (400, 5))
    """
    from scipy import ndimage

    mask = recording.mask
    per_cell = (recording.design, recording.nuisance)
    if mask is None or any(each is not None and each.ndim == 3 for each in per_cell):
        raise InputError("`fill` needs pixels under a mask, which share one design.")
    usual = max(_NARROW, _NARROW_SHARE * min(mask.squeeze().shape, default=1))
    widest = usual if width is None else real_number(width, "`fill`", minimum=0)
    if mask.all() or not widest:
        return recording
    closed = _closed(mask.squeeze(), widest).reshape(mask.shape)
    before, after = (ndimage.label(each)[1] for each in (mask, closed))
    if (closed == mask).all() or (width is None and after >= before):
        return recording
    is_measured, indices = mask[closed], np.flatnonzero(closed)

    def padded(values: Any, filler: float) -> Any:
        whole = np.full((len(indices), values.shape[1]), filler, np.result_type(values, "f4"))
        whole[is_measured] = values
        return whole

    ids: Any = indices
    if not are_pixels(recording):
        ids = np.array([f"filled{index}" for index in indices], object)
        ids[is_measured] = recording.cell_ids
        ids = ids.astype(str)
    note = f"Filled in {np.count_nonzero(~is_measured):,} pixels, in gaps of the mask up to "
    note += f"{widest:.3g} pixels wide"
    note += f", which joins its {before} parts into {after}." if after < before else "."
    filled = replace(
        recording,
        source=padded(recording.responses, np.nan),
        exposure=None if recording.exposure is None else padded(recording.exposure, 1),
        cell_ids=ids,
        mask=closed,
        filled=~is_measured,
    )
    return noted(filled, note + " To leave them out, set `fill` to 0.")


def are_pixels(recording: Recording) -> bool:
    """Return whether the cells were read as the pixels of an image, and not as an array's rows."""
    mask = recording.mask
    return mask is not None and np.array_equal(recording.cell_ids, np.flatnonzero(mask))


def _closed(mask: NDArray[np.bool_], width: float) -> NDArray[np.bool_]:
    """Return the mask with its narrow gaps, and the small holes that are left where they cross."""
    from scipy import ndimage

    distances = ndimage.distance_transform_edt(~mask)
    grown = distances <= width / 2
    if grown.all():
        return grown
    holes = ndimage.label((ndimage.distance_transform_edt(grown) <= width / 2) & ~mask)[0]
    return ~np.isin(holes, holes[distances > width])
