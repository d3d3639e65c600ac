"""Check an installed tunefield: it has all its files, and its command and solvers fit a map."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import tunefield as tf
from tunefield._core.threads import HAS_OPENMP


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--openmp", choices=["enabled", "disabled"])
    parser.add_argument("--solver", choices=["cholesky", "splu"], help="what cholesky should be")
    expected = parser.parse_args()

    package = Path(tf.__file__).parent
    assert package.is_relative_to(sys.prefix), f"{package} is a checkout"
    for name in ("py.typed", "_core/streams.pxd", "_core/streams.pyi"):
        assert (package / name).is_file(), f"{name} is missing"
    assert expected.openmp in (None, "enabled" if HAS_OPENMP else "disabled")

    sim = tf.simulate.orientation_map((20, 20), rng=0)
    unsmoothed = sim.rmse(tf.baselines.least_squares(sim.responses, sim.design))
    for solver in ("sweep", "cg", "cholesky"):
        run = {"model": tf.Model(), "solver": solver, "draws": 500, "warmup": 100, "chains": 1}
        fit = tf.fit(sim.responses, sim.design, sim.graph, threads=2, rng=0, **run)
        assert sim.rmse(fit.mean) < 0.7 * unsmoothed
        print(f"{fit.solver}: error {sim.rmse(fit.mean):.4f}, least squares {unsmoothed:.4f}")
    assert expected.solver in (None, fit.solver)

    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "in"), responses=sim.responses, design=sim.design, mask=sim.graph.mask
        )
        command = [Path(sys.executable).with_name("tunefield"), "fit", "in.npz", "--out", "out"]
        subprocess.run(
            [*command, "--model", "plain"], cwd=folder, check=True, stdout=subprocess.PIPE
        )
        assert sim.rmse(tf.load(Path(folder, "out", "fit.nc")).mean) < 0.7 * unsmoothed
        assert Path(folder, "out", "report.html").is_file()


if __name__ == "__main__":
    main()
