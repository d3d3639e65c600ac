"""What `Sampler.suggest` saves, and what a turn of the loop costs.

    python bench/closed_loop.py saving [--seeds 10]
    python bench/closed_loop.py cost [--sizes 40 200 710]

saving: a square block of a tenth of the cells has ten times the noise sd. Every cell gets a few
trials. Then the suggested cells are measured, a batch on each trial, until the error is that of 20
trials of every cell. Errors are root mean squares over the seeds. For scale, the informed plan is
the best of three that know the block, and measure it 2, 4 or 7 times as often as the rest.
"""

import argparse
import copy
import time

import numpy as np

import tunefield as tf

UNIFORM_TRIALS, FIRST_TRIALS = 20, 4
BUDGETS = np.arange(8, 21, 3)


class Rig:
    """A simulated orientation map, whose cells can be measured at will."""

    def __init__(self, size, noise_sd, wavelength, seed):
        scene = tf.simulate.orientation_map(size, wavelength=wavelength, rng=seed)
        self.truth, self.graph, self.rng = (
            scene.truth,
            scene.graph,
            np.random.default_rng([1, seed]),
        )
        noise, side = np.full((size, size), noise_sd), round(size * 0.1**0.5)
        top, left = self.rng.integers(size - side + 1, size=2)
        noise[top : top + side, left : left + side] *= 10
        self.noise = noise.ravel()

    def measure(self, n_trials, cells=slice(None)):
        """Return the responses to evenly spaced gratings at a random offset, and their design."""
        angles = self.rng.uniform(0, 2 * np.pi) + np.pi * np.arange(n_trials) / n_trials
        design = np.column_stack([np.cos(angles), np.sin(angles)])
        means = self.truth[cells] @ design.T
        return means + self.noise[cells, None] * self.rng.normal(size=means.shape), design

    def start(self, n_trials, noise="per-cell", threads=1):
        model = tf.Model(noise=noise)
        sampler = tf.Sampler(
            *self.measure(n_trials), self.graph, model=model, warmup=20, threads=threads, rng=0
        )
        for _ in range(20):
            sampler.step()
        return sampler

    def squared_error(self, sampler):
        sampler = copy.deepcopy(sampler)
        for _ in range(50):
            sampler.step()
        mean = sum(sampler.step().coefficients for _ in range(300)) / 300
        return np.mean((mean - self.truth) ** 2)


def closed_loop_errors(rig, batch):
    n_cells = rig.graph.n_cells
    sampler, used, errors = rig.start(FIRST_TRIALS), FIRST_TRIALS * n_cells, []
    for budget in BUDGETS:
        while used < budget * n_cells:
            for _ in range(5):
                sampler.step()
            cells = sampler.suggest(batch)
            sampler.observe(*rig.measure(1, cells), cells)
            used += batch
        errors.append(rig.squared_error(sampler))
    return errors


def informed_errors(rig, ratio):
    """Return the errors of a plan that measures the noisy block ratio times as often."""
    is_noisy, errors = rig.noise > rig.noise.min(), []
    for budget in BUDGETS:
        plan = np.where(is_noisy, ratio, 1.0)
        counts = np.floor(budget * plan / plan.mean() + rig.rng.random(len(plan))).astype(int)
        sampler = rig.start(FIRST_TRIALS)
        for count in np.unique(counts[counts > FIRST_TRIALS]):
            sampler.observe(*rig.measure(count - FIRST_TRIALS, counts == count), counts == count)
        errors.append(rig.squared_error(sampler))
    return errors


def saved(errors, target):
    """Return the share of the uniform measurements that is spared, from 0 to 60%."""
    falling = np.minimum.accumulate(np.mean(errors, axis=0))
    return 1 - np.interp(-np.log(target), -np.log(falling), BUDGETS) / UNIFORM_TRIALS


def saving(seeds, size=40):
    print(
        "noise sd  wavelength  RMSE of uniform: least squares, fit  saved: suggest, informed plan"
    )
    for noise_sd, wavelength in (0.05, 20), (0.1, 20), (0.2, 20), (0.4, 20), (0.1, 40), (0.4, 40):
        rigs = [Rig(size, noise_sd, wavelength, seed) for seed in range(seeds)]
        target = np.mean([rig.squared_error(rig.start(UNIFORM_TRIALS)) for rig in rigs])
        unsmoothed = np.sqrt(np.mean(rigs[0].noise ** 2) * 2 / UNIFORM_TRIALS)
        looped = saved([closed_loop_errors(rig, size**2 // 20) for rig in rigs], target)
        informed = max(
            saved([informed_errors(rig, ratio) for rig in rigs], target) for ratio in (2, 4, 7)
        )
        print(
            f"{noise_sd:8}  {wavelength:10}  {unsmoothed:30.3f}, {target**0.5:.3f}"
            f"{looped:14.0%}, {informed:.0%}",
            flush=True,
        )


def seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def turn_costs(rig, noise, some_cells, candidates):
    """Return an iteration's seconds, and in those units the first turn, later ones and a step."""
    sampler, n_cells = rig.start(FIRST_TRIALS, noise), rig.graph.n_cells
    n_steps = max(3, 200_000 // n_cells)

    def iteration():
        return seconds(lambda: [sampler.step().iteration for _ in range(n_steps)]) / n_steps

    def turn():
        cells = rig.rng.choice(n_cells, n_cells // 20, replace=False) if some_cells else None
        responses, design = rig.measure(1, slice(None) if cells is None else cells)
        cost = seconds(lambda: sampler.observe(responses, design, cells))
        return cost + seconds(lambda: sampler.suggest(candidates=candidates))

    unit = np.median([iteration() for _ in range(5)])
    first, later = turn(), np.median([turn() for _ in range(9)])
    return unit, first / unit, later / unit, np.median([iteration() for _ in range(5)]) / unit


def cost(sizes):
    print("size  noise     observed  ranked   iteration  first turn  later turns  later iteration")
    for size in sizes:
        rig = Rig(size, 0.4, 40, 0)
        stimuli = rig.measure(16, [0])[1]
        for noise in "shared", "per-cell":
            for some_cells, candidates in (True, None), (False, None), (False, stimuli):
                unit, first, later, after = turn_costs(rig, noise, some_cells, candidates)
                print(
                    f"{size:4}  {noise:8}  {'5%' if some_cells else 'all':8}  "
                    f"{'cells' if candidates is None else 'stimuli':7}  {unit * 1e3:6.2f} ms  "
                    f"{first:10.0f}  {later:11.0f}  {after:15.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["saving", "cost"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--sizes", type=int, nargs="+", default=[40, 200, 710])
    arguments = parser.parse_args()
    saving(arguments.seeds) if arguments.what == "saving" else cost(arguments.sizes)
