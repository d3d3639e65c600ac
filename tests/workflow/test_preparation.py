"""Settings and files become the responses, design and graph that one would make by hand."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf
from tunefield.workflow import Settings, prepare

RNG = np.random.default_rng(0)
ANGLES = np.tile(np.arange(0, 360, 45.0), 2)
RESPONSES = RNG.normal(size=(9, 16)).round(4)
POSITIONS = RNG.uniform(0, 100, (9, 2)).round(2)
SPEED = RNG.uniform(0, 30, 16).round(2)
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("trials.npz", responses=RESPONSES, positions=POSITIONS)


def table(name="stimuli.csv", **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return name


def prepared(input="trials.npz", **settings):
    return prepare(Settings(input=input, **settings))


def assert_same_design(found, expected):
    assert_allclose(found.matrix, expected.matrix, atol=1e-12)
    assert_allclose(found.nuisance, expected.nuisance, atol=1e-12)
    assert found.names == expected.names


@pytest.mark.parametrize(
    ("columns", "settings", "expected"),
    [
        ({"orientation_deg": ANGLES}, {}, tf.designs.orientation(ANGLES, unit="deg")),
        (
            {"Direction": np.deg2rad(ANGLES)},
            {"unit": "rad", "harmonics": 3},
            tf.designs.direction(ANGLES, unit="deg", harmonics=3),
        ),
        (
            {"angle": ANGLES},
            {"design": "orientation-and-direction", "unit": "deg"},
            tf.designs.orientation_and_direction(ANGLES, unit="deg"),
        ),
        (
            {"ori": ANGLES, "speed": SPEED},
            {"design": "splines", "column": "Speed", "splines": 5},
            tf.designs.splines(SPEED, size=5),
        ),
        (
            {"trial_type": ["b", "a", "Blank", "grey"] * 4},
            {"categories": ["grey", "b", "a"]},
            tf.designs.categories(["b", "a", "", "grey"] * 4, blank="", order=["grey", "b", "a"]),
        ),
    ],
)
def test_designs_from_a_table(columns, settings, expected):
    assert_same_design(prepared(stimuli=table(**columns), **settings).design, expected)


@pytest.mark.parametrize(
    ("mark", "settings", "flags"),
    [("", {}, {}), ("blank", {}, {}), ("-1.0", {"blank": -1}, {}), ("none", {}, {}),
     ("0", {}, {"is_blank": ["TRUE"] + ["false"] * 15}), ("off", {"blank": "OFF"}, {})],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:.*counted as blank")
def test_ways_to_mark_a_blank(mark, settings, flags):
    name = table(trial=range(16), ori_deg=[mark, *ANGLES[1:]], **flags)
    expected = tf.designs.orientation([np.nan, *ANGLES[1:]], unit="deg")
    assert_same_design(prepared(stimuli=name, **settings).design, expected)


def test_nuisance_conditions_and_groups_come_from_columns():
    name = table(ori_deg=ANGLES, speed=SPEED, sf=[1] * 8 + [2] * 8, day=["a", "b"] * 8)
    design = prepared(stimuli=name, nuisance="speed", conditions="sf", groups="day").design
    assert design.nuisance_names == ("baseline", "speed")
    assert_allclose(design.nuisance[:, 1], SPEED - SPEED.mean())
    assert len(set(design.conditions)) == 16
    assert design.groups.tolist() == ["a", "b"] * 8


def test_frames_become_trials():
    frames = np.repeat(np.dstack([0 * RESPONSES, RESPONSES]).reshape(9, 32), 5, axis=1) + 7
    np.savez("frames.npz", responses=frames, positions=POSITIONS)
    name = table(onset=0.5 + np.arange(16), ori_deg=ANGLES)
    windows = {"window": (0, 0.5), "baseline": (-0.5, 0)}
    found = prepared("frames.npz", stimuli=name, frame_rate=10, change="fraction", **windows)
    assert_allclose(found.recording.responses, RESPONSES / 7, atol=1e-12)
    with pytest.raises(tf.InputError, match="past the end"):
        prepared("frames.npz", stimuli=name, frame_rate=20, **windows)
    with pytest.raises(tf.InputError, match="set `window`"):
        prepared("frames.npz", stimuli=name)


def test_counts_are_summed_and_keep_their_exposure():
    spikes = np.random.default_rng(0).poisson(2, (9, 160)) * (np.arange(9) > 0)[:, None]
    np.savez("frames.npz", responses=spikes, positions=POSITIONS)
    lengths = np.tile([3, 10], 8)
    name = table(onset_frame=10 * np.arange(16), duration_frames=lengths, ori_deg=ANGLES)
    found = prepared("frames.npz", stimuli=name, likelihood="poisson")
    sums = [spikes[:, 10 * k : 10 * k + length].sum(axis=1) for k, length in enumerate(lengths)]
    assert_array_equal(found.recording.responses.T, sums)
    assert_array_equal(found.keywords["exposure"][0], lengths)
    np.savez("sums.npz", responses=np.transpose(sums), positions=POSITIONS, exposure=SPEED)
    found = prepared("sums.npz", stimuli=name, likelihood="poisson")
    assert_array_equal(found.keywords["exposure"][3], SPEED)
    found = prepared("sums.npz", stimuli=name, likelihood="poisson", exposure="duration_frames")
    assert_array_equal(found.keywords["exposure"], lengths)


@pytest.mark.parametrize(
    ("numbers", "settings", "kept"),
    [(range(8), {}, slice(0, 8)), (range(1, 9), {}, slice(0, 8)), (range(6), {}, slice(0, 6)),
     (range(1, 7), {"first_stimulus": 1}, slice(0, 6)),
     (range(1, 7), {"first_stimulus": 0}, slice(1, 7))],
)  # fmt: skip
def test_a_row_per_stimulus_describes_an_arrays_axis(numbers, settings, kept):
    cube = RESPONSES.reshape(9, 2, 8)
    np.savez("cube.npz", responses=cube, positions=POSITIONS)
    name = table(stimulus=numbers[::-1], ori_deg=ANGLES[kept][::-1])
    found = prepared("cube.npz", axes="cells,repeats,stimuli", stimuli=name, **settings)
    assert_array_equal(found.recording.responses, cube[:, :, kept].reshape(9, -1))
    assert_same_design(found.design, tf.designs.orientation(np.tile(ANGLES[kept], 2), unit="deg"))
    assert_array_equal(found.design.groups, np.repeat([0, 1], len(numbers)))


def test_stimulus_numbers_that_could_count_from_either_are_questioned():
    np.savez("cube.npz", responses=RESPONSES.reshape(9, 2, 8), positions=POSITIONS)
    name = table(stimulus=range(1, 7), ori_deg=ANGLES[:6])
    with pytest.raises(tf.InputError, match="first_stimulus"):
        prepared("cube.npz", axes="cells,repeats,stimuli", stimuli=name)


def test_a_wide_tables_headings_can_be_its_stimuli():
    header = ",".join(["cell", "y", "x", *(f"{angle:g}" for angle in ANGLES)])
    rows = np.column_stack([np.arange(9), POSITIONS, RESPONSES])
    np.savetxt("wide.csv", rows, "%g", ",", header=header, comments="")
    found = prepared("wide.csv", design="direction", unit="deg")
    assert_array_equal(found.recording.responses, RESPONSES)
    assert_same_design(found.design, tf.designs.direction(ANGLES, unit="deg"))


def test_a_named_column_is_not_a_cell():
    name = table("wide.csv", speed=SPEED, a=RESPONSES[0], b=RESPONSES[1])
    found = prepared(name, design="linear", column="speed", chain=True)
    assert found.recording.cell_ids.tolist() == ["a", "b"]
    assert_array_equal(found.design.matrix[:, 0], SPEED)


def test_phases_of_events():
    name = table("events.csv", cell=list("aab"), x=[0, 0, 1], phase_deg=[0, 90, 180])
    found = prepared(name, design="phases", variable="phase_deg")
    assert_allclose(found.recording.responses, [[1, 0, 0, 1], [-1, 0, np.nan, np.nan]])


def test_graphs():
    stimuli = table(ori_deg=ANGLES)
    found = prepared(stimuli=stimuli, neighbours=2, radius=30).graph
    assert_array_equal(found.edges, tf.graphs.knn(POSITIONS, 2, radius=30).edges)
    pairs = table("pairs.csv", one=[0, 8], other=[3, 2])
    assert prepared(stimuli=stimuli, edges=pairs).graph.edges.tolist() == [[0, 3], [8, 2]]


def test_planes_are_joined_only_once_their_depth_is_known():
    planes = np.arange(9) % 2
    recording = tf.io.Recording(
        RESPONSES, np.arange(9), "suite2p", np.column_stack([planes, POSITIONS]), in_planes=True
    )
    graph = prepare(Settings(stimuli=table(ori_deg=ANGLES)), recording).graph
    assert graph.n_edges == 10 + 6
    assert_array_equal(*planes[graph.edges.T])


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"ori": ANGLES}, {}, "set `unit`"),
        ({"ori": ANGLES}, {"unit": "rad"}, "looks like degrees"),
        ({"ori_deg": ANGLES}, {"unit": "rad"}, "headed 'ori_deg'"),
        ({"ori_deg": ANGLES[:9]}, {}, "transposed"),
        ({"ori_deg": ANGLES[:15]}, {}, "15 rows.*16 trials"),
        ({"ori_deg": ANGLES, "trial": range(16, 0, -1)}, {}, "not in the order"),
        ({"ori_deg": ANGLES}, {"blank": 999}, "No row"),
        ({"ori_deg": ANGLES}, {"drift": 1}, "`drift` does not apply"),
        ({"ori_deg": ANGLES}, {"window": (0, 1)}, "headed onset"),
        ({"ori_deg": ANGLES}, {"chain": True, "neighbours": 3}, "different graphs"),
        ({"angle": ANGLES}, {}, "Set `design`"),
        ({"ori": ANGLES, "dir": ANGLES}, {}, "Set `design`"),
        ({"category": ["a", "b", "A.", "b"] * 4}, {}, "row 4.*also spelled"),
        ({"trial": range(16), "category": ["a", "b", "", "b"] * 4}, {}, "row 4.*missing"),
    ],
)
def test_mistakes_are_named(columns, settings, message):
    with pytest.raises(tf.InputError, match=message):
        prepared(stimuli=table(**columns), **settings)


def test_settings_take_text_and_pickle(tmp_path):
    row = {"Input": "a.npz", "window": "0 1.5", "all-cells": "yes", "draws": "10", "unit": ""}
    settings = Settings.from_mapping(row, tmp_path)
    expected = Settings(input=tmp_path / "a.npz", window=(0, 1.5), all_cells=True, draws=10)
    assert pickle.loads(pickle.dumps(settings)) == expected


def test_model_settings():
    assert Settings().chosen_model() == Settings(exposure="0.5").chosen_model() == "auto"
    assert Settings(exposure="0.5", order=2).chosen_model().likelihood == "poisson"
    assert Settings(edge="student", smoothing="2").chosen_model() == tf.Model(
        edge="student", smoothing=2
    )
    assert Settings(model="paper", noise="per_cell").chosen_model() == tf.Model.paper(
        noise="per-cell"
    )
    assert set(vars(tf.Model())) - {"stack"} <= set(vars(Settings()))
    with pytest.raises(tf.InputError, match="cannot go with `order`"):
        Settings(model="auto", order=2).chosen_model()


def assert_agrees_with_npz(found, path, tolerance):
    with np.load(path) as arrays:
        assert_allclose(found.recording.responses, arrays["responses"], atol=tolerance)
        assert_allclose(found.design.matrix, arrays["design"], atol=1e-12)
        for name in ("nuisance", "conditions", "groups"):
            expected = arrays[name]
            if name == "conditions":  # the same partition, however it is numbered
                pairs = set(zip(found.design.conditions, expected, strict=True))
                assert len(pairs) == len(set(expected)) == len(set(found.design.conditions))
            else:
                assert_allclose(getattr(found.design, name), expected, atol=1e-12)
    assert_array_equal(found.graph.edges, prepared(path).graph.edges)


@pytest.mark.parametrize("animal", "AB")
def test_v4_matlab_files_agree_with_their_npz(shared_data, animal):
    found = prepared(
        shared_data / f"v4/RspGrating{animal}.mat",
        axes="cells,repeats,stimuli",
        positions=shared_data / f"v4/CC{animal}.mat",
        stimuli=EXAMPLES / "v4_gratings.csv",
    )
    assert_agrees_with_npz(found, shared_data / f"v4/grating_{animal.lower()}.npz", 1e-6)


def test_haxby_runs_agree_with_their_npz(shared_data):
    order = "face house shoe cat scissors scrambledpix bottle chair"
    found = prepared(
        shared_data / "haxby",
        mask=shared_data / "haxby/mask.nii.gz",
        change="percent",
        hrf=False,
        categories=order.split(),
    )
    assert_agrees_with_npz(found, shared_data / "haxby/categories.npz", 1e-4)
