"""What people report from a fit, each with a credible interval from the posterior."""

from tunefield.tuning.circular import preferred_angle, selectivity, strength
from tunefield.tuning.curves import contrast, curve, peak, preferred_category
from tunefield.tuning.estimates import Estimate
from tunefield.tuning.factors import factor
from tunefield.tuning.functions import estimate
from tunefield.tuning.jumps import Borders, borders
from tunefield.tuning.maps import Pinwheels, pinwheels
from tunefield.tuning.receptive import ReceptiveFields, receptive_fields
from tunefield.tuning.sign_map import FieldSign, field_sign
from tunefield.tuning.table import cell_table
from tunefield.tuning.widths import width

__all__ = [
    "Borders",
    "Estimate",
    "FieldSign",
    "Pinwheels",
    "ReceptiveFields",
    "borders",
    "cell_table",
    "contrast",
    "curve",
    "estimate",
    "factor",
    "field_sign",
    "peak",
    "pinwheels",
    "preferred_angle",
    "preferred_category",
    "receptive_fields",
    "selectivity",
    "strength",
    "width",
]
