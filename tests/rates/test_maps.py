"""tf.rate_maps as users meet it."""

import _thread
import importlib.util
import pickle
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fits import assert_same
from numpy.testing import assert_allclose, assert_array_equal
from sessions import box, example, track

import tunefield as tf
from tunefield.rates import mapping
from tunefield.rates.tracking import check_tracking
from tunefield.rates.walls import find_walls

quick = partial(tf.rate_maps, effort="quick", rng=0)
SAMPLE = Path(__file__).parents[1] / "formats" / "rate-maps-1.nc"


def contents(maps):
    return vars(maps) | {"edges": np.concatenate(maps.edges)}


@pytest.fixture(scope="module")
def maps():
    spikes, times, positions = box()
    flat = example.fire(np.random.default_rng(0), times, np.full(len(times), 2.0))
    trains = {"place": spikes, "flat": flat, "silent": [], "once": [100.0]}
    return quick(trains, times, positions, bin_size=5)


def test_a_bursty_field_beside_a_wall_beats_the_best_histogram_with_honest_intervals(tmp_path):
    spikes, times, positions = box()
    maps = tf.rate_maps([spikes], times, positions, bin_size=2.5, rng=0)
    truth, (low, high) = example.true_rate(*example.centres(maps)), maps.interval()
    histogram = example.best_histogram(maps, spikes, times, positions, truth)
    assert example.error(maps, maps.rate[0], truth) < example.error(maps, histogram, truth)
    is_covered = (low[0] < truth) & (truth < high[0])
    assert is_covered.mean() > 0.9 and is_covered[truth > truth.max() / 5].mean() > 0.8
    beside = maps.predict([[49, 30], [51, 30]])[0]
    assert beside[0] > 8 and beside[1] < 1
    assert (maps.rate[0] * maps.occupancy).sum() == pytest.approx(len(spikes), rel=0.06)
    if importlib.util.find_spec("matplotlib"):
        example.draw(maps, {"truth": truth, "map": maps.rate[0]}, tmp_path / "picture.png")
        assert (tmp_path / "picture.png").stat().st_size > 3000


def test_the_tables_find_the_fields_that_are_there_and_no_others(maps):
    units, fields = maps.unit_table(), maps.field_table()
    assert units["unit"].tolist() == ["place", "flat", "silent", "once"]
    assert units["fields"].tolist() == [2, 0, 0, 0] and fields["field"].tolist() == [0, 1]
    assert_allclose(np.c_[fields["x"], fields["y"]], [[44, 30], [78, 78]], atol=4)
    assert ((fields["peak_rate_low"] < [13.5, 7]) & (fields["peak_rate_high"] > [13.5, 7])).all()
    assert units["peak_rate"][0] == maps.rate[0][maps.occupancy > 0].max()
    relative = example.true_rate(*example.centres(maps))
    relative /= np.average(relative, weights=maps.occupancy)
    information = np.average(relative * np.log2(relative), weights=maps.occupancy)
    assert units["information_low"][0] < information < units["information_high"][0]
    assert units["held_out_bits"][0] > 1 and abs(units["held_out_bits"][1]) < 0.02
    assert 0 < units["gain_over_histogram"][0] < 0.3
    assert np.isnan(units["information"][2])
    assert units["gain_over_histogram"][3] <= units["held_out_bits"][3]
    assert units["information"][1] < 0.05 and 2.5 < units["dispersion"][1] < 5


def test_silent_units_and_unvisited_bins_get_sensible_rates(maps):
    low, high = maps.interval()
    assert np.isfinite([low, high]).all() and (low > 0).all() and (maps.rate < high).all()
    assert (maps.rate[2:] < 0.1).all() and maps.rate[2].mean() < maps.rate[3].mean()
    assert high[2].min() > 1 / 600  # ten minutes cannot show that it never fires
    x, y = example.centres(maps)
    unvisited = np.hypot(x - 20, y - 85) < 5
    assert not maps.occupancy[unvisited].any() and (maps.rate[0][unvisited] < 1).all()
    assert np.log(high / low)[0, unvisited].mean() > np.log(high / low)[0, ~unvisited].mean()


def test_predictions_take_the_nearest_bin(maps):
    rates = maps.predict([[12, 97], [-40, 300], [np.nan, 5]])
    assert_array_equal(rates[:, :2], maps.rate[:, [2, 0], [19, 19]])
    assert np.isnan(rates[:, 2]).all()
    assert_array_equal(maps.predict([12, 97]), rates[:, :1])


def test_neither_the_unit_of_length_nor_the_clock_nor_the_threads_matter():
    spikes, times, positions = box(4)
    options = {"walls": None, "bin_size": 4}
    one = quick([spikes, spikes[::3]], times, positions, threads=1, **options)
    two = quick([spikes, spikes[::3]], times, positions, threads=2, **options)
    assert_same(contents(one), contents(two))
    other = quick([spikes + 1e4], times + 1e4, 3.7 * (positions - 200), bin_size=3.7 * 4, walls=[])
    assert_allclose(other.rate[0], one.rate[0], rtol=0.02)
    assert_allclose(other.edges[0], 3.7 * np.arange(-200, -99, 4))


@pytest.mark.parametrize("degrees", [0, 37])
def test_a_wall_is_found_at_any_angle_and_none_in_an_open_box(degrees):
    turn = np.radians(degrees)
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])

    def found(has_wall):
        _, times, positions = box(10, has_wall)
        options = {"period": None, "epochs": None, "min_speed": 0, "max_gap": 0}
        return find_walls(check_tracking(times, positions @ rotation, **options)) @ rotation.T

    (wall,) = found(True)
    assert_allclose(wall[:, 0], 50, atol=1)
    assert wall[:, 1].min() < 1 and abs(wall[:, 1].max() - 70) < 8
    assert not len(found(False))


def test_a_thick_wall_is_found():
    _, times, positions = box()
    apart = positions + [12, 0] * (positions[:, :1] > 50)  # the way round it stays open
    apart[:, 0] = np.where(positions[:, 1] > 70, 1.12 * positions[:, 0], apart[:, 0])
    options = {"period": None, "epochs": None, "min_speed": 0, "max_gap": 0}
    (wall,) = find_walls(check_tracking(times, apart, **options))
    assert_allclose(wall[:, 0], 56, atol=6)
    assert np.ptp(wall[:, 1]) > 60


def test_narrow_fields_keep_their_height():
    _, times, positions = box()
    rates = example.true_rate(*positions.T, sd=5)
    trains = [example.fire(np.random.default_rng(seed), times, rates) for seed in range(8)]
    maps = quick(trains, times, positions, bin_size=10 / 3)
    truth, (low, high) = example.true_rate(*example.centres(maps), sd=5), maps.interval()
    assert ((low < truth) & (truth < high))[:, truth > truth.max() / 5].mean() > 0.8


def test_a_ring_has_no_seam_and_a_line_keeps_a_given_wall():
    times = np.arange(0, 300, 0.02)
    heading, rng = (47 * times + 180) % 360 - 180, np.random.default_rng(0)
    spikes = example.fire(rng, times, 20 * np.exp(4 * np.cos(np.radians(heading - 3)) - 4), 1, 0)
    ring = quick(spikes, times, heading, bin_size=6, period=360)
    turned = quick(spikes, times, heading + 180, bin_size=6, period=360)
    assert_allclose(np.roll(ring.rate, 30), turned.rate, rtol=0.01)
    fields = ring.field_table()
    assert len(fields["x"]) == 1 and abs(fields["x"][0] - 3) < 3 and 55 < fields["size"][0] < 85
    assert_array_equal(ring.predict([-3, 717]), ring.rate[:, [59, 59]])

    _, times, positions = track()
    spikes = example.fire(rng, times, np.where(positions < 50, 10.0, 0.2), 1, 0)
    walled = quick(spikes, times, positions, bin_size=2, walls=[50]).predict([49, 51])[0]
    assert walled[0] > 8 and walled[1] < 0.6


def test_only_tracked_moving_time_in_the_epochs_counts():
    times = np.arange(0, 100, 0.1)
    positions, spikes = np.abs(10 * times % 80 - 40), np.arange(0.01, 100, 0.25)

    def counted(times=times, positions=positions, **options):
        maps = quick([spikes], times, positions, bin_size=10, **options)
        return maps.occupancy.sum(), maps.unit_table()["spikes"][0]

    assert_allclose(counted(), (100, 400))
    assert_allclose(counted(epochs=[(10.03, 20), (15, 30), (200, 300)]), (19.97, 79))
    is_lost = ((times > 9.95) & (times < 10.45)) | ((times > 49.95) & (times < 59.95))
    holed = np.where(is_lost, np.nan, positions)
    for gappy in (times, holed), (times[~is_lost], positions[~is_lost]):
        assert_allclose(counted(*gappy), (89.5, 358))
        assert_allclose(counted(*gappy, max_gap=0.5), (90, 360))
    assert_allclose(counted(times, np.where(times < 80, positions, 40), min_speed=5)[0], 78, atol=2)
    assert_allclose(counted(times, 10 * times % 40, period=40, min_speed=9), (100, 400))


class Group(dict):
    """Stands in for pynapple's TsGroup, a dict of objects with times t."""


class Frame(SimpleNamespace):
    """Stands in for pynapple's TsdFrame."""

    def __array__(self, dtype=None, copy=None):
        return self.values


def test_pynapple_objects_bring_their_names_and_time_support():
    spikes, times, positions = track()
    support = SimpleNamespace(start=np.array([0, 100]), end=np.array([50, 190]))
    frame = Frame(t=times, values=positions, time_support=support)
    maps = quick(Group({7: SimpleNamespace(t=spikes)}), frame, bin_size=5)
    plain = quick([spikes], times, positions, bin_size=5, epochs=[[0, 50], [100, 190]])
    assert maps.unit_ids.tolist() == [7]
    assert_array_equal(maps.rate, plain.rate)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, t, p: {"spike_times": [s + 5000]}, "clocks do not overlap"),
        (lambda s, t, p: {"spike_times": [np.round(30_000 * s)]}, "look like samples"),
        (lambda s, t, p: {"spike_times": [1000 * s]}, "milliseconds"),
        (lambda s, t, p: {"spike_times": [np.round(50 * s)]}, "look like samples"),
        (lambda s, t, p: {"times": np.arange(len(t))}, "look like frames"),
        (lambda s, t, p: {"spike_times": [1000 * s], "times": 1000 * t}, "milliseconds"),
        (lambda s, t, p: {"spike_times": [[1, np.nan]]}, "must be finite"),
        (lambda s, t, p: {"spike_times": []}, "no unit"),
        (lambda s, t, p: {"spike_times": "units.nwb"}, "read_units"),
        (lambda s, t, p: {"times": t[::-1]}, "goes back"),
        (lambda s, t, p: {"times": t[1:]}, "one row of positions"),
        (lambda s, t, p: {"positions": np.array([p, p])}, r"positions\.T"),
        (lambda s, t, p: {"positions": None}, "Give times and positions"),
        (lambda s, t, p: {"positions": p * np.nan}, "Every position is NaN"),
        (lambda s, t, p: {"positions": p / 100}, "too little for bins"),
        (lambda s, t, p: {"positions": np.c_[p, p], "bin_size": 0.025}, "positions' unit"),
        (lambda s, t, p: {"bin_size": 0}, "bin_size must be"),
        (lambda s, t, p: {"period": 103}, "must divide"),
        (lambda s, t, p: {"positions": p / 16, "period": 360}, "radians"),
        (lambda s, t, p: {"epochs": [(900, 1000)]}, "No tracked position lies"),
        (lambda s, t, p: {"epochs": [(9, 1)]}, "later stop"),
        (lambda s, t, p: {"min_speed": 500}, "top speed is 21"),
        (lambda s, t, p: {"walls": [[0, 1], [2, 3]]}, "a position for each wall"),
        (lambda s, t, p: {"effort": "fast"}, "effort must be"),
    ],
)
def test_wrong_input_is_refused_with_its_cause(change, message):
    spikes, times, positions = track()
    given = {"spike_times": [spikes], "times": times, "positions": positions, "bin_size": 5}
    with pytest.raises(tf.InputError, match=message):
        quick(**given | change(spikes, times, positions))


def test_spikes_that_cover_only_part_of_the_tracking_get_a_warning(tmp_path):
    spikes, times, positions = track()
    with pytest.warns(tf.FitWarning, match="clocks agree"):
        maps = quick([spikes + 90], times, positions, bin_size=10)
    maps.save(tmp_path / "maps.nc")
    assert [each.code for each in tf.RateMaps.load(tmp_path).warnings] == ["clocks-differ"]


def test_a_unit_on_another_clock_is_named():
    spikes, times, positions = track()
    with pytest.warns(tf.FitWarning, match="outside the tracked time.*late"):
        maps = quick({"good": spikes, "late": spikes + 900}, times, positions, bin_size=10)
    assert list(maps.warnings[0].cells) == [1]


def test_ctrl_c_returns_the_units_that_are_done(monkeypatch):
    spikes, times, positions = track()

    def pressing(*arguments, fit_unit=mapping.fit_unit):
        _thread.interrupt_main()
        time.sleep(0.5)
        return fit_unit(*arguments)

    monkeypatch.setattr(mapping, "fit_unit", pressing)
    maps = quick([spikes] * 3, times, positions, bin_size=10)
    assert maps.stopped_early and np.isfinite(maps.rate[0]).all() and np.isnan(maps.rate[1:]).all()
    last = quick([spikes], times, positions, bin_size=10)  # so that a loop over sessions stops too
    assert last.stopped_early and np.isfinite(last.rate).all()


def test_maps_survive_a_file_and_a_pickle(maps, tmp_path):
    maps.save(tmp_path / "maps.nc")
    for copy in tf.RateMaps.load(tmp_path), pickle.loads(pickle.dumps(maps)):
        assert_same(contents(copy), contents(maps))
    with pytest.raises(tf.InputError, match=r"tf\.RateMaps\.load"):
        tf.load(tmp_path / "maps.nc")
    with pytest.importorskip("xarray").open_dataset(tmp_path / "maps.nc") as dataset:
        assert dataset["rate"].sel(unit="place", x=47.5, y=32.5) == maps.rate[0, 9, 6]


def test_version_1_of_the_file_opens():
    maps = tf.RateMaps.load(SAMPLE)
    assert maps.rate.shape == (2, 20) and maps.unit_ids.tolist() == ["field", "silent"]
    assert maps.field_table()["x"] == pytest.approx([30], abs=1)
    assert maps.interval()[0][0, 5] < maps.unit_table()["peak_rate"][0] < maps.interval()[1][0, 5]


def test_a_sheet_has_a_panel_for_each_unit_of_each_session(maps):
    pytest.importorskip("matplotlib")
    figure = tf.plot.rate_maps([maps, tf.RateMaps.load(SAMPLE)], [0, 2, 4])
    titles = [ax.get_title().split("\n") for ax in figure.axes]
    assert [title[0] for title in titles] == ["place", "silent", "field"]
    assert titles[1][1] == "no spikes"
    shown = figure.axes[0].images[0].get_array()
    assert shown[6, 9] == maps.rate[0, 9, 6]  # x runs to the right
