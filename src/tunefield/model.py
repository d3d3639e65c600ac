"""The Model: what the user assumes about noise and neighbours."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from tunefield._util.arrays import one_of, real_number, whole_number
from tunefield.components import registry
from tunefield.errors import InputError

_MEASURED = "private", "gain", "gain_slope", "metric", "stationary"
_EDGES = "smoothing", "edge", "order", "private", "gain"


@dataclass(frozen=True, kw_only=True)
class Model:
    """The noise and the prior of a fit. `Model()` is shared noise and Laplace edges.

    Attributes
    ----------
    noise
        "shared" gives all cells one noise level, σ. "per-cell" gives cell i the level σνᵢ.
        "repeats" does too, but learns it only from repeats of one condition, so tuning that the
        design misses is not taken for noise. "measured" fixes each cell's level at that of its
        residuals, or of its repeats, moderated by empirical Bayes.
    smoothing
        The weight λ. None samples it, a number fixes it, and "em" sets it by empirical Bayes (EM
        during warm-up). 0 gives least squares.
    normalization
        The power of λ/σ in the prior, per coefficient. "rank" is the rank of the graph's operator,
        which makes the prior proper. "edges" is the paper's choice.
    noise_prior
        (κ, ε) of σ² ~ InvGamma(κ, ε). None is κ = 0, and a tiny ε that follows the responses'
        units.
    smoothing_prior
        (r, δ) of λ² ~ Gamma(r, rate δ). None is (1, 0.001 / mean(X²)).
    cell_noise_prior
        The shape and scale of νᵢ² ~ InvGamma.
    edge
        The prior on a jump Δ between neighbours. "laplace" is exp(-λ‖Δ‖/σ). "student" is (1 +
        λ²‖Δ‖²/σ²)^(-a/2), whose heavier tail keeps borders sharper.
    edge_tail
        The a of Student edges. None is the number of coefficients plus 1, which gives a proper
        prior on every graph.
    order
        1 penalizes the graph's own differences. 2 penalizes second differences on a lattice, and
        the Laplacian on other graphs.
    likelihood
        "gaussian", or for counts "poisson", "negative-binomial" or "binomial". The map is then of
        log rates, or of log odds, and σ is 1.
    dispersion
        The negative binomial's φ, in variance = mean + φ·mean². None samples it.
    baseline_prior
        For counts, the mean and sd of the normal prior on a cell's baseline: its log rate, or log
        odds, at the mean of the design. None centres it on that of all cells together, and takes
        the sd from their spread, but at least 1.
    factors
        The number of noise sources that cells share on each trial.
    autoregressive
        Whether noise is AR(1) from trial to trial, within each group.
    calibrated
        Whether to allow for what the residuals show: to set bad values aside, to whiten the noise
        in time, and to give the intervals that noise which cells share calls for. For counts, to
        divide each cell's log likelihood by its overdispersion.
    private
        Whether each cell may depart from the map by a heavy-tailed term of its own. This and the
        next four fields imply noise="measured".
    gain
        The sd of the logarithm of a random gain, by which each cell scales the map.
    gain_slope
        The power of its noise sd that a cell's gain is centred on. At 1, cells are alike in signal
        over noise.
    metric
        Whether jumps are measured along the map's own principal axes, each at its own scale, so
        that the sizes of the design's columns do not matter. λ then has no unit.
    stationary
        Whether the prior is a stationary Gaussian field with a learned spectrum, in place of edges.
    noise_area
        For a stationary field, how many times the excess noise of a noisy cell counts. It is the
        number of cells that share it, as along a vessel.
    stack
        Pairs of a weight and a further Model. The fit is the mixture of their posteriors and this
        one's, which has the weight that is left.

    References
    ----------
    .. [1] Rahnama Rad, Machado and Paninski (2016). Robust and scalable Bayesian analysis of
       spatial neural tuning function data. arXiv:1606.07845.

    Examples
    --------
    >>> import tunefield as tf
    >>> tf.Model(noise="per-cell", edge="student", smoothing=3).smoothing
    3.0
    >>> tf.Model.paper().normalization
    'edges'
    """

    noise: Literal["shared", "per-cell", "repeats", "measured"] = "shared"
    smoothing: float | Literal["em"] | None = None
    normalization: Literal["rank", "edges"] = "rank"
    noise_prior: tuple[float, float] | None = None
    smoothing_prior: tuple[float, float] | None = None
    cell_noise_prior: tuple[float, float] = (3.0, 2.0)
    edge: str = "laplace"
    edge_tail: float | None = None
    order: Literal[1, 2] = 1
    likelihood: Literal["gaussian", "poisson", "negative-binomial", "binomial"] = "gaussian"
    dispersion: float | None = None
    baseline_prior: tuple[float, float] | None = None
    factors: int = 0
    autoregressive: bool = False
    calibrated: bool = False
    private: bool = False
    gain: float = 0.0
    gain_slope: float = 0.0
    metric: bool = False
    stationary: bool = False
    noise_area: float = 1.0
    stack: "tuple[tuple[float, Model], ...]" = ()

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        one_of(self.noise, "noise", ("shared", "per-cell", "repeats", "measured"))
        one_of(self.normalization, "normalization", ("rank", "edges"))
        one_of(self.order, "order", (1, 2))
        store("order", int(self.order))
        store("factors", whole_number(self.factors, "factors", minimum=0))
        for name in ("autoregressive", "calibrated", "private", "metric", "stationary"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
            store(name, bool(getattr(self, name)))
        store("stack", _checked_stack(self.stack))
        self._check_measured()
        if isinstance(self.smoothing, str):
            if self.smoothing != "em":
                raise InputError(
                    f'smoothing must be None, a number or "em", not {self.smoothing!r}.'
                )
        elif self.smoothing is not None:
            store("smoothing", real_number(self.smoothing, "smoothing", minimum=0))
            if self.smoothing > 1e140:  # the edges' weights would overflow
                raise InputError(f"smoothing must be at most 1e140, not {self.smoothing:g}.")
        if self.noise_prior is not None:
            store("noise_prior", _pair(self.noise_prior, "noise_prior", strict=False))
        if self.smoothing_prior is not None:
            store("smoothing_prior", _pair(self.smoothing_prior, "smoothing_prior", strict=True))
        store("cell_noise_prior", _pair(self.cell_noise_prior, "cell_noise_prior", strict=True))
        for name, value in registry.checked_fields(self).items():
            store(name, value)

    def _check_measured(self) -> None:
        asking = [name for name in _MEASURED if getattr(self, name)]
        if asking and self.likelihood == "gaussian" and self.noise == "shared":
            object.__setattr__(self, "noise", "measured")
        if asking and self.noise != "measured":
            raise InputError(f'{asking[0]} needs Gaussian responses with noise="measured".')
        if (self.factors or self.autoregressive) and (
            self.calibrated or self.stack or self.noise == "measured"
        ):
            raise InputError(
                'factors and autoregressive cannot go with calibrated, stack or noise="measured". '
                "calibrated=True allows for both kinds of noise without them."
            )
        if self.calibrated and self.noise == "repeats":
            raise InputError('noise="repeats" cannot be calibrated. noise="measured" uses repeats.')
        if self.stationary and (
            unused := [n for n in _EDGES if getattr(self, n) != getattr(Model, n)]
        ):
            raise InputError(f"A stationary field has no {unused[0]}. Leave one of them out.")

    @classmethod
    def paper(cls, **changes: Any) -> "Model":
        """Return the settings of Rahnama Rad, Machado and Paninski's maps, with any changes."""
        settings: dict[str, Any] = {
            "normalization": "edges",
            "noise_prior": (0.0, 0.0),
            "smoothing_prior": (1.0, 1.0),
        }
        return cls(**settings | changes)


def is_measured(model: Model) -> bool:
    """Return whether a fit begins by measuring the Gaussian noise in the residuals."""
    is_asked = model.calibrated or bool(model.stack) or model.noise == "measured"
    return is_asked and model.likelihood == "gaussian"


def members(model: Model) -> list[tuple[float, Model]]:
    """Return the weight of each member, and the member without a stack or calibration."""
    own = replace(model, stack=(), calibrated=False)
    return [(round(1 - sum(weight for weight, _ in model.stack), 12), own), *model.stack]


def stacked_model(weights: dict[Model, float]) -> Model:
    """Return the calibrated stack of some members, with their weights in hundredths."""
    lead, *others = sorted(weights, key=lambda member: -weights[member])
    stack = tuple((round(float(weights[member]), 2), member) for member in others)
    return replace(lead, calibrated=True, stack=stack)


def describe(model: Model) -> str:
    """Return a model in a few words."""
    words = registry.describe_member(model)
    if model.stack:
        words = " + ".join(f"{w:.0%} {registry.describe_member(m)}" for w, m in members(model))
    return f"{words}; calibrated" if model.calibrated else words


def _checked_stack(stack: Any) -> tuple[tuple[float, Model], ...]:
    """A member may be a dict of its fields, as a stored model has it."""
    try:
        pairs = [
            (weight, Model(**each) if isinstance(each, dict) else each) for weight, each in stack
        ]
    except (TypeError, ValueError) as error:
        raise InputError(f"stack must hold pairs of a weight and a Model: {error}") from None
    for _, each in pairs:
        if (
            not isinstance(each, Model)
            or each.stack
            or each.calibrated
            or not registry.is_plain(each)
        ):
            raise InputError(
                "Each member of a stack must be a Model of independent Gaussian noise, with no "
                f"stack or calibration of its own, not {each!r}."
            )
    check = partial(real_number, name="Each weight in stack", minimum=0, strict=True)
    checked = tuple((check(weight), each) for weight, each in pairs)
    if sum(weight for weight, _ in checked) >= 1:
        raise InputError(
            "The weights in stack must sum to less than 1. The rest is the Model's own."
        )
    return checked


def _pair(values: Any, name: str, *, strict: bool) -> tuple[float, float]:
    try:
        first, second = values
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair of numbers, not {values!r}.") from None
    check = partial(real_number, name=f"Each of {name}", minimum=0, strict=strict)
    return check(first), check(second)
