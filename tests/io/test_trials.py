import numpy as np
import pytest
from numpy.testing import assert_allclose

import tunefield as tf

TRACES = np.random.default_rng(0).uniform(1, 2, (3, 100))


def recording(traces=TRACES, rate=10, groups=None):
    times = None if rate is None else np.arange(traces.shape[1]) / rate
    return tf.io.Recording(traces, np.arange(len(traces)), "test", times=times, groups=groups)


def means(starts, length):
    return np.column_stack([TRACES[:, k : k + length].mean(axis=1) for k in starts])


FRAMES = {"window": (0, 3), "window_unit": "frames"}


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ({"onset": [0.3, 0.7, 9.7]}, {"window": (0, 0.3)}),
        ({"Onset (ms)": [300, 700, 9700]}, {"window": (0, 0.3)}),
        ({"onset": [0.21, 0.65, 9.61]}, FRAMES),
        ({"onset": [0.3, 0.7, 9.7], "duration": [0.3] * 3}, {}),
        ({"start_time": [0.3, 0.7, 9.7], "stop_time": [0.6, 1.0, 10]}, {}),
        ({"onset_frame": [3, 7, 97]}, {"window": (0, 0.3)}),
        ({"onset_frame": [3, 7, 97], "offset_frame": [6, 10, 100]}, {}),
        ({"frame": [4, 8, 98]}, FRAMES | {"first_frame": 1}),
        ({"onset": [3, 7, 97]}, FRAMES | {"onset_unit": "frames"}),
    ],
)
def test_every_way_to_say_when_gives_the_same_frames(table, options):
    assert_allclose(tf.io.to_trials(recording(), table, **options).responses, means([3, 7, 97], 3))


def test_baselines():
    def reduce(**options):
        return tf.io.to_trials(recording(), {"onset": [2, 5]}, window=(0, 1), **options).responses

    response, base = means([20, 50], 10), means([15, 45], 5)
    assert_allclose(reduce(baseline=(-0.5, 0)), response - base)
    assert_allclose(reduce(baseline=(-0.5, 0), change="fraction"), response / base - 1)
    assert_allclose(reduce(change="percent"), 100 * (response / means([0], 100) - 1))


def test_dividing_by_baselines_around_zero_is_refused():
    with pytest.raises(tf.InputError, match="zero or negative"):
        tf.io.to_trials(recording(TRACES - 2), {"frame": [5]}, change="fraction", **FRAMES)


def test_dropped_frames_are_passed_over():
    traces = TRACES.copy()
    traces[0, 3] = traces[1, 3:6] = np.nan
    trials = tf.io.to_trials(recording(traces), {"frame": [3]}, **FRAMES)
    assert_allclose(trials.responses[:, 0], [TRACES[0, 4:6].mean(), np.nan, TRACES[2, 3:6].mean()])


@pytest.mark.parametrize("onsets", [[1, 2, 1], [1, 2, 6]])
def test_onsets_count_from_their_run_or_from_the_start(onsets):
    runs = recording(groups=np.repeat([0, 1], 50))
    trials = tf.io.to_trials(runs, {"onset": onsets, "run": [1, 1, 2]}, window=(0, 0.5))
    assert_allclose(trials.responses, means([10, 20, 60], 5))


def test_onsets_of_several_runs_need_their_run():
    runs = recording(groups=np.repeat([0, 1], 50))
    with pytest.raises(tf.InputError, match="first of 2 runs"):
        tf.io.to_trials(runs, {"onset": [1, 2, 1, 2]}, window=(0, 0.5))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"onset": [1, 9.8]}, {"window": (0, 0.3)}, "row 2.*past the end of the recording"),
        ({"onset": [1, 50]}, {"window": (0, 0.3)}, "past the end.*onset_unit"),
        ({"frame": [98]}, FRAMES, "past the end"),
        ({"frame": [1e30]}, FRAMES, "past the end"),
        ({"onset": [0.2]}, {"window": (0, 1), "baseline": (-0.3, 0)}, "baseline.*before the start"),
        ({"onset": [0.21]}, {"window": (0, 0.05)}, "holds no frame"),
        ({"onset": [1, 2]}, FRAMES, "seconds or in frames"),
        ({"onset": [1, np.nan]}, {"window": (0, 1)}, "row 2.*missing"),
        ({"onset_frame": [1], "duration": [2]}, {}, "not said to be"),
        ({"onset": [1]}, {}, "no durations"),
        ({"angle": [1]}, {}, "no column of onsets"),
        ({"onset": [1]}, {"window": (1, 0)}, "later stop"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(tf.InputError, match=message):
        tf.io.to_trials(recording(), table, **options)


def test_seconds_need_a_frame_rate():
    with pytest.raises(tf.InputError, match="frame_rate"):
        tf.io.to_trials(recording(rate=None), {"onset": [1.5]}, window=(0, 1))
