"""Error bars on any function of a whole map."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from tunefield._util.arrays import Floats, numeric_array, whole_number
from tunefield._util.memory import require_memory
from tunefield.errors import InputError
from tunefield.posterior.contents import FEW_SCORES_UNIT
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import tail_probabilities
from tunefield.tuning import estimates
from tunefield.tuning.estimates import Estimate

_IN_A_TAIL = 2  # draws, below which a quantile says too little


def estimate(
    fit: Fit, function: Callable[[Floats], Any], *, draws: int = 200, level: float = 0.95
) -> Estimate:
    """Return the posterior median and interval of any function of the whole map.

    Where the draws are too few for quantiles, as on the largest maps, the interval is Student's,
    from their mean and standard deviation.

    Parameters
    ----------
    fit
        A fit of at most 2 million coefficients, as larger ones keep no joint draws.
    function
        From one draw's (cells, m) coefficients to a number or an array. Draws are rougher than the
        true map, so blur before you take a gradient. Angles must not wrap.
    draws
        The most to use.
    level
        The posterior probability of each interval.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> bias = tf.tuning.estimate(fit, lambda coefficients: coefficients.mean(axis=0))
    >>> bias.low.shape
    (2,)
    """
    estimates.check_fit(fit)
    tails, most = tail_probabilities(level), whole_number(draws, "draws", minimum=2)
    if not callable(function):
        raise InputError(f"function must take a map's coefficients, but it is {function!r}.")
    scores: Any = fit._few_scores if fit._scores is None else fit._scores
    if scores is None:
        raise InputError(
            f"A map of {fit.mean.size:,} coefficients keeps no joint draws. Fit a part of it."
        )
    count, sd = min(most, len(scores)), fit.sd / (FEW_SCORES_UNIT if fit._scores is None else 1)
    values: list[Any] = []
    for number in np.arange(count) * len(scores) // count:
        values.append(numeric_array(function(fit.mean + scores[number] * sd), "function's result"))
        if values[-1].shape != values[0].shape:
            raise InputError(
                f"function gave the shapes {values[0].shape} and {values[-1].shape}. It must "
                "always give one."
            )
        if len(values) == 1:
            require_memory(24.0 * count * values[0].size, "Keeping the results", "Use fewer draws.")
    found = np.array(values, np.float64)
    if count * tails[0] >= _IN_A_TAIL:
        return Estimate(*np.quantile(found, [0.5, *tails], axis=0, method="weibull"))
    reach = stdtrit(count - 1, tails[1]) * found.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
    return Estimate(
        np.median(found, axis=0), found.mean(axis=0) - reach, found.mean(axis=0) + reach
    )
