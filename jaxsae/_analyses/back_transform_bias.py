"""The bias of estimates that were modelled on another scale, which a total does not average out."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import warn
from jaxsae._results.fitted import Fitted
from jaxsae.core._compile import compiled
from jaxsae.core._engines.engine import Engine
from jaxsae.core._targets import Target

# A bias of this many standard errors brings a 95% interval down to 83%.
_HARMFUL = 1.0
_SIGNIFICANT = 3.0


@compiled(static=0, once=True)
def _passed_on(engine: Engine, theta: Array, shifts: Array) -> Array:
    engine, theta = engine.linearised(theta)
    moved, still = (engine.with_response(it).predict(theta) for it in (shifts, 0 * shifts))
    return moved - still


@compiled(static=0, once=True)
def _discrepancy_error(engine: Engine, theta: Array, weights: Array) -> Array:
    return jnp.sqrt(engine.discrepancy_variance(theta, weights))


def _expected(fit: Fitted) -> np.ndarray:
    """A transform of an unbiased estimate is off by half its curvature times the variance.

    Variances that are computed from the estimates, as binomial ones are, turn the sign only.
    """
    table = fit.table
    assert table.transform is not None
    shifts = (
        table.transform.curvature(fit.state.cells["estimate"], table.variances)
        * table.variances
        / 2
    )
    return fit.scale.slopes * fit.spec.trimmed(
        _passed_on(fit.engine, fit.theta, fit.spec.padded(shifts))
    )


def _observed(fit: Fitted, weights: np.ndarray) -> np.ndarray:
    """Each outcome's excess over its weighted direct estimates, where that is beyond chance."""
    table, scale = fit.table.as_given, fit.scale
    bias = np.zeros_like(weights)
    for own in table.by_outcome:
        shares = weights * (own & ~np.isnan(table.direct))
        direct, model = (np.nansum(shares * it) for it in (table.direct, scale.estimate))
        error = _discrepancy_error(fit.engine, fit.theta, fit.spec.padded(shares * scale.slopes))
        if abs(model - direct) > _SIGNIFICANT * error:
            bias += own * scale.estimate * (1 - direct / model)
    return bias


def warn_of_bias(fit: Fitted, weights: np.ndarray, target: Target, se: np.ndarray) -> None:
    bias = np.maximum(np.abs(target.of(_expected(fit))), np.abs(target.of(_observed(fit, weights))))
    if (harmed := (bias > _HARMFUL * se) & (se > 0)).any():
        warn(
            "The back-transform leaves each estimate with a small bias, which adds up: in a total "
            f"to about {(bias[harmed] / se[harmed]).max():.1f} standard errors. Its interval does "
            "not allow for that. Publish a direct total, and make the areas agree with it by "
            'jaxsae.benchmark; its target="direct" serves if every area is sampled.'
        )
