"""All the tests of one fit, as the command line, its tables and the report give them."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.text import counted
from tunefield.errors import Caution, FitWarning, InputError
from tunefield.inference import cells
from tunefield.inference.cells import Change, Contrast, Discoveries
from tunefield.inference.maps import MapTest, judge_map
from tunefield.posterior.contents import coefficient_names
from tunefield.posterior.fit import Fit
from tunefield.posterior.labels import scale_of
from tunefield.tuning import circular
from tunefield.tuning.factors import features

RATE = 0.05


@dataclass(frozen=True, eq=False)
class Answers:
    """What the tests found. One that could not be made is None, and obstacle says why."""

    tuned: Discoveries | None = None
    subjects: dict[str, Discoveries] = field(default_factory=dict)  # of a design with several
    map: MapTest | None = None
    contrasts: dict[str, Contrast] = field(default_factory=dict)
    change: Change | None = None
    obstacle: str = ""
    doubts: list[Caution] = field(default_factory=list)

    @property
    def statements(self) -> list[str]:
        """The findings in plain words."""
        found = []
        if (tuned := self.tuned) is not None:
            parts = [f"{each.found.sum():,} to {name}" for name, each in self.subjects.items()]
            found.append(
                f"{_share(tuned)} are tuned, at a false discovery rate of {100 * tuned.rate:g}%."
                + (f" Tested apart: {', '.join(parts)}." if parts else "")
            )
        found.append(self.obstacle if self.map is None else str(self.map))
        for name, each in self.contrasts.items():
            found.append(f"The contrast {name} exceeds {each.threshold:g} in {_share(each)}.")
        if self.change is not None:
            found.append(f"The tuning changed in {_share(self.change)}.")
        return [*found, *self.doubts]

    def columns(self, fit: Fit) -> dict[str, NDArray[Any]]:
        """Return the (cells,) columns for a table."""
        columns = {} if self.tuned is None else _columns("tuned", "tuned", self.tuned)
        for name, each in self.subjects.items():
            columns |= _columns(f"{name}_tuned", f"{name}_tuned", each)
        for name, one in self.contrasts.items():
            posterior = {"value": one.value, "sd": one.sd, "probability": one.probability}
            columns |= {f"contrast_{name}_{key}": values for key, values in posterior.items()}
            columns |= _columns(f"contrast_{name}_found", f"contrast_{name}", one)
        if (change := self.change) is not None:
            columns |= _columns("changed", "changed", change)
            for suffix, part in (("", "value"), ("_low", "low"), ("_high", "high")):
                if change.shift is not None:
                    columns[f"shift{suffix}"] = getattr(change.shift, part)
                gaps = zip(coefficient_names(fit), getattr(change.difference, part).T, strict=True)
                columns |= {f"{name}_change{suffix}": values for name, values in gaps}
        return columns

    def record(self) -> dict[str, Any]:
        """Return the headline, as JSON holds it."""
        test = self.map
        length = [] if test is None else [test.length.value, test.length.low, test.length.high]
        return {
            "statements": self.statements,
            "tuned": None if self.tuned is None else int(self.tuned.found.sum()),
            "map_p_value": None if test is None else test.p_value,
            "map_length": [float(x) if np.isfinite(x) else None for x in length],
        }


def answer(fit: Fit, level: float, before: Fit | None = None, arcs: float = 0.95) -> Answers:
    """Make the tests that `fit.metadata["tests"]` asks for: its rate, threshold and contrasts.

    level is that of the test for a map, and arcs that of the changes from before.
    """
    if fit._evidence is None:
        return Answers(
            obstacle="No tests were made, as this fit holds no measurement of its noise."
        )
    asked = fit.metadata.get("tests") or {}
    rate, threshold = asked.get("rate", RATE), asked.get("threshold", 0)
    test, obstacle = None, ""
    try:
        test = judge_map(fit._evidence, fit.graph, scale_of(fit), level, np.random.default_rng(0))
    except InputError as error:
        obstacle = str(error)
    subjects = [pair.subject for pair in circular.design_pairs(fit)]
    parts: dict[str, Any] = {of: (fit, of) for of in subjects if len(subjects) > 1}
    # Those angles are the first feature's, and stand for it.
    others = list(features(fit).items())[bool(parts) :]
    parts |= {name: (each, None) for name, each in others}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the statements have them
        change = None if before is None else cells.changed(before, fit, rate=rate, level=arcs)
        return Answers(
            tuned=cells.tuned(fit, rate=rate),
            subjects={name: cells.tuned(f, of=of, rate=rate) for name, (f, of) in parts.items()},
            map=test,
            contrasts={
                name: cells.contrast(fit, weights, threshold=threshold, rate=rate)
                for name, weights in asked.get("contrasts", {}).items()
            },
            change=change,
            obstacle=obstacle,
            doubts=cells.doubts(fit._evidence),
        )


def _share(result: Discoveries) -> str:
    return f"{result.found.sum():,} of {counted(len(result.found), 'cell')}"


def _columns(name: str, stem: str, result: Discoveries) -> dict[str, NDArray[Any]]:
    return {name: result.found, f"{stem}_p": result.p_value, f"{stem}_q": result.q_value}
