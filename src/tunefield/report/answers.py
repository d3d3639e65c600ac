"""The page's account of the tests: headline figures, a section, and views of the finds."""

from html import escape
from typing import Any

import numpy as np

from tunefield.inference.answers import Answers
from tunefield.inference.cells import Discoveries
from tunefield.inference.maps import SIGNIFICANT, MapTest, p_text

_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 490, 10, 170
_FOUND_COLOURS = [130, 134, 142, 240, 140, 40]


def facts(answers: Answers) -> list[tuple[str, str]]:
    """Return the headline's names and figures."""
    found = []
    if answers.tuned is not None:
        name = f"Tuned cells, at {100 * answers.tuned.rate:g}% FDR"
        found.append((name, f"{answers.tuned.found.sum():,} of {len(answers.tuned.found):,}"))
    if answers.map is not None:
        verdict = "Yes" if answers.map.p_value < SIGNIFICANT else "None found"
        found.append(("Spatial map", f"{verdict}, {p_text(answers.map.p_value)}"))
    if answers.change is not None:
        found.append(("Changed cells", f"{answers.change.found.sum():,}"))
    return found


def section(answers: Answers) -> str:
    """Return the findings in words, beside the similarity against distance."""
    items = "".join(f"<li>{escape(text)}</li>" for text in answers.statements)
    chart = "" if answers.map is None or len(answers.map.distance) < 2 else _chart(answers.map)
    return (
        '<section id="answers" class="card"><h2>Which cells are tuned, and is there a map?</h2>'
        f'<div class="halves"><ul>{items}</ul>{chart}</div></section>'
    )


def methods(answers: Answers) -> str:
    """Return the sentences on the tests."""
    text = ""
    if answers.tuned is not None:
        text += (
            " Each cell was tested on its own least squares, in the direction and with the weight "
            "that its neighbours suggested, and the false discovery rate was held at "
            f"{100 * answers.tuned.rate:g}% by a two-stage step-up procedure."
        )
    if answers.map is not None:
        text += (
            " The test for a map set the correlation of neighbours' least squares against that of "
            "spatially unordered tuning plus the noise of the residual maps."
        )
    return text


def add_views(contents: Any, answers: Answers) -> None:
    """Add a tab, and rows of each cell's numbers, for each test of the cells."""
    if answers.tuned is not None:
        found = _finds(contents, "Tuned", answers.tuned)
        evidence = {"value": contents.column(-np.log10(answers.tuned.q_value.clip(1e-10)))}
        caption = (
            "Cells whose own trials show tuning, at a false discovery rate of "
            f"{100 * answers.tuned.rate:g}%. A cell that is not found may still be weakly tuned."
        )
        contents.view("Tuned", caption, [found, contents.panel("Evidence, −log₁₀ q", evidence)])
    for name, each in answers.contrasts.items():
        value = contents.panel("Posterior", contents.number(name, each.value), "diverging")
        found = _finds(contents, f"{name} > {each.threshold:g}", each)
        contents.view(name, f"The contrast {name}, and where it is found.", [value, found])
    if (change := answers.change) is not None:
        if change.shift is not None:
            row = contents.number("Shift", change.shift)
            size = contents.panel("Shift of the preferred angle", row, "diverging")
        else:
            row = contents.number("Change", np.linalg.norm(change.difference.value, axis=1))
            size = contents.panel("Size of the change", row)
        caption = "After less before, and the cells whose own trials show a change."
        contents.view("Changed", caption, [size, _finds(contents, "Changed", change)])


def _finds(contents: Any, label: str, result: Discoveries) -> dict[str, Any]:
    row = contents.number(label, result.found)
    row["labels"] = ("not\u00a0found", "found")
    contents.number("Its q value", result.q_value)
    return dict(contents.panel(label, row, "categories", colours=_FOUND_COLOURS))


def _chart(test: MapTest) -> str:
    low = min(test.similarity.min(), test.null.low.min(), 0)
    high = max(test.similarity.max(), test.null.high.max(), low + 0.01)
    across = _LEFT + (_RIGHT - _LEFT) * test.distance / test.distance[-1]

    def height(values: Any) -> Any:
        return _BOTTOM - (_BOTTOM - _TOP) * (values - low) / (high - low)

    def points(x: Any, values: Any) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, height(values), strict=True))

    def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
        return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'

    marks = []
    for tick in _ticks(low, high):
        y = height(tick)
        marks.append(f'<line class="grid" x1="{_LEFT}" x2="{_RIGHT}" y1="{y:.1f}" y2="{y:.1f}"/>')
        marks.append(text(_LEFT - 6, y + 4, f"{tick:g}".replace("-", "−"), "end"))
    for tick in _ticks(0, test.distance[-1]):
        x = _LEFT + (_RIGHT - _LEFT) * tick / test.distance[-1]
        marks.append(text(x, _BOTTOM + 16, f"{tick:g}"))
    label = f"distance ({test.unit})" if test.unit else "distance"
    band = f"{points(across, test.null.low)} {points(across[::-1], test.null.high[::-1])}"
    return (
        "<figure><figcaption>Correlation of two cells' tuning, and its 95% band without a map"
        '</figcaption><svg id="similarity" viewBox="0 0 510 208" role="img" '
        f'aria-label="Similarity against distance">{"".join(marks)}'
        f'{text((_LEFT + _RIGHT) / 2, _BOTTOM + 33, label)}<polygon class="band" points="{band}"/>'
        f'<polyline class="mean" points="{points(across, test.similarity)}"/></svg></figure>'
    )


def _ticks(low: float, high: float) -> Any:
    power = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(power * k for k in (1, 2, 5, 10) if 5 * power * k >= high - low)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0
