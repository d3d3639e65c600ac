"""Choices and comparisons in plain words."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from tunefield._util.text import in_words
from tunefield.comparison.risk import Risk
from tunefield.comparison.scoring import Score, Scorer
from tunefield.comparison.shuffling import Shuffle
from tunefield.errors import InputError
from tunefield.model import Model, describe

CORRELATED = "the noise is correlated, and there are too few trials to hold some out"
_DURATIONS = (
    'The exposure was taken as time. If it is a number of tries, give likelihood="binomial".'
)
_SCORINGS = {
    "groups": "on held-out groups of trials",
    "time": "on held-out blocks of time",
    "split": "on held-out shares of each count",
    "stein": "by Stein's estimate of the error on new trials",
}


def no_choice(
    model: Model, obstacle: str, dropped: dict[Model, InputError] | None = None
) -> dict[str, Any]:
    """Return the record of a choice that fell back on the plain model."""
    statement = f"The plain model ({describe(model)}) was used, because {obstacle}."
    record = {"reasons": [statement], "statements": [statement], "table": []}
    return record | {"dropped": _dropped(dropped or {})}


def choice(model: Model, risk: Risk, dropped: dict[Model, InputError]) -> dict[str, Any]:
    """Return the record of a search."""
    tried = [each for each in risk.trials if each.smoothing != "em"]
    error = risk.of_model(model)
    rows = {"least squares": 1.0} | {describe(each): risk.of(each) for each in tried}
    rows[describe(model)] = error
    where = _where("stein", risk.graph.n_cells, risk.space.graph.n_cells)
    reasons = [f"The model was chosen from {len(tried)} candidates {where}: {describe(model)}."]
    # On the scale of a comparison: the squared error of predicting one new response.
    statistics = risk.statistics
    assert statistics.noise_variances is not None
    variance = float(np.average(statistics.noise_variances, weights=statistics.degrees))
    share = statistics.rank.sum() / statistics.degrees.sum()
    table = [
        {"method": method, "error": float(variance * (1 + share * relative))}
        for method, relative in sorted(rows.items(), key=lambda row: row[1])
    ]
    return {
        "model": describe(model),
        "reasons": reasons,
        "statements": [*reasons, removed(risk.gain(model))],
        "table": table,
        "scoring": "stein",
        "gain": risk.gain(model),
        "dropped": _dropped(dropped),
    }


def count_choice(model: Model, scorer: Scorer | str, n_cells: int = 0) -> dict[str, Any]:
    """Return the record of a choice for counts, given its scorer or else why it had none."""
    if isinstance(scorer, str):
        record = no_choice(model, scorer)
    else:
        where = _where(scorer.scoring, scorer.graph.n_cells, n_cells)
        rows = {describe(each): score for each, score in scorer.scores.items()}
        reason = f"The model was chosen from {len(rows)} candidates {where}: {describe(model)}."
        rows["least squares"] = scorer.least_squares()
        table = [
            {"method": method, "error": scorer.mean_error(score)}
            for method, score in sorted(rows.items(), key=lambda row: row[1].total)
        ]
        record = {"model": describe(model), "reasons": [reason], "table": table}
        record |= {"scoring": scorer.scoring, "dropped": []}
    reasons = [*record["reasons"], _DURATIONS]
    return record | {"reasons": reasons, "statements": list(reasons)}


def removed(share: float) -> str:
    """Return how much of the error of least squares a fit removes."""
    amount = "nearly all" if share > 0.975 else f"about {share:.0%}" if share > 0.005 else "none"
    return f"Of the squared error in the least-squares map, the fit removes {amount}."


def _dropped(dropped: dict[Model, InputError]) -> list[dict[str, str]]:
    return [
        {"method": describe(each), "error": type(error).__name__, "reason": str(error)}
        for each, error in dropped.items()
    ]


def gains(scorer: Scorer, score: Score, candidates: dict[str, Score], n_cells: int) -> str:
    """Return what a model gained over its candidates, of which the first is least squares."""
    changes = []
    for name, candidate in candidates.items():
        gain, error = score.gain_over(candidate)
        share = abs(gain) / scorer.n_predicted / (scorer.mean_error(candidate) or 1)
        doubt = " (within chance)" if abs(gain) <= 2 * error else ""
        side = "lower" if gain >= 0 else "higher"
        changes.append(f"{_percent(share)} {side} than that of {name}{doubt}")
    where = _where(scorer.scoring, scorer.graph.n_cells, n_cells)
    return f"{where[0].upper()}{where[1:]}, the fit's squared error is {in_words(changes)}."


def verdict(shuffled: Shuffle, obstacle: str | None) -> str:
    """Return how much of the gain survives shuffling, and whether there is a map."""
    if obstacle:
        return f"No spatial map can be claimed, because {obstacle}."
    finding = "This model does no better than least squares."
    if shuffled.gain > 0:
        share = shuffled.surviving / shuffled.gain
        part = "all" if share > 0.995 else "none" if share < 0.005 else f"{share:.0%}"
        finding = (
            f"With the cells' positions shuffled, {part} of the gain over least squares survives."
        )
        if shuffled.has_map:
            return f"{finding} The rest needs the true positions, so there is a spatial map."
        if share >= 0.5:
            finding += " So the gain may come just from shrinking cells towards their mean."
        else:
            finding += " The rest is too small or too uncertain to rely on."
    if shuffled.neighbours_agree:
        return (
            f"{finding} Neighbours' tuning is alike, even on separate trials, but the fit gains "
            "too little from that to claim a spatial map."
        )
    return f"No spatial map was found. {finding}"


def without_verdict(statements: Iterable[str]) -> list[str]:
    """Return statements less their verdict on a map, where `map_test` gives that."""
    each = (
        [x for x in re.split(r"(?<=\.) ", text) if "spatial map" not in x] for text in statements
    )
    return [" ".join(sentences) for sentences in each if sentences]


def _where(scoring: str, n_scored: int, n_cells: int) -> str:
    patches = "" if n_scored == n_cells else f" (in patches of {n_scored:,} cells in all)"
    return _SCORINGS[scoring] + patches


def _percent(share: float) -> str:
    if share < 1e-4:
        return "under 0.01%"
    return f"{100 * share:.{0 if share >= 0.1 else 1 if share >= 0.01 else 2}f}%"
