"""A bursty place cell in a 1 m box with a wall, from a simulated session.

tf.rate_maps gets only spike times and positions. It finds the wall from the path. The histogram
beside it is told where the wall is, and is given the width that suits the truth best.

    python examples/place_field.py [PICTURE.png]
"""

import math
import sys

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import tunefield as tf

SIDE, FRAME = 100, 0.02  # cm; seconds
WALL_X, WALL_END = 50, 70  # the wall runs from (WALL_X, 0) to (WALL_X, WALL_END)
AVOIDED, RADIUS = (20, 85), 10


def forage(rng, minutes=15, has_wall=True):
    """Return the times and (samples, 2) positions of an animal that runs and pauses."""
    times = np.arange(0, 60 * minutes, FRAME)
    speeds = np.interp(times, np.arange(0, 60 * minutes + 1), rng.gamma(2, 8, 60 * minutes + 1))
    x, y, heading, path = 50.0, 90.0, 0.0, []
    for turn, step in zip(rng.normal(0, 0.15, len(times)), speeds * FRAME, strict=True):
        heading += turn
        ahead = x + step * math.cos(heading), y + step * math.sin(heading)
        is_blocked = min(ahead) < 0 or max(ahead) >= SIDE or math.dist(ahead, AVOIDED) < RADIUS
        if is_blocked or (has_wall and crosses_wall(x, ahead[0], min(y, ahead[1]))):
            heading = rng.uniform(0, 2 * math.pi)
        else:
            x, y = ahead
        path.append((x, y))
    return times, np.array(path)


def crosses_wall(x, other_x, y):
    return (y < WALL_END) & ((x < WALL_X) != (other_x < WALL_X))


def true_rate(x, y, background=0.2, sd=10):
    """Return the rate in Hz: one field that the wall cuts off, and one in the open."""
    walled = np.exp(-((x - 45) ** 2 + (y - 30) ** 2) / (2 * sd**2)) * (x < WALL_X)
    return background + 14 * walled + 7 * np.exp(-((x - 78) ** 2 + (y - 78) ** 2) / (1.5 * sd**2))


def fire(rng, times, rates, burst=2.0, gain_sd=0.4):
    """Return spike times. They come in bursts of that mean size, and the gain changes every 3 s."""
    stretches = (times // 3).astype(int)
    gains = rng.gamma(gain_sd**-2, gain_sd**2, stretches[-1] + 1)[stretches] if gain_sd else 1
    onsets = np.repeat(times, rng.poisson(rates * gains * FRAME / burst))
    sizes = rng.geometric(1 / burst, len(onsets))
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.sort(np.repeat(onsets, sizes) + 0.004 * within)


def centres(maps):
    """Return the x and the y of each bin's centre."""
    return np.meshgrid(*((edges[:-1] + edges[1:]) / 2 for edges in maps.edges), indexing="ij")


def error(maps, rate, truth):
    """Return the root mean square error in Hz, over the bins that were visited."""
    return np.sqrt(np.square(rate - truth)[maps.occupancy > 0].mean())


def best_histogram(maps, spikes, times, positions, truth):
    """Return blurred spikes over blurred time, where the blur stops at the wall."""
    x, y = (each.ravel() for each in centres(maps))
    pairs = tf.graphs.lattice(truth.shape).edges
    is_open = ~crosses_wall(*x[pairs.T], y[pairs[:, 0]])
    differences = tf.graphs.from_edges(pairs[is_open], truth.size).operator
    laplacian = sparse.csc_array(differences.T @ differences)
    fired = positions[np.minimum(np.rint(spikes / FRAME).astype(int), len(times) - 1)]
    sums = np.column_stack([np.histogramdd(fired, maps.edges)[0].ravel(), maps.occupancy.ravel()])
    rates = []
    for variance in np.diff(np.geomspace(0.5, 6, 16) ** 2, prepend=0):
        sums = expm_multiply(-variance / 2 * laplacian, sums)
        rates.append((sums[:, 0] / np.maximum(sums[:, 1], 1e-12)).reshape(truth.shape))
    return min(rates, key=lambda rate: error(maps, rate, truth))


def draw(maps, images, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 2.6), layout="constrained")
    axes = figure.subplots(1, len(images), subplot_kw={"xticks": [], "yticks": [], "aspect": 1})
    for panel, (name, rate) in zip(axes, images.items(), strict=True):
        image = panel.pcolormesh(*maps.edges, rate.T, vmin=0, vmax=16)
        panel.set(title=name, xlim=(0, SIDE), ylim=(0, SIDE))
    for wall in maps.walls:
        axes[-2].plot(*wall.T, color="white", linewidth=1)
    figure.colorbar(image, ax=axes, label="Hz", shrink=0.8)
    figure.savefig(path, dpi=80)


def main():
    rng = np.random.default_rng(0)
    times, positions = forage(rng)
    spikes = fire(rng, times, true_rate(*positions.T))
    maps = tf.rate_maps([spikes], times, positions, bin_size=2.5, rng=0)

    truth, (low, high) = true_rate(*centres(maps)), maps.interval(0.95)
    histogram = best_histogram(maps, spikes, times, positions, truth)
    print(f"{len(spikes):,} spikes; walls found: {maps.walls.round().tolist()}")
    print(f"histogram     RMSE {error(maps, histogram, truth):.2f} Hz")
    print(f"tf.rate_maps  RMSE {error(maps, maps.rate[0], truth):.2f} Hz")
    print(f"95% intervals cover {np.mean((low < truth) & (truth < high)):.1%} of bins")
    if len(sys.argv) > 1:
        images = {"truth": truth, "best histogram": histogram, "tf.rate_maps": maps.rate[0]}
        draw(maps, images | {"width of its interval": (high - low)[0]}, sys.argv[1])


if __name__ == "__main__":
    main()
