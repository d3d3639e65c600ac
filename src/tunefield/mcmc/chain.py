"""One Markov chain: the order of its updates, and its state.

References
----------
.. [1] Rahnama Rad, Machado and Paninski (2016). Robust and scalable Bayesian analysis of spatial
   neural tuning function data. arXiv:1606.07845.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tunefield._core.keys import Keys
from tunefield._util.arrays import Floats, Seed, random_generator
from tunefield.components import registry
from tunefield.components.protocols import Arrays, Block
from tunefield.components.scales import ScaleConditional
from tunefield.gmrf.conditional import Conditional
from tunefield.gmrf.solvers import SOLVERS
from tunefield.mcmc.problem import Problem

Key = NDArray[np.uint64]
# Over-relaxing λ among this many draws nearly doubles the speed at which it follows the map.
_OVER_RELAXED_AMONG = 12


def chain_keys(rng: Seed, n_chains: int) -> list[Key]:
    """Return each chain's key. A Generator is advanced; a seed or a SeedSequence is not."""
    entropy = random_generator(rng).integers(2**64, size=2, dtype=np.uint64)
    children = np.random.SeedSequence(entropy.tolist()).spawn(n_chains)
    return [child.generate_state(2, np.uint64) for child in children]  # type: ignore[misc]


class Chain:
    """A Gibbs sampler, whose arrays are in the kernels' order and basis.

    Attributes
    ----------
    iteration
        The steps taken. With the key, it names all the random streams of the next.
    coefficients
        (m, cells), overwritten by each step.
    """

    def __init__(self, problem: Problem, key: Key, threads: int = 1) -> None:
        self.problem, self.key, self.threads, self.iteration = problem, key, threads, 0
        self.keys = Keys(int(key[0]), int(key[1]))
        self.likelihood = problem.data.start(self.keys, threads)
        self.coefficients = self.likelihood.first_coefficients()
        self.conditional = Conditional(problem.layout, self.likelihood.term, self.keys, threads)
        self.solver = SOLVERS[problem.solver](self.conditional)
        self.prior = registry.prior(problem.model)(problem.prior, self.conditional)
        self.blocks: list[Block] = [self.prior, self.likelihood]
        scatter = math.exp(self.keys.take()[0] / 2**64 - 0.5)  # R-hat needs chains that differ
        self.prior.start(self.coefficients, self.noise_sd, scatter)

    @property
    def noise_sd(self) -> float:
        return self.likelihood.noise_sd

    @property
    def smoothing(self) -> float:
        return self.prior.smoothing

    @property
    def cell_variances(self) -> Floats | None:
        return self.likelihood.cell_variances

    def step(
        self,
        adapt: bool = False,
        edge_scale_mean: NDArray[np.float32] | None = None,
        count: int = 0,
    ) -> None:
        """Draw from each of the five full conditionals once.

        Parameters
        ----------
        adapt
            Whether this is warm-up, in which EM runs and the moves are tuned.
        edge_scale_mean
            (edges,) a running mean of τ, of which this is draw number count.
        """
        self.iteration += 1
        self.keys.begin(self.iteration)
        if adapt:
            self.prior.anneal(self.iteration)
        else:
            self.prior.end_warmup()
        self._draw_edge_weights(edge_scale_mean, count)
        self._adapt(adapt)
        self._draw_map()
        # From here the weights are stale: nothing reads them until they are redrawn.
        self._draw_cell_noise()
        self._draw_noise_sd()
        self._draw_smoothing()
        if adapt:
            self.prior.maximize_smoothing(self.noise_sd)

    def _draw_edge_weights(self, scale_mean: NDArray[np.float32] | None, count: int) -> None:
        """w | β, σ, λ. For Laplace edges, InverseGaussian(λσ/‖Δ‖, λ²)."""
        self.prior.draw_weights(self.noise_sd, scale_mean, count)

    def _draw_map(self) -> None:
        """β | w, σ, ν ~ N(P⁻¹Xᵀy, σ²P⁻¹), a Gaussian Markov random field with P = XᵀX + DᵀΓD."""
        self.likelihood.draw_coefficients(self.coefficients, self.solver)
        self.prior.update(self.coefficients, self.noise_sd)
        if self.prior.stretches:
            self.likelihood.known_misfit = None

    def _draw_cell_noise(self) -> None:
        """ν² | β, σ ~ InvGamma, after any other parameters of the likelihood, such as ρ."""
        for conditional in self.likelihood.joint_conditionals(self.coefficients):
            self._move_noise_sd(conditional)
        self.likelihood.update(self.coefficients, self.noise_sd)

    def _draw_noise_sd(self) -> None:
        """σ | β, ν, λ, which is log-concave in log σ."""
        for conditional in self.likelihood.noise_conditionals():
            self._move_noise_sd(conditional)

    def _draw_smoothing(self) -> None:
        """λ | β, σ, which is log-concave in log λ."""
        if self.prior.settings.smoothing is None:
            conditional = self.prior.smoothing_conditional(self.noise_sd)
            self.prior.smoothing *= conditional.draw(self.keys, _OVER_RELAXED_AMONG)

    def _move_noise_sd(self, conditional: ScaleConditional) -> None:
        factor = self.prior.add_noise_terms(conditional, self.noise_sd).draw(self.keys)
        self.prior.scale_noise(factor)
        self.likelihood.scale_noise(factor)

    def _adapt(self, is_warmup: bool) -> None:
        """Ready the likelihood's term, and at growing intervals tune the moves to it."""
        self.likelihood.begin_step(is_warmup)
        is_due = self.iteration % 64 == 0 or self.iteration in (4, 8, 16, 32)
        if self.iteration == 1 or (is_warmup and is_due):
            self.solver.tune()
            for block in self.blocks:
                block.adapt(self.coefficients, self.noise_sd)

    def continued(self, problem: Problem) -> "Chain":
        """Return a chain in this state, on other data for the same cells, model and layout."""
        snapshot = self.snapshot()
        before, after = self.problem.rotation, problem.rotation
        if not np.array_equal(before, after):  # type: ignore[arg-type]
            identity = np.eye(problem.n_coefficients)
            before, after = (identity if basis is None else basis for basis in (before, after))
            snapshot["coefficients"] = np.einsum("jk,kc->jc", after.T @ before, self.coefficients)
        chain = Chain(problem, self.key, self.threads)
        chain.restore(snapshot)
        chain.conditional.weights[:] = self.conditional.weights
        chain.solver.inherit(self.solver)
        return chain

    def traced(self) -> dict[str, float]:
        """Return the scalars whose every draw a fit keeps."""
        scalars = {"noise_sd": self.noise_sd, "smoothing": self.smoothing}
        return scalars | self.prior.traced() | self.likelihood.traced()

    def averaged(self) -> Arrays:
        """Return further arrays, in the user's order, whose posterior means a fit keeps."""
        return self.prior.averaged() | self.likelihood.averaged()

    def snapshot(self) -> Arrays:
        """Return a copy of all that the next step depends on."""
        state = {
            "iteration": self.iteration,
            "coefficients": self.coefficients,
            "noise_sd": self.noise_sd,
            "solver_settings": self.solver.settings,
        }
        for block in self.blocks:
            state |= block.snapshot()
        return {name: np.array(value) for name, value in state.items()}

    def restore(self, snapshot: Arrays) -> None:
        """Take up a snapshot. With the same problem and key, the same bits follow."""
        self.iteration = int(snapshot["iteration"])
        self.coefficients[:] = snapshot["coefficients"]
        self.likelihood.noise_sd = float(snapshot["noise_sd"])
        for block in self.blocks:
            block.restore(snapshot)
        self.solver.settings = np.array(snapshot["solver_settings"], np.float64)
