"""Start chains from an earlier fit. That changes where they begin, and never their target."""

from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.components.priors.scale_mixture import ANNEALING
from tunefield.data.observations import Observations
from tunefield.errors import InputError
from tunefield.mcmc.chain import Chain
from tunefield.model import members
from tunefield.posterior.fit import Fit


def check_start(start: Any, observations: Observations, cell_ids: list[Any] | None) -> None:
    """Refuse a fit of other cells or columns."""
    if not isinstance(start, Fit):
        raise InputError(f"start must be a tf.Fit, not {type(start).__name__}. Use tf.load.")
    shape = observations.n_cells, observations.n_coefficients
    if start.mean.shape != shape:
        raise InputError(
            f"start has (cells, coefficients) {start.mean.shape}, but these data have {shape}. "
            "Start from a fit of the same cells and columns."
        )
    if cell_ids and "cell_ids" in start.metadata:
        pairs = zip(start.cell_ids.tolist(), cell_ids, strict=True)
        if others := [(then, now) for then, now in pairs if str(then) != str(now)]:
            raise InputError(
                f"start has the cell {others[0][0]} where responses has {others[0][1]}. Start "
                "from a fit of the same cells, in the same order."
            )
    if not np.isfinite(start.mean).all():
        raise InputError("start has coefficients that are not finite. Leave it out.")


def warm_up_from(start: Fit, chains: list[Chain], warmup: int) -> None:
    """Move one member's new chains to different draws of the fit, so R-hat still has a spread."""
    maps = _maps(start, len(chains))
    for number, chain in enumerate(chains):
        problem, state = chain.problem, chain.snapshot()
        field = maps[number % len(maps)][problem.order].T
        if problem.rotation is not None:
            field = np.einsum("jk,kc->jc", np.linalg.inv(problem.rotation), field)
        state["coefficients"] = np.ascontiguousarray(
            field / getattr(problem.data, "typical_gains", 1.0)
        )
        is_learned = not isinstance(problem.model.smoothing, float)
        if is_learned and problem.model == members(start.model)[0][1]:
            state["smoothing"] = start.trace["smoothing"][
                number % len(start.trace["smoothing"]), -1
            ]
        chain.restore(state)
        # Annealing frees borders that the data no longer show, so it is kept if there is time.
        chain.prior.anneals = warmup >= ANNEALING


def _maps(start: Fit, count: int) -> Floats:
    try:
        return start.draws(size=count)
    except InputError:  # the map is too large to have kept any
        return start.mean[None]
