"""The sampler: its set-up, its updates and its solvers."""
