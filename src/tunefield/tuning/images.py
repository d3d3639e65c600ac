"""A fit on a 2-D lattice as blurred images: its mean, and its joint draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.linalg import lower_factors
from tunefield.graphs import Graph
from tunefield.posterior.contents import FEW_SCORES_UNIT
from tunefield.posterior.fit import Fit

Images = NDArray[np.float32]  # (coefficients, rows, columns)
Mask = NDArray[np.bool_]
_ERROR_GRAIN = 1.0


def flat_mask(graph: Graph) -> Mask | None:
    """Return the (rows, columns) mask of a 2-D lattice, or None for any other graph."""
    mask = None if graph.mask is None else graph.mask.squeeze()
    return mask if mask is not None and mask.ndim == 2 else None


def blurred_map(values: Any, mask: Mask, blur: float, *, normalized: bool = False) -> Images:
    """Return (cells, d) values as blurred images. They dim at the mask's edge unless normalized."""
    images = np.zeros((values.shape[1], *mask.shape), np.float32)
    images[:, mask] = values.T
    if not normalized:
        return _blurred(images, blur)
    reach = max(blur, 0.5)  # past the mask's edge, where a gradient looks too
    weights = _blurred(mask[None].astype(np.float32), reach)
    spread: Images = _blurred(images, reach) / weights.clip(1e-6)
    return spread if blur else np.where(mask, images, spread)


def blurred_draws(
    fit: Fit, columns: list[int], mask: Mask, blur: float, count: int, *, normalized: bool = False
) -> Iterator[Images]:
    """Yield at most count joint draws of some coefficients, as blurred_map gives them."""
    scores = fit._few_scores if fit._scores is None else fit._scores
    if scores is not None:
        unit = FEW_SCORES_UNIT if fit._scores is None else 1
        mean, sd = fit.mean[:, columns], fit.sd[:, columns] / unit
        count = min(count, len(scores))
        for number in np.arange(count) * len(scores) // count:
            draw = mean + scores[number][:, columns] * sd
            yield blurred_map(draw, mask, blur, normalized=normalized)
        return
    # Moments say nothing of how neighbours' errors go together. In stored draws they do so over
    # about a pixel, so that is the grain of this noise, which has each cell's own covariance.
    factors = lower_factors(fit.covariance[:, columns][:, :, columns])
    impulse = np.zeros((1, 15, 15), np.float32)
    impulse[0, 7, 7] = 1
    gain = 1 / np.linalg.norm(_blurred(impulse, _ERROR_GRAIN))
    generator = np.random.default_rng(0)
    for _ in range(count):
        white = generator.standard_normal((len(columns), *mask.shape), np.float32)
        noise = np.einsum("cjk,kc->cj", factors, _blurred(white, _ERROR_GRAIN)[:, mask]) * gain
        yield blurred_map(fit.mean[:, columns] + noise, mask, blur, normalized=normalized)


def _blurred(images: Images, blur: float) -> Images:
    from scipy import ndimage

    return ndimage.gaussian_filter(images, (0, blur, blur), mode="constant", truncate=3)
