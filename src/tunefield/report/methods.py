"""A methods paragraph that says what was fitted, from the fit's own record."""

from typing import Any

import numpy as np

from tunefield._util.text import counted
from tunefield._version import __version__
from tunefield.components import registry
from tunefield.designs import Design
from tunefield.designs.bases import Harmonics, Levels, Product, Splines
from tunefield.graphs import Graph
from tunefield.model import Model, members
from tunefield.posterior.fit import Fit

_SOURCE = (
    "Rahnama Rad, Machado and Paninski, “Robust and scalable Bayesian analysis of spatial neural "
    "tuning function data”, arXiv:1606.07845"
)
_SOLVERS = {
    "cholesky": "jointly, by sparse Cholesky factorization",
    "splu": "jointly, by sparse LU factorization",
    "sweep": "cell by cell, in over-relaxed sweeps",
    "cg": "jointly, by conjugate gradients",
}


def methods(fit: Fit) -> str:
    """Return the paragraph."""
    sentences = [
        f"Tuning of {counted(len(fit.mean), 'cell')} was estimated with tunefield "
        f"{__version__}, which builds on the model of {_SOURCE}.",
        *_preparation(fit.metadata.get("input")),
        _design(fit.design, fit.mean.shape[1], fit.nuisance_mean.shape[1]),
        *_members(fit),
    ]
    if "model" in (fit.metadata.get("choice") or {}):
        sentences.append("The model was chosen from candidates by its error on these data.")
    return " ".join([*sentences, _sampling(fit), uncertainty(fit)])


def uncertainty(fit: Fit) -> str:
    """Return whether the intervals are exact or calibrated, and how."""
    if fit.uncertainty == "exact":
        return (
            "The uncertainty is that of the model's exact posterior, so it holds if the model does."
        )
    noise = fit.settings["noise"]
    if "overdispersion" in fit.averages:
        if noise["source"] == "none":
            return "The overdispersion could not be measured, as there are no residuals."
        source = "blocks of trials" if noise["source"] == "blocks" else "neighbours"
        return (
            "The uncertainty is calibrated as in quasi-likelihood: each cell's log likelihood was "
            f"divided by its overdispersion (mean {fit.averages['overdispersion'].mean():.2f}), "
            f"which was measured between {source}."
        )
    if noise["source"] == "neighbours":
        return (
            "The uncertainty could not be calibrated, as there are no residuals. Noise was assumed "
            "independent, and its size was taken from differences between neighbours."
        )
    source = "repeats of each condition" if noise["source"] == "repeats" else "residuals"
    steps = []
    if noise["autocorrelations"]:
        lags = ", ".join(f"{value:.2f}" for value in noise["autocorrelations"])
        steps.append(f"noise was whitened in time by an AR(3) (autocorrelations {lags})")
    if noise["maps"]:
        steps.append(
            f"the variance due to noise was taken from {noise['maps']} residual maps, smoothed as "
            "the data were (a sandwich estimate), to allow for noise that cells share"
        )
    if noise["maps"] and noise["between_groups"]:
        steps.append("it was raised where the groups of trials differed by more than that")
    found = "; ".join(steps) or "they showed no correlation, so nothing was changed"
    return f"The uncertainty is calibrated on the {source}: {found}."


def _members(fit: Fit) -> list[str]:
    """Describe the model, or each member of a stack, without repeating a sentence."""
    found, sentences = members(fit.model), []
    if len(found) > 1:
        sentences.append(f"The posterior was a mixture of {len(found)} models (stacking).")
    first = next((member for _, member in found if not member.stationary), None)
    for number, (weight, member) in enumerate(found, 1):
        own = [each.methods(member) for each in registry.chosen(member) if each.switch != "edge"]
        if not member.stationary:
            trace = fit.trace["smoothing"] if member is first else None
            own += [_prior(member, fit.graph), _smoothing(member, trace)]
        if len(found) > 1:
            sentences.append(f"Model {number} had the weight {weight:g}.")
        sentences += [text for text in own if not (text.startswith("Noise") and text in sentences)]
    return sentences


def _preparation(source: Any) -> list[str]:
    """Return what the command line recorded of how files became responses and neighbours."""
    return list(map(str, source.get("methods", ()))) if isinstance(source, dict) else []


def _design(design: Design | None, n_coefficients: int, n_nuisance: int) -> str:
    basis = None if design is None else design.basis
    if isinstance(basis, Harmonics) and basis.subject == "phase" and design and not design.note:
        return "Each event's phase was taken as the point (cos θ, sin θ), whose mean was estimated."
    if isinstance(basis, Harmonics):
        angles = ", ".join("θ" if k == 1 else f"{k}θ" for k in basis.multiples)
        columns = f"the cosine and sine of {angles}, where θ is the stimulus {basis.subject}"
    elif isinstance(basis, Product):
        features = " and of ".join(basis.labels)
        columns = f"functions of {features}, and their products ({n_coefficients} columns)"
    elif isinstance(basis, Splines):
        kind = "periodic cubic" if basis.periodic else "cubic"
        columns = f"{basis.size} {kind} B-splines of the stimulus, {basis.low:g} to {basis.high:g}"
    elif isinstance(basis, Levels):
        coding = "orthonormal contrasts between" if basis.centred else "one column for each of"
        columns = f"{coding} {counted(len(basis.labels), 'condition')} ({', '.join(basis.labels)})"
    else:
        columns = f"a design of {counted(n_coefficients, 'column')}"
    trials = "" if design is None else f" ({counted(len(design), 'observation')})"
    sentence = f"Each cell's responses{trials} were regressed on {columns}."
    if design is not None and design.note:
        sentence += f" {design.note}"
    if not n_nuisance:
        return sentence
    nuisance = counted(n_nuisance, "nuisance coefficient")
    if design is not None and len(design.nuisance_names) == n_nuisance:
        named = {("baseline",): "baseline", ("baseline", "blank"): "baseline and blank response"}
        nuisance = named.get(tuple(design.nuisance_names), nuisance)
    return f"{sentence} Each cell had its own {nuisance}, never smoothed."


def _prior(model: Model, graph: Graph) -> str:
    if graph.mask is not None:
        where = f"a {' × '.join(map(str, graph.mask.shape))} lattice"
        where += "" if graph.mask.all() else " under a mask"
    else:
        kind = "graph" if graph.faces is None else "surface mesh"
        where = f"a {kind} of {counted(graph.n_edges, 'edge')}"
    if graph.weights is not None:
        where += f", with edge weights from {graph.weights.min():.2g} to {graph.weights.max():.2g}"
    if model.order == 2:
        gaps = f"second differences of the coefficients on {where}"
    elif graph.edges is None:
        gaps = f"the {graph.n_edges:,} rows of a linear operator applied to the coefficients"
    else:
        gaps = f"differences between the coefficients of neighbours on {where}"
    prior = registry.prior(model).methods(model)
    normalized = "the operator's rank" if model.normalization == "rank" else "the number of edges"
    return (
        f"Cells were coupled by {prior} on {gaps}, which allows sharp borders; it was normalized "
        f"by {normalized}."
    )


def _smoothing(model: Model, trace: Any) -> str:
    smoothing, prior = model.smoothing, model.smoothing_prior
    if trace is None and not isinstance(smoothing, float):
        return "Its weight λ was learned from the data."
    if smoothing is None:
        low, middle, high = np.quantile(trace, [0.025, 0.5, 0.975])
        stated = "a weak prior" if prior is None else "λ² ~ Gamma({:g}, {:g})".format(*prior)
        return (
            f"Its weight λ was sampled under {stated} (median {middle:.3g}, 95% interval "
            f"{low:.3g} to {high:.3g})."
        )
    if smoothing == "em":
        return f"Its weight λ was set by empirical Bayes (EM), at {trace[:, -1].mean():.3g}."
    if smoothing == 0:
        return "Its weight λ was fixed at 0, so no cell was smoothed."
    return f"Its weight λ was fixed at {smoothing:.3g}."


def _sampling(fit: Fit) -> str:
    chains, draws = fit.trace["noise_sd"].shape
    settings = fit.settings
    run = f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"
    if settings.get("warmup") is not None:
        run += f" after {settings['warmup']:,} of warm-up"
    if settings.get("seed") is not None:
        run += f", seed {settings['seed']}"
    if fit.stopped_early:
        run += ", stopped early"
    source = (
        "quantiles of the draws"
        if fit.interval_method == "quantiles"
        else "a Gaussian with each cell's posterior mean and covariance"
    )
    if settings.get("effort") == "quick":
        run += ", a quick run whose intervals are approximate"
    if all(member.stationary for _, member in members(fit.model)):
        return (
            "The posterior is Gaussian, and needed no chain. We report 95% equal-tailed credible "
            f"intervals, from {source}."
        )
    family = registry.family(fit.model)
    how = "" if family.is_counts else f", with the coefficients drawn {_SOLVERS[fit.solver]}"
    return (
        f"The posterior was explored by {family.sampling} ({run}){how}. We report 95% equal-tailed "
        f"credible intervals, from {source}."
    )
