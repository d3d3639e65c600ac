"""What people report from a fit, each with a credible interval from the posterior."""

from tunefield.posterior.circular import preferred_angle, selectivity, strength
from tunefield.posterior.curves import contrast, curve, peak, preferred_category
from tunefield.posterior.estimates import Estimate
from tunefield.posterior.maps import Borders, Pinwheels, borders, pinwheels
from tunefield.posterior.tuning import cell_table

__all__ = [
    "Borders",
    "Estimate",
    "Pinwheels",
    "borders",
    "cell_table",
    "contrast",
    "curve",
    "peak",
    "pinwheels",
    "preferred_angle",
    "preferred_category",
    "selectivity",
    "strength",
]
