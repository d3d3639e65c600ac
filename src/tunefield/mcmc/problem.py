"""The set-up that all the chains of one fit share."""

from dataclasses import replace
from functools import cached_property

from tunefield.components import registry
from tunefield.components.likelihoods.counts.data import CountData
from tunefield.components.priors.scale_mixture import PriorSettings
from tunefield.data.identifiability import check_proper
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics, summarize
from tunefield.errors import InputError
from tunefield.gmrf.operator import Layout
from tunefield.graphs import Graph, laplacian, second_differences
from tunefield.graphs.graph import check_graph
from tunefield.mcmc.costs import checked_cost
from tunefield.model import Model
from tunefield.noise.counts import Overdispersion, measure_overdispersion


class Problem:
    """Checked data, a graph and a model, laid out for the kernels. Chains only read it.

    Attributes
    ----------
    observations
        The user's data.
    completed
        The same as they are fitted: counts may gain a baseline, and missing values.
    graph
        The user's graph.
    prior_graph
        The operator that the model's order makes of it.
    order, edge_order
        The user's cell, and the prior graph's row, at each kernel index.
    rotation
        (m, m), which takes the kernels' coefficients to the user's, or None.
    solver
        "sweep", "cg", "cholesky", or "splu" where CHOLMOD is not installed.
    cautions
        Doubts about the posterior that are known before it is sampled.
    chain_bytes, step_seconds
        Rough costs of one chain, and of one of its iterations.
    """

    def __init__(
        self,
        observations: Observations,
        graph: Graph,
        model: Model,
        solver: str = "sweep",
        *,
        statistics: Statistics | None = None,
        like: "Problem | None" = None,
    ) -> None:
        """Give statistics if they are at hand. like lends its layout, if its graph is the same."""
        if not isinstance(model, Model):
            raise InputError(f"model must be a tf.Model, not {model!r}.")
        self.observations, self.graph, self.model = observations, check_graph(graph), model
        self.n_cells, self.n_coefficients = graph.n_cells, observations.n_coefficients
        family = registry.family(model)
        self.completed = observations = family.completed(observations)
        statistics = None if family.is_counts else statistics
        self.statistics = statistics or summarize(observations, pure_error=model.noise == "repeats")
        self.prior_graph: Graph
        self.layout: Layout
        if like is not None and like.graph is graph and like.model.order == model.order:
            self.prior_graph, self.layout = like.prior_graph, like.layout
        else:
            self.prior_graph = prior_graph(graph, model)
            self.layout = Layout(self.prior_graph)
        check_proper(self.statistics, self.prior_graph, smoothed=model.smoothing != 0)
        self.order, self.edge_order = self.layout.ordering.order, self.layout.edge_order
        self.data = family.prepare(
            observations, self.statistics, self.order, model, self.prior_graph
        )
        if isinstance(self.data, CountData) and model.calibrated:
            self.data.temper(observations, self.overdispersion.factors)
        self.rotation = self.data.rotation
        self.cautions = []
        if model.smoothing != 0:
            prior = registry.prior(model)
            self.cautions = prior.check_proper(model, self.prior_graph, self.statistics)
        sizes = self.prior_graph, self.n_coefficients, self.data.design_scale
        can_stretch = registry.is_plain(model) and not (model.private or model.gain)
        self.prior = PriorSettings.of(model, *sizes, can_stretch=can_stretch)
        self.use_solver(solver)

    def use_solver(self, solver: str) -> None:
        """Set the solver, before any chain starts, or refuse one that will not fit in memory."""
        self.solver, cost = checked_cost(solver, self.layout, self.data, self.n_coefficients)
        self.chain_bytes = cost.bytes
        self.step_seconds = cost.seconds + self.n_cells * self.data.cell_seconds

    @cached_property
    def overdispersion(self) -> Overdispersion:
        """That of counts, which a calibrated model allows for."""
        assert isinstance(self.data, CountData)
        data = self.completed, self.statistics, self.graph, self.data.own_estimates()
        return measure_overdispersion(*data, self.model.likelihood, self.model.dispersion)

    @property
    def adds_baseline(self) -> bool:
        """Whether the last nuisance column is a constant that the user did not give."""
        return self.completed.nuisance.shape[-1] > self.observations.nuisance.shape[-1]

    def explicit_model(self) -> Model:
        """Return the model with the priors that follow the data's units written out."""
        smoothing_prior = self.prior.shape, self.prior.rate
        return replace(self.model, smoothing_prior=smoothing_prior, **self.data.default_priors())


def prior_graph(graph: Graph, model: Model) -> Graph:
    """Return the operator whose rows the model's prior keeps small."""
    if model.order == 1:
        return graph
    if graph.edges is None:
        raise InputError("order=2 needs a pairwise graph, but this is an operator. Use order=1.")
    return laplacian(graph) if graph.mask is None else second_differences(graph)
