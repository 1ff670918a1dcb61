"""Pictures of results. Each function takes a result and `ax=`, and returns the matplotlib axes.

Without `ax=` it draws on a new pyplot figure.
"""

from jaxsae.plots._accuracy import bias, coverage
from jaxsae.plots._boxes import predictive_boxes
from jaxsae.plots._checks import predictive_check, qq
from jaxsae.plots._errors_by_size import smoothing
from jaxsae.plots._map import map  # noqa: A004
from jaxsae.plots._parameters import trace, variance
from jaxsae.plots._path import selection_path
from jaxsae.plots._rows import against_direct, discontinuities, estimates, precision, series

__all__ = [
    "against_direct",
    "bias",
    "coverage",
    "discontinuities",
    "estimates",
    "map",
    "precision",
    "predictive_boxes",
    "predictive_check",
    "qq",
    "selection_path",
    "series",
    "smoothing",
    "trace",
    "variance",
]
