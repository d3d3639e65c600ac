"""Pool the chains' summaries into a Fit, in the user's order and basis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks, inverse, unordered
from tunefield._util.threads import side_by_side
from tunefield._version import __version__
from tunefield.gmrf.factorization import one_thread
from tunefield.mcmc.plan import Plan
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.summaries import has_quantiles
from tunefield.posterior.contents import FEW_SCORES_UNIT, standard_deviations
from tunefield.posterior.diagnostics import Diagnostics
from tunefield.posterior.fit import Fit
from tunefield.posterior.nuisance import NuisancePosterior

Snapshots = Sequence[dict[str, NDArray[Any]]]
# Gives (draws, cells, m) joint draws less the mean, for an index of draws and one of cells.
Deviations = Callable[[Any, Any], Floats]


def pool(
    problem: Problem,
    plan: Plan,
    chains: Snapshots,
    trace: dict[str, Floats],
) -> Fit:
    """Return the Fit of equally long chains, as yet unjudged and without joint draws."""
    n_cells, m = problem.n_cells, problem.n_coefficients
    mean, covariance = pooled_moments(chains, problem.order, problem.rotation)
    if (noise_variances := problem.data.noise_variances) is not None:
        cell_scales = np.sqrt(noise_variances) / problem.data.noise_sd
        trace = trace | {"noise_sd": trace["noise_sd"] * problem.data.noise_sd}
    elif "noise" in chains[0]:
        noise = average(chains, "noise")
        cell_scales, noise_variances = (unordered(row, problem.order) for row in noise)
    else:
        cell_scales = np.ones(n_cells)
        noise_variances = np.broadcast_to(np.mean(trace["noise_sd"] ** 2), n_cells)
    averages = {
        name.removeprefix("average/"): average(chains, name)
        for name in chains[0]
        if name.startswith("average/")
    }
    first_kept = chains[0]["picked"].shape[1] - len(plan.keep) * m
    kept = np.stack([chain["picked"][:, first_kept:] for chain in chains])
    kept = kept.reshape(*kept.shape[:2], len(plan.keep), m)
    n_draws = kept.shape[1]
    return Fit(
        mean=mean,
        covariance=covariance,
        edge_scales=_on_edges(average(chains, "edge_scales"), problem),
        least_squares=problem.data.least_squares(),
        cell_noise_scales=cell_scales,
        trace=trace | {"coefficients": _rotated(kept, problem.rotation)},
        kept_cells=plan.keep,
        averages={name: mean for name, mean in averages.items() if not name.startswith("_")},
        diagnostics=Diagnostics(converged=False, rhat={}, ess={}, warnings=[]),
        model=problem.model,
        solver=problem.solver,
        settings=run_settings(plan, n_draws)
        | ({"added_baseline": True} if problem.adds_baseline else {}),
        design=problem.completed.labelled,
        graph=problem.graph,
        _nuisance=NuisancePosterior(*problem.data.nuisance(mean, noise_variances, averages)),
    )


def run_settings(plan: Plan, n_draws: int) -> dict[str, Any]:
    """Return what a Fit records of its run."""
    return {
        "draws": n_draws,
        "warmup": plan.warmup,
        "chains": plan.chains,
        "effort": plan.effort.name,
        "seed": plan.seed,
        "version": __version__,
    }


def joint_fields(problem: Problem, chains: Snapshots, fit: Fit, threads: int) -> dict[str, Any]:
    """Return the field of a Fit that holds the chains' joint draws."""
    if "joint" not in chains[0]:
        return {}
    count = len(chains) * len(chains[0]["joint"])
    return score_fields(joint_draws(problem, chains, fit.mean), count, fit.covariance, threads)


def score_fields(draws: Deviations, count: int, covariance: Floats, threads: int) -> dict[str, Any]:
    """Return the field of a Fit that holds count joint draws."""
    sd = standard_deviations(covariance)
    is_many = has_quantiles(sd.size)
    precision = np.divide(1 if is_many else FEW_SCORES_UNIT, sd, out=0 * sd, where=sd > 0)
    scores = np.empty((count, *sd.shape), np.float32 if is_many else np.int16)

    def work(cells: slice) -> None:
        found = draws(slice(None), cells)
        found *= precision[cells]
        if not is_many:
            np.rint(found.clip(-32767, 32767, out=found), out=found)
        scores[:, cells] = found

    with one_thread():
        side_by_side(work, chunks(len(sd), count * sd.shape[1]), threads)
    return {"_scores" if is_many else "_few_scores": scores}


def joint_draws(problem: Problem, chains: Snapshots, mean: Floats) -> Deviations:
    """Return the draws of the whole map that the chains have kept, one chain after another."""
    indices = inverse(problem.order)
    rotation = np.eye(mean.shape[1]) if problem.rotation is None else problem.rotation

    def some(numbers: Any, cells: Any) -> Floats:
        places, found = indices[cells], []
        for chain in chains:
            found.append(chain["joint"].take(places, axis=2) / chain["scales"][:, None])
            found[-1] += chain["centre"][:, places]
        return np.tensordot(np.concatenate(found)[numbers], rotation, (1, 1)) - mean[cells]

    return some


def pooled_moments(
    chains: Snapshots, order: NDArray[np.integer], rotation: Floats | None
) -> tuple[Floats, Floats]:
    """Return the (cells, m) mean and (cells, m, m) covariance of all the chains' draws."""
    m, n_cells = chains[0]["mean"].shape
    n_draws = len(chains[0]["numbers"])
    rows, columns = np.tril_indices(m)
    packed = np.empty((m, m), np.intp)
    packed[rows, columns] = packed[columns, rows] = np.arange(len(rows))
    mean, covariance = np.empty((n_cells, m)), np.empty((n_cells, m, m))
    for part in chunks(n_cells, m * m):
        centre = sum(chain["mean"][:, part] for chain in chains) / len(chains)
        total = np.zeros((len(rows), part.stop - part.start))
        for chain in chains:
            units = 1 / (chain["scales"][rows, None] * chain["scales"][columns, None])
            for name in ("products", "carried"):
                if name in chain:
                    total += chain[name][:, part] * units
            gaps = chain["mean"][:, part] - centre
            total += n_draws * gaps[rows] * gaps[columns]
        matrices = total[packed] / max(n_draws * len(chains) - 1, 1)
        if rotation is not None:
            matrices = rotation @ np.tensordot(rotation, matrices, 1)
            matrices = (matrices + matrices.swapaxes(0, 1)) / 2
        mean[order[part]] = _rotated(np.transpose(centre), rotation)
        covariance[order[part]] = matrices.T
    return mean, covariance


def average(chains: Snapshots, name: str) -> Floats:
    total = np.zeros(chains[0][name].shape)
    for chain in chains:
        total += chain[name]
    total /= len(chains)
    return total


def _rotated(coefficients: Floats, rotation: Floats | None) -> Floats:
    return coefficients if rotation is None else coefficients @ rotation.T


def _on_edges(scales: Floats, problem: Problem) -> Floats:
    """Return τ for the user's edges. Under order=2 each takes the mean of the rows that span it."""
    scales = unordered(scales, problem.edge_order)
    if problem.prior_graph is problem.graph:
        return scales
    shared_cells = abs(problem.graph.operator).sign() @ abs(problem.prior_graph.operator).sign().T
    spans = shared_cells == 2
    counts = spans.sum(axis=1)
    # An edge that no row spans is not smoothed at all, so it counts among the loosest.
    loosest = np.full(len(counts), scales.max() if len(scales) else np.inf)
    return np.divide(spans @ scales, counts, out=loosest, where=counts > 0)
