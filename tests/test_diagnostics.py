import numpy as np
import pytest
from scipy import signal, stats

from tunefield.posterior.diagnostics import diagnose, effective_size, mixing, normal_scores


def autoregression(correlation, shape=(4, 5000), seed=0):
    noise = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 2000))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 2000:]


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.5, 0.9])
def test_effective_size_matches_that_of_an_autoregression(correlation):
    sizes = [effective_size(autoregression(correlation, seed=seed)) for seed in range(20)]
    assert np.mean(sizes) == pytest.approx(20_000 * (1 - correlation) / (1 + correlation), rel=0.06)


def test_over_relaxed_draws_are_judged_by_their_squares():
    assert effective_size(autoregression(-0.9)) > 20_000
    sizes = [mixing(autoregression(-0.9, seed=seed))[1] for seed in range(20)]
    assert np.mean(sizes) == pytest.approx(20_000 * (1 - 0.81) / (1 + 0.81), rel=0.08)


def test_normal_scores_share_ranks_among_ties():
    draws = np.random.default_rng(0).integers(9, size=(3, 20)).astype(float)
    ranks = stats.rankdata(draws).reshape(draws.shape)
    np.testing.assert_allclose(normal_scores(draws), stats.norm.ppf((ranks - 3 / 8) / 60.25))


def test_quantities_are_judged_together_as_they_are_alone():
    draws = np.stack([autoregression(0.5, (3, 101), seed) for seed in range(3)])
    draws[1] = draws[1].round()
    np.testing.assert_allclose(np.transpose(mixing(draws)), [mixing(one) for one in draws])


def test_heavy_tails_and_units_do_not_matter():
    draws = np.random.default_rng(0).standard_cauchy((4, 1000))
    report = diagnose({"noise_sd": draws, "smoothing": 1e-200 * draws})
    assert report.converged and not report.warnings
    assert (
        report.rhat["noise_sd"]
        == pytest.approx(report.rhat["smoothing"])
        == pytest.approx(1, abs=0.01)
    )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda draws: draws + np.array([[0], [0], [0], [1.5]]),
        lambda draws: draws * np.array([[1], [1], [1], [4]]),
        lambda draws: draws[:1] + np.linspace(0, 3, draws.shape[1]),
        lambda draws: draws * np.array([[1], [1], [1], [0]]),
    ],
    ids=["shifted", "wider", "drifting", "stuck"],
)
def test_chains_that_disagree_are_named(spoil):
    good = autoregression(0.2, (4, 500))
    bad = spoil(good)
    good = good[: len(bad)]
    report = diagnose({"noise_sd": good, "coefficients": np.stack([good, bad], axis=2)})
    assert not report.converged
    assert report.rhat["coefficients"] > 1.05 > report.rhat["noise_sd"]
    assert "disagree about some coefficients" in report.warnings[0]


def test_too_few_effective_draws_are_named():
    report = diagnose({"smoothing": autoregression(0, (2, 20))})
    assert not report.converged
    assert "the smoothing are worth only" in report.warnings[0]


def test_constants_are_no_failure_even_when_chains_differ():
    by_em = np.repeat([[3.0], [3.1]], 500, axis=1)
    report = diagnose({"noise_sd": autoregression(0, (2, 500)), "smoothing": by_em})
    assert report.converged
    assert list(report.rhat) == list(report.ess) == ["noise_sd"]


@pytest.mark.parametrize(
    ("draws", "words"), [(np.ones((4, 3)), "too few"), (np.full((2, 50), np.nan), "not finite")]
)
def test_what_cannot_be_judged_has_not_converged(draws, words):
    report = diagnose({"noise_sd": draws})
    assert not report.converged
    assert words in report.warnings[0]
