"""The engine: pure functions of arrays, to `jit`, `vmap` and `grad` through.

They need float64: call them, and any transformation of them, inside `jax.enable_x64(True)`.
"""

from jaxsae.core._api import Solution, fit, loglik, mse, predict
from jaxsae.core._data import AreaData
from jaxsae.core._effects.effects import Effects, Interval, Variance
from jaxsae.core._effects.structures import fay_herriot
from jaxsae.core._search.newton import Status
from jaxsae.core._solvers.solver import MSE

__all__ = [
    "MSE",
    "AreaData",
    "Effects",
    "Interval",
    "Solution",
    "Status",
    "Variance",
    "fay_herriot",
    "fit",
    "loglik",
    "mse",
    "predict",
]
