"""What a comparison found."""

from dataclasses import dataclass
from typing import Any

from tunefield._util.arrays import Floats
from tunefield.errors import Caution, InputError
from tunefield.model import Model
from tunefield.posterior.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """The errors of models and baselines on trials that they did not see. Print it to read it.

    Attributes
    ----------
    table
        One dict for each method, lowest error first, as `pandas.DataFrame` takes them. "method" is
        its name. "error" is the mean squared error of predicting a response, which includes the
        noise. With an exposure it is that of a rate, weighted by exposure.
        "standard_error" is that of its difference from the best model's. "weight" is its
        share of the blend. "deviance" is a count model's mean deviance on held-out counts, and
        "model" is its `Model`; either may be None.
    best
        The model with the lowest error, or if all are count models, the lowest deviance.
    blend
        (cells, m) the weighted average of the maps that predicts best, fitted to all the trials. It
        has no intervals. None if it was not asked for.
    has_map
        Whether the best model gains clearly more with the true positions than with shuffled ones.
    scoring
        What was held out, "groups" or blocks of "time". Where no trial can be spared, "stein" for
        Stein's estimate, or "split" for shares of each count.
    statements
        The findings in plain words, with any warnings.
    """

    table: list[dict[str, Any]]
    best: Model
    blend: Floats | None
    has_map: bool
    scoring: str
    statements: list[str]

    def __repr__(self) -> str:
        width = max(len(row["method"]) for row in self.table)
        lines = [f"{'method':<{width}}  {'error':>11}  {'±':>8}  weight"]
        for row in self.table:
            weight = f"{row['weight']:6.2f}" if row["weight"] else ""
            figures = f"{row['error']:11.6g}  {row['standard_error']:8.2g}  {weight}"
            lines.append(f"{row['method']:<{width}}  {figures}".rstrip())
        return "\n".join([*lines, "", *self.statements])

    def record(self, fit: Fit) -> None:
        """Put the findings in `fit.metadata["choice"]`, where its file and report take them from.

        They concern the best model, so that must be the fit's: compare with `models=[fit.model]`.
        """
        if fit.model != self.best:
            raise InputError(
                "This comparison concerns another model than the fit's. Compare with "
                "models=[fit.model], or fit with model=comparison.best."
            )
        choice = dict(fit.metadata.get("choice", {}))
        if "model" in choice:
            choice.setdefault("candidates", choice["table"])
        choice.update(
            statements=choice.get("reasons", [])
            + [text for text in self.statements if not isinstance(text, Caution)],
            table=[{"method": row["method"], "error": row["error"]} for row in self.table],
            has_map=self.has_map,
        )
        fit.metadata["choice"] = choice
