"""The registry's entries for counts."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from tunefield._util.arrays import Floats, real_number
from tunefield.components.likelihoods.counts.checks import completed
from tunefield.components.likelihoods.counts.data import CountData
from tunefield.components.likelihoods.counts.dispersion import DISPERSION_RANGE
from tunefield.components.protocols import Data, Family, Fields
from tunefield.data.observations import Observations
from tunefield.errors import InputError


class Poisson(Family):
    name, title, link = "poisson", "Poisson", "log"
    fields: ClassVar[tuple[str, ...]] = ("baseline_prior", "calibrated")
    is_counts = reads_trials = True
    sampling = "Metropolis-Hastings within Gibbs sampling"

    @classmethod
    def check(cls, model: Fields) -> dict[str, Any]:
        if model.baseline_prior is None:
            return {}
        try:
            mean, sd = (real_number(value, "", minimum=-math.inf) for value in model.baseline_prior)
        except (TypeError, ValueError):
            mean = sd = math.nan
        if not (abs(mean) <= 100 and 1e-6 <= sd <= 100):
            raise InputError(
                "baseline_prior must be the mean of a log rate or log odds, within ±100, and an sd "
                f"from 1e-06 to 100, not {model.baseline_prior!r}."
            )
        return {"baseline_prior": (mean, sd)}

    @classmethod
    def label(cls, model: Fields) -> str:
        return f"{cls.name} counts"

    @classmethod
    def methods(cls, model: Fields) -> str:
        prior = "a weak normal prior"
        if model.baseline_prior is not None:
            prior = "a normal prior of mean {:g} and sd {:g}".format(*model.baseline_prior)
        return (
            f"Responses had a {cls.title} likelihood with a {cls.link} link, and σ was 1. "
            f"Baselines had {prior}."
        )

    @classmethod
    def completed(cls, observations: Observations) -> Observations:
        return completed(observations, cls.name)

    @classmethod
    def prepare(cls, *arguments: Any) -> Data:  # type: ignore[override]
        return CountData(*arguments)

    @classmethod
    def inverse_link(cls, predictors: Floats) -> Floats:
        return (expit if cls.link == "logit" else np.exp)(predictors, out=predictors)


class NegativeBinomial(Poisson):
    name, title = "negative-binomial", "negative binomial"
    fields = ("baseline_prior", "calibrated", "dispersion")

    @classmethod
    def check(cls, model: Fields) -> dict[str, Any]:
        if model.dispersion is None:
            return super().check(model)
        dispersion = real_number(model.dispersion, "dispersion", minimum=0)
        if not DISPERSION_RANGE[0] <= dispersion <= DISPERSION_RANGE[1]:
            raise InputError(
                "dispersion must lie between {:g} and {:g}, not {:g}. For none, use "
                'likelihood="poisson".'.format(*DISPERSION_RANGE, dispersion)
            )
        return super().check(model) | {"dispersion": dispersion}

    @classmethod
    def methods(cls, model: Fields) -> str:
        how = "sampled" if model.dispersion is None else f"fixed at {model.dispersion:g}"
        return f"{super().methods(model)} The dispersion was {how}."


class Binomial(Poisson):
    name, title, link = "binomial", "binomial", "logit"
