"""The interface of a solver."""

from abc import ABC, abstractmethod

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.gmrf.conditional import Conditional


class Solver(ABC):
    """Updates the map so that its conditional stays invariant.

    Attributes
    ----------
    settings
        Whatever `tune` chose. It is all the state that a solver has.
    """

    def __init__(self, conditional: Conditional) -> None:
        self.conditional = conditional
        self.settings: Floats = np.empty(0)

    @abstractmethod
    def draw(self, coefficients: Floats, noise_sd: float) -> None:
        """Overwrite coefficients (m, cells) with the next draw."""

    def draw_and_measure(self, coefficients: Floats, noise_sd: float) -> float | None:
        """Draw, and return the draw's misfit to least squares if that comes cheaply."""
        self.draw(coefficients, noise_sd)
        return None

    def inherit(self, previous: "Solver") -> None:  # noqa: B027
        """Take over any costly set-up from a solver of other data on the same layout."""

    def tune(self) -> None:  # noqa: B027 (most solvers have nothing to tune)
        """Choose settings that suit the present conditional. They never affect exactness."""
