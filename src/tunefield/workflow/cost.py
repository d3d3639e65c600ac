"""The time and memory that a fit is expected to take."""

import time
from dataclasses import dataclass

from tunefield.comparison.choice import choose_model
from tunefield.data.observations import check_observations
from tunefield.errors import announce
from tunefield.mcmc.chain import Chain
from tunefield.mcmc.plan import Plan, memory_needs, plan_run, require_room
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.runner import advance, share_threads
from tunefield.mcmc.stacking import Stack, Workspace
from tunefield.model import Model
from tunefield.workflow.preparation import Prepared
from tunefield.workflow.run import run_keywords

_LONGEST_TIMED = 0.2  # seconds for a step
_CALIBRATING_STEPS = 100  # what smoothing the noise maps costs
_COMPARISON_SECONDS = 3.0  # it looks at part of a large map, so it grows little with size
_WRITING_SECONDS_PER_COEFFICIENT = 1.5e-5
_WRITING_BYTES_PER_COEFFICIENT = 520
_PROGRAM_SECONDS, _PROGRAM_BYTES = 2.0, 150e6


@dataclass(frozen=True, kw_only=True)
class Cost:
    """A planned run. The "most" figures hold if its draws grow as far as they may."""

    chains: int
    warmup: int
    draws: int
    most_draws: int
    model: Model
    solver: str | None
    seconds: float
    most_seconds: float
    bytes: float


def expected_cost(prepared: Prepared) -> Cost:
    """Set a fit up, which raises the errors that the fit would, and return its cost."""
    graph, options, _ = prepared.graph, run_keywords(prepared), prepared.questions
    model, solver = options.pop("model"), options.pop("solver", "auto")
    options.pop("checkpoint_seconds", None)
    observations = check_observations(
        prepared.recording.responses, prepared.design, **prepared.keywords, n_cells=graph.n_cells
    )
    plan = plan_run(observations, **options)
    require_room(observations, graph, plan)
    began, space = time.perf_counter(), Workspace(observations, graph, plan.threads)
    if not isinstance(model, Model):
        model = choose_model(space, plan.keys[0], plan.effort)[0]
    stack, plan = Stack(space, model, solver), plan.for_model(model)
    problems, spent = stack.problems, time.perf_counter() - began
    require_room(observations, graph, plan, *problems)
    bad = stack.noise.cautions if stack.noise else []
    announce([*observations.cautions, *bad, *(text for each in problems for text in each.cautions)])

    size, most_draws = graph.n_cells * observations.n_coefficients, plan.targets(*problems)[-1]
    step = sum(_step_seconds(each, plan) for each in problems)
    seconds = _PROGRAM_SECONDS + spent + (plan.warmup + plan.first_draws) * step
    if stack.noise is not None:  # its variances take about half as long as the choice
        seconds += spent / 2 + _CALIBRATING_STEPS * step * (stack.noise.maps is not None)
    seconds += _WRITING_SECONDS_PER_COEFFICIENT * size
    seconds += _COMPARISON_SECONDS * prepared.settings.compares
    needs = memory_needs(observations, graph, plan, *problems)
    working = max(needs["chains"], _WRITING_BYTES_PER_COEFFICIENT * size)
    return Cost(
        chains=plan.chains,
        warmup=plan.warmup,
        draws=plan.first_draws,
        most_draws=most_draws,
        model=model,
        solver=problems[0].solver if problems else None,
        seconds=seconds,
        most_seconds=seconds + (most_draws - plan.first_draws) * step,
        bytes=_PROGRAM_BYTES + needs["data"] + needs["traces"] + working,
    )


def _step_seconds(problem: Problem, plan: Plan) -> float:
    """Return the time in which all of a problem's chains take a step, timed where that is quick."""
    at_once, threads = share_threads(problem, plan)
    if problem.step_seconds > _LONGEST_TIMED:
        return problem.step_seconds * plan.chains / plan.threads
    chain = Chain(problem, plan.keys[0], threads)
    advance(chain, 4, warmup=0)
    chain.solver.tune()
    advance(chain, 1)
    began = time.perf_counter()
    advance(chain, 4)
    return (time.perf_counter() - began) / 4 * plan.chains / at_once
