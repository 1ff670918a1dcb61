"""The public functions of the engine: arrays in, arrays out."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsae.core._data import AreaData
from jaxsae.core._effects import Effects, pack, unpack
from jaxsae.core._estimators import Estimator, choose_estimator
from jaxsae.core._likelihood import coefficients_of, log_likelihood, regress, terms_at
from jaxsae.core._prediction import MSE, blup, second_order_mse
from jaxsae.core._problem import Problem, prepare
from jaxsae.core._search import estimate
from jaxsae.core._structures import is_fay_herriot

Values = Mapping[str, ArrayLike]


class Solution(NamedTuple):
    """The result of `fit`.

    Attributes:
        parameters: The variance parameters, by name.
        coefficients: (p,) generalised least squares estimates.
        coefficient_covariance: (p, p), the inverse of X'V^-1 X.
        loglik: The log-likelihood, restricted under REML.
        status: A `Status` code. Check it: compiled code cannot raise.
    """

    parameters: dict[str, Array]
    coefficients: Array
    coefficient_covariance: Array
    loglik: Array
    status: Array


def _estimator(problem: Problem, method: str, information: str | None = None) -> Estimator:
    plain = is_fay_herriot(problem.effects, problem.y.shape[1])
    return choose_estimator(method, information, fay_herriot=plain)


def fit(effects: Effects, data: AreaData, *, method: str = "reml") -> Solution:
    """Estimate the variance parameters and the coefficients.

    The result is differentiable in `data` by implicit differentiation; a parameter on a bound
    has derivative zero. `method` is "reml", "ml" or, for Fay-Herriot, "moment", "prasad_rao"
    or "adjusted_reml".

    Example:
        >>> with jax.enable_x64(True):
        ...     solution = jax.jit(fit, static_argnums=0)(fay_herriot(), AreaData(y, X, psi))
    """
    problem = prepare(effects, data)
    estimator = _estimator(problem, method)
    found = estimate(estimator, problem)
    regression = regress(problem, problem.covariance(found.theta))
    return Solution(
        unpack(effects, found.theta),
        *coefficients_of(problem, regression),
        log_likelihood(problem, regression.terms, restricted=estimator.restricted),
        found.status,
    )


def loglik(effects: Effects, parameters: Values, data: AreaData, *, method: str = "reml") -> Array:
    """The log-likelihood with the coefficients profiled out.

    For "ml" it is -(n log 2 pi + log |V| + y'Py) / 2. For "reml", n - p replaces n and
    log |X'V^-1 X| is added inside the brackets.
    """
    problem = prepare(effects, data)
    terms = terms_at(problem, pack(effects, parameters))
    return log_likelihood(problem, terms, restricted=_estimator(problem, method).restricted)


def predict(effects: Effects, parameters: Values, data: AreaData) -> Array:
    """X_i b + G V_i^-1 (y_i - X_i b) for every cell, observed or not, shaped like `data.direct`."""
    problem = prepare(effects, data)
    estimates = problem.baseline + blup(problem, pack(effects, parameters))
    return estimates.reshape(jnp.shape(data.direct))


def mse(
    effects: Effects,
    parameters: Values,
    data: AreaData,
    *,
    method: str = "reml",
    information: str | None = None,
    weights: ArrayLike | None = None,
) -> MSE:
    """The second-order MSE of `predict` when `parameters` were estimated by `method`.

    Args:
        effects: The covariance structure.
        parameters: Its parameters, by name.
        data: The data. Only the pattern of missing direct estimates matters, not their values.
        method: As in `fit`.
        information: "ml" for tr(V^-1 V_j V^-1 V_k) / 2, or "reml" for the same with P. The
            default is "ml" for Fay-Herriot and otherwise follows `method`.
        weights: (c, T) combinations of an area's cells, for an (m, c) result. Without them the
            result is shaped like `data.direct`.
    """
    problem = prepare(effects, data)
    theta = pack(effects, parameters)
    uncertainty = _estimator(problem, method, information).uncertainty(problem, theta)
    if weights is not None:
        return second_order_mse(problem, theta, uncertainty, jnp.atleast_2d(weights))
    parts = second_order_mse(problem, theta, uncertainty)
    return MSE(*(part.reshape(jnp.shape(data.direct)) for part in parts))
