"""Walls: straight stretches that the path comes up to from both sides, and does not cross."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array
from tunefield.errors import InputError
from tunefield.rates.tracking import Tracking

# Lengths are in lanes. A pass counts once it has crossed a whole lane, so jitter does not.
_LANES = 70  # across the arena
_PLACE = 2  # the lanes that make one place along a lane
_REACH = 4  # how far from a wall passes are looked for, which limits its thickness
_LONGEST_STEP = 10  # a longer one is a fault of the tracker
_ANGLES = np.radians(np.arange(0, 180, 3))
_LEAK = 0.12  # the share of the passes beside it that may seem to cross a wall
_LEAST_PASSES = 16  # as the geometric mean of the two sides
_LEAST_ON_A_SIDE = 6
# Wider lanes find thick walls. A short one is more likely a place that the animal avoids.
_WIDER, _LEAST_THICK_LENGTH = 2, 25


def check_walls(walls: Any, tracking: Tracking) -> Floats:
    """Return (walls, 2, dims) ends: those given, or for "auto" those that the path shows."""
    dims = tracking.positions.shape[1]
    if isinstance(walls, str) and walls == "auto":
        return find_walls(tracking) if dims == 2 else np.empty((0, 2, 1))
    if isinstance(walls, str):
        raise InputError(f'`walls` must be "auto" or a list of walls, not {walls!r}.')
    ends = finite_array([] if walls is None else walls, "walls")
    if not ends.size:
        return np.empty((0, 2, dims))
    if dims == 1 and ends.ndim <= 1:
        return np.repeat(ends.reshape(-1, 1, 1), 2, axis=1)
    if dims == 1 or not (ends.shape[-2:] == (2, 2) or ends.shape[-1:] == (4,)):
        needed = "a position" if dims == 1 else "its two ends, ((x0, y0), (x1, y1)),"
        raise InputError(f"`walls` has shape {ends.shape}. Give {needed} for each wall.")
    return ends.reshape(-1, 2, 2).copy()


def crosses(wall: Floats, origins: Floats, targets: Floats) -> NDArray[np.bool_]:
    """Return whether each step crosses a wall. A point on the wall lies on one fixed side."""
    if wall.shape[1] == 1:
        return (origins[:, 0] < wall[0]) != (targets[:, 0] < wall[0])
    along = wall[1] - wall[0]
    before, after = (_cross(along, points - wall[0]) for points in (origins, targets))
    moves = targets - origins
    straddles = _cross(moves, wall[0] - origins) * _cross(moves, wall[1] - origins) <= 0
    return ((before > 0) != (after > 0)) & straddles


def find_walls(tracking: Tracking) -> Floats:
    """Return the (walls, 2, 2) ends of the walls that the path shows."""
    low, high = np.percentile(tracking.positions, [0.5, 99.5], axis=0)
    lane = max(np.sqrt(np.prod(high - low)) / _LANES, np.max(high - low) / (5 * _LANES))
    if lane == 0:
        return np.empty((0, 2, 2))
    thin = _walls_in_lanes(tracking, low, high, lane, _ANGLES, np.empty((0, 2, 2)))
    thick = _walls_in_lanes(tracking, low, high, _WIDER * lane, _ANGLES[::_WIDER], thin)
    lengths = np.linalg.norm(thick[:, 1] - thick[:, 0], axis=1)
    return np.concatenate([thin, thick[lengths > _LEAST_THICK_LENGTH * lane]])


def _walls_in_lanes(
    tracking: Tracking, low: Floats, high: Floats, lane: float, angles: Floats, known: Floats
) -> Floats:
    """Return the further walls that lanes of one width show, in the box from low to high."""
    margin = 0.1 * np.max(high - low)
    is_near = ((tracking.positions > low - margin) & (tracking.positions < high + margin)).all(1)
    path = (tracking.positions[is_near] - low) / lane
    pauses = tracking.starts[is_near][1:] - tracking.stops[is_near][:-1]
    is_break = (pauses > 0.5) | (np.linalg.norm(np.diff(path, axis=0), axis=1) > _LONGEST_STEP)
    stretches = np.r_[0, np.cumsum(is_break)]
    has_moved = np.r_[True, np.diff(np.floor(2 * path), axis=0).any(axis=1)]
    path, stretches = path[has_moved], stretches[has_moved]

    found = [wall for angle in angles for wall in _candidates(path, stretches, angle, path[0])]
    walls = list((known - low) / lane)
    for _, ends, middle in sorted(found, key=lambda candidate: -candidate[0]):
        if all(_distances(wall, middle[None])[0] > 1.5 * _REACH for wall in walls):
            walls.append(_refined(ends, middle, path, stretches))
    return np.reshape(walls[len(known) :], (-1, 2, 2)) * lane + low


def _passes(across: Floats, along: Floats, stretches: NDArray[np.intp]) -> Floats:
    """Return (lanes, places) how often the path enters a lane and leaves by its other side."""
    lanes, places = across.astype(np.intp), (along / _PLACE).astype(np.intp)
    steps = np.flatnonzero((np.diff(lanes) != 0) & (np.diff(stretches) == 0))
    moves = lanes[steps + 1] - lanes[steps]
    signs = np.sign(moves)
    goes_on = np.zeros(len(steps), bool)  # so the lane that it leaves has been crossed
    goes_on[1:] = (signs[1:] == signs[:-1]) & (np.diff(stretches[steps]) == 0)
    counts = np.abs(moves) - 1 + goes_on
    each = np.repeat(np.arange(len(steps)), counts)
    back = np.arange(len(each)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    crossed = lanes[steps + 1][each] - signs[each] * back
    shape = lanes.max() + 1, places.max() + 1
    flat = np.ravel_multi_index((crossed, places[steps][each]), shape)
    return np.bincount(flat, minlength=shape[0] * shape[1]).reshape(shape).astype(np.float64)


def _candidates(
    path: Floats, stretches: NDArray[np.intp], angle: float, through: Floats
) -> Iterator[tuple[float, Floats, Floats]]:
    """Yield the evidence, the ends and the middle of each likely wall at one angle.

    The centre of one lane runs through a given point.
    """
    from scipy import ndimage

    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    turned = axes[:, :1] * path[:, 0] + axes[:, 1:] * path[:, 1]
    corner = turned.min(axis=1)
    corner[0] -= (corner[0] - (axes[0] * through).sum() + 0.5) % 1
    passes = _passes(turned[0] - corner[0], turned[1] - corner[1], stretches)
    padded = np.pad(passes, ((_REACH, _REACH), (0, 0)))
    offsets: Any = np.arange(2, _REACH + 1)[:, None] * [[[-1]], [[1]]]
    beside = padded[_REACH + offsets + np.arange(len(passes))]  # (sides, distances, lanes, places)
    usual = ndimage.uniform_filter1d(beside.max(axis=1), 3).min(axis=0)
    runs, count = ndimage.label(passes <= _LEAK * usual, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    # An animal that sits and fidgets makes many passes at one place.
    capped = np.minimum(beside, 3).reshape(-1, runs.size)
    totals = np.array([np.bincount(runs.ravel(), each, count + 1) for each in capped])
    sides = totals.reshape(2, -1, count + 1).max(axis=1)
    evidence = np.sqrt(sides.prod(axis=0)) * (sides.min(axis=0) >= _LEAST_ON_A_SIDE)
    for run in np.flatnonzero(evidence[1:] >= _LEAST_PASSES) + 1:
        lanes, places = np.nonzero(runs == run)
        weights = usual[lanes, places]
        if weights.sum() < _LEAST_ON_A_SIDE:  # the two sides were visited at different places
            continue
        # A wall that runs out of the visited area must also part the bins beyond it.
        first = places[0] - _LANES * (places[0] == 0) // 8
        last = places[-1] + 1 + _LANES * (places[-1] + 1 == runs.shape[1]) // 8
        marks = _PLACE * np.array([first, last, np.average(places + 0.5, weights=weights)])
        points = (np.column_stack([np.full(3, lanes[0] + 0.5), marks]) + corner) @ axes
        yield evidence[run], points[:2], points[2]


def _refined(ends: Floats, middle: Floats, path: Floats, stretches: NDArray[np.intp]) -> Floats:
    """Return a wall moved to where visits reach least far through it, with its ends found anew."""
    length = np.linalg.norm(along := ends[1] - ends[0])
    normal = np.array([-along[1], along[0]]) / length
    shares, sides = ((path - ends[0]) * [[along / length**2], [normal]]).sum(axis=2)
    near = np.flatnonzero((shares > 0) & (shares < 1) & (np.abs(sides) < _REACH + 1))
    visits = np.flatnonzero(np.r_[True, (np.diff(near) > 1) | (np.diff(stretches[near]) > 0)])
    shifts = np.stack(np.meshgrid(*[np.linspace(-3, 3, 25)] * 2), axis=-1).reshape(-1, 2)
    costs = []
    for first, last in shifts:
        beyond = sides[near] - first - (last - first) * shares[near]
        depths = np.minimum(*(np.maximum.reduceat(side, visits) for side in (beyond, -beyond)))
        costs.append(np.square(depths.clip(0, 1)).sum())
    ends = ends + shifts[np.array(costs) <= min(costs) + 0.01].mean(axis=0)[:, None] * normal
    along = ends[1] - ends[0]
    for _, again, _ in _candidates(path, stretches, np.arctan2(-along[0], along[1]), ends[0]):
        if _distances(ends, again).min() < 0.01 or _distances(again, ends).min() < 0.01:
            ends = again if _distances(again, middle[None])[0] < _REACH else ends
    return _clipped(ends, path.min(axis=0) - _REACH, path.max(axis=0) + _REACH)


def _clipped(ends: Floats, low: Floats, high: Floats) -> Floats:
    along = ends[1] - ends[0]
    shares = np.sort((np.array([low, high]) - ends[0]) / np.where(along == 0, 1e-12, along), axis=0)
    return ends[0] + np.outer(np.clip([shares[0].max(), shares[1].min()], 0, 1), along)


def _distances(wall: Floats, points: Floats) -> Floats:
    along, offsets = wall[1] - wall[0], points - wall[0]
    shares = np.clip((offsets * along).sum(axis=1) / (along**2).sum(), 0, 1)
    return np.linalg.norm(offsets - shares[:, None] * along, axis=1)


def _cross(one: Floats, other: Floats) -> Floats:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
