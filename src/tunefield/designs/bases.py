"""The functions of a stimulus that a design's columns hold, so that a curve can be drawn again."""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, get_args

import numpy as np

from tunefield._util.arrays import Floats, finite_array
from tunefield.designs.fields import Field, Sweeps
from tunefield.errors import InputError

FULL_TURN = {"deg": 360.0, "rad": 2 * math.pi}


@dataclass(frozen=True)
class Harmonics:
    """A pair of columns, cos(kθ) then sin(kθ), for each multiple k of an angle θ."""

    kind: ClassVar[str] = "harmonics"
    multiples: tuple[int, ...]
    unit: str
    subject: str  # "orientation", "direction", "phase" or "angle"
    turn: float | None = None  # θ's full turn, where it is not the unit's

    @property
    def full_turn(self) -> float:
        return self.turn or FULL_TURN[self.unit]

    @property
    def period(self) -> float:
        return self.full_turn / math.gcd(*self.multiples)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{wave}{k}" for k in self.multiples for wave in ("cos", "sin"))

    def rows(self, stimuli: Any) -> Floats:
        radians = finite_array(stimuli, "stimuli") * (2 * math.pi / self.full_turn)
        phase = np.outer(radians, self.multiples)
        rows = np.stack([np.cos(phase), np.sin(phase)], axis=-1).reshape(-1, len(self.names))
        # sin(π) is 1e-16, and a column of such values would pass for information.
        rows[np.abs(rows) < 1e-14] = 0
        return rows

    def grid(self) -> Floats:
        return np.linspace(0, self.period, 36 * max(2, *self.multiples) + 1)


@dataclass(frozen=True)
class Levels:
    """One column per category, or when centred, one fewer: contrasts about their mean."""

    kind: ClassVar[str] = "levels"
    labels: tuple[str, ...]
    centred: bool
    period: ClassVar[None] = None

    @property
    def names(self) -> tuple[str, ...]:
        if self.centred:
            return tuple(f"contrast{k}" for k in range(1, len(self.labels)))
        return self.labels

    def rows(self, stimuli: Any) -> Floats:
        index = {label: k for k, label in enumerate(self.labels)}
        wanted = [label_text(stimulus) for stimulus in np.atleast_1d(stimuli)]
        for label in wanted:
            if label not in index:
                raise InputError(f"{label!r} is not one of the categories {list(self.labels)}.")
        coding = _centring(len(index)) if self.centred else np.eye(len(index))
        return coding[[index[label] for label in wanted]]

    def grid(self) -> Any:
        return np.array(self.labels)


@dataclass(frozen=True)
class Splines:
    """Cubic B-splines on even knots, less their common level, which is the baseline's."""

    kind: ClassVar[str] = "splines"
    size: int
    low: float
    high: float
    periodic: bool
    log: bool = False  # whether the knots are even in the logarithm

    @property
    def period(self) -> float | None:
        return self.high - self.low if self.periodic else None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"spline{k}" for k in range(1, self.size))

    def rows(self, stimuli: Any) -> Floats:
        from scipy.interpolate import BSpline

        values = finite_array(stimuli, "stimuli").ravel()
        along = (values - self.low) / (self.high - self.low)
        if self.log:
            along = np.log(np.maximum(values / self.low, 1e-300)) / math.log(self.high / self.low)
        if self.periodic:
            unwrapped = BSpline(np.arange(-3.0, self.size + 4), np.eye(self.size + 3), 3)
            bumps = unwrapped(along % 1 * self.size)
            bumps[:, :3] += bumps[:, self.size :]
            return bumps[:, : self.size] @ _centring(self.size)
        outside = (along < -1e-9) | (along > 1 + 1e-9)
        if outside.any():
            raise InputError(
                f"The value {values[outside][0]:g} is outside the splines' limits, {self.low:g} "
                f"to {self.high:g}. Give limits that hold every value."
            )
        knots = np.pad(np.linspace(0, 1, self.size - 2), 3, mode="edge")
        return BSpline(knots, _centring(self.size), 3)(along)

    def grid(self) -> Floats:
        spread: Any = np.geomspace if self.log else np.linspace
        return spread(self.low, self.high, max(73, 8 * self.size + 1))


Basis = Harmonics | Levels | Splines


@dataclass(frozen=True)
class Product:
    """Two features' columns less their centres, and then each of the first's times the second's."""

    kind: ClassVar[str] = "product"
    factors: tuple[Basis, Basis]
    labels: tuple[str, ...]
    centres: tuple[tuple[float, ...], ...]

    @property
    def names(self) -> tuple[str, ...]:
        first = self.factors[0].names
        second = [f"{self.labels[1]}_{name}" for name in self.factors[1].names]
        return *first, *second, *(f"{one}:{other}" for one in first for other in second)

    def columns(self, own: int) -> slice:
        """Return where a feature's own columns are."""
        start = own * len(self.centres[0])
        return slice(start, start + len(self.centres[own]))

    def section(self, own: int, other: Floats) -> tuple[Floats, Floats]:
        """Return the weights that give a feature's coefficients, and its curve's level.

        other is the centred row of the other feature.
        """
        every, sizes = np.eye(len(self.names)), [len(each) for each in self.centres]
        crossed = every[sum(sizes) :].reshape(*sizes, -1)
        rows = every[self.columns(own)] + np.tensordot(other, crossed, (0, 1 - own))
        return rows, other @ every[self.columns(1 - own)] - np.array(self.centres[own]) @ rows


AnyBasis = Basis | Product | Sweeps | Field  # the last three make no one curve


def describe_basis(basis: AnyBasis) -> dict[str, Any]:
    """Return the basis as JSON holds it."""
    if isinstance(basis, Product):
        factors = [describe_basis(each) for each in basis.factors]
        return {"kind": basis.kind, **asdict(basis), "factors": factors}
    fields = asdict(basis).items()
    return {"kind": basis.kind} | {k: list(v) if isinstance(v, tuple) else v for k, v in fields}


def restore_basis(description: dict[str, Any]) -> AnyBasis:
    """Undo describe_basis."""
    fields: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in description.items()
    }
    if fields["kind"] == Product.kind:
        first, second = map(restore_basis, fields["factors"])
        factors: Any = first, second
        return Product(factors, fields["labels"], tuple(map(tuple, fields["centres"])))
    kinds: dict[str, type[AnyBasis]] = {each.kind: each for each in get_args(AnyBasis)}
    return kinds[fields.pop("kind")](**fields)


def label_text(label: Any) -> str:
    """Return a category's name. Tables turn 3 into 3.0 when a column has gaps; both read "3"."""
    if isinstance(label, bytes):
        return label.decode(errors="replace").strip()
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).strip()


def _centring(size: int) -> Floats:
    """Return (size, size - 1) Helmert contrasts.

    They are orthonormal, so the prior's distance between two cells is the distance between their
    centred profiles, and no category is favoured as a reference would be.
    """
    steps = np.arange(1, size)
    contrasts = np.triu(np.ones((size, size - 1))) - np.eye(size, size - 1, -1) * steps
    return contrasts / np.sqrt(steps * (steps + 1))
