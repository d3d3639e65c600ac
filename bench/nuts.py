"""NumPyro's NUTS on the posterior of `tf.Model()` on a full lattice. It is a peer for speed."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS


def sample(sim, state, warmup=300, draws=600):
    """Return draws of β, λ and σ, and their seconds, without the warm-up and the compilation.

    It is given sufficient statistics, differences by slicing, and a start in the posterior.
    """
    jax.config.update("jax_enable_x64", True)
    gram, m = sim.design.T @ sim.design, sim.design.shape[1]
    least_squares, residual = np.linalg.lstsq(sim.design, sim.responses.T)[:2]
    rate = 1e-3 / np.mean(sim.design**2)

    def potential(point):
        sigma, smoothing = jnp.exp(point["log_sigma"]), jnp.exp(point["log_smoothing"])
        gaps, image = (
            point["beta"] - least_squares.T,
            point["beta"].reshape(*sim.graph.mask.shape, m),
        )
        jumps = sum(jnp.linalg.norm(jnp.diff(image, axis=k), axis=-1).sum() for k in (0, 1))
        squares = residual.sum() + ((gaps @ gram) * gaps).sum()
        fit = sim.responses.size * jnp.log(sigma) + squares / (2 * sigma**2)
        prior = smoothing / sigma * jumps - sim.graph.rank * m * jnp.log(smoothing / sigma)
        return fit + prior + rate * smoothing**2 - 2 * jnp.log(smoothing)

    start = {
        "beta": jnp.array(state.coefficients),
        "log_sigma": jnp.log(state.noise_sd),
        "log_smoothing": jnp.log(state.smoothing),
    }
    chain = MCMC(
        NUTS(potential_fn=potential), num_warmup=warmup, num_samples=draws, progress_bar=False
    )
    chain.warmup(jax.random.key(0), init_params=start)
    times = []
    for seed in (1, 2):  # the first compiles
        began = time.perf_counter()
        chain.run(jax.random.key(seed))
        result = {name: np.asarray(values) for name, values in chain.get_samples().items()}
        times.append(time.perf_counter() - began)
    scales = np.exp([result["log_smoothing"], result["log_sigma"]]).T
    return result["beta"].reshape(draws, -1), scales, min(times)
