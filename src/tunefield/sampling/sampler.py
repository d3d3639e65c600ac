"""One chain, to be stepped by the user's own code."""

import weakref
from dataclasses import replace
from typing import Any, Literal

from tunefield._arrays import Seed, whole_number
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph, check_graph
from tunefield.model import Model
from tunefield.observations import Observations, check_observations
from tunefield.sampling.chain import Chain, chain_keys
from tunefield.sampling.problem import Problem
from tunefield.sampling.state import State as State
from tunefield.sampling.threads import resolve_threads


class Sampler:
    """One Markov chain. It prints nothing and keeps no draws. A pickled one goes on bit for bit.

    The arguments are those of `tf.fit`, but for these:

    Args:
        model: A Model. None is `Model()`.
        warmup: During this many first steps, EM sets λ if asked to, and the solver tunes itself.
    """

    def __init__(
        self,
        responses: Any,
        design: Any,
        graph: Graph,
        *,
        nuisance: Any = None,
        conditions: Any = None,
        groups: Any = None,
        exposure: Any = None,
        model: Model | None = None,
        warmup: int = 500,
        solver: Literal["auto", "cholesky", "sweep", "cg"] = "auto",
        threads: int | None = None,
        rng: Seed = None,
    ) -> None:
        observations = check_observations(
            responses,
            design,
            nuisance=nuisance,
            conditions=conditions,
            groups=groups,
            exposure=exposure,
            n_cells=check_graph(graph).n_cells,
        )
        self._warmup = whole_number(warmup, "warmup", minimum=0)
        n_threads, key = resolve_threads(threads), chain_keys(rng, 1)[0]
        problem = Problem(observations, graph, Model() if model is None else model, solver)
        self._model = problem.model
        self._chain = Chain(problem, key, n_threads)
        self._state: weakref.ref[State] | None = None

    @property
    def model(self) -> Model:
        """The model that is sampled."""
        return self._model

    @property
    def solver(self) -> str:
        """The solver in use: "sweep", "cg", "cholesky", or "splu" where CHOLMOD is missing."""
        return self._chain.problem.solver

    @property
    def state(self) -> State:
        """The present draw."""
        state = self._state and self._state()
        if state is None:
            state = State(self._chain)
            self._state = weakref.ref(state)
        return state

    def step(self) -> State:
        """Update every parameter once, and return the new state."""
        self._release_state()
        self._chain.step(adapt=self._chain.iteration < self._warmup)
        return self.state

    def replace_responses(self, responses: Any) -> None:
        """Go on from the present state with other responses, of the same shape.

        This makes `step` one block of a larger Gibbs sampler. Default priors, which follow the
        units of the first data, stay as they were.
        """
        before = self._chain.problem.observations
        checked = check_observations(
            responses, before.design, nuisance=before.nuisance, n_cells=before.n_cells
        )
        if checked.responses.shape != before.responses.shape:
            raise InputError(
                f"responses has shape {checked.responses.shape}, but those that it replaces have "
                f"{before.responses.shape}."
            )
        self._continue_with(replace(before, responses=checked.responses))

    def _continue_with(self, observations: Observations) -> None:
        old = self._chain.problem
        problem = Problem(observations, old.graph, old.pinned_model(), old.solver, like=old)
        self._chain = self._chain.continued(problem)

    def _release_state(self) -> None:
        if state := self._state and self._state():
            state._detach()
        self._state = None

    def __getstate__(self) -> dict[str, Any]:
        chain, problem = self._chain, self._chain.problem
        return {
            "format": 1,
            "problem": (problem.observations, problem.graph, problem.model, problem.solver),
            "statistics": problem.statistics,  # the user may since have changed their responses
            "chain": (chain.key, chain.threads),
            "snapshot": chain.snapshot(),
            "weights": chain.conditional.weights,
            "model": self._model,
            "warmup": self._warmup,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        key, threads = saved["chain"]
        problem = Problem(*saved["problem"], statistics=saved["statistics"])
        self._chain = Chain(problem, key, resolve_threads(threads))
        self._chain.restore(saved["snapshot"])
        self._chain.conditional.weights[:] = saved["weights"]
        self._model, self._warmup, self._state = saved["model"], saved["warmup"], None
