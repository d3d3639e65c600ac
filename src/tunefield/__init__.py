"""Edge-preserving Bayesian maps of neural tuning, by exact sampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tunefield import _pickles as _pickles
from tunefield import designs, graphs, io, simulate
from tunefield._version import __version__ as __version__
from tunefield.comparison import Comparison, compare
from tunefield.errors import FitWarning, InputError, MemoryLimitError, NumericalError
from tunefield.fitting import fit
from tunefield.model import Model
from tunefield.online.sampler import Sampler, State
from tunefield.posterior.fit import Fit, load
from tunefield.rates.mapping import rate_maps
from tunefield.rates.result import RateMaps

if TYPE_CHECKING:  # for editors and type checkers, which do not follow __getattr__
    from tunefield import baselines as baselines
    from tunefield import batch as batch
    from tunefield import inference as inference
    from tunefield import plot as plot
    from tunefield import report as report
    from tunefield import tuning as tuning
    from tunefield.batch import fit_many

__all__ = [
    "Comparison",
    "Fit",
    "FitWarning",
    "InputError",
    "MemoryLimitError",
    "Model",
    "NumericalError",
    "RateMaps",
    "Sampler",
    "State",
    "compare",
    "designs",
    "fit",
    "fit_many",
    "graphs",
    "io",
    "load",
    "rate_maps",
    "simulate",
]

# These load on first use. They are not in __all__, where `import *` would need every extra.
_LAZY_MODULES = "baselines", "batch", "inference", "plot", "report", "tuning"

if not TYPE_CHECKING:  # or a misspelt name would pass as Any

    def __getattr__(name: str) -> Any:
        if name == "fit_many":
            return import_module("tunefield.batch").fit_many
        if name in _LAZY_MODULES:
            return import_module(f"tunefield.{name}")
        raise AttributeError(f"module 'tunefield' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_LAZY_MODULES})
