"""Run a fit's chains side by side, in short rounds that leave them all at one iteration."""

import math
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.threads import Task, side_by_side
from tunefield.mcmc.chain import Chain
from tunefield.mcmc.checkpoint import Checkpoint
from tunefield.mcmc.plan import Plan, plan_run, require_room
from tunefield.mcmc.pooling import Snapshots, joint_fields, pool
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.summaries import Summaries, joint_capacity, traced_indices
from tunefield.mcmc.warm_start import warm_up_from
from tunefield.posterior.diagnostics import Diagnostics, diagnose
from tunefield.posterior.fit import Fit

_ROUND_SECONDS = 0.1
_QUIET_SECONDS = 2  # a fit that ends sooner shows no progress bar unasked
_LEAST_PARALLEL_VALUES = 8_000  # below it a step is mostly Python, and threads fight over the GIL
_LEAST_PARALLEL_SECONDS = 5e-4  # unless its kernels take this long over the trials
_LEAST_SHARED_VALUES = 100_000  # from it on, threads within one chain pay too


Progress = bool | Callable[[str, int, int], object] | None


@dataclass(eq=False)
class Outcome:
    """Each member's summaries and traces, and how the run went as a whole."""

    members: list[tuple[Snapshots, dict[str, Floats]]]
    n_draws: int
    diagnostics: Diagnostics
    stopped_early: bool


def run_chains(
    problem: Problem, plan: Plan, progress: Progress, checkpoint: Checkpoint | None = None
) -> Fit:
    """Sample one problem, and return its Fit."""
    run = run_members([problem], [1.0], plan, progress, checkpoint)
    chains, trace = run.members[0]
    result = pool(problem, plan, chains, trace)
    joint = joint_fields(problem, chains, result, plan.threads)
    return replace(result, diagnostics=run.diagnostics, stopped_early=run.stopped_early, **joint)


def run_members(
    problems: Sequence[Problem],
    weights: Sequence[float],
    plan: Plan,
    progress: Progress,
    checkpoint: Checkpoint | None = None,
) -> Outcome:
    """Sample the members of a stack. Ctrl-C gives the draws so far, or is raised without any."""
    run = _Run(problems, weights, plan, checkpoint)
    bar, report = (False, progress) if callable(progress) else (progress, lambda *_: None)
    if shielded(partial(run.sample, bar), run.stop, lambda: report(*run.status)):
        run.finished = False  # even if the draws are complete, so that the caller stops too
    return run.outcome()


def advance(chain: Chain, count: int, warmup: int = 0, summaries: Summaries | None = None) -> None:
    """Take count steps. The chain adapts until it has taken warmup, and is summarized after."""
    for _ in range(count):
        if summaries is None or chain.iteration < warmup:
            chain.step(adapt=chain.iteration < warmup)
        else:
            summaries.step(chain, chain.threads)


def share_threads(problem: Problem, plan: Plan) -> tuple[int, int]:
    """Return how many chains run at once, and the threads within each."""
    size = problem.n_cells * problem.n_coefficients
    if problem.n_cells * problem.data.cell_seconds > _LEAST_PARALLEL_SECONDS:
        size = max(size, _LEAST_PARALLEL_VALUES)
    if problem.solver != "sweep" or size < _LEAST_PARALLEL_VALUES:
        return 1, plan.threads
    if size < _LEAST_SHARED_VALUES:
        return min(plan.chains, plan.threads), 1
    at_once = math.gcd(plan.chains, plan.threads)  # so that no thread stands idle
    return at_once, plan.threads // at_once


def shielded(
    work: Callable[[], None], stop: threading.Event, report: Callable[[], Any] = lambda: None
) -> bool:
    """Do work on another thread, turn Ctrl-C into a request to stop, and return whether one came.

    Python interrupts only the main thread, so no signal handler is needed to keep a step from
    being torn in half. A second Ctrl-C is raised as usual. This thread reports meanwhile.
    """
    task, is_interrupted = Task(work), False
    try:
        task.start()
        task.wait(report)
        if task.error is None:
            report()
    except KeyboardInterrupt:
        is_interrupted = True
        if task.ident is None:
            raise
    finally:
        stop.set()
        if task.ident is not None:
            task.wait()
    task.finish()
    return is_interrupted


class _Run:
    """Chains and summaries are listed member by member."""

    def __init__(
        self,
        problems: Sequence[Problem],
        weights: Sequence[float],
        plan: Plan,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.problems, self.weights = problems, weights
        self.plan, self.checkpoint = plan, checkpoint
        self.stop = threading.Event()
        self.at_once, self.threads = share_threads(problems[0], plan) if problems else (1, 1)
        self.n_watched: list[int] = []
        self.chains: list[Chain] = []
        self.summaries: list[Summaries] = []
        self.iteration, self.end = 0, plan.warmup + plan.first_draws
        self.finished = False
        self.diagnostics: Diagnostics | None = None

    @property
    def n_draws(self) -> int:
        return max(self.iteration - self.plan.warmup, 0)

    @property
    def status(self) -> tuple[str, int, int]:
        """The stage, and each chain's iterations so far and in all."""
        done = self.iteration
        return "warmup" if done <= self.plan.warmup else "sampling", done, max(self.end, done)

    def sample(self, progress: bool | None) -> None:
        self._start()
        warmup, targets = self.plan.warmup, self.plan.targets(*self.problems)
        targets = [target for target in targets if target >= self.n_draws] or [self.n_draws]
        with progress_bar(progress, self.iteration, warmup + targets[0]) as bar:
            for target in targets:
                if not self._reach(target, bar):
                    break
                self.diagnostics = self._diagnose()
                if self.diagnostics.converged or target == targets[-1]:
                    self.finished = True
                    break
        if self.checkpoint is not None:
            self.checkpoint.save(self.iteration, self.chains, self.summaries)
        self.chains.clear()  # their memory makes room for the result

    def outcome(self) -> Outcome:
        if not self.n_draws:
            raise KeyboardInterrupt
        diagnostics = self.diagnostics or self._diagnose()
        return Outcome(self._members(), self.n_draws, diagnostics, not self.finished)

    def _start(self) -> None:
        plan = self.plan
        for number, problem in enumerate(self.problems):
            capacity = joint_capacity(problem.n_cells * problem.n_coefficients, plan.chains)
            indices, n_watched = traced_indices(problem, plan.keep)
            self.n_watched.append(n_watched)
            for key in plan.keys ^ np.uint64(number):
                self.chains.append(Chain(problem, key, threads=self.threads))
                self.summaries.append(Summaries(problem, self.chains[-1], indices, capacity))
            if plan.start is not None:
                warm_up_from(plan.start, self.chains[-plan.chains :], plan.warmup)
        if self.checkpoint is not None:
            self.iteration = self.checkpoint.start(self.problems, self.chains, self.summaries)

    def _reach(self, target: int, bar: Any) -> bool:
        """Run until each chain has target draws. Return False if stopped before that."""
        for summaries in self.summaries:
            summaries.reserve(target)
        end, length, checkpoint = self.plan.warmup + target, 1, self.checkpoint
        self.end = end
        seconds = _ROUND_SECONDS if checkpoint is None else min(_ROUND_SECONDS, checkpoint.seconds)
        while self.iteration < end and not self.stop.is_set():
            iterations = range(self.iteration, min(self.iteration + length, end))
            began = time.perf_counter()
            self._round(iterations)
            pace = len(iterations) / max(time.perf_counter() - began, 1e-6)
            length = max(1, int(pace * seconds))
            self.iteration, self.diagnostics = iterations.stop, None
            if bar is not None:
                bar.set_description("Sampling" if self.n_draws else "Warming up", refresh=False)
                bar.total = end
                bar.update(len(iterations))
            if checkpoint is not None and checkpoint.is_due():
                checkpoint.save(self.iteration, self.chains, self.summaries)
        return self.iteration == end

    def _round(self, iterations: range) -> None:
        def work(number: int) -> None:
            advance(self.chains[number], len(iterations), self.plan.warmup, self.summaries[number])

        side_by_side(work, range(len(self.chains)), self.at_once)

    def _members(self) -> list[tuple[Snapshots, dict[str, Floats]]]:
        """Return each member's summaries, and the traces of its numbers."""
        members: list[tuple[Snapshots, dict[str, Floats]]] = []
        for first in range(0, len(self.summaries), self.plan.chains):
            chains = [each.snapshot() for each in self.summaries[first : first + self.plan.chains]]
            names = enumerate(self.summaries[first].names)
            trace = {
                name: np.stack([each["numbers"][:, k] for each in chains]) for k, name in names
            }
            members.append((chains, trace))
        return members

    def _diagnose(self) -> Diagnostics:
        series = [
            trace | {"coefficients": np.stack([each["picked"][:, :count] for each in chains])}
            for (chains, trace), count in zip(self._members(), self.n_watched, strict=True)
        ]
        return diagnose(*series, weights=self.weights, limits=self.plan.limits)


def progress_bar(progress: bool | None, done: int, total: int) -> AbstractContextManager[Any]:
    """Return a bar if one was asked for, or if a person is watching."""
    asked = progress is not None
    if not (progress if asked else _is_watched()):
        return nullcontext()
    from tqdm import tqdm

    delay = 0 if asked else _QUIET_SECONDS
    return tqdm(initial=done, total=total, delay=delay, leave=asked)


def _is_watched() -> bool:
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def fit_problem(problem: Problem, **settings: Any) -> Fit:
    """Fit a problem that is already set up, as one step of a larger job.

    It gives no warnings, and raises Ctrl-C, so that the job never goes on with a partial fit.
    """
    plan = plan_run(problem.observations, **settings)
    require_room(problem.observations, problem.graph, plan, problem)
    result = run_chains(problem, plan, progress=False)
    if result.stopped_early:
        raise KeyboardInterrupt
    return result
