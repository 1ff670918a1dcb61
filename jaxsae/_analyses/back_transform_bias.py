"""The bias of estimates that were modelled on another scale, which a total does not average out."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import warn
from jaxsae._models.fit import Fit
from jaxsae.core._compile import compiled
from jaxsae.core._prediction import blup
from jaxsae.core._problem import Problem
from jaxsae.core._residuals import discrepancy_variance

# A bias of this many standard errors brings a 95% interval down to about 90%.
_HARMFUL = 0.65
_SIGNIFICANT = 3.0


@compiled(static=0, once=True)
def _passed_on(problem: Problem, theta: Array, shifts: Array) -> Array:
    return blup(problem.with_response(shifts), theta)


@compiled(static=0, once=True)
def _discrepancy_error(problem: Problem, theta: Array, weights: Array) -> Array:
    return jnp.sqrt(discrepancy_variance(problem, problem.covariance(theta), weights))


def _expected(fit: Fit) -> np.ndarray:
    """A transform of an unbiased estimate is off by half its curvature times the variance.

    Variances that are computed from the estimates, as binomial ones are, turn the sign only.
    """
    table = fit.model._table
    assert table.transform is not None
    shifts = table.transform.curvature(fit._estimate, table.variances) * table.variances / 2
    return fit._scale.slopes * _passed_on(fit.model._problem, fit._theta, shifts)


def _observed(fit: Fit, weights: np.ndarray) -> np.ndarray:
    """Each outcome's excess over its weighted direct estimates, where that is beyond chance."""
    table, scale = fit.model._table.as_given, fit._scale
    bias = np.zeros_like(weights)
    for own in table.by_outcome:
        shares = weights * (own & ~np.isnan(table.direct))
        direct, model = (np.nansum(shares * it) for it in (table.direct, scale.estimate))
        error = _discrepancy_error(fit.model._problem, fit._theta, shares * scale.slopes)
        if abs(model - direct) > _SIGNIFICANT * error:
            bias += own * scale.estimate * (1 - direct / model)
    return bias


def warn_of_bias(
    fit: Fit, weights: np.ndarray, total: Callable[[np.ndarray], np.ndarray], se: np.ndarray
) -> None:
    bias = np.maximum(np.abs(total(_expected(fit))), np.abs(total(_observed(fit, weights))))
    if (harmed := (bias > _HARMFUL * se) & (se > 0)).any():
        warn(
            "The back-transform leaves each estimate with a small bias, which adds up: in a total "
            f"to about {(bias[harmed] / se[harmed]).max():.1f} standard errors. Its interval does "
            "not allow for that. Publish the direct total, and make the areas agree with it by "
            'jaxsae.benchmark(fit, target="direct", ...).'
        )
