"""Each run's baseline and slow drift, as nuisance columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats, real_number, whole_number
from tunefield.errors import InputError


@dataclass(frozen=True)
class Drift:
    """A polynomial, and the cosines that are slower than high_pass, in Hz."""

    degree: int
    high_pass: float | None = None

    @classmethod
    def checked(cls, drift: int | None, high_pass: float | None) -> "Drift":
        """Return the drift of a design's arguments. Cosines replace the default polynomial."""
        if high_pass is not None:
            high_pass = real_number(high_pass, "`high_pass`", minimum=0, strict=True)
        if drift is None:
            drift = 0 if high_pass else 2
        return cls(whole_number(drift, "drift", minimum=0), high_pass)

    def columns(self, times: Floats, groups: Any) -> tuple[Floats, list[str]]:
        """Return the (frames, k) columns of runs that are numbered from 0, and their names."""
        found: dict[str, Floats] = {}
        for run in range(groups.max() + 1):
            for name, values in self._of_run(times[groups == run]).items():
                column = found[f"run{run + 1}_{name}"] = np.zeros(len(times))
                column[groups == run] = values
        return np.column_stack(list(found.values())), list(found)

    def _of_run(self, times: Floats) -> dict[str, Floats]:
        count, step = len(times), np.ptp(times) / (len(times) - 1)
        along = np.linspace(-1, 1, count)
        if not np.allclose(np.diff(times), step):
            along = 2 * (times - times.min()) / np.ptp(times) - 1
        powers = np.vander(along, self.degree + 1).T
        found = {f"drift{self.degree - k}": values for k, values in enumerate(powers)}
        if self.high_pass is None:
            return found
        if self.high_pass * step >= 0.25:
            raise InputError(
                f"`high_pass` is {self.high_pass:g} Hz, which would remove most of the signal. For "
                f"a period of {self.high_pass:g} s, give {1 / self.high_pass:.3g}."
            )
        phase = np.pi / 2 * (1 + along * (count - 1) / count)
        orders = range(1, int(2 * count * step * self.high_pass + 1e-9) + 1)
        return found | {f"cosine{k}": np.cos(k * phase) for k in orders}

    def __str__(self) -> str:
        words = f"a polynomial of degree {self.degree}"
        if self.high_pass is None:
            return words
        return f"{words if self.degree else 'a constant'} and cosines below {self.high_pass:g} Hz"
