"""Warnings and errors as records."""

import pickle
import warnings

import numpy as np
import pytest
from fits import quick_fit, recording

import tunefield as tf
from tunefield._util import memory
from tunefield.components.scales import ScaleConditional
from tunefield.report.page import render


def test_a_warning_reaches_python_the_diagnostics_the_file_and_the_report(tmp_path):
    responses, design, graph = recording((8, 8))
    responses += np.random.default_rng(0).normal(size=len(design))
    nuisance = np.arange(len(design))[:, None] == 3
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = {"model": tf.Model(), "draws": 20, "warmup": 20, "rng": 0}
        fit = tf.fit(responses - 3, design, graph, nuisance=nuisance, **run)
    told = [(each.message.code, str(each.message)) for each in caught]
    assert {"nuisance-replaces-baseline", "shared-noise", "not-converged"} <= set(dict(told))
    assert {each.filename for each in caught} == {__file__}
    fit.save(tmp_path / "fit.nc")
    for copy in fit, tf.load(tmp_path), pickle.loads(pickle.dumps(fit)):
        assert [(text.code, text) for text in copy.diagnostics.warnings] == told
    assert b"residuals are correlated" in render(fit)


def test_errors_can_be_told_apart_and_keep_their_fields(monkeypatch):
    responses, design, _ = recording()
    responses[7] = np.nan
    with pytest.raises(tf.InputError) as caught:
        quick_fit(responses, design, tf.graphs.from_edges([(0, 1)], 30))
    assert type(caught.value) is tf.InputError
    assert pickle.loads(pickle.dumps(caught.value)).cells == (7,)
    with pytest.raises(tf.NumericalError):
        ScaleConditional(slope=1.0).draw(tf._core.keys.Keys(0, 0))
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(tf.MemoryLimitError):
        tf.fit(*recording((4, 4)), chains=20)


def test_a_comparison_warns_of_correlated_noise():
    responses, design, graph = recording((4, 4))
    responses += np.random.default_rng(0).normal(size=len(design))
    with pytest.warns(tf.FitWarning, match="Neighbours' residuals are correlated"):
        tf.compare(responses, design, graph, models=[tf.Model()], blend=False, rng=0)
