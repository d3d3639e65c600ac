"""Every benchmark is paired with a reference workload, so that its time can be given as a ratio."""

import timeit
import warnings

import numpy as np
import pytest


def reference_workload(rng=np.random.default_rng(0), values=np.empty(500_000)):  # noqa: B008
    """Random numbers, vector arithmetic and some interpreted Python: none of it is ours."""
    rng.standard_normal(out=values[:100_000])
    values[100_000:] = 2
    np.sqrt(np.abs(values, out=values), out=values)
    return sum(range(20_000))


@pytest.fixture
def measure(benchmark):
    """Return a function that times some work, between two timings of the reference."""

    def timed(work, *arguments, **options):
        before = timeit.repeat(reference_workload, number=1, repeat=10)
        with warnings.catch_warnings(action="ignore"):  # short chains do not converge
            result = benchmark(work, *arguments, **options)
        after = timeit.repeat(reference_workload, number=1, repeat=10)
        benchmark.extra_info["reference"] = min(before + after)
        return result

    return timed
