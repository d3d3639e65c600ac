"""Sweeps, the field sign, and receptive fields from apertures."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tunefield as tf
from tunefield.workflow import Settings, run_fit

FIELD = dict(model=tf.Model(stationary=True, calibrated=True), effort="quick", rng=0)
NAMES = [f"{axis}_{way}.tif" for axis in ("azimuth", "altitude") for way in ("forward", "reverse")]


def turn(one, other):
    return np.abs((np.subtract(one, other) + 180) % 360 - 180)


def test_periodic_gives_the_phase_of_the_peak(prepared):
    times, phases = np.arange(90) / 2, np.linspace(10, 300, 12)
    signal = np.cos(2 * np.pi * times / 9 - np.deg2rad(phases)[:, None]) + times**2 / 50
    np.save("a.npy", np.tile(signal, 2) + np.random.default_rng(0).normal(0, 0.01, (12, 180)))
    options = dict(frame_rate=2, run_frames=(90, 90), chain=True)
    found = prepared(input="a.npy", design="periodic", period=9, **options)
    fit = tf.fit(found.recording.responses, found.design, found.graph, **FIELD)
    assert turn(tf.tuning.preferred_angle(fit).value, phases).max() < 1


def test_cycles_ignore_drift_and_missing_frames():
    times = np.arange(200.0)
    traces = np.tile(5 + 0.3 * times + 2 * np.cos(2 * np.pi * times / 40 - 1), (2, 1))
    traces[1, 77] = np.nan
    cycles = tf.io.to_cycles(tf.io.Recording(traces, np.arange(2), "", times=times), period=40)
    assert_allclose(cycles.responses[0], np.full(5, 2 * np.exp(1j)), rtol=1e-5)
    assert_allclose(cycles.responses[1], cycles.responses[0], atol=0.05)


def test_sweeps_give_position_delay_and_sign(simulate):
    phases = simulate.sweeps(Path(), side=48, noise=0.1)
    settings = dict(design="sweeps", period=10, stationary=True, calibrated=True, effort="quick")
    fit = run_fit(Settings(input=sorted(NAMES), **settings), "out")  # altitude comes first
    maps = {path.stem: tf.io.read_array(path) for path in Path("out/maps").glob("*.tif")}
    for axis, truth in zip(("azimuth", "altitude"), np.rad2deg(phases), strict=True):
        assert turn(maps[f"preferred_{axis}"], truth).mean() < 6
        assert np.nanmean(turn(maps[f"{axis}_delay"], np.rad2deg(0.9))) < 12
    (a_down, a_across), (b_down, b_across) = map(np.gradient, phases)
    truth = np.sign(a_down * b_across - a_across * b_down)
    is_sure = np.abs(maps["field_sign_probability"] - 0.5) > 0.45
    assert is_sure.mean() > 0.4 and (np.sign(maps["field_sign"]) == truth)[is_sure].mean() > 0.95
    assert_allclose(tf.tuning.field_sign(tf.load("out")).value, tf.tuning.field_sign(fit).value)


def test_noise_has_no_patches():
    rng = np.random.default_rng(0)
    sweeps = rng.normal(size=(2, 2, 1600, 4)) + 1j * rng.normal(size=(2, 2, 1600, 4))
    responses, design = tf.designs.sweeps(azimuth=sweeps[0], altitude=sweeps[1])
    fit = tf.fit(responses, design, tf.graphs.lattice((40, 40)), **FIELD)
    assert not tf.tuning.field_sign(fit).patches.any()


def test_one_movie_and_its_table_read_as_four_movies_do(simulate, prepared):
    import tifffile

    simulate.sweeps(Path(), side=8, cycles=3)
    np.save("all.npy", np.concatenate([tifffile.imread(name) for name in NAMES]))
    rows = [f"{10 * k},10,{(0, 180, 90, 270)[k // 3]}\n" for k in range(12)]
    Path("a.csv").write_text("onset,duration,direction_deg\n" + "".join(rows))
    options = dict(axes="frames,y,x", frame_rate=2, stimuli="a.csv", run_frames=[60] * 4)
    one = prepared(input="all.npy", design="sweeps", **options)
    four = prepared(input=NAMES, design="sweeps", period=10)
    assert_allclose(one.recording.responses, four.recording.responses, atol=1e-5)
    with pytest.raises(tf.InputError, match="No sweep is azimuth reverse"):
        prepared(input=NAMES[::2], design="sweeps", period=10)
    with pytest.raises(tf.InputError, match="Give a file for each"):
        prepared(input=NAMES[:3], design="sweeps", period=10)


def test_stored_amplitudes_may_be_conjugates(prepared):
    position = np.linspace(1, 5, 12).reshape(3, 4)
    pair = np.exp(1j * (0.5 + np.array([position, -position])))
    np.save("peak.npy", pair)
    np.save("fft.npy", np.moveaxis(pair.conj(), 0, 2))
    for options in (dict(input="peak.npy"), dict(input="fft.npy", conjugate=True)):
        responses = prepared(design="sweeps", **options).recording.responses
        assert_allclose(responses[:, 0] + 1j * responses[:, 1], np.exp(1j * position.ravel()))


def bars(size=24):
    sweep = np.abs(np.arange(size) - np.arange(0, size, 1.5)[:, None, None]) < 2
    sweep = np.broadcast_to(sweep, (len(sweep), size, size))
    rest = np.zeros((8, size, size))
    turned = sweep.swapaxes(1, 2)
    return np.concatenate([sweep, rest, turned, rest, sweep[::-1], rest, turned[::-1], rest])


def test_apertures_give_each_voxels_place():
    movie, rng = bars(), np.random.default_rng(0)
    angles, radii = np.meshgrid(np.linspace(20, 250, 16), np.linspace(2, 6, 12))
    centres = (radii * np.exp(1j * np.deg2rad(angles))).ravel()
    steps = (np.arange(24) - 11.5) * 16 / 24
    fields = np.exp(-(np.abs(steps - 1j * steps[:, None] - centres[:, None, None]) ** 2) / 2)
    impulse = dict(onset=[0], duration=[2], trial_type=["a"])
    hrf = tf.designs.blocks(impulse, volumes=20, tr=2).matrix[:, 0]
    drive = np.tensordot(fields, movie, ([1, 2], [1, 2]))
    clean = np.array([np.convolve(row, hrf)[: len(movie)] for row in drive])
    responses = np.tile(clean / clean.std(), 2) + rng.normal(size=(len(clean), 2 * len(movie)))
    design = tf.designs.apertures([movie, movie], tr=2, field=16)
    tf.fit(responses, design, tf.graphs.lattice(angles.shape), **FIELD).save("fit.nc")
    found = tf.tuning.receptive_fields(tf.load("fit.nc"))
    assert turn(found.polar_angle.value, angles.ravel()).mean() < 5
    assert np.abs(found.eccentricity.value - radii.ravel()).mean() < 0.3
    assert found.polar_angle.contains(angles.ravel()).mean() > 0.85
    assert found.eccentricity.contains(radii.ravel()).mean() > 0.85


def test_every_way_to_store_apertures_gives_one_design(prepared):
    movie = bars(12)
    images, order = np.unique(movie, axis=0, return_inverse=True)
    np.save("a.npy", np.random.default_rng(0).normal(size=(5, 2 * len(movie))))
    stored = dict(each=movie, both=np.tile(movie, (2, 1, 1)), fast=movie.repeat(2, axis=0))
    np.savez("s.npz", **stored, images=images, order=order + 1, turned=movie[:, ::-1].T)
    common = dict(input="a.npy", frame_rate=0.5, run_frames=[len(movie)] * 2, chain=True)
    wanted = tf.designs.apertures([movie, movie], tr=2).basis.images
    for name, options in dict(
        each={},
        both={},
        fast=dict(aperture_rate=1),
        images=dict(aperture_order="s.npz:order"),
        turned=dict(aperture_axes="x,-y,frames"),
    ).items():
        design = prepared(**common, apertures=f"s.npz:{name}", **options).design
        assert_allclose(design.basis.images, wanted, atol=1e-4)
    with pytest.raises(tf.InputError, match="aperture_axes"):
        prepared(**common, apertures="s.npz:turned")
