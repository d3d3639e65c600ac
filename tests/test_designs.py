import json
import pickle

import numpy as np
import pytest
from scipy import stats

from tunefield import InputError, designs
from tunefield.designs import Design

ANGLES = np.tile(np.arange(0, 360, 30.0), 2)
EVENTS = {"onset": [10.0, 60.0], "duration": [20.0, 0.0], "trial_type": ["b", "a"]}


def solve(design, responses):
    """Return the least-squares coefficients and nuisance coefficients."""
    columns = np.hstack([design.matrix, design.nuisance])
    assert np.linalg.matrix_rank(columns) == columns.shape[1]
    return np.split(np.linalg.lstsq(columns, responses)[0], [len(design.names)])


@pytest.mark.parametrize(
    ("make", "options", "multiples", "period"),
    [
        (designs.orientation, {}, [2], 180),
        (designs.orientation, {"harmonics": 2}, [2, 4], 180),
        (designs.direction, {}, [1], 360),
        (designs.direction, {"harmonics": 3}, [1, 2, 3], 360),
        (designs.orientation_and_direction, {}, [1, 2], 360),
    ],
)
def test_angle_columns_in_either_unit(make, options, multiples, period):
    radians = np.deg2rad(ANGLES)
    expected = np.column_stack([f(k * radians) for k in multiples for f in (np.cos, np.sin)])
    for design, turn in (
        (make(ANGLES, unit="deg", **options), period),
        (make(radians, unit="rad", **options), np.deg2rad(period)),
    ):
        np.testing.assert_allclose(design.matrix, expected, atol=1e-13)
        np.testing.assert_array_equal(design.nuisance, np.ones((24, 1)))
        np.testing.assert_array_equal(design.conditions, np.tile(np.arange(12), 2))
        assert design.period == pytest.approx(turn)


def test_a_full_turn_is_the_same_condition_and_a_half_turn_is_not():
    conditions = designs.orientation([0, 360, -1e-9, 180, -180], unit="deg").conditions
    assert conditions.tolist() == [0, 0, 0, 1, 1]


def test_two_orientations_give_an_exactly_empty_sine():
    assert not designs.orientation([0, 90, 180, 270], unit="deg").matrix[:, 1].any()


@pytest.mark.parametrize(
    ("angles", "unit", "message"),
    [
        (ANGLES, "rad", "looks like degrees"),
        (np.deg2rad(ANGLES), "deg", "looks like radians"),
        (np.arange(1, 9), "deg", "stimuli's numbers"),
        (np.arange(8), "rad", "stimuli's numbers"),
        (ANGLES, "degrees", "unit must be one of"),
        (ANGLES.reshape(2, 12), "deg", "one value per trial"),
        ([np.nan, np.nan], "deg", "Every trial is blank"),
        ([0, np.inf], "deg", "infinity"),
        (["north", "south"], "deg", "real numbers"),
    ],
)
def test_doubtful_angles_are_refused(angles, unit, message):
    with pytest.raises(InputError, match=message):
        designs.direction(angles, unit=unit)


@pytest.mark.parametrize(
    ("code", "blank"), [(np.nan, None), (-1, -1), (0, np.arange(27) >= 24)], ids=str
)
def test_blanks_leave_the_tuning_and_the_baseline_alone(code, blank):
    angles = np.append(ANGLES, [code] * 3)
    given = angles.copy()
    design = designs.orientation(angles, unit="deg", blank=blank)
    responses = np.append(5 + 2 * np.cos(np.deg2rad(2 * ANGLES)), [0.5, 1, 1.5])
    tuning, levels = solve(design, responses)
    np.testing.assert_allclose(tuning, [2, 0], atol=1e-12)
    np.testing.assert_allclose(levels, [5, 1])
    assert design.conditions[24:].tolist() == [12] * 3
    np.testing.assert_array_equal(angles, given)


def test_categories_without_blanks_are_centred_and_keep_distances():
    design = designs.categories(["s10", "s2", "a", "s2"])
    assert design.basis.labels == ("a", "s2", "s10")
    tuning, baseline = solve(design, [9, 3, 0, 3])
    profile = design.basis.rows(["a", "s2", "s10"]) @ tuning
    np.testing.assert_allclose(profile, [-4, -1, 5])
    assert baseline == pytest.approx(4)
    assert np.linalg.norm(tuning) == pytest.approx(np.linalg.norm(profile))


@pytest.mark.parametrize(
    ("labels", "blank"),
    [([2, 0, 1], 0), ([2.0, np.nan, 1.0], ""), (["2", None, "1 "], [False, True, False])],
)
def test_categories_count_from_the_blank(labels, blank):
    design = designs.categories(labels, blank=blank, order=[2, 1])
    assert design.names == ("2", "1")
    np.testing.assert_allclose(solve(design, [7, 1, 3])[0], [6, 2])


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["a", None, "b"], {}, "Trial 1 has no label"),
        (["a", "a"], {}, "two categories"),
        (["a", "b"], {"blank": "rest"}, "No trial has"),
        (["a", "b"], {"order": ["a"]}, "order must list"),
        (["a", "b"], {"groups": [0]}, "one row of groups per trial"),
    ],
)
def test_bad_categories_are_refused(labels, options, message):
    with pytest.raises(InputError, match=message):
        designs.categories(labels, **options)


def test_splines_hold_any_cubic():
    values = np.linspace(-2, 3, 30)
    design = designs.splines(values, size=7)
    tuning, baseline = solve(design, values**3 - values)
    assert design.basis.rows([0.123]) @ tuning + baseline == pytest.approx(0.123**3 - 0.123)
    with pytest.raises(InputError, match="outside the splines' limits"):
        design.basis.rows([4])
    with pytest.raises(InputError, match="too few"):
        designs.splines([1, 2, 3] * 5)


def test_periodic_splines_join_up():
    hours = np.arange(-12, 36, 0.5)
    design = designs.splines(hours, size=10, period=24)
    wave = np.cos(2 * np.pi * hours / 24)
    tuning, baseline = solve(design, wave)
    np.testing.assert_allclose(design.matrix @ tuning + baseline, wave, atol=1e-3)
    np.testing.assert_allclose(*design.basis.rows([1e-9, -1e-9]), atol=1e-8)


def test_convolved_blocks_match_a_numerical_convolution():
    design = designs.blocks(EVENTS, volumes=60, tr=2)
    fine = np.arange(0, 120, 0.01)
    response = (stats.gamma.pdf(fine, 6) - stats.gamma.pdf(fine, 16) / 6)[:3200]
    response /= response.sum()
    impulse, block = 100.0 * (np.arange(12000) == 6000), (fine >= 10) & (fine < 30)
    expected = [np.convolve(stimulus, response)[:12000:200] for stimulus in (impulse, block)]
    np.testing.assert_allclose(design.matrix.T, expected, atol=2e-3)


def test_runs_of_different_lengths_get_their_own_drift():
    design = designs.blocks([EVENTS, EVENTS], volumes=[40, 50], tr=2, drift=1, hrf=False)
    assert np.bincount(design.groups).tolist() == [40, 50]
    assert not design.nuisance[:40, 2:].any() and not design.nuisance[40:, :2].any()
    assert np.flatnonzero(design.matrix[40:, 1]).tolist() == list(range(5, 15))


def test_an_onset_on_a_volume_holds_it_despite_rounding():
    events = {"onset": [2.1], "duration": [2.1], "trial_type": ["a"]}  # 3 * 0.7 < 2.1
    design = designs.blocks(events, volumes=10, tr=0.7, hrf=False)
    assert np.flatnonzero(design.matrix).tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (EVENTS, {"volumes": 20, "tr": 2}, "run ends at 40 s"),
        (EVENTS, {"volumes": 60, "tr": 2000}, "milliseconds"),
        (EVENTS, {"volumes": [60, 60], "tr": 2}, "lists 2 runs"),
        ({"onset": [1]}, {"volumes": 60, "tr": 2}, "columns onset, duration"),
    ],
)
def test_bad_events_are_refused(events, options, message):
    with pytest.raises(InputError, match=message):
        designs.blocks(events, **options)


def test_blocks_match_the_prepared_haxby_design(shared_data):
    pandas = pytest.importorskip("pandas")
    folder = shared_data / "haxby"
    events = [pandas.read_csv(path, sep="\t") for path in sorted(folder.glob("*_events.tsv"))]
    order = ["face", "house", "shoe", "cat", "scissors", "scrambledpix", "bottle", "chair"]
    design = designs.blocks(events, volumes=121, tr=2.5, hrf=False, order=order)
    prepared = np.load(folder / "categories.npz")
    np.testing.assert_array_equal(design.matrix, prepared["design"])
    for name in ("nuisance", "conditions", "groups"):
        np.testing.assert_allclose(getattr(design, name), prepared[name], atol=1e-12)


def test_phases_are_points_on_the_circle():
    responses, design = designs.phases([[0, 90], [], [np.nan, 180]], unit="deg")
    nan = np.nan
    np.testing.assert_array_equal(responses, [[1, 0, 0, 1], [nan] * 4, [-1, 0, nan, nan]])
    np.testing.assert_array_equal(design.matrix, [[1, 0], [0, 1], [1, 0], [0, 1]])
    assert (design.period, design.nuisance, design.groups.tolist()) == (360, None, [0, 0, 1, 1])
    with pytest.raises(InputError, match="looks like degrees"):
        designs.phases([[10, 200]], unit="rad")


@pytest.mark.parametrize(
    "design",
    [
        designs.orientation(ANGLES, unit="deg", groups=np.arange(24) // 12),
        designs.categories(["x", "y", "z"]),
        designs.splines(ANGLES, period=360),
        designs.blocks(EVENTS, volumes=60, tr=2),
        Design(np.eye(2), names=["p", "q"], period=12),
    ],
    ids=repr,
)
def test_a_design_survives_json_and_pickle_and_stays_read_only(design):
    arrays = design.matrix, design.nuisance, design.conditions, design.groups
    restored = Design.restore(json.loads(json.dumps(design.describe())), *arrays)
    for copy in (restored, pickle.loads(pickle.dumps(design))):
        assert (copy.describe(), copy.basis) == (design.describe(), design.basis)
        np.testing.assert_array_equal(np.asarray(copy), design.matrix)
        assert not copy.matrix.flags.writeable


def test_selecting_trials_keeps_the_meaning():
    design = designs.orientation(ANGLES, unit="deg", groups=np.arange(24) // 12)
    second = design.select(design.groups == 1)
    assert (len(second), second.period, set(second.groups)) == (12, 180, {1})
    with pytest.raises(InputError, match="24 trials"):
        design.select([24])
