"""pandas and xarray on the way in, and ArviZ on the way out."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tunefield as tf
from tunefield.estimator import TuningRegressor
from tunefield.mcmc import summaries

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")
SIM = tf.simulate.orientation_map((4, 4), rng=0)
IDS = [f"roi{k}" for k in range(16)]
RESPONSES, DESIGN = pd.DataFrame(SIM.responses, IDS), pd.DataFrame(SIM.design, columns=["c", "s"])


def fit(responses=RESPONSES, design=DESIGN, **changes):
    run = {"model": tf.Model(), "draws": 50, "warmup": 20, "chains": 2, "rng": 0}
    return tf.fit(responses, design, SIM.graph, **run | changes)


@pytest.mark.parametrize("kind", [pd.DataFrame, xr.DataArray])
def test_labels_are_kept_and_saved(kind, tmp_path):
    fit(kind(RESPONSES), kind(DESIGN)).save(tmp_path / "fit.nc")
    loaded = tf.load(tmp_path / "fit.nc")
    assert loaded.cell_ids.tolist() == IDS and loaded.design.names == ("c", "s")
    np.testing.assert_allclose(loaded.mean, fit(SIM.responses, SIM.design).mean, atol=1e-6)
    np.testing.assert_array_equal(loaded.predict(kind(DESIGN[["s", "c"]])), loaded.predict(DESIGN))


@pytest.mark.parametrize(
    ("index", "last"),
    [
        (np.arange(16) * 3, 45),
        (pd.MultiIndex.from_product([["a", "b"], range(8)]), "b/7"),
        (["same"] * 16, 15),
    ],
)
def test_ids_of_other_kinds(index, last):
    found = fit(RESPONSES.set_axis(index), pd.DataFrame(SIM.design))
    assert found.cell_ids[-1] == last and found.design.names[0] == "coefficient0"


def test_labelled_columns_answer_to_their_names_and_numbers():
    found = fit()
    second = tf.tuning.contrast(found, {"coefficient1": 1})
    np.testing.assert_allclose(second.value, found.mean[:, 1])
    swapped = tf.designs.Design(DESIGN[["s", "c"]])
    np.testing.assert_array_equal(found.predict(swapped), found.predict(DESIGN))
    assert tf.designs.Design(DESIGN, names=map(str.upper, DESIGN)).names == ("C", "S")


def test_the_estimator_takes_headings_that_are_partly_text():
    mixed = DESIGN.set_axis([0, "s"], axis=1)
    regressor = TuningRegressor(SIM.graph, model=tf.Model(), draws=20, warmup=20, random_state=0)
    expected = regressor.fit(SIM.design, SIM.responses.T).predict(SIM.design)
    np.testing.assert_allclose(regressor.fit(mixed, SIM.responses.T).predict(mixed), expected)


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "boolean"])
def test_a_series_is_one_nuisance_column(dtype):
    design, flags = tf.designs.Design(np.eye(3)), pd.Series([1, None, 0], dtype=dtype, name="moved")
    for columns in (flags, flags.to_frame()):
        added = design.with_nuisance(columns)
        assert added.nuisance_names == ("moved",) and added.nuisance.T.tolist() == [[0.5, 0, -0.5]]


def test_pandas_own_missing_value_is_missing():
    nullable = RESPONSES.astype("Float64")
    nullable.iloc[3] = pd.NA
    assert np.isnan(fit(nullable).least_squares).any(axis=1).nonzero()[0].tolist() == [3]


def test_labels_that_contradict_the_order_are_noticed():
    assert "labels-differ" in [each.code for each in fit(design=DESIGN[::-1]).diagnostics.warnings]
    earlier = fit()
    assert "labels-differ" not in [each.code for each in earlier.diagnostics.warnings]
    with pytest.raises(tf.InputError, match="roi0 where responses has roi15"):
        fit(RESPONSES[::-1], start=earlier)


@pytest.mark.parametrize("model", [tf.Model(), "auto"])
def test_arviz_summarizes_a_fit(model):
    found = fit(model=model, effort="quick")
    table = az.summary(found.to_arviz(), round_to=8)
    assert np.isfinite(table["r_hat"]).all() and ("noise_sd" in table.index) == (model != "auto")
    gap = table.loc["coefficients[roi5, s]", "mean"] - found.mean[5, 1]
    assert abs(gap) < (0.5 if model == "auto" else 1e-4) * found.sd[5, 1]


@pytest.mark.parametrize("few", [False, True])
def test_thinned_draws_are_in_their_chains_order(few, monkeypatch):
    monkeypatch.setattr(summaries, "_JOINT_VALUES", 32 * 20)
    monkeypatch.setattr(summaries, "_LEAST_JOINT_DRAWS", 100 if few else 10)
    found = fit(keep=[9, 2])
    kept, thinned = found.to_arviz().posterior, found.to_arviz([2, 9, 4]).posterior
    assert (
        kept.sizes["draw"] == 50 > thinned.sizes["draw"] and (thinned.draw.diff("draw") > 0).all()
    )
    expected = kept.sel(draw=thinned.draw)
    xr.testing.assert_allclose(thinned.sel(cell=["roi9", "roi2"]), expected, atol=1e-3)
