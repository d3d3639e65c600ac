"""The library is a good guest in another program's process."""

import gc
import json
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tunefield as tf

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")

SOLVERS = ["sweep", "cholesky", "cg"]


def in_new_process(script, folder=None):
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    return result


def test_importing_and_fitting_load_only_numpy_scipy_and_threadpoolctl():
    script = """
import json, sys
from importlib.metadata import packages_distributions
owners = packages_distributions()
loaded = lambda: {owner for name in list(sys.modules) for owner in owners.get(name, ())}
import numpy, scipy.sparse, scipy.special  # with whatever they find and load themselves
before = loaded() | {"tunefield"}
import tunefield as tf
imported = sorted(loaded() - before)
sim = tf.simulate.orientation_map((4, 4), rng=0)
tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), solver="sweep", draws=9, warmup=1)
print(json.dumps([imported, sorted(loaded() - before)]))
"""
    imported, fitted = json.loads(in_new_process(script).stdout)
    assert imported == []
    assert set(fitted) <= {"threadpoolctl"}


def test_it_prints_nothing_and_leaves_global_state_alone(tmp_path):
    script = f"""
import logging, os, pickle, random, signal, sys, threading, warnings
import numpy as np

def state():
    return {{
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "random": (random.getstate(), pickle.dumps(np.random.get_state())),
        "numpy": (np.geterr(), np.get_printoptions()),
        "denormals": float(np.float64(1e-310) * 0.5).hex(),
        "process": (dict(os.environ), os.getcwd(), sys.excepthook, warnings.showwarning),
        "logging": list(logging.root.handlers),
        "threads": threading.active_count(),
    }}

handlers, before = [], state()
signal.signal = lambda *handler: handlers.append(handler)  # even one that is put back later
import tunefield as tf
warnings.simplefilter("ignore", tf.FitWarning)
sim = tf.simulate.orientation_map((6, 6))
data = sim.responses, sim.design, sim.graph
for solver in {SOLVERS}:
    tf.fit(*data, model=tf.Model(), solver=solver, draws=20, warmup=5, checkpoint=solver)
    tf.Sampler(*data, solver=solver).step()
tf.fit(*data, draws=20, warmup=5).save("fit.nc")
tf.load("fit.nc").interval()
tf.baselines.quadratic(*data, gamma="cv")
changed = [name for name, value in state().items() if value != before[name]]
assert not changed and not handlers, (changed, handlers)
"""
    result = in_new_process(script, tmp_path)
    assert (result.stdout, result.stderr) == ("", "")


def test_fits_in_threads_give_the_same_bits_and_restore_the_blas_threads():
    sim = tf.simulate.orientation_map((20, 20), rng=0)

    def run(seed):
        settings = {"solver": SOLVERS[seed % 3], "draws": 20, "warmup": 5, "chains": 1, "rng": seed}
        fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), **settings)
        return fit.mean.tobytes()

    alone = [run(seed) for seed in range(9)]
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as executor:
            assert list(executor.map(run, range(9))) == alone
        assert threadpool_info() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_goes_on_with_threads_after_its_parent_used_them():
    script = f"""
import os, signal
import tunefield as tf

for solver in {SOLVERS}:
    sim = tf.simulate.orientation_map((240, 240) if solver == "sweep" else (90, 90), rng=0)
    sampler = tf.Sampler(sim.responses, sim.design, sim.graph, solver=solver, threads=2, rng=0)
    sampler.step()
    reader, writer = os.pipe()
    child = os.fork()
    signal.alarm(120)  # a child that waits for its parent's threads would hang
    sampler.step()
    drawn = sampler.state.coefficients[::100].tobytes()
    if child == 0:
        os.write(writer, drawn)
        os._exit(0)
    signal.alarm(0)
    assert os.waitpid(child, 0)[1] == 0, solver
    print(solver, os.read(reader, len(drawn)) == drawn)
"""
    assert in_new_process(script).stdout.split()[1::2] == ["True"] * len(SOLVERS)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_fork_while_another_thread_factorizes_leaves_the_child_no_held_lock():
    script = """
import os, signal, threading
import tunefield as tf

sim = tf.simulate.orientation_map((40, 40), rng=0)
busy, ours = (tf.Sampler(sim.responses, sim.design, sim.graph, solver="cholesky") for _ in "ab")
stop = threading.Event()
thread = threading.Thread(target=lambda: [busy.step() for _ in iter(stop.is_set, True)])
thread.start()
statuses = []
while len(statuses) < 20 and not any(statuses):
    if (child := os.fork()) == 0:
        signal.alarm(30)
        ours.step()
        os._exit(0)
    statuses.append(os.waitpid(child, 0)[1])
stop.set()
print(max(statuses))
"""
    assert in_new_process(script).stdout == "0\n"


def test_finished_fits_leave_no_memory_behind():
    sim = tf.simulate.orientation_map((16, 16), rng=0)

    def held_after(n_fits):
        for seed in range(n_fits):
            settings = {"solver": SOLVERS[seed % 3], "draws": 8, "warmup": 1, "chains": 1}
            tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=seed, **settings)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(3)  # imports
    tracemalloc.start()
    try:
        settled = held_after(3)
        growth = held_after(15) - settled
    finally:
        tracemalloc.stop()
    assert growth < 15 * sim.truth.nbytes  # less than one map for each fit
