"""The global search for theta: which starts Newton's method gets, and derivatives of the result."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._estimators import Estimator
from jaxsae.core._likelihood import derivatives, terms_at
from jaxsae.core._linalg import diagonal, eigh, outer, pseudo_inverse
from jaxsae.core._newton import Bounds, Minimum, Status, minimise, unevaluated
from jaxsae.core._parameters import Interval
from jaxsae.core._problem import Problem
from jaxsae.core._profile import Profile, tabulate
from jaxsae.core._rescue import rescue

_TOLERANCE = 1e-8
# A replicate ends about this many standard errors from its optimum, far below Monte Carlo error.
_REPLICATE_TOLERANCE = 1e-5
# A later start replaces an earlier one only if it is better by more than rounding.
_IMPROVEMENT = 1e-7
# A dip in the grid that lies this far above the best deviance cannot hide the higher mode.
_HOPELESS = 10.0
# Curvatures of the deviance in search coordinates: 4 is a standard error of 0.7 of a step.
_SHARP, _FLAT = 4.0, 1e-3
# Areas times cells cubed, over all starts. Large data get fewer starts, and seldom need many.
_BUDGET = 7_000_000

Descent = Callable[[Callable[[Array], Array], Array, Bounds, float], Minimum]


class Estimate(NamedTuple):
    theta: Array
    status: Array
    starts: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


class Hint(NamedTuple):
    """What the replicates of one design share: a nearby theta, and the likelihood on the grid."""

    theta: Array
    profile: Profile | None


def hint_for(problem: Problem, theta: Array) -> Hint:
    grid = jax.vmap(problem.space.theta)(problem.space.starts)
    return Hint(theta, tabulate(problem, grid) if len(theta) == 1 else None)


def objective_at(estimator: Estimator, problem: Problem, coordinates: Array) -> Array:
    theta = problem.space.theta(coordinates)
    return estimator.objective(problem, theta, terms_at(problem, theta))


def _grid_values(estimator: Estimator, problem: Problem, hint: Hint | None) -> Array:
    grid = problem.space.starts
    if hint is None or hint.profile is None:
        return lax.map(partial(objective_at, estimator, problem), grid)
    thetas = jax.vmap(problem.space.theta)(grid)
    return jax.vmap(partial(estimator.objective, problem))(thetas, hint.profile.terms(problem.y))


def _grid_starts(estimator: Estimator, problem: Problem, hint: Hint | None) -> tuple[Array, Array]:
    """Every dip of the objective on the grid, moved to the vertex of a parabola through it."""
    grid = problem.space.starts
    values = jnp.nan_to_num(_grid_values(estimator, problem, hint), nan=jnp.inf, posinf=jnp.inf)
    padded = jnp.pad(values, 1, constant_values=jnp.inf)
    left, right = padded[:-2] - values, padded[2:] - values
    dips = (left > 0) & (right >= 0)
    if not estimator.restricted:
        # An area without sampling error gives ML a spike at zero, which is no estimate.
        exact = (problem.solver.nugget > diagonal(problem.solver.sampling)).any()
        dips = dips.at[0].set(dips[0] & ~(exact & dips[1:].any()))
    dips &= values < jnp.min(values, where=dips, initial=jnp.inf) + _HOPELESS
    shift = (left - right) / (2 * (left + right))
    return grid + jnp.where(jnp.isfinite(shift), shift, 0)[:, None] * (grid[1] - grid[0]), dips


def _better(new: Minimum, old: Minimum) -> Array:
    """Lower wins, except that convergence is worth a sliver of deviance."""

    def score(minimum: Minimum) -> Array:
        return minimum.value + jnp.where(minimum.status == Status.CONVERGED, 0, 1e-4)

    return (score(new) < score(old) - _IMPROVEMENT) | jnp.isinf(old.value)


def _weakest_curvature(minimum: Minimum, bounds: Bounds) -> Array:
    """How firmly the data pin down the minimum. On a bound, the slope holds a coordinate too."""
    held = (minimum.point <= bounds[0]) | (minimum.point >= bounds[1])
    resistance = jnp.diag(2 * jnp.abs(minimum.gradient) * held)
    return eigh(minimum.hessian * outer(~held) + resistance)[0].min()


def _starts_needed(problem: Problem, best: Minimum, *, replicate: bool) -> Array:
    """Further modes arise where the likelihood is flat, so flatness decides when to stop."""
    kinds = problem.effects.parameters.values()
    linear = not any(isinstance(kind, Interval) and kind.size for kind in kinds)
    available = len(problem.space.starts)
    affordable = np.clip(_BUDGET // (problem.y.size * problem.y.shape[1] ** 2), 6, available)
    if replicate:
        sharp, weak, flat = (1, 1, 1) if linear else (1, 3, 12)
    else:
        sharp, weak, flat = 4, affordable, available
    curvature = _weakest_curvature(best, problem.space.bounds)
    needed = jnp.where(
        curvature > (_SHARP if replicate else 6 * _SHARP),
        sharp,
        jnp.where(curvature > _FLAT, weak, flat),
    )
    return jnp.where(best.status == Status.CONVERGED, needed, flat + 3)


def _search(
    estimator: Estimator, problem: Problem, hint: Hint | None, descent: Descent
) -> tuple[Minimum, Array]:
    """The best minimum from a queue of starts, and how many of them were tried."""
    space = problem.space
    tolerance = _TOLERANCE if hint is None else _REPLICATE_TOLERANCE
    starts = space.starts
    gridded = starts.shape[1] == 1
    if gridded:
        starts, pending = _grid_starts(estimator, problem, hint)
    else:
        if hint is not None:
            starts = jnp.vstack([space.coordinates(hint.theta), starts])
        pending = jnp.ones(len(starts), bool)

    def descend(state: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        best, pending, tried = state
        index = pending.argmax()
        objective = partial(objective_at, estimator, problem)
        found = descent(objective, starts[index], space.bounds, tolerance)
        best = jax.tree.map(partial(jnp.where, _better(found, best)), found, best)
        pending &= jnp.arange(len(pending)) > index
        if not gridded:
            pending &= tried + 1 < _starts_needed(problem, best, replicate=hint is not None)
        return best, pending, tried + 1

    first = unevaluated(starts[0]), pending, jnp.int32(0)
    best, _, tried = lax.while_loop(lambda state: state[1].any() | (state[2] == 0), descend, first)
    return best, tried


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(estimator: Estimator, problem: Problem, point: Array) -> Array:
    """`point`, with the derivative that it has as a minimiser (the implicit function theorem)."""
    return point


@_stationary.defjvp
def _stationary_jvp(
    estimator: Estimator, primals: tuple[Problem, Array], tangents: tuple[Problem, Array]
) -> tuple[Array, Array]:
    problem, point = primals[0], _stationary(estimator, *primals)
    lower, upper = problem.space.bounds
    hessian = derivatives(partial(objective_at, estimator, problem), point)[2]
    gradient = jax.grad(partial(objective_at, estimator), argnums=1)
    _, change = jax.jvp(lambda moved: gradient(moved, point), (problem,), (tangents[0],))
    return point, -pseudo_inverse(hessian * outer((point > lower) & (point < upper))) @ change


def estimate(
    estimator: Estimator, problem: Problem, hint: Hint | None = None, *, fallback: bool = False
) -> Estimate:
    """Estimate theta. Replicates pass a `hint`, which makes the search cheaper.

    `fallback` descends by L-BFGS. It is a separate program, compiled only when a search has failed.
    """
    if (theta := estimator.closed_form(problem)) is not None:
        status = jnp.where(jnp.isfinite(theta).all(), Status.CONVERGED, Status.NOT_FINITE)
        return Estimate(theta, status, jnp.int32(0))
    constant, hint = lax.stop_gradient((problem, hint))
    best, starts = _search(estimator, constant, hint, rescue if fallback else minimise)
    theta = problem.space.theta(_stationary(estimator, problem, best.point))
    theta = jnp.where(best.status == Status.NOT_FINITE, jnp.nan, theta)
    return Estimate(theta, best.status, starts)
