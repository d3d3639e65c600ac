"""The settings of a run, their defaults, and what the run will cost."""

import secrets
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Seed, cell_numbers, one_of, whole_number
from tunefield._util.memory import format_bytes, require_memory
from tunefield._util.threads import resolve_threads
from tunefield.data.observations import Observations
from tunefield.graphs import Graph
from tunefield.mcmc.chain import chain_keys
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.summaries import N_WATCHED, joint_capacity
from tunefield.model import Model
from tunefield.posterior.diagnostics import Limits
from tunefield.posterior.fit import Fit

_SMALL = 20_000  # coefficients in all, up to which a run is cheap


@dataclass(frozen=True, kw_only=True)
class Effort:
    """How much work a fit does. A pair of settings is for a small map, and for a large one.

    Attributes
    ----------
    lengths, measured_lengths
        The warm-up and the first draws. A measured model starts near its answer, and needs fewer.
    most_draws, most_seconds
        To which the draws may grow, the second by the estimate from size. It is a pair for a
        given model and for a measured one.
    limits
        The most R-hat and the least effective draws of a converged fit.
    pilot, pilot_cells
        The warm-up and draws with which "auto" tries a candidate, and on how many cells.
    rungs, members, curved_cells
        How far it walks along a ladder, how many members it stacks, and the largest map on which
        it tries second differences.
    probes
        The share of the usual number of maps with which variances are measured.
    """

    name: str
    chains: tuple[int, int] = 4, 2
    lengths: tuple[tuple[int, int], ...] = (500, 1000), (500, 1000)
    measured_lengths: tuple[tuple[int, int], ...] = (200, 400), (100, 160)
    most_draws: int = 16_000
    most_seconds: tuple[float, float] = 120, 10
    limits: Limits = Limits()  # noqa: RUF009 (it is immutable)
    pilot: tuple[int, int] = 90, 70
    pilot_cells: int = 16_384
    rungs: int = 9
    members: int = 3
    curved_cells: int = 150_000
    probes: float = 1


EFFORTS = {
    "quick": Effort(
        name="quick", chains=(1, 1), lengths=((100, 300), (100, 60)),
        measured_lengths=((60, 120), (60, 40)), most_draws=0, pilot=(60, 24), pilot_cells=8192,
        rungs=0, members=2, curved_cells=0, probes=0.25,
    ),
    "standard": Effort(name="standard"),
    "thorough": Effort(
        name="thorough", chains=(4, 4), lengths=((1000, 2000), (1000, 1000)),
        measured_lengths=((1000, 2000), (500, 500)), most_draws=128_000, most_seconds=(3600, 3600),
        limits=Limits(1.01, 400), pilot=(150, 200), pilot_cells=32_768, curved_cells=500_000,
    ),
}  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """A run's checked settings. No default reads the clock, the threads or the machine's memory.

    Attributes
    ----------
    draws
        Of each chain, or None to grow from first_draws until the chains converge.
    warmup
        The iterations that are discarded.
    keys
        (chains, 2) keys of the random streams.
    seed
        The number that gives those keys, or None if they came from a Generator.
    seeded
        Whether the user chose the keys.
    keep
        The cells whose every draw is kept.
    threads
        The most to use.
    asked_warmup
        The warm-up that the user gave, or None.
    is_large
        Whether the map takes its effort's settings for large ones.
    is_measured
        Whether the model measures its noise.
    start
        An earlier fit that the chains begin from, or None.
    """

    draws: int | None
    warmup: int
    keys: NDArray[np.uint64]
    seed: int | None
    seeded: bool
    keep: NDArray[np.intp]
    threads: int
    effort: Effort
    first_draws: int
    asked_warmup: int | None
    is_large: bool
    is_measured: bool = False
    start: Fit | None = None

    @property
    def chains(self) -> int:
        return len(self.keys)

    @property
    def limits(self) -> Limits:
        """Under heavy tails a few cells beside borders change sides rarely, however long the run.

        So short of "thorough", the median coefficient of a measured model is judged.
        """
        return self.effort.limits._replace(
            is_typical=self.is_measured and self.effort.name != "thorough"
        )

    def for_model(self, model: Model) -> "Plan":
        """Return the plan with the defaults that suit a model."""
        is_measured = model.noise == "measured"
        lengths = self.effort.measured_lengths if is_measured else self.effort.lengths
        warmup, draws = lengths[self.is_large]
        warmup = warmup if self.asked_warmup is None else self.asked_warmup
        first = self.draws or draws
        return replace(self, warmup=warmup, first_draws=first, is_measured=is_measured)

    def targets(self, *problems: Problem) -> list[int]:
        """Return the numbers of draws at which the run may end."""
        targets, seconds = [self.first_draws], sum(each.step_seconds for each in problems)
        budget = self.effort.most_seconds[self.is_measured]
        most = min(self.effort.most_draws, budget / (self.chains * seconds + 1e-9))
        growth = 1.25 if self.is_measured else 2
        while self.draws is None and growth * targets[-1] <= most:
            targets.append(int(growth * targets[-1]))
        return targets

    def seconds(self, *problems: Problem) -> float:
        """Return the rough time that the first draws take on one thread."""
        seconds = sum(each.step_seconds for each in problems)
        return self.chains * (self.warmup + self.first_draws) * seconds


def plan_run(
    observations: Observations,
    *,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    keep: Any = None,
    threads: int | None = None,
    rng: Seed = None,
    effort: str = "standard",
) -> Plan:
    """Check a run's settings, and fill in the defaults."""
    size = observations.n_cells * observations.n_coefficients
    one_of(effort, "effort", tuple(EFFORTS))
    if chains is None:
        chains = EFFORTS[effort].chains[size > _SMALL]
        chains = chains if size <= 4_000_000 else max(chains // 2, 1)
    chains = whole_number(chains, "chains", minimum=1)
    require_memory(1e5 * chains, f"Running {chains:,} chains", "Use fewer chains.")
    seed = secrets.randbits(48) if rng is None else rng
    return Plan(
        draws=None if draws is None else whole_number(draws, "draws", minimum=1),
        asked_warmup=None if warmup is None else whole_number(warmup, "warmup", minimum=0),
        warmup=0,
        first_draws=0,
        effort=EFFORTS[effort],
        is_large=size > _SMALL,
        keep=_kept_cells(keep, observations.n_cells),
        threads=resolve_threads(threads),
        keys=np.array(chain_keys(seed, chains)),
        seed=int(seed) if isinstance(seed, Integral) else None,
        seeded=rng is not None,
    ).for_model(Model())


def memory_needs(
    observations: Observations, graph: Graph, plan: Plan, *problems: Problem
) -> dict[str, float]:
    """Return the estimated bytes of the "data", the "chains" and the "traces".

    Without a problem, which is costly to set up, the chains are taken at their least.
    """
    n, m, n_edges = observations.n_cells, observations.n_coefficients, graph.n_edges
    k = observations.nuisance.shape[-1]
    own_grams = observations.design.ndim == 3
    chain, draws = 8.0 * n * m + 4 * n_edges, plan.first_draws
    if problems:
        n_edges = max(each.prior_graph.n_edges for each in problems)
        own_grams, draws = problems[0].statistics.gram.ndim == 3, plan.targets(*problems)[-1]
        chain = max(each.chain_bytes for each in problems)
    statistics = 8.0 * n * (2 * m + k + 2 + own_grams * (m + k) ** 2)
    moments = n * (8.0 * m + 2 * m * (m + 1)) + 4 * n_edges
    joint = 4.0 * n * m * plan.chains * joint_capacity(n * m, plan.chains)
    result = 8.0 * (n * (m * m + 2 * m + k + 3) + n_edges) + joint
    responses = observations.responses
    return {
        "data": responses.nbytes * all(responses.strides) + statistics + 16 * n_edges,
        # The result is made once the chains are gone.
        "chains": max(len(problems), 1)
        * (plan.chains * moments + joint + max(plan.chains * chain, result)),
        "traces": 24.0 * plan.chains * draws * (N_WATCHED + len(plan.keep) * m),
    }


def require_room(observations: Observations, graph: Graph, plan: Plan, *problems: Problem) -> None:
    """Refuse a run that will not fit in memory, and say what would help most."""
    needs = memory_needs(observations, graph, plan, *problems)
    ways = ["fit the map in parts", "bin neighbouring cells", "use fewer coefficients"]
    if needs["traces"] > needs["data"] + needs["chains"]:
        ways = ["take fewer draws"]
        if len(plan.keep):
            ways.insert(0, "name fewer cells in keep")
    elif needs["chains"] > needs["data"]:
        if plan.chains > 1:
            ways.insert(0, "use chains=1")
        if any(each.solver != "sweep" for each in problems):
            ways.insert(0, 'use solver="sweep"')
    shares = ", ".join(f"{format_bytes(size)} for the {name}" for name, size in needs.items())
    require_memory(
        sum(needs.values()),
        f"Fitting {observations.n_cells:,} cells with {observations.n_coefficients} coefficients",
        f"That is {shares}. To go on, {', '.join(ways)}, or use a larger machine.",
    )


def _kept_cells(keep: Any, n_cells: int) -> NDArray[np.intp]:
    if isinstance(keep, str) and keep == "all":
        return np.arange(n_cells)
    return cell_numbers([] if keep is None else keep, n_cells, "keep")
