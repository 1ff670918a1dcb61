"""The search for any objective of the variance parameters and the coefficients together."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsae.core._likelihood import regress
from jaxsae.core._problem import Problem
from jaxsae.core._search.identification import settle
from jaxsae.core._search.joint import JointSpace, joint_space
from jaxsae.core._search.starts import Estimate, search_jointly, stationary

# Of a problem, theta and working coefficients.
Loss = Callable[..., Array]

_PROBES = 8


def _scaled(
    loss: Loss,
    problem: Problem,
    centre: Array,
    space: JointSpace,
    idle: Array,
    unit: Array,
    at: Array,
) -> Array:
    variances, coefficients = space.parts(at)
    return loss(problem, variances, centre + coefficients) / unit + idle @ at[len(variances) :] ** 2


def minimise_own(
    loss: Loss, problem: Problem, *, has_coefficients: bool, fallback: bool
) -> tuple[Estimate, Array]:
    """Theta and the working coefficients, with the derivatives that they have as a minimiser."""
    constant = lax.stop_gradient(problem)
    space = joint_space(constant, constant.space.scales)
    idle = constant.unused if has_coefficients else jnp.ones_like(constant.unused)
    # A coefficient that the objective leaves open stays at least squares.
    centre = regress(problem, problem.solver.at(space.parts(space.starts[0])[0])).coefficients
    objective = partial(Partial, partial(_scaled, loss))
    fixed = partial(objective, constant, lax.stop_gradient(centre), space, idle)
    # The optimiser's tolerances are for a deviance, which varies by about 1 an estimate.
    probes = space.starts[:_PROBES].at[1::2, -len(idle) :].set(1 - idle)
    values = lax.map(fixed(1.0), probes)
    spread = jnp.nanstd(jnp.where(jnp.isfinite(values), values, jnp.nan))
    unit = jnp.where(spread > 0, spread / constant.observations, jnp.nan)
    best, tried = search_jointly(fixed(unit), constant, space, None, fallback)
    theta, coefficients = space.parts(
        stationary(objective(problem, centre, space, idle, unit), space, best.point)
    )
    theta = jnp.where(jnp.isfinite(best.value), settle(problem, theta), jnp.nan)
    return Estimate(theta, best.status, tried), centre + coefficients
