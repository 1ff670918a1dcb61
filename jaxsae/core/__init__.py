"""The engine: pure functions of arrays, to `jit`, `vmap` and `grad` through.

They need float64: call them, and any transformation of them, inside `jax.enable_x64(True)`.
"""

from jaxsae.core._api import Solution, fit, loglik, mse, predict
from jaxsae.core._data import AreaData
from jaxsae.core._effects import Effects
from jaxsae.core._newton import Status
from jaxsae.core._parameters import Interval, Variance
from jaxsae.core._prediction import MSE
from jaxsae.core._structures import fay_herriot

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
