"""How accurate, how honest and how costly tf.rate_maps is.

python bench/rate_maps.py place-fields [--seeds 8]
python bench/rate_maps.py summaries [--seeds 8]
python bench/rate_maps.py walls [--seeds 8]
python bench/rate_maps.py grid-cells --data FOLDER
python bench/rate_maps.py cost
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import io, ndimage

import tunefield as tf

example = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[1] / "examples/place_field.py"))
)
USUAL = {"size": 2.5, "background": 0.2, "burst": 2, "gain_sd": 0.5, "sd": 10, "minutes": 15}
CASES = {
    "Poisson": {"burst": 1, "gain_sd": 0},
    "bursts": {"gain_sd": 0},
    "bursts, varying gain": {},
    "the same, 2 cm bins": {"size": 2},
    "the same, 5 cm bins": {"size": 5},
    "the same, fields half as wide": {"sd": 5},
    "the same, 6 minutes": {"minutes": 6},
}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def place_fields(given):
    row("spikes", "RMSE / histogram's", "wins", "cover all bins", "cover above a fifth of the peak")
    for name, changes in CASES.items():
        size, background, burst, gain_sd, sd, minutes = (USUAL | changes).values()
        scores = []
        for rng in map(np.random.default_rng, range(given.seeds)):
            times, positions = example.forage(rng, minutes)
            rates = example.true_rate(*positions.T, background, sd)
            spikes = example.fire(rng, times, rates, burst, gain_sd)
            maps = tf.rate_maps(
                [spikes], times, positions, bin_size=size, effort=given.effort, rng=0
            )
            truth, (low, high) = (
                example.true_rate(*example.centres(maps), background, sd),
                maps.interval(),
            )
            histogram = example.best_histogram(maps, spikes, times, positions, truth)
            ratio = example.error(maps, maps.rate[0], truth) / example.error(maps, histogram, truth)
            covered = (low[0] < truth) & (truth < high[0])
            scores.append(
                (ratio, ratio < 1, covered.mean(), covered[truth > truth.max() / 5].mean())
            )
        ratio, wins, everywhere, high = np.mean(scores, axis=0)
        row(name, f"{ratio:.2f}", f"{wins:.0%}", f"{everywhere:.0%}", f"{high:.0%}")


def summaries(given):
    """Print how often the tables' intervals hold the truth, and what untuned units get."""
    hits, nulls = {}, []
    for rng in map(np.random.default_rng, range(given.seeds)):
        times, positions = example.forage(rng, has_wall=False)
        middle, sd = rng.uniform(30, 70, 2), rng.uniform(6, 12)

        def rate(x, y, middle=middle, sd=sd):
            return 0.2 + 10 * np.exp(-((x - middle[0]) ** 2 + (y - middle[1]) ** 2) / (2 * sd**2))

        rates = [rate(*positions.T)] * 2 + [0.3, 3.0]
        trains = [example.fire(rng, times, each + 0 * times) for each in rates]
        maps = tf.rate_maps(trains, times, positions, bin_size=2.5, effort=given.effort, rng=0)
        units, fields, truth = maps.unit_table(), maps.field_table(), rate(*example.centres(maps))
        relative = truth / np.average(truth, weights=maps.occupancy)
        information = np.average(relative * np.log2(relative), weights=maps.occupancy)
        first = (fields["field"] == 0) & (fields["unit"] < 2)
        for name, value, table, rows in (
            ("peak_rate", truth.max(), units, slice(2)),
            ("information", information, units, slice(2)),
            ("size", 6.25 * (truth > truth.max() / 2).sum(), fields, first),
            ("x", middle[0], fields, first),
        ):
            low, high = table[f"{name}_low"][rows], table[f"{name}_high"][rows]
            hits.setdefault(name, []).extend(
                zip((low <= value) & (value <= high), table[name][rows] / value, strict=True)
            )
        hits.setdefault("one field", []).extend((n == 1, n) for n in units["fields"][:2])
        nulls.extend(
            np.column_stack([units[k][2:] for k in ("fields", "information", "held_out_bits")])
        )
    row("quantity", "right", "estimate / truth")
    for name, values in hits.items():
        row(name, f"{np.mean(values, axis=0)[0]:.0%}", f"{np.mean(values, axis=0)[1]:.2f}")
    n_fields, information, bits = np.transpose(nulls)
    print(f"Untuned units: {np.mean(n_fields > 0):.0%} get a field; their median information is")
    print(f"{np.median(information):.3f}, and their held-out bits {np.median(bits):.3f}.")


def walls(given):
    row("minutes", "wall found", "sessions with a false wall")
    for minutes in (5, 10, 20):
        found, false = [], []
        for seed in range(given.seeds):
            for has_wall in (True, False):
                rng = np.random.default_rng(seed)
                times, positions = example.forage(rng, minutes, has_wall)
                positions += rng.normal(0, 0.2, positions.shape)
                ends = tf.rate_maps([[]], times, positions, bin_size=10, effort="quick").walls
                is_true = (np.abs(ends[:, :, 0] - example.WALL_X) < 2.5).all(axis=1) & has_wall
                found += [is_true.any()] * has_wall
                false.append(not is_true.all())
        row(minutes, f"{np.mean(found):.0%}", f"{np.mean(false):.0%}")


def grid_cells(given):
    """Fit a third of each session, in blocks of 30 s, and score the rest."""
    row("bins", "bits per spike / histogram's", "cells that gain")
    for size in (0.02, 0.025, 0.05):
        scores = [
            _held_out_bits(file, size, given.effort) for file in sorted(given.data.glob("*.mat"))
        ]
        ours, theirs = np.transpose(scores)
        row(
            f"{100 * size:g} cm",
            f"{ours.sum() / theirs.sum():.2f}",
            f"{(ours > theirs).sum()} of {len(ours)}",
        )


def _held_out_bits(file, size, effort):
    mat = io.loadmat(file, squeeze_me=True)
    spikes, positions = (
        mat["spikes_times"] / mat["spk_sample_rate"],
        mat["xy"] / mat["pixels_per_m"],
    )
    times = np.arange(len(positions)) / mat["pos_sample_rate"]
    fired = np.histogram(spikes, np.append(times, times[-1] + times[1]) - times[1] / 2)[0]
    is_tracked, is_training = np.isfinite(positions[:, 0]), times // 30 % 3 == 0
    training = np.where(is_training[:, None], positions, np.nan)
    maps = tf.rate_maps([spikes], times, training, bin_size=size, effort=effort, rng=0)
    (counts, seconds), (later_counts, later_seconds) = (
        [
            np.histogramdd(positions[used], maps.edges, weights=each[used])[0]
            for each in (fired, times[1] + 0 * times)
        ]
        for used in (is_tracked & is_training, is_tracked & ~is_training)
    )
    mean = counts.sum() / seconds.sum()

    def bits(rate):
        gain = later_counts * np.log(rate / mean) - later_seconds * (rate - mean)
        return gain.sum() / later_counts.sum() / np.log(2)

    def histogram(width):
        spikes, time = (
            ndimage.gaussian_filter(each, width, mode="constant") for each in (counts, seconds)
        )
        return (spikes + 0.003 * mean) / (time + 0.003)

    return bits(maps.rate[0]), max(bits(histogram(width)) for width in np.geomspace(0.5, 6, 16))


def cost(given):
    """Print CPU time beside that of the shortest default run of tf.fit on the same bins."""
    rng = np.random.default_rng(0)
    times, positions = example.forage(rng)
    spikes = example.fire(rng, times, example.true_rate(*positions.T))
    fired = positions[np.minimum(np.rint(spikes / example.FRAME).astype(int), len(times) - 1)]
    row("bins", "tf.fit", *(efforts := ("quick", "standard")))
    for size in (5, 2.5):
        seconds = []
        for effort in efforts:
            start = time.process_time()
            maps = tf.rate_maps([spikes], times, positions, bin_size=size, effort=effort, rng=0)
            seconds.append(time.process_time() - start)
        counts, start = np.histogramdd(fired, maps.edges)[0], time.process_time()
        with warnings.catch_warnings(action="ignore"):
            tf.fit(
                counts.reshape(-1, 1), [[1]], tf.graphs.lattice(counts.shape), draws=1000,
                exposure=maps.occupancy.reshape(-1, 1), model=tf.Model(likelihood="poisson"),
                threads=1, rng=0,
            )  # fmt: skip
        peer = time.process_time() - start
        row(
            f"{counts.size:,}",
            f"{peer:.1f} s",
            *(f"{each:.2f} s ({each / peer:.2f})" for each in seconds),
        )


if __name__ == "__main__":
    studies = {
        f.__name__.replace("_", "-"): f for f in (place_fields, summaries, walls, grid_cells, cost)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--effort", default="standard")
    parser.add_argument("--data", type=Path, help="the folder of the grid cells' .mat files")
    arguments = parser.parse_args()
    studies[arguments.study](arguments)
