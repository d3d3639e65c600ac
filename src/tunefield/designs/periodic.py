"""Phase-encoded designs: a stimulus that repeats, and sweeps that go both ways."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array, numeric_array, real_number
from tunefield.designs.bases import Harmonics
from tunefield.designs.design import Design
from tunefield.designs.drift import Drift
from tunefield.designs.fields import Sweeps, field_sizes
from tunefield.designs.trials import one_per_trial
from tunefield.errors import InputError

Amplitudes = NDArray[np.complexfloating]
# Two sweeps fix the delay only up to half a cycle. It is not negative, but for noise.
_EARLIEST_DELAY = -20.0


def periodic(
    times: Any,
    *,
    period: float,
    groups: Any = None,
    drift: int | None = None,
    high_pass: float | None = None,
) -> Design:
    """Return the design of a stimulus that repeats: the cosine and sine of its phase.

    `tf.tuning.preferred_angle` gives the phase of the response's peak, in degrees. That includes
    the response's delay, which `sweeps` removes.

    Parameters
    ----------
    times
        (frames,) in seconds. A cycle begins at 0, and at every multiple of period.
    period
        The seconds that one cycle takes.
    groups
        (frames,) each frame's run, which has its own baseline and drift.
    drift, high_pass
        As for `blocks`.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> tf.designs.periodic(np.arange(100) / 2, period=10)
    <Design: 100 trials, columns cos1, sin1; 3 nuisance>
    """
    times = one_per_trial(finite_array(times, "times"), "times")
    period = real_number(period, "`period`", minimum=0, strict=True)
    slow = Drift.checked(drift, high_pass)
    labels = np.zeros(len(times)) if groups is None else one_per_trial(np.asarray(groups), "groups")
    if len(labels) != len(times):
        raise InputError(f"groups has {len(labels)} labels, but there are {len(times)} times.")
    runs = np.unique(labels, return_inverse=True)[1]
    for run in range(runs.max() + 1):
        _check_cycles(times[runs == run], period, slow)
    nuisance, nuisance_names = slow.columns(times, runs)
    basis = Harmonics((1,), "deg", "phase")
    return Design(
        basis.rows(times / period % 1 * 360),
        nuisance=nuisance,
        groups=labels.astype(int) if groups is None else labels,
        names=basis.names,
        nuisance_names=nuisance_names,
        period=basis.period,
        basis=basis,
        note=f"The stimulus repeated every {period:g} s, and drift was {slow} in each run.",
    )


def _check_cycles(times: Floats, period: float, slow: Drift) -> None:
    steps = np.diff(times)
    if (steps <= 0).any():
        raise InputError("times must rise within each run. If they start again, give groups.")
    step = float(np.median(steps)) if len(steps) else np.inf
    if period < 2.5 * step or np.ptp(times) + step < 0.99 * period:
        raise InputError(
            f"A run has {len(times)} frames over {np.ptp(times):g} s, and `period` is {period:g}. "
            "It needs a whole cycle, of about three frames or more. Are both in seconds?"
        )
    if slow.high_pass is not None and slow.high_pass * period >= 1:
        raise InputError(
            f"`high_pass` {slow.high_pass:g} Hz would remove the stimulus, at {1 / period:.3g} Hz."
        )


def sweeps(
    *, azimuth: Any = None, altitude: Any = None, field: Any = None
) -> tuple[Floats, Design]:
    """Return (responses, design) for `tf.fit` from sweeps of a bar in opposite directions.

    A delay adds to the phase of both sweeps, and a position adds to one and takes from the other.
    So the reverse sweep, mirrored about the mean delay, is a repeat of the forward one. A cell's
    own delay may differ from that by up to a quarter of a cycle, and its position is still right.
    `tf.tuning.preferred_angle` gives positions, from where the forward sweep begins.

    Parameters
    ----------
    azimuth, altitude
        Each a pair (forward, reverse) of complex amplitudes, (cells,) or (cells, cycles), as from
        `tf.io.to_cycles`. An amplitude's angle is the phase of the response's peak, so take the
        conjugate of an FFT's. `tf.tuning.field_sign` needs both pairs.
    field
        The degrees of visual field that one cycle covers: a number, or (width, height). By
        default, positions are in degrees of the cycle.

    Returns
    -------
    tuple of numpy.ndarray and Design
        Two responses for each cycle, and a design with a cosine and a sine for each axis.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> position, delay = np.deg2rad([100, 200]), np.deg2rad(40)
    >>> pair = np.exp(1j * (delay + position)), np.exp(1j * (delay - position))
    >>> responses, design = tf.designs.sweeps(azimuth=pair)
    >>> design.names, round(design.basis.delays[0])
    (('azimuth_cos', 'azimuth_sin'), 40)
    """
    sizes = dict(zip(("azimuth", "altitude"), field_sizes(field, (360, 360)), strict=True))
    given = {"azimuth": azimuth, "altitude": altitude}
    axes = {name: _pair(pair, name) for name, pair in given.items() if pair is not None}
    if not axes:
        raise InputError("Give azimuth or altitude, as a pair (forward, reverse) of amplitudes.")
    every = [sweep for pair in axes.values() for sweep in pair]
    if len({len(sweep) for sweep in every}) > 1:
        raise InputError(f"The sweeps differ in their cells: {[len(sweep) for sweep in every]}.")
    delays = [_mean_delay(*pair) for pair in axes.values()]
    aligned: list[Amplitudes] = []
    for (forward, reverse), delay in zip(axes.values(), delays, strict=True):
        turn = complex(np.exp(-1j * np.deg2rad(delay)))
        aligned += [forward * turn, (reverse * turn).conj()]
    counts = [sweep.shape[1] for sweep in aligned]
    numbers = np.repeat(np.arange(len(aligned)), counts)  # of each cycle's sweep
    cycles = np.concatenate([np.arange(count) for count in counts])
    conditions: Any = (2 * numbers[:, None] + [0, 1]).ravel()
    basis = Sweeps(tuple(axes), tuple(sizes[name] for name in axes), tuple(delays))
    joined = np.ascontiguousarray(np.hstack(aligned))
    lags = " and ".join(f"{d:.0f}° in {name}" for name, d in zip(axes, delays, strict=True))
    design = Design(
        np.eye(2 * len(axes))[conditions // 4 * 2 + conditions % 2],
        conditions=conditions if min(counts) > 1 else None,
        groups=np.repeat(cycles if min(counts) > 1 else numbers % 2, 2),
        names=basis.names,
        basis=basis,
        note=(
            "Responses were Fourier amplitudes at the frequency of the sweeps. Reverse sweeps were "
            f"mirrored about the mean delay, {lags}, and taken as repeats of the forward ones."
        ),
    )
    return joined.view(joined.real.dtype), design


def sweep_delays(responses: Any, design: Design, mean: Any) -> tuple[Floats, Design]:
    """Return (responses, design) for a second `tf.fit`, of each cell's delay.

    With its position taken out, each sweep is a repeat of the delay. An error in the position moves
    the two ways oppositely, and so cancels. `tf.tuning.preferred_angle(fit, of="azimuth_delay")`
    gives degrees of the cycle. They mean something only where the position is known.

    Parameters
    ----------
    responses, design
        As `sweeps` returned them.
    mean
        The mean of their fit.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> position, delay = np.deg2rad([100, 200]), np.deg2rad([30, 50])
    >>> pair = np.exp(1j * (delay + position)), np.exp(1j * (delay - position))
    >>> mean = np.c_[np.cos(position), np.sin(position)]
    >>> y, design = tf.designs.sweep_delays(*tf.designs.sweeps(azimuth=pair), mean)
    >>> np.rad2deg(np.arctan2(y[:, 1], y[:, 0])).round().tolist()
    [30.0, 50.0]
    """
    basis = getattr(design, "basis", None)
    if not isinstance(basis, Sweeps) or not basis.delays:
        raise InputError("design must be what tf.designs.sweeps returned.")
    values, centres = numeric_array(responses, "responses"), finite_array(mean, "mean")
    if values.shape[1:] != (len(design),) or centres.shape != (len(values), len(basis.names)):
        raise InputError("responses, design and mean must be those of one fit.")
    axis = design.matrix[::2].argmax(axis=1) // 2
    is_reverse = np.asarray(design.groups if design.conditions is None else design.conditions // 2)
    positions = np.arctan2(centres[:, 1::2], centres[:, ::2])
    own = (values[:, ::2] + 1j * values[:, 1::2]) * np.exp(-1j * positions[:, axis])
    own = (
        np.where(is_reverse[::2] % 2, own.conj(), own) * np.exp(1j * np.deg2rad(basis.delays))[axis]
    )
    lags = Sweeps(tuple(f"{name}_delay" for name in basis.axes), (360.0,) * len(basis.axes), ())
    design = replace(design, names=lags.names, basis=lags, note="")
    return np.ascontiguousarray(own).view(np.float64), design


def _pair(given: Any, name: str) -> list[Amplitudes]:
    found = [np.asarray(sweep) for sweep in given] if np.iterable(given) else []
    if len(found) != 2 or any(
        s.dtype.kind != "c" or s.ndim not in (1, 2) or not s.size for s in found
    ):
        raise InputError(
            f"{name} must be a pair (forward, reverse) of complex arrays, each (cells,) or (cells, "
            "cycles). For an image, give image[mask]."
        )
    if any(np.isinf(sweep).any() for sweep in found):
        raise InputError(f"{name} holds an infinity. Mark a missing value with NaN.")
    if any(s.shape[1:] > (200,) and s.shape[1] > len(s) / 4 for s in found if s.ndim == 2):
        raise InputError(f"{name} has shape {found[0].shape}, like an image. Give image[mask].")
    missing = complex(np.nan, np.nan)
    return [np.where(np.isnan(sweep), missing, sweep).reshape(len(sweep), -1) for sweep in found]


def _mean(cycles: Amplitudes) -> Amplitudes:
    counts = np.count_nonzero(~np.isnan(cycles), axis=1)
    return np.nansum(cycles, axis=1) / np.where(counts, counts, np.nan)


def _mean_delay(forward: Amplitudes, reverse: Amplitudes) -> float:
    """Return the delay in degrees. Cells count by their response, but for the wildest few."""
    with np.errstate(invalid="ignore"):
        products = _mean(forward) * _mean(reverse)
    products = products[np.abs(products) > 0].astype(np.complex128)
    if not len(products):
        raise InputError("No cell has an amplitude in both the forward and the reverse sweep.")
    sizes = np.abs(products)
    total = np.sum(products * np.minimum(np.quantile(sizes, 0.95) / sizes, 1))
    return float((np.angle(total, deg=True) / 2 - _EARLIEST_DELAY) % 180 + _EARLIEST_DELAY)
