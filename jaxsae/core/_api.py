"""The public functions of the engine: arrays in, arrays out."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsae.core._data import AreaData
from jaxsae.core._effects.effects import Effects, pack, unpack
from jaxsae.core._effects.structures import is_fay_herriot
from jaxsae.core._engines.engine import Engine
from jaxsae.core._engines.gaussian import prepare
from jaxsae.core._search.estimators import Estimator, choose_estimator
from jaxsae.core._solvers.solver import MSE
from jaxsae.core._targets import CELLS, Target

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


def _estimator(engine: Engine, method: str, information: str | None = None) -> Estimator:
    plain = is_fay_herriot(engine.effects, engine.y.shape[1])
    return choose_estimator(method, information, fay_herriot=plain)


def fit(effects: Effects, data: AreaData, *, method: str = "reml") -> Solution:
    """Estimate the variance parameters and the coefficients.

    The result is differentiable in `data` by implicit differentiation; a parameter on a bound
    has derivative zero. `method` is "reml", "ml" or, for Fay-Herriot, "moment", "prasad_rao"
    or "adjusted_reml".

    Args:
        effects: The covariance structure.
        data: The data.
        method: One of those.

    Returns:
        The estimates, and how the search ended.

    Raises:
        InputError: Outside `jax.enable_x64(True)`, or if the shapes disagree.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import jaxsae
        >>> from jaxsae import core
        >>> milk = jaxsae.datasets.milk()
        >>> y, psi = milk["direct_est"].to_numpy(), milk["std_error"].to_numpy() ** 2
        >>> effects, data = core.fay_herriot(), core.AreaData(y, np.ones((43, 1)), psi)
        >>> with jax.enable_x64(True):
        ...     solution = jax.jit(core.fit, static_argnums=0)(effects, data)
        >>> round(float(solution.parameters["sigma2_v"]), 3)
        0.054
    """
    engine = prepare(effects, data)
    estimator = _estimator(engine, method)
    found = engine.estimate(estimator, None, fallback=False)
    return Solution(
        unpack(effects, found.theta),
        *engine.coefficients(found.theta),
        engine.log_likelihood(found.theta, restricted=estimator.restricted),
        found.status,
    )


def loglik(effects: Effects, parameters: Values, data: AreaData, *, method: str = "reml") -> Array:
    """The log-likelihood with the coefficients profiled out.

    For "ml" it is -(n log 2 pi + log |V| + y'Py) / 2. For "reml", n - p replaces n and
    log |X'V^-1 X| is added inside the brackets.

    Args:
        effects: The covariance structure.
        parameters: Its parameters, by name.
        data: The data.
        method: "reml" or "ml".

    Returns:
        One number.

    Raises:
        InputError: Outside `jax.enable_x64(True)`, or if the shapes disagree.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import jaxsae
        >>> from jaxsae import core
        >>> milk = jaxsae.datasets.milk()
        >>> y, psi = milk["direct_est"].to_numpy(), milk["std_error"].to_numpy() ** 2
        >>> effects, data = core.fay_herriot(), core.AreaData(y, np.ones((43, 1)), psi)
        >>> with jax.enable_x64(True):
        ...     value = core.loglik(effects, {"sigma2_v": 0.05}, data)
        >>> round(float(value), 1)
        -6.7
    """
    engine = prepare(effects, data)
    restricted = _estimator(engine, method).restricted
    return engine.log_likelihood(pack(effects, parameters), restricted=restricted)


def predict(effects: Effects, parameters: Values, data: AreaData) -> Array:
    """X_i b + G V_i^-1 (y_i - X_i b) for every cell, observed or not, shaped like `data.direct`.

    Args:
        effects: The covariance structure.
        parameters: Its parameters, by name.
        data: The data.

    Returns:
        The best linear unbiased predictor.

    Raises:
        InputError: Outside `jax.enable_x64(True)`, or if the shapes disagree.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import jaxsae
        >>> from jaxsae import core
        >>> milk = jaxsae.datasets.milk()
        >>> y, psi = milk["direct_est"].to_numpy(), milk["std_error"].to_numpy() ** 2
        >>> effects, data = core.fay_herriot(), core.AreaData(y, np.ones((43, 1)), psi)
        >>> with jax.enable_x64(True):
        ...     estimates = core.predict(effects, {"sigma2_v": 0.05}, data)
        >>> np.asarray(estimates)[:3].round(2).tolist()
        [1.05, 1.06, 1.09]
    """
    engine = prepare(effects, data)
    estimates = engine.baseline + engine.predict(pack(effects, parameters))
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

    Returns:
        The MSE and its parts.

    Raises:
        InputError: Outside `jax.enable_x64(True)`, or if the shapes disagree.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import jaxsae
        >>> from jaxsae import core
        >>> milk = jaxsae.datasets.milk()
        >>> y, psi = milk["direct_est"].to_numpy(), milk["std_error"].to_numpy() ** 2
        >>> effects, data = core.fay_herriot(), core.AreaData(y, np.ones((43, 1)), psi)
        >>> with jax.enable_x64(True):
        ...     errors = core.mse(effects, {"sigma2_v": 0.05}, data)
        >>> np.asarray(errors.total)[:3].round(3).tolist()
        [0.018, 0.006, 0.006]
    """
    engine = prepare(effects, data)
    theta = pack(effects, parameters)
    error = engine.parameter_error(_estimator(engine, method, information), theta)
    if weights is not None:
        return engine.second_order(theta, error, Target(jnp.atleast_2d(weights)))
    parts = engine.second_order(theta, error, CELLS)
    return MSE(*(part.reshape(jnp.shape(data.direct)) for part in parts))
