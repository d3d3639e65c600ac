"""The likelihoods. Each turns the data into a Gaussian term for the solvers."""

from tunefield._arrays import Indices
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph
from tunefield.model import Model
from tunefield.observations import Observations
from tunefield.sampling.likelihoods.base import Data
from tunefield.sampling.likelihoods.correlated import CorrelatedData
from tunefield.sampling.likelihoods.counts.data import CountData
from tunefield.sampling.likelihoods.gaussian import GaussianData
from tunefield.sufficient import Statistics


def prepare(
    observations: Observations, statistics: Statistics, order: Indices, model: Model, graph: Graph
) -> Data:
    """Return the data as the model's likelihood needs them."""
    if model.likelihood != "gaussian":
        return CountData(observations, statistics, order, model, graph)
    if observations.exposure is not None:
        raise InputError(
            'exposure is for counts. Give a likelihood, as in Model(likelihood="poisson").'
        )
    if model.factors or model.autoregressive:
        return CorrelatedData(observations, statistics, order, model, graph)
    return GaussianData(statistics, order, model, graph)
