"""Meshes, GIFTI and CIFTI, and pictures of a surface."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

import tunefield as tf
from tunefield.io.reader import files_behind
from tunefield.plot.surfaces import EMPTY, MASKED, views_of
from tunefield.workflow import Settings, run_fit

N = 150
_HEIGHTS, _TURNS = np.linspace(-0.99, 0.99, N), np.arange(N) * 2.39996
BALL = (
    30 * np.c_[np.sqrt(1 - _HEIGHTS**2)[:, None] * np.c_[np.cos(_TURNS), np.sin(_TURNS)], _HEIGHTS]
)
FACES = ConvexHull(BALL).simplices.astype(np.int32)
FUNC = Path("derivatives/fmriprep/sub-01/func")
BOTH = np.vstack([np.add(BALL, [shift, 0, 0]) for shift in (-40, 40)])
TRUTH = np.c_[np.repeat([2.0, -2.0], N) * (BOTH[:, 2] > 0), np.zeros(2 * N)]
QUICK = dict(input=".", change="percent", nuisance="motion", stationary=True, calibrated=True)


def write_mesh(path, vertices):
    from nibabel import gifti

    arrays = [(np.float32(vertices), "pointset"), (FACES, "triangle")]
    gifti.GiftiImage(darrays=[gifti.GiftiDataArray(*each) for each in arrays]).to_filename(path)


def write_study(simulate, save):
    simulate.write_study(Path(), TRUTH, tf.graphs.mesh(BOTH, np.r_[FACES, FACES + N]), save, 2, 80)
    (anat := FUNC.with_name("anat")).mkdir()
    for side, vertices in zip("LR", np.split(BOTH, 2), strict=True):
        write_mesh(anat / f"sub-01_hemi-{side}_midthickness.surf.gii", vertices)
    return sorted(anat.iterdir())


@pytest.fixture
def gifti_study(simulate):
    def save(stem, signal):
        signal[:, :5] = np.nan  # the medial wall
        for side, half in zip("LR", np.split(signal, 2, axis=1), strict=True):
            simulate.write_gifti_run(f"{stem}_hemi-{side}_space-fsnative_bold.func.gii", half)

    return write_study(simulate, save)


def test_a_mesh_weights_the_sides_of_its_triangles():
    corners = [[0, 0], [3, 0], [0, 4], [3, 4], [9, 9]]
    graph = tf.graphs.mesh(corners, [[0, 1, 2], [1, 3, 2], [3, 4, 2]], mask=[1, 1, 1, 1, 0])
    assert graph.edges.tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]
    assert_allclose(graph.weights, 4 / np.array([3, 4, 5, 4, 3]))
    assert pickle.loads(pickle.dumps(graph)).vertex_cells.tolist() == [0, 1, 2, 3, -1]
    for faces, mask, cause in [
        (FACES + 1, None, "count from 1"),
        (FACES.T, None, r"\(faces, 3\)"),
        (FACES, [3, 4], "True or False"),
    ]:
        with pytest.raises(tf.InputError, match=cause):
            tf.graphs.mesh(BALL, faces, mask=mask)


def test_gifti_goes_in_and_comes_out(gifti_study):
    import nibabel

    fit = run_fit(Settings(**QUICK), "out")
    images = [nibabel.load(f"out/maps/face_mean_hemi-{side}.func.gii") for side in "LR"]
    assert images[1].meta["AnatomicalStructurePrimary"] == "CortexRight"
    found = np.concatenate([image.agg_data() for image in images])
    assert np.isnan(found[:5]).all() and np.corrcoef(found[5:], TRUTH[5:, 0])[0, 1] > 0.85
    assert_array_equal(tf.load("out").graph.faces, fit.graph.faces)
    assert_allclose(fit.graph.positions, BOTH[5:], atol=1e-4)
    table = tf.io.read_table("out/cells.csv")
    assert (table["hemisphere"][-1], table["vertex"][-1]) == ("R", N - 1)
    assert set(gifti_study) <= {
        file.relative_to(Path.cwd()) for file in map(Path.absolute, files_behind("."))
    }


def test_hemispheres_are_matched_by_name_in_any_order(gifti_study, simulate):
    wanted, runs = tf.io.read("."), sorted(FUNC.glob("*.gii"))
    for surface in (gifti_study[::-1], gifti_study[1]):
        found = tf.io.read([runs[k] for k in (3, 0, 1, 2)], surface=surface)
        assert_array_equal(found.responses, wanted.responses)
        assert_array_equal(found.graph().positions, wanted.graph().positions)
    assert_array_equal(tf.io.read(".", select="hemi-R").graph().positions, np.float32(BOTH[N:]))
    for side, count in (("lh", 20), ("rh", 30)):
        simulate.write_gifti_run(f"{side}.roi.gii", [np.arange(N) < count])
    assert tf.io.read(".", mask="rh.roi.gii").cell_ids.tolist() == [*range(20), *range(N, N + 30)]


def test_wrong_surface_files_are_named(gifti_study):
    runs = sorted(FUNC.glob("*.gii"))
    write_mesh("small.surf.gii", np.r_[BALL, BALL])
    Path("cut.func.gii").write_bytes(runs[0].read_bytes()[:3000])
    for given, options, cause in [
        (runs[0], dict(surface="small.surf.gii"), "300 vertices, but the responses have 150"),
        (runs[:2], dict(surface="small.surf.gii"), "each of the recording's hemispheres"),
        (runs[0], dict(surface=runs[0]), "no usable surface"),
        (runs[:3], {}, "Each run needs a file for each"),
        (gifti_study[0], {}, "A mesh is given as `surface`"),
        ("cut.func.gii", {}, "truncated or damaged"),
    ]:
        with pytest.raises(tf.InputError, match=cause):
            tf.io.read(given, **options)


def test_cifti_goes_in_and_comes_out(simulate):
    import nibabel
    from nibabel.cifti2 import BrainModelAxis, SeriesAxis

    kept, block = np.arange(10, N), np.zeros((4, 2, 2), bool)
    block[:2] = True
    brain = BrainModelAxis.from_surface(kept, N, "cortex_left")
    brain += BrainModelAxis.from_surface(kept, N, "cortex_right")
    for name, mask in (("thalamus_left", block), ("thalamus_right", ~block)):
        brain += BrainModelAxis.from_mask(mask, name, np.diag([2.0, 2, 2, 1]))
    rows = np.r_[kept, N + kept, np.arange(16)]

    def save(stem, signal):
        image = nibabel.Cifti2Image(np.float32(signal[:, rows]), (SeriesAxis(0, 2, 80), brain))
        image.to_filename(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")

    meshes = write_study(simulate, save)
    with pytest.raises(tf.InputError, match="as `surface`"):
        run_fit(Settings(**QUICK), "out")
    graph = run_fit(Settings(**QUICK, surface=meshes), "out").graph
    assert graph.n_cells - graph.rank == 4 and (graph.edges.min(axis=1) >= 280).sum() == 24
    image = nibabel.load("out/maps/face_mean.dscalar.nii")
    assert image.header.get_axis(1) == brain
    assert np.corrcoef(image.get_fdata()[0], TRUTH[rows, 0])[0, 1] > 0.85


def test_views_show_the_side_that_faces_the_viewer():
    graph = tf.graphs.mesh(BALL, FACES, mask=BALL[:, 2] < 25)
    views = views_of(graph)
    left, right, below = (part[part >= 0] for part in np.array_split(views.cells, 3))
    for cells, toward in ((left, [-1, 0, 0]), (right, [1, 0, 0]), (below, [0, 0, -1])):
        assert np.mean(graph.positions[cells] @ toward > 0) > 0.95
    assert np.mean(views.cells != EMPTY) > 0.65 and (views.cells == MASKED).any()
    y, x = np.rint(views.positions).astype(int).T
    assert np.mean(views.cells[y, x] == np.arange(graph.n_cells)) > 0.9
    pytest.importorskip("matplotlib").use("Agg")
    ax = tf.plot.values(graph, graph.positions[:, 2])
    assert ax.images[0].get_array().shape[:2] == views.cells.shape and not ax.collections


def test_a_folder_of_both_kinds_gives_its_volumes_unless_asked(gifti_study):
    import nibabel

    volume = nibabel.Nifti1Image(np.ones((2, 2, 2, 80)), np.eye(4))
    volume.to_filename(FUNC / "sub-01_task-faces_run-1_space-T1w_bold.nii")
    assert tf.io.read(FUNC).format == "NIfTI"
    assert tf.io.read(FUNC, space="fsnative").format == "GIFTI"
