"""The tests that the settings ask for, checked before any time is spent on the fit."""

import re
from typing import Any

import numpy as np

from tunefield._util.text import listing
from tunefield.designs import Design
from tunefield.designs.bases import Levels
from tunefield.designs.design import column_names
from tunefield.errors import InputError
from tunefield.inference.cells import check_comparable, check_rate
from tunefield.posterior.fit import Fit, load
from tunefield.tuning.curves import contrast_rows
from tunefield.workflow.settings import Settings

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"


def asked_tests(settings: Settings, design: Any) -> dict[str, Any]:
    """Return the "tests" of a fit's metadata."""
    asked: dict[str, Any] = {}
    if settings.rate is not None:
        asked["rate"] = check_rate(settings.rate, "`rate`")
    if settings.threshold is not None:
        if not settings.contrast:
            raise InputError("`threshold` is what a contrast must exceed. Give `contrast` too.")
        if settings.threshold and settings.are_counts:
            raise InputError("Counts are tested on their rates, so `threshold` must be 0.")
        asked["threshold"] = settings.threshold
    labelled, count = design if isinstance(design, Design) else None, np.shape(design)[-1]
    for text in settings.contrast or ():
        name, weights = _parsed(text, labelled, count)
        if not (row := contrast_rows(labelled, count, weights)).any():
            raise InputError(f"The weights of `contrast` {text!r} cancel, so it tests nothing.")
        if name in asked.setdefault("contrasts", {}):
            raise InputError(f"`contrast` has two that are called {name!r}. Give one.")
        asked["contrasts"][name] = row.tolist()
    return asked


def earlier_fit(settings: Settings, design: Any, ids: Any, mask: Any) -> Fit | None:
    """Return the fit that `before` names, if it is of the same cells and columns."""
    if settings.before is None:
        return None
    before = load(settings.before)
    if before._evidence is None:
        raise InputError(f"{settings.before} holds no measurement of its noise. Fit it again.")
    labelled = design if isinstance(design, Design) else None
    shape = len(ids), np.shape(design)[-1]
    check_comparable(before, shape, labelled, not settings.are_counts, ids, mask)
    return before


def _parsed(text: str, design: Design | None, count: int) -> tuple[str, Any]:
    """Return the name and weights of "face - house", "F = 2*face > cat + dog" or "1,-1"."""
    names = list(column_names(() if design is None else design.names, count))
    if design is not None and isinstance(design.basis, Levels):
        names = [*design.basis.labels, *(() if design.basis.centred else names)]
    name, sums = "", text.strip()
    if "=" in text and not any("=" in known for known in names):
        name, _, sums = (part.strip() for part in text.partition("="))
    name = name or re.sub(r"\s+", "", sums).replace(">", "_over_")
    if re.fullmatch(rf"[+-]?{_NUMBER}(\s*,\s*[+-]?{_NUMBER})+", sums):
        numbers, labels = [float(each) for each in sums.split(",")], list(dict.fromkeys(names))
        if len(numbers) != len(labels):
            raise InputError(
                f"`contrast` {text!r} has {len(numbers)} weights. Give one for each of "
                f"{listing(labels, 20)}."
            )
        return name, dict(zip(labels, numbers, strict=True))
    # The longest name first, since a name may hold a hyphen or another name.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+>−]?)\s*(?:({_NUMBER})\s*\*\s*)?({known})\s*(?=[-+>−]|$)")
    weights: dict[str, float] = {}
    start, side = 0, 1
    while start < len(sums) or not weights:
        found = term.match(sums, start)
        if found is None or (found[1] == ">" and (side < 0 or not weights)):
            raise InputError(
                f"`contrast` {text!r} cannot be read from {sums[start:]!r} on. Write a sum such as "
                f'"a - 0.5*b - 0.5*c", of these names: {listing(dict.fromkeys(names), 20)}.'
            )
        side = -1 if found[1] == ">" else side
        weight = side * (-1 if found[1] in ("-", "−") else 1) * float(found[2] or 1)
        weights[found[3]], start = weights.get(found[3], 0) + weight, found.end()
    return name, weights
