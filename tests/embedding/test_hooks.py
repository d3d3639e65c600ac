"""Progress, Ctrl-C and warm starts."""

import threading

import numpy as np
import pytest

import tunefield as tf
from tunefield.mcmc import runner

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")
SIM = tf.simulate.orientation_map((16, 16), noise_sd=2.0, rng=0)
DATA = SIM.responses, SIM.design, SIM.graph
RUN = {"model": tf.Model(), "warmup": 10, "chains": 2, "solver": "sweep", "rng": 0}


def test_a_callback_hears_each_stage_on_the_callers_thread_and_changes_nothing(capsys):
    heard, run = [], {"effort": "quick", "warmup": 10, "draws": 30, "rng": 0}
    fit = tf.fit(*DATA, **run, progress=lambda *a: heard.append((threading.get_ident(), *a)))
    threads, stages, done, _ = zip(*heard, strict=True)
    assert set(threads) == {threading.get_ident()} and list(done) == sorted(done)
    assert stages[0] == "choosing" and heard[-1][1:] == ("sampling", 40, 40)
    np.testing.assert_array_equal(fit.mean, tf.fit(*DATA, **run).mean)
    assert capsys.readouterr() == ("", "")


def raising(error):
    def callback(stage, done, total):
        if stage == "sampling":
            raise error

    return callback


def test_a_callback_can_stop_a_fit_or_fail_it():
    fit = tf.fit(*DATA, **RUN, draws=100_000, progress=raising(KeyboardInterrupt))
    assert fit.stopped_early and fit.settings["draws"] < 100_000
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        tf.fit(*DATA, **RUN, draws=100_000, progress=raising(ZeroDivisionError))
    assert threading.active_count() == before


def test_ctrl_c_in_the_last_round_is_not_lost(monkeypatch):
    wait, pending = runner.Task.wait, [KeyboardInterrupt]

    def interrupted(task, *arguments):
        wait(task, *arguments)
        if arguments and pending:
            raise pending.pop()

    monkeypatch.setattr(runner.Task, "wait", interrupted)
    fit = tf.fit(*DATA, **RUN, draws=20)
    assert fit.stopped_early and fit.settings["draws"] == 20


@pytest.mark.parametrize(
    "changes",
    [{}, {"likelihood": "poisson"}, {"metric": True, "edge": "student", "smoothing": 14}],
    ids=str,
)
def test_a_warm_start_needs_no_warmup(changes):
    design = SIM.design @ [[1, 0.5], [0, 1.2]]  # so that the kernels' basis is not the user's
    counts = np.random.default_rng(0).poisson(np.exp(SIM.truth @ SIM.design.T / 2))
    data, run = (counts, design, SIM.graph), RUN | {"model": tf.Model(**changes)}
    earlier = tf.fit(*data, **run | {"warmup": 200, "draws": 200})
    short = run | {"warmup": 0, "draws": 1, "chains": 4, "rng": 1}
    warm, cold = (tf.fit(*data, **short, start=start) for start in (earlier, None))
    gaps = [
        np.sqrt(np.mean(((each.mean - earlier.mean) / earlier.sd) ** 2)) for each in (warm, cold)
    ]
    assert gaps[0] < 0.75 and gaps[0] < 0.8 * gaps[1]  # four independent draws give 0.5


def test_a_start_from_other_cells_is_refused():
    earlier = tf.fit(*DATA, **RUN, draws=5)
    with pytest.raises(tf.InputError, match="same cells and columns"):
        tf.fit(SIM.responses[:9], SIM.design, tf.graphs.chain(9), start=earlier)
    with pytest.raises(tf.InputError, match=r"must be a tf\.Fit"):
        tf.fit(*DATA, start="fit.nc")
