"""tf.rate_maps: check the input, set up the arena, and fit the units side by side."""

import secrets
import threading
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tunefield._util.arrays import Seed, one_of
from tunefield._util.memory import memory_limit, require_memory
from tunefield._util.text import listing
from tunefield._util.threads import resolve_threads, side_by_side
from tunefield._version import __version__
from tunefield.errors import Caution, InputError, announce
from tunefield.mcmc.chain import chain_keys
from tunefield.mcmc.runner import progress_bar, shielded
from tunefield.rates.arena import Arena
from tunefield.rates.averaging import THOROUGHNESS, Thoroughness
from tunefield.rates.result import RateMaps
from tunefield.rates.tracking import check_tracking
from tunefield.rates.trains import Trains, check_clocks, check_trains, uncovered_tracking
from tunefield.rates.unit import UnitMap, fit_unit
from tunefield.rates.visits import Visits

_LEAST_PARALLEL_BINS = 500  # below it a fit is mostly Python, and threads fight over the GIL


def rate_maps(
    spike_times: Any,
    times: Any,
    positions: Any = None,
    *,
    bin_size: float,
    period: float | None = None,
    walls: ArrayLike | Literal["auto"] | None = "auto",
    epochs: Any = None,
    min_speed: float = 0,
    max_gap: float = 0,
    effort: Literal["quick", "standard", "thorough"] = "standard",
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> RateMaps:
    """Estimate each unit's firing rate over an arena, a line or a ring, with intervals.

    Each unit's spatial scale and overdispersion are learned from its spikes. Ctrl-C returns the
    units that are done, with `stopped_early` set.

    Parameters
    ----------
    spike_times
        One array of seconds for each unit: a list, a dict by name, what `tf.io.read_units` gives,
        or a pynapple TsGroup.
    times
        (samples,) the seconds at which positions were tracked, on the spikes' clock. Or a pynapple
        Tsd or TsdFrame, in place of both times and positions.
    positions
        (samples, 2), or (samples,) on a line or ring, in any unit. NaN where untracked or left out.
    bin_size
        In the positions' unit. The bins' edges are multiples of it.
    period
        The length of a ring, such as 360 for head direction in degrees.
    walls
        What the map must not be smoothed across: ((x0, y0), (x1, y1)) for each wall, or on a line
        its position. "auto" finds the straight walls that the path in an arena shows.
    epochs
        Pairs of start and stop in seconds, or an IntervalSet. Only that time counts.
    min_speed
        In the positions' unit per second. Slower time does not count.
    max_gap
        Gaps in tracking up to this many seconds are bridged. Longer ones do not count.
    effort
        How finely the spatial scale is averaged over, and how many draws the tables rest on.
    threads
        The most units to fit at once. It never changes the result.
    rng
        A seed or a Generator. Only the tables depend on it.
    progress
        Whether to show a bar. By default only a long run does, on a terminal or in a notebook.

    Raises
    ------
    InputError
        If the input is wrong, as when the clocks do not overlap or spike times are in samples.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> times = np.arange(0, 600, 0.02)
    >>> heading = 50 * times % 360
    >>> rate = 10 * np.exp(3 * np.cos(np.radians(heading - 90)) - 3)
    >>> spikes = times[np.random.default_rng(0).random(len(times)) < 0.02 * rate]
    >>> maps = tf.rate_maps([spikes], times, heading, bin_size=6, period=360, rng=0)
    >>> maps.rate.shape
    (1, 60)
    >>> fields = maps.field_table()
    >>> (fields["x_low"] < 90) & (90 < fields["x_high"])
    array([ True])
    """
    one_of(effort, "effort", tuple(THOROUGHNESS))
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    threads, seed = resolve_threads(threads), secrets.randbits(48) if rng is None else rng
    trains = check_trains(spike_times)
    keys = chain_keys(seed, len(trains.times))
    tracking = check_tracking(
        times, positions, period=period, epochs=epochs, min_speed=min_speed, max_gap=max_gap
    )
    check_clocks(trains, tracking)
    arena = Arena(tracking, bin_size, walls)
    threads = _affordable_threads(arena, len(keys), THOROUGHNESS[effort], threads)
    announce(early := list(uncovered_tracking(trains, tracking)))

    units, is_stopped = _fit_units(arena, trains, keys, THOROUGHNESS[effort], threads, progress)
    announce(late := list(_cautions(units, trains)))
    settings = {
        "bin_size": arena.bin_size,
        "epochs": tracking.epochs.tolist(),
        "min_speed": float(min_speed),
        "max_gap": float(max_gap),
        "effort": effort,
        "seed": int(seed) if isinstance(seed, Integral) else None,
        "version": __version__,
    }
    return _collect(arena, trains, units, [*early, *late], settings, is_stopped)


def _affordable_threads(arena: Arena, n_units: int, effort: Thoroughness, threads: int) -> int:
    """Return how many units to fit at once, or refuse if not even one fits in memory."""
    n_bins = len(arena.centres)
    results = n_units * (48.0 * arena.occupancy.size + 24 * n_bins + 400 * effort.draws)
    each = 16.0 * arena.priors.envelope.size + 8 * n_bins * (6 * effort.draws + 2000)
    task = f"Mapping {n_units:,} units on {arena.occupancy.size:,} bins"
    require_memory(results + each, task, "Use a larger `bin_size`, or fewer units at a time.")
    room = min((0.5 * memory_limit() - results) / each, threads, n_units)
    return max(int(room), 1) if n_bins >= _LEAST_PARALLEL_BINS else 1


def _fit_units(
    arena: Arena,
    trains: Trains,
    keys: list[Any],
    effort: Thoroughness,
    threads: int,
    progress: bool | None,
) -> tuple[dict[int, UnitMap | None], bool]:
    """Return the units that were reached, by row, and whether Ctrl-C came.

    A unit that was never observed is None.
    """
    units: dict[int, UnitMap | None] = {}
    rows, stop, lock = iter(range(len(keys))), threading.Event(), threading.Lock()

    def work(bar: Any) -> None:
        try:
            while not stop.is_set() and (row := next(rows, None)) is not None:
                visits = Visits(arena, trains.times[row], trains.observed[row])
                rng = np.random.default_rng(keys[row])
                units[row] = fit_unit(arena, visits, effort, rng) if visits.seconds.any() else None
                if bar is not None:
                    with lock:
                        bar.set_description("Mapping units", refresh=False)
                        bar.update()
        except BaseException:
            stop.set()
            raise

    def run() -> None:
        with progress_bar(progress, 0, len(keys)) as bar:
            side_by_side(work, [bar] * threads, threads)

    is_stopped = shielded(run, stop)
    if not any(units.values()):
        if is_stopped:
            raise KeyboardInterrupt
        raise InputError("No unit was observed during the tracked time that counts.")
    return units, is_stopped


def _cautions(units: dict[int, UnitMap | None], trains: Trains) -> Iterator[Caution]:
    if rows := sorted(row for row, unit in units.items() if unit is None):
        text = "These units were not observed during the tracking, so their maps are NaN"
        yield Caution(f"{text}: {listing(trains.ids[rows])}.", "not-observed", rows)
    if rows := sorted(row for row, unit in units.items() if unit and not unit.is_settled):
        text = f"The maps of these units have not converged: {listing(trains.ids[rows])}."
        yield Caution(f"{text} Try a larger `bin_size`.", "not-converged", rows)


def _collect(
    arena: Arena,
    trains: Trains,
    units: dict[int, UnitMap | None],
    warnings: list[Caution],
    settings: dict[str, Any],
    is_stopped: bool,
) -> RateMaps:
    done = {row: unit for row in sorted(units) if (unit := units[row]) is not None}

    def stack(values: list[Any]) -> Any:
        whole = np.full((len(trains.times), *np.shape(values[0])), np.nan)
        whole[list(done)] = values
        return whole

    maps = list(done.values())
    return RateMaps(
        rate=stack([unit.rate for unit in maps]).take(arena.nearest, axis=1),
        edges=arena.edges,
        occupancy=arena.occupancy,
        inside=arena.inside,
        walls=arena.walls,
        period=arena.tracking.period,
        unit_ids=trains.ids,
        quality=trains.quality,
        warnings=warnings,
        stopped_early=is_stopped,
        settings=settings,
        _numbers={name: stack([unit.numbers[name] for unit in maps]) for name in maps[0].numbers},
        _moments=stack([unit.moments for unit in maps]).swapaxes(0, 1).take(arena.nearest, axis=2),
        _link_scales=stack([unit.link_scale for unit in maps]),
        _unit_draws=stack([unit.draws for unit in maps]).astype(np.float32),
        _field_units=np.repeat(list(done), [len(unit.fields) for unit in maps]).astype(np.int64),
        _field_draws=np.concatenate([unit.fields for unit in maps]),
    )
