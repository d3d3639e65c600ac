"""The paper's sampler, written plainly in NumPy and SciPy. It is the peer for speed."""

import numpy as np
from scipy import sparse
from sksparse import cholmod


class Recipe:
    """Shared noise, R = p, κ = ε = 0 and r = δ = 1, as in `tf.Model.paper()`.

    Each step assembles, orders, factors and solves the system of all coefficients.
    """

    def __init__(self, responses, design, graph, coefficients, noise_sd, smoothing, seed=0):
        self.responses, self.design, self.rng = responses, design, np.random.default_rng(seed)
        self.differences = sparse.kron(graph.operator, sparse.eye(design.shape[1]), "csr")
        self.gram = sparse.kron(sparse.eye(graph.n_cells), design.T @ design, "csr")
        self.coefficients, self.noise_sd, self.smoothing = coefficients, noise_sd, smoothing

    def step(self):
        rng, differences, m = self.rng, self.differences, self.design.shape[1]
        jumps = np.linalg.norm((differences @ self.coefficients.ravel()).reshape(-1, m), axis=1)
        weights = rng.wald(self.smoothing * self.noise_sd / jumps, self.smoothing**2)
        each = np.repeat(weights, m)

        precision = sparse.csc_matrix(self.gram + differences.T @ sparse.diags(each) @ differences)
        noisy = self.responses + self.noise_sd * rng.standard_normal(self.responses.shape)
        edge_noise = self.noise_sd * np.sqrt(each) * rng.standard_normal(len(each))
        right = (noisy @ self.design).ravel() + differences.T @ edge_noise
        if hasattr(cholmod, "cho_factor"):
            solution = cholmod.cho_factor(sparse.csc_array(precision)).solve(right)
        else:
            solution = cholmod.cholesky(precision).solve_A(right)
        self.coefficients = solution.reshape(-1, m)

        squares = np.sum((self.responses - self.coefficients @ self.design.T) ** 2)
        squares += each @ (differences @ solution) ** 2
        self.noise_sd = np.sqrt(squares / 2 / rng.gamma((len(each) + self.responses.size) / 2))
        rate = 1 + np.sum(1 / weights) / 2
        self.smoothing = np.sqrt(rng.gamma(1 + len(weights) * (m + 1) / 2) / rate)
