"""Reading spikes and tracking, and `tunefield rates`."""

import datetime
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from fits import quick_fit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from sessions import track

import tunefield as tf
from tunefield.cli import main
from tunefield.io import read_tracking, read_units


@pytest.fixture
def phy(tmp_path):
    """Four templates. Curation merged the first two into cluster 7, and called 3 noise."""
    folder = tmp_path / "kilosort3"
    folder.mkdir()
    templates = np.zeros((4, 5, 3))
    templates[[0, 1, 2, 3], 2, [0, 0, 2, 1]] = -1
    arrays = {
        "spike_times": np.array([[30_000], [45_000], [60_000], [90_000], [93_000]], np.uint64),
        "spike_templates": np.array([[0], [2], [1], [3], [2]], np.uint32),
        "spike_clusters": np.array([7, 2, 7, 3, 2], np.int32),
        "templates": templates,
        "channel_positions": np.array([[11, 20], [43, 40], [27, 60]]),
    }
    for name, values in arrays.items():
        np.save(folder / name, values)
    (folder / "params.py").write_text("raise SystemExit\r\nsample_rate = 30000.\r\n")
    (folder / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tmua\n2\tmua\n3\tgood\n")
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n2\tunsorted\n3\tnoise\n7\tgood\n")
    return folder


def test_a_phy_folder_gives_curated_units_with_labels_and_positions(phy):
    for path in phy, phy.parent, phy / "params.py":
        units = read_units(path)
        assert {unit: times.tolist() for unit, times in units.items()} == {2: [1.5, 3.1], 7: [1, 2]}
    assert units.quality.tolist() == ["mua", "good"] and "1 unit labelled 'noise'" in units.notes[1]
    assert_allclose(units.positions, [[27, 60], [11, 20]])
    assert list(read_units(phy, quality="Good")) == [7] and len(read_units(phy, quality="all")) == 3
    np.save(phy / "spike_positions.npy", np.arange(10.0).reshape(5, 2))
    (phy / "cluster_group.tsv").write_text("cluster_id\tgroup\n")
    units = read_units(phy)
    assert units.quality.tolist() == ["mua", "good", ""]
    assert_allclose(units.positions, [[5, 6], [6, 7], [2, 3]])


def test_a_phy_folder_that_cannot_be_read_says_why(phy):
    with pytest.raises(tf.InputError, match="labels are 'good', 'mua', 'noise'"):
        read_units(phy, quality="single")
    (phy / "params.py").unlink()
    with pytest.raises(tf.InputError, match="Give `sample_rate`"):
        read_units(phy)
    assert read_units(phy, sample_rate=15_000)[7].tolist() == [2, 4]
    np.save(phy / "spike_clusters.npy", [1, 2])
    with pytest.raises(tf.InputError, match="different sortings"):
        read_units(phy, sample_rate=1)


@pytest.fixture(scope="module")
def nwb(tmp_path_factory):
    pynwb = pytest.importorskip("pynwb")
    spikes, times, positions = track()
    file = pynwb.NWBFile("track", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    group = file.create_electrode_group("shank", "", "CA1", file.create_device("probe"))
    for k in range(3):
        file.add_electrode(group=group, location="CA1", rel_x=16.0 * (k % 2), rel_y=20.0 * k)
    file.add_unit_column("quality", "")
    for number, train, quality, sites, observed in [
        (10, spikes, "good", [0], [0.0, 200.0]),
        (11, spikes[spikes < 80], "mua", [1, 2], [0.0, 80.0]),
        (12, [], "good", [2], [500.0, 600.0]),
    ]:
        file.add_unit(train, [observed], sites, id=number, quality=quality)
    file.add_invalid_time_interval(20.0, 30.0)
    behaviour = file.create_processing_module("behavior", "")
    position, heading = pynwb.behavior.Position(), pynwb.behavior.CompassDirection()
    position.create_spatial_series("led", positions, "", conversion=0.01, timestamps=times)
    heading.create_spatial_series("heading", np.arange(5.0), "", rate=10.0, starting_time=2.0)
    behaviour.add([position, heading])
    path = tmp_path_factory.mktemp("nwb") / "session.nwb"
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return path


def test_nwb_gives_units_and_tracking_and_only_observed_time_counts(nwb):
    units, (times, positions) = read_units(nwb), read_tracking(nwb)
    assert list(units) == [10, 11, 12] and units.quality.tolist() == ["good", "mua", "good"]
    assert_array_equal(units[10], track()[0])
    assert_allclose(units.positions, [[0, 0], [8, 30], [0, 40]])
    assert_allclose(positions[:, 0], track()[2] / 100)
    assert_allclose(read_tracking(f"{nwb}:heading")[0], [2, 2.1, 2.2, 2.3, 2.4])
    is_missing = np.isnan(units.counts([5, 19, 70, 75], [10, 21, 80, 85]))
    assert_array_equal(is_missing, [[0, 1, 0, 0], [0, 1, 0, 1], [1, 1, 1, 1]])
    with pytest.warns(tf.FitWarning, match="not observed.*12"):
        maps = tf.rate_maps(units, times, positions, bin_size=0.05, effort="quick", rng=0)
    assert_allclose(maps.unit_table()["peak_rate"], [11.5, 11.5, np.nan], rtol=0.2)
    assert maps.quality.tolist() == ["good", "mua", "good"]


def test_units_on_a_probe_go_to_tf_fit_as_counts(tmp_path):
    rng, onsets, angles = np.random.default_rng(0), np.arange(40.0), np.tile([0, 45, 90, 135], 10)
    counts = rng.poisson(np.exp(1 + np.cos(np.radians(2 * angles))), (12, 40))
    clusters, trials = (
        np.repeat(each, counts.ravel()) for each in np.indices(counts.shape).reshape(2, -1)
    )
    np.save(tmp_path / "spike_times.npy", 1000 * trials + rng.integers(0, 500, len(trials)))
    np.save(tmp_path / "spike_clusters.npy", clusters)
    np.save(tmp_path / "spike_positions.npy", np.c_[clusters % 2, clusters] * 20.0)
    units = read_units(tmp_path, sample_rate=1000)
    assert_array_equal(found := units.counts(onsets, onsets + 0.5), counts)
    design, graph = tf.designs.orientation(angles, unit="deg"), tf.graphs.knn(units.positions, k=3)
    fit = quick_fit(found, design, graph, exposure=0.5, model=tf.Model(likelihood="poisson"))
    assert_allclose(fit.mean.mean(axis=0), [1, 0], atol=0.15)
    with pytest.raises(tf.InputError, match="No spike lies in any trial"):
        units.counts(1000 * onsets + 1000, 1000 * onsets + 1500)


def test_tables_are_read_by_their_headings(tmp_path):
    (spikes := tmp_path / "s.csv").write_text("Unit;Time (ms)\nb;1500,5\na;20\nb;100\n")
    assert {k: v.tolist() for k, v in read_units(spikes).items()} == {
        "a": [0.02],
        "b": [0.1, 1.5005],
    }
    (path := tmp_path / "p.csv").write_text(
        "Y (cm),frame,X (cm),hd\n1,10,5,90\n,11,,80\n2,13,6,70\n"
    )
    with pytest.raises(tf.InputError, match="frame_rate"):
        read_tracking(path)
    times, positions = read_tracking(path, frame_rate=10)
    assert_allclose(np.c_[times, positions], [[1, 5, 1], [1.1, np.nan, np.nan], [1.3, 6, 2]])
    assert read_tracking(path, frame_rate=10, columns="HD")[1].ravel().tolist() == [90, 80, 70]
    spikes.write_text("time,a,b\n0.1,0,1\n0.2,1,0\n")
    with pytest.raises(tf.InputError, match="a row for each spike"):
        read_units(spikes)


def test_matlab_variables_are_found_by_name_with_their_rates(tmp_path):
    cells = np.array([np.array([300, 600]), np.array([900])], object)
    xy = [[1, 2, 3], [4, 5, np.nan]]
    savemat(path := tmp_path / "a.mat", {"spike_times": cells, "fs": 300, "xy": xy, "fps": 2})
    assert [times.tolist() for times in read_units(path).values()] == [[1, 2], [3]]
    assert_allclose(np.column_stack(read_tracking(path)), [[0, 1, 4], [0.5, 2, 5], [1, 3, np.nan]])
    savemat(other := tmp_path / "b.mat", {"t1c1": [0.5, 0.7], "t1c2": [0.6], "fs": 300})
    with pytest.raises(tf.InputError, match="t1c1"):
        read_units(other)
    joined = read_units([path, f"{other}:t1c1"])
    assert list(joined) == ["a/0", "a/1", "t1c1"] and joined["t1c1"].tolist() == [0.5, 0.7]


def test_the_command_writes_maps_tables_and_a_sheet_and_keeps_them(nwb, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    command = f"rates {nwb} --bin-size 0.05 --out {tmp_path} --effort quick --epochs 0 150".split()
    assert main([*command, "--quality", "mua"]) == 0
    assert "Units with fields: 1 of 1" in capsys.readouterr().out
    written = {"maps.nc", "units.csv", "fields.csv", "sheet.png"}
    assert {file.name for file in tmp_path.iterdir()} == written
    maps, fields = tf.RateMaps.load(tmp_path), tf.io.read_table(tmp_path / "fields.csv")
    assert maps.occupancy.sum() == pytest.approx(150) and fields["unit"].tolist() == [11]
    assert_allclose(fields["x"], 0.3, atol=0.02)
    assert main(command) == 2 and "give --overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--bin-size", "5"]) == 2
    assert "Give --bin-size in the positions' unit" in capsys.readouterr().err
    assert len(tf.RateMaps.load(tmp_path).rate) == 1


def test_the_tutorial_runs_and_its_maps_beat_the_histogram(
    shared_data, tmp_path, monkeypatch, capsys
):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    Path("data").symlink_to(shared_data)
    text = (Path(__file__).parents[2] / "docs" / "tutorial-rate-maps.md").read_text("utf-8")
    names = {}
    for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        if language == "sh":
            words = shlex.split(block.replace("\\\n", ""))[1:]
            given = [
                str(each)
                for word in words
                for each in (sorted(Path().glob(word)) if "*" in word else [word])
            ]
            assert main([*given, "--effort", "quick", "--bin-size", "16"]) == 0
        elif language == "py":
            exec(block.replace("bin_size=2.5", "bin_size=5, effort='quick'"), names)
        elif block.startswith("Read"):
            read = block[: block.index("Arena")]
            assert " ".join(read.split()) in " ".join(capsys.readouterr().out.split())
    gains = np.concatenate([each.unit_table()["gain_over_histogram"] for each in names["sessions"]])
    assert len(gains) == 8 and np.median(gains) > 0.01 and Path("grid-cells.png").exists()
