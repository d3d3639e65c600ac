"""What a part of a model must do: as a registry entry, as shared data, and in one chain."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

from numpy.typing import NDArray

from tunefield._core.keys import Keys
from tunefield._util.arrays import Floats, Indices
from tunefield.components.scales import ScaleConditional
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics
from tunefield.gmrf.conditional import Term
from tunefield.gmrf.solvers.base import Solver
from tunefield.graphs.graph import Graph

Arrays = dict[str, NDArray[Any]]
Fields = Any  # a Model, which lies above this layer. Components only read its fields.


class Component:
    """An entry of the registry: something that a Model can name. Its methods are class methods.

    Attributes
    ----------
    switch
        The Model's field that chooses it, by being true or else by being `name`.
    fields
        The Model's fields that mean nothing without it.
    examples
        Changes to a Model that choose it. The exactness tests run each.
    reads_trials
        Whether each iteration reads the trials, so that statistics do not suffice.
    """

    switch: ClassVar[str]
    name: ClassVar[str | None] = None
    fields: ClassVar[tuple[str, ...]] = ()
    examples: ClassVar[tuple[dict[str, Any], ...]] = ()
    reads_trials: ClassVar[bool] = False

    @classmethod
    def is_chosen(cls, model: Fields) -> bool:
        value = getattr(model, cls.switch)
        return bool(value) if cls.name is None else value == cls.name

    @classmethod
    def check(cls, model: Fields) -> dict[str, Any]:
        """Return its fields in their standard form, or raise InputError."""
        return {}

    @classmethod
    def label(cls, model: Fields) -> str:
        """Return a few words for a table."""
        raise NotImplementedError

    @classmethod
    def methods(cls, model: Fields) -> str:
        """Return its part of a methods paragraph."""
        raise NotImplementedError


class Block:
    """Some parameters of one chain. Arrays are in the kernels' order and basis."""

    def update(self, coefficients: Floats, noise_sd: float) -> None:
        """Draw the parameters given a new map, with the edge weights integrated out."""

    def adapt(self, coefficients: Floats, noise_sd: float) -> None:
        """Tune the moves, now and then in warm-up. It never affects exactness."""

    def snapshot(self) -> Arrays:
        """Return the state. The arrays may be live."""
        return {}

    def restore(self, snapshot: Arrays) -> None:
        """Take up a chain's snapshot."""

    def traced(self) -> dict[str, float]:
        """Return the scalars whose every draw the fit keeps."""
        return {}

    def averaged(self) -> Arrays:
        """Return arrays, in the user's order, whose posterior means the fit keeps.

        Those whose names start with "_" go only to `Data.nuisance`, and may be in any order.
        """
        return {}


class Likelihood(Block, ABC):
    """One chain's side of the data.

    Attributes
    ----------
    term
        What the data say about the map, given this state.
    noise_sd
        σ, or 1 where the likelihood has none.
    cell_variances
        (cells,) ν², or None.
    others
        (k, cells) the nuisance coefficients as α + `Data.slope`·β, or None where they are
        integrated out.
    known_misfit
        The map's misfit, if the solver found it. Whatever moves the map later must clear it.
    """

    term: Term
    noise_sd: float = 1.0
    cell_variances: Floats | None = None
    others: Floats | None = None
    known_misfit: float | None = None

    @abstractmethod
    def first_coefficients(self) -> Floats:
        """Return a new (m, cells) map to start from, and set the state to suit it."""

    def begin_step(self, adapt: bool) -> None:
        """Draw whatever the term needs that is no part of the state. adapt marks warm-up."""

    def draw_coefficients(self, coefficients: Floats, solver: Solver) -> None:
        """Update the map, given the edge weights."""
        solver.draw(coefficients, self.noise_sd)

    def reported(self, coefficients: Floats) -> Floats:
        """Return the coefficients that go with the smoothed field, as of the last `update`."""
        return coefficients

    def joint_conditionals(self, coefficients: Floats) -> Iterator[ScaleConditional]:
        """Yield the moves of σ that carry another parameter along. They come before `update`."""
        yield from ()

    def noise_conditionals(self) -> Iterator[ScaleConditional]:
        """Yield its terms in each move of σ. The chain makes one before it asks for the next."""
        yield from ()

    def scale_noise(self, factor: float) -> None:
        """Multiply σ by a factor that was drawn."""
        self.noise_sd *= factor


class Data(ABC):
    """What a likelihood prepares once. Chains only read it.

    Attributes
    ----------
    rotation
        (m, m), which takes the kernels' coefficients to the user's, or None. It is orthogonal, so
        the prior does not notice it.
    design_scale
        The mean of X².
    diagonal
        (m,) the gram of every chain's term, or None if cells have their own.
    cell_bytes
        The memory that each cell adds to a chain.
    cell_seconds
        The time that it adds to an iteration, if the likelihood reads the trials.
    slope
        (k, m), for `Likelihood.others`.
    noise_sd, noise_variances
        σ and (cells,) σ²ν² in the user's order, where they are measured and not sampled.
    """

    rotation: Floats | None = None
    design_scale: float
    diagonal: Floats | None
    cell_bytes: float
    cell_seconds: float = 0.0
    slope: Floats | None = None
    noise_sd: float = 1.0
    noise_variances: Floats | None = None

    def default_priors(self) -> dict[str, Any]:
        """Return the Model's fields whose defaults followed these data."""
        return {}

    @abstractmethod
    def start(self, keys: Keys, threads: int) -> Likelihood:
        """Return a new chain's state."""

    @abstractmethod
    def least_squares(self) -> Floats:
        """Return (cells, m) each cell's own estimate, as the user has them; NaN if it has none."""

    @abstractmethod
    def nuisance(
        self, mean: Floats, noise_variances: Floats, means: Arrays
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the posterior of the nuisance coefficients α, as the user has the cells.

        It is (centre, slope, covariance, scale), where αᵢ | βᵢ is normal with mean
        centreᵢ - slope·(βᵢ - meanᵢ) and covariance scaleᵢ·covariance. slope is (k, m) and
        covariance is (k, k), or each has a first axis of cells.

        Parameters
        ----------
        mean
            (cells, m) the posterior mean of the map.
        noise_variances
            (cells,) that of σ²ν².
        means
            Those of `Likelihood.averaged`.
        """


class Family(Component):
    """The distribution of the responses.

    Attributes
    ----------
    is_counts
        Whether the map is on the scale of a link, with σ = 1.
    sampling
        The name of the algorithm, for a methods paragraph.
    """

    switch = "likelihood"
    is_counts: ClassVar[bool] = False
    sampling: ClassVar[str] = "Gibbs sampling"

    @classmethod
    def completed(cls, observations: Observations) -> Observations:
        """Return the data as they are fitted, or raise InputError if they cannot be."""
        return observations

    @classmethod
    def prepare(
        cls,
        observations: Observations,
        statistics: Statistics,
        order: Indices,
        model: Fields,
        graph: Graph,
    ) -> Data:
        """Return what the chains share. order holds the user's cell at each kernel index."""
        raise NotImplementedError

    @classmethod
    def inverse_link(cls, predictors: Floats) -> Floats:
        """Return the expected responses."""
        return predictors
