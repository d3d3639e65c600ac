"""Fit a Model whole: each member of its stack, their calibration, and the mixture of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.linalg import lower_factors, unordered
from tunefield._util.threads import side_by_side
from tunefield.components import registry
from tunefield.components.likelihoods.gaussian import gaussian_nuisance
from tunefield.components.stationary import StationaryField
from tunefield.data.identifiability import check_proper
from tunefield.data.observations import Observations
from tunefield.data.residuals import freedom, spatial_share
from tunefield.data.sufficient import Statistics, summarize
from tunefield.errors import InputError
from tunefield.gmrf.factorization import one_thread
from tunefield.graphs.graph import Graph
from tunefield.mcmc.calibration import Part, chain_part, stationary_part
from tunefield.mcmc.checkpoint import Checkpoint
from tunefield.mcmc.plan import Plan, require_room
from tunefield.mcmc.pooling import (
    Deviations,
    average,
    joint_draws,
    pool,
    run_settings,
    score_fields,
)
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.runner import Progress, run_chains, run_members
from tunefield.mcmc.solver_choice import set_up
from tunefield.mcmc.summaries import joint_capacity
from tunefield.model import Model, is_measured, members
from tunefield.noise.measurement import Noise, measure_noise
from tunefield.posterior.diagnostics import Diagnostics
from tunefield.posterior.fit import Fit
from tunefield.posterior.nuisance import NuisancePosterior


class Workspace:
    """One recording, and the costly things that its models share. Each is made once, if needed."""

    def __init__(self, observations: Observations, graph: Graph, threads: int) -> None:
        self.observations, self.graph, self.threads = observations, graph, threads
        self._plain: Statistics | None = None
        self._noise: dict[bool, Noise] = {}
        self._fields: dict[tuple[Model, bool], StationaryField] = {}
        self._lenders: dict[int, Problem] = {}  # of the layout, by order

    @property
    def plain(self) -> Statistics:
        """The statistics of the data as they came."""
        self._plain = self._plain or summarize(self.observations)
        return self._plain

    def noise(self, calibrated: bool) -> Noise:
        if calibrated not in self._noise:
            registry.family(Model()).completed(self.observations)
            check_proper(self.plain, self.graph, smoothed=True)
            data = self.observations, self.graph, self.threads, self.plain
            self._noise[calibrated] = measure_noise(*data, calibrated=calibrated)
        return self._noise[calibrated]

    def field(self, member: Model, calibrated: bool) -> StationaryField:
        if (member, calibrated) not in self._fields:
            noise = self.noise(calibrated)
            if noise.proportional is None:
                raise InputError(
                    "A stationary field needs cells whose designs are alike, each with enough "
                    "trials for its own least squares. Leave stationary out."
                )
            posterior = StationaryField(member, noise.proportional, noise.spectrum, noise.maps)
            self._fields[member, calibrated] = posterior
        return self._fields[member, calibrated]

    def problem(self, member: Model, calibrated: bool, solver: str) -> Problem:
        observations, statistics = self.observations, None
        if registry.family(member).is_counts:
            member = replace(member, calibrated=calibrated)
        elif member.noise == "measured" or calibrated:
            noise = self.noise(calibrated)
            observations, statistics = noise.observations, noise.statistics_for(member.noise)
        elif member.noise != "repeats":
            statistics = self.plain
        shared = {"statistics": statistics, "like": self._lenders.get(member.order)}
        problem = set_up(observations, self.graph, member, solver, **shared)
        self._lenders.setdefault(member.order, problem)
        return problem

    def forget_fields(self, model: Model) -> None:
        """Free the stationary fields that a model does not use."""
        used = [(member, model.calibrated) for _, member in members(model)]
        self._fields = {key: value for key, value in self._fields.items() if key in used}


class Stack:
    """A model that is set up to be fitted. A plain one is a stack of one member.

    Attributes
    ----------
    problems
        Those of the members that need chains.
    noise
        The measured noise, or None if the model does not use it.
    """

    def __init__(self, space: Workspace, model: Model, solver: str = "auto") -> None:
        self.space, self.model, self._solver = space, model, solver
        self._members = members(model)
        space.forget_fields(model)
        self.noise = space.noise(model.calibrated) if is_measured(model) else None
        chained = [(weight, each) for weight, each in self._members if not each.stationary]
        self._weights = [weight for weight, _ in chained]
        self.problems = [space.problem(each, model.calibrated, solver) for _, each in chained]

    def fit(self, plan: Plan, progress: Progress, checkpoint: Checkpoint | None = None) -> Fit:
        """Return the Fit. Ctrl-C gives the draws so far, or is raised if there are none."""
        space, noise = self.space, self.noise
        require_room(space.observations, space.graph, plan, *self.problems)
        if noise is None:
            result = run_chains(self.problems[0], plan, progress, checkpoint)
            if self.model.calibrated:  # so these are counts
                found = self.problems[0].overdispersion
                result.averages["overdispersion"] = found.factors
                result.settings["noise"] = {"source": found.source}
            return result
        # Monte Carlo error is judged beside the variance that the fit will report.
        shares = [
            weight / (noise.widening if plan.limits.is_typical else 1) for weight in self._weights
        ]
        run = run_members(self.problems, shares, plan, progress, checkpoint)
        sampled = list(zip(self.problems, run.members, strict=True))
        fits = side_by_side(lambda each: pool(each[0], plan, *each[1]), sampled, plan.threads)
        parts = [
            chain_part(fit, problem, chains, noise, plan)
            for fit, (problem, (chains, _)) in zip(fits, sampled, strict=True)
        ]
        fields = [(weight, each) for weight, each in self._members if each.stationary]
        parts += [
            stationary_part(space.field(each, self.model.calibrated), noise, plan)
            for _, each in fields
        ]
        weights = np.array(self._weights + [weight for weight, _ in fields])
        mixture = _Mixture(parts, weights, noise, plan)
        mean, covariance = mixture.mean, mixture.covariance

        shape = plan.chains, run.n_draws
        lead = fits[0] if fits else None
        drawn = _chainless(mean, noise, shape) if lead is None else vars(lead)
        variances: Any = noise.statistics.noise_variances if lead is None else lead._nuisance.scale
        variances, scales = variances.copy(), drawn["cell_noise_scales"].copy()
        variances[mixture.own] = mixture.own_variances
        scales[mixture.own] = np.sqrt(mixture.own_variances) / drawn["trace"]["noise_sd"].mean()
        count, joint = plan.chains * min(joint_capacity(mean.size, plan.chains), run.n_draws), {}
        if count:
            members = zip(self.problems, run.members, fits, strict=True)
            own = [joint_draws(each, chains, fit.mean) for each, (chains, _), fit in members]
            joint = score_fields(mixture.draws(count, own), count, covariance, plan.threads)
        traced = mixture.draws(plan.chains * run.n_draws, [_traced(fit) for fit in fits])
        with one_thread():
            kept = mean[plan.keep] + traced(slice(None), plan.keep)
        solver = "sweep" if self._solver == "auto" else self._solver
        return Fit(
            mean=mean,
            covariance=covariance,
            least_squares=noise.least_squares,
            cell_noise_scales=scales,
            edge_scales=drawn["edge_scales"],
            trace=drawn["trace"] | {"coefficients": kept.reshape(*shape, *kept.shape[1:])},
            kept_cells=plan.keep,
            averages=self._departures([chains for chains, _ in run.members]),
            diagnostics=_with_fixed(run.diagnostics, plan.chains * run.n_draws),
            stopped_early=run.stopped_early,
            model=self.model,
            solver=drawn.get("solver", solver),
            settings=run_settings(plan, run.n_draws) | {"noise": _noise_record(noise)},
            design=space.observations.labelled,
            graph=space.graph,
            _nuisance=NuisancePosterior(*gaussian_nuisance(noise.statistics, mean, variances)),
            **joint,
        )

    def _departures(self, chains: list[Any]) -> dict[str, Floats]:
        """Return each cell's probability of departing from the map, among members that allow it."""
        found = [
            (share, unordered(average(own, "average/_cells")[3], problem.order))
            for share, problem, own in zip(self._weights, self.problems, chains, strict=True)
            if problem.model.private
        ]
        if not found:
            return {}
        shares, departures = zip(*found, strict=True)
        return {"departure": np.average(departures, axis=0, weights=shares)}


class _Mixture:
    """The parts' mixture, so that its intervals also hold their disagreement (Yao et al., 2018).

    Attributes
    ----------
    own, own_variances
        The wild cells that keep their least squares, and their noise.
    """

    def __init__(self, parts: list[Part], weights: Floats, noise: Noise, plan: Plan) -> None:
        self._parts, self._weights, self._seed = parts, weights, plan.keys[0].tolist()
        self.mean = np.asarray(sum(w * part.mean for w, part in zip(weights, parts, strict=True)))
        self.covariance = np.zeros_like(parts[0].covariance)
        for weight, part in zip(weights, parts, strict=True):
            gaps = part.mean - self.mean
            self.covariance += weight * (part.covariance + gaps[:, :, None] * gaps[:, None])
        self.covariance = (self.covariance + self.covariance.mT) / 2
        own = noise.own
        is_known = own.rank == self.mean.shape[1]
        self.own = noise.own_cells[is_known]
        squares = own.quadratic_forms(own.least_squares, own.least_squares) / np.maximum(
            own.rank, 1
        )
        variances = np.divide(own.residual, freedom(own), out=squares, where=freedom(own) > 0)
        self.own_variances = variances[is_known]
        self.mean[self.own] = own.least_squares[is_known]
        self.covariance[self.own] = self.own_variances[:, None, None] * np.linalg.inv(
            own.cell_grams()[is_known]
        )

    def draws(self, count: int, chains: list[Deviations]) -> Deviations:
        """Return count joint draws, given those of the parts that have chains, which come first."""
        rng = np.random.default_rng([*self._seed, count])
        labels = np.cumsum(self._weights)[:-1].searchsorted((rng.permutation(count) + 0.5) / count)
        numbers = [np.flatnonzero(labels == label) for label in range(len(self._parts))]
        sources = [
            each.draws(len(own), rng) for each, own in zip(self._parts, numbers, strict=True)
        ]
        white = rng.standard_normal((count, len(self.own), self.mean.shape[1]))
        wild = np.einsum("cjk,dck->dcj", lower_factors(self.covariance[self.own]), white)
        places = np.full(len(self.mean), -1)
        places[self.own] = np.arange(len(self.own))

        def some(chosen: Any, cells: Any) -> Floats:
            mean, place = self.mean[cells], places[cells]
            out = np.empty((count, *mean.shape))
            for label, part in enumerate(self._parts):
                own = chains[label](numbers[label], cells) if label < len(chains) else 0.0
                out[numbers[label]] = sources[label](own, cells) + (part.mean[cells] - mean)
            out[:, place >= 0] = wild[:, place[place >= 0]]
            return out[chosen]

        return some


def _traced(fit: Fit) -> Deviations:
    """Return the draws of the kept cells, which must all be asked for."""
    return lambda numbers, cells: (
        np.concatenate(fit.trace["coefficients"])[numbers] - fit.mean[cells]
    )


def _chainless(mean: Floats, noise: Noise, shape: tuple[int, int]) -> dict[str, Any]:
    """Return what only chains have, as Laplace edges would see a stationary field's mean."""
    assert noise.statistics.noise_variances is not None
    sds, graph = np.sqrt(noise.statistics.noise_variances), noise.graph
    noise_sd = float(np.median(sds))
    jumps = np.linalg.norm(graph.operator @ mean, axis=1) / noise_sd
    smoothing = max(graph.rank, 1) * mean.shape[1] / (jumps.sum() + 1e-100)
    return {
        "cell_noise_scales": sds / noise_sd,
        "edge_scales": np.sqrt(jumps / smoothing + smoothing**-2),
        "trace": {"noise_sd": np.full(shape, noise_sd), "smoothing": np.full(shape, smoothing)},
    }


def _with_fixed(found: Diagnostics, count: int) -> Diagnostics:
    """Return diagnostics that name σ and the coefficients, even if no chain draws them."""
    names = ["noise_sd", "coefficients"] if found.rhat or found.converged else []
    rhat, ess = (dict.fromkeys(names, value) for value in (1.0, float(count)))
    return replace(found, rhat=rhat | found.rhat, ess=ess | found.ess)


def _noise_record(noise: Noise) -> dict[str, Any]:
    found = noise.autocorrelations
    return {
        "source": noise.source,
        "autocorrelations": None if found is None else found.round(3).tolist(),
        "maps": 0 if noise.maps is None else len(noise.maps),
        "between_groups": noise.contrasts is not None,
        "spatial_share": spatial_share(noise.statistics, noise.maps, noise.graph),
    }


def fit_quietly(observations: Observations, graph: Graph, model: Model, plan: Plan) -> Fit:
    """Fit as one step of a larger job: with no warnings, and with Ctrl-C raised."""
    stack = Stack(Workspace(observations, graph, plan.threads), model)
    result = stack.fit(plan.for_model(model), progress=False)
    if result.stopped_early:
        raise KeyboardInterrupt
    return result
