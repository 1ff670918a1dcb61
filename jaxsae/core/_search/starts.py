"""The global search for theta: which starts Newton's method gets, and derivatives of the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsae.core._effects.effects import count_entries, kinds_of
from jaxsae.core._effects.kinds import Bounded
from jaxsae.core._effects.space import Space
from jaxsae.core._likelihood import derivatives, terms_at
from jaxsae.core._linalg import eigh, outer, pseudo_inverse
from jaxsae.core._problem import Problem
from jaxsae.core._search.dips import HOPELESS, dips, offset
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.identification import settle
from jaxsae.core._search.newton import (
    Bounds,
    Minimum,
    Objective,
    Status,
    has_ended,
    minimise,
    minimise_anew,
    unevaluated,
)
from jaxsae.core._search.rescue import rescue
from jaxsae.core._search.rotated import Rotations
from jaxsae.core._search.tabulated import Tabulated, tabulate
from jaxsae.core._search.trail import Trail, empty_trail

_TOLERANCE = 1e-8
# This much deviance is at most 0.003 standard errors, far below Monte Carlo error.
_REPLICATE_TOLERANCE = 1e-5
# A later start replaces an earlier one only if it is better by more than rounding.
_IMPROVEMENT = 1e-7
# Curvatures of the deviance in search coordinates: 4 is a standard error of 0.7 of a step.
_SHARP, _FLAT = 4.0, 1e-3
_FIT_TRAIL, _REPLICATE_TRAIL = 256, 32
# A fit stops here if all starts agree. In 2,400 hard synthetic cases 12 lost no mode, and 8 lost 3.
_UNANIMOUS_STARTS = 24
_SAME_MODE = 1e-5
# Areas times cells cubed, over all starts. Large data get fewer starts, and seldom need many.
_BUDGET = 7_000_000
# From here on, a precise start is worth compiling to spare a replicate one pass over the areas.
_MANY_AREAS = 100

Descent = Callable[[Objective, Array, Bounds, float], Minimum]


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
    profile: Tabulated | None
    rotations: Rotations | None = None


def hint_for(problem: Problem, theta: Array) -> Hint:
    grid = jax.vmap(problem.space.theta)(problem.space.starts)
    return Hint(theta, tabulate(problem, grid) if len(theta) == 1 else None)


def objective_at(estimator: Estimator, problem: Problem, coordinates: Array) -> Array:
    theta = problem.space.theta(coordinates)
    return estimator.objective(problem, theta, terms_at(problem, theta))


def _grid_values(estimator: Estimator, problem: Problem, profile: Tabulated | None) -> Array:
    grid = problem.space.starts
    if profile is None:
        values = lax.map(partial(objective_at, estimator, problem), grid)
    else:
        thetas = jax.vmap(problem.space.theta)(grid)
        values = jax.vmap(partial(estimator.objective, problem))(thetas, profile.terms(problem.y))
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def _tolerance(hint: Hint | None) -> float:
    return _TOLERANCE if hint is None else _REPLICATE_TOLERANCE


def _better(new: Minimum, old: Minimum) -> Minimum:
    """Lower wins, except that convergence is worth a sliver of deviance."""

    def score(minimum: Minimum) -> Array:
        return minimum.value + jnp.where(minimum.status == Status.CONVERGED, 0, 1e-4)

    wins = (score(new) < score(old) - _IMPROVEMENT) | jnp.isinf(old.value)
    return jax.tree.map(partial(jnp.where, wins), new, old)


def _weakest_curvature(minimum: Minimum, bounds: Bounds) -> Array:
    """How firmly the data pin down the minimum. On a bound, the slope holds a coordinate too."""
    held = (minimum.point <= bounds[0]) | (minimum.point >= bounds[1])
    resistance = jnp.diag(2 * jnp.abs(minimum.gradient) * held)
    return eigh(minimum.hessian * outer(~held) + resistance)[0].min()


def _is_linear(problem: Problem) -> bool:
    kinds = kinds_of(problem.effects).values()
    return not any(isinstance(kind, Bounded) and kind.size for kind in kinds)


def _starts_needed(
    problem: Problem, space: Space, best: Minimum, *, replicate: bool
) -> tuple[Array, Array]:
    """Further modes arise where the likelihood is flat, so flatness decides when to stop.

    Also whether it is quite flat, or the search has failed so far.
    """
    available = len(space.starts)
    affordable = jnp.clip(_BUDGET // (problem.area_count * problem.y.shape[1] ** 3), 6, available)
    weak: int | Array
    if replicate:
        sharp, weak, flat = (1, 1, 1) if _is_linear(problem) else (1, 3, 12)
    elif problem.solver.is_costly:
        sharp, weak, flat = 1, 4, 12
    else:
        sharp, weak, flat = 4, affordable, available
    curvature = _weakest_curvature(best, space.bounds)
    converged = best.status == Status.CONVERGED
    needed = jnp.where(
        curvature > (_SHARP if replicate else 6 * _SHARP),
        sharp,
        jnp.where(curvature > _FLAT, weak, flat),
    )
    return jnp.where(converged, needed, flat + 3), ~(converged & (curvature > _FLAT))


def _search_grid(
    estimator: Estimator, problem: Problem, hint: Hint | None, descent: Descent
) -> tuple[Minimum, Array]:
    """For one parameter: the best minimum from every dip of a grid, and how many there were."""
    grid, profile = problem.space.starts, None if hint is None else hint.profile
    values = _grid_values(estimator, problem, profile)
    objective = partial(objective_at, estimator, problem)
    may_be_precise = profile is not None and len(problem.y) >= _MANY_AREAS
    precise = may_be_precise and problem.area_count >= _MANY_AREAS

    def descend(state: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        best, pending, tried = state
        index = pending.argmax()
        start = grid[index] + (grid[1] - grid[0]) * offset(values, index, precise=precise)
        found = descent(objective, start, problem.space.bounds, _tolerance(hint))
        return _better(found, best), pending & (jnp.arange(len(grid)) > index), tried + 1

    spike = None
    if estimator.restricted is not True:
        spike = problem.has_exact_cell & (estimator.restricted == 0)
    pending = dips(values, spike_at_zero=spike)
    first = unevaluated(grid[0]), pending, jnp.int32(0)
    best, _, tried = lax.while_loop(lambda state: state[1].any() | (state[2] == 0), descend, first)
    return best, tried


class _Progress(NamedTuple):
    best: Minimum
    tried: Array
    needed: Array
    trail: Trail | None
    contested: Array  # whether a descent has ended elsewhere, and not far worse


def _search_space(
    estimator: Estimator, problem: Problem, hint: Hint | None, descent: Descent
) -> tuple[Minimum, Array]:
    objective = Partial(objective_at, estimator, problem)
    return search_jointly(objective, problem, problem.space, hint, descent is rescue)


def search_jointly(
    objective: Partial, problem: Problem, space: Space, hint: Hint | None, fallback: bool
) -> tuple[Minimum, Array]:
    """For more parameters: the best minimum from a queue of starts, and how many were tried."""
    starts = (
        space.starts if hint is None else jnp.vstack([space.coordinates(hint.theta), space.starts])
    )

    def descend(state: _Progress) -> _Progress:
        task = objective, starts[state.tried], space.bounds, _tolerance(hint)
        if fallback:
            found, trail = rescue(*task), None
        else:
            found, trail = minimise_anew(*task, state.trail, state.tried < state.needed)
        best = _better(found, state.best)
        needed, is_flat = _starts_needed(problem, space, best, replicate=hint is not None)
        if trail is not None:
            trail = trail.forgotten(is_flat)  # there, paths that have met can still part
        gap = jnp.abs(found.value - state.best.value)
        contested = state.contested | (has_ended(found) & (gap > _SAME_MODE) & (gap < HOPELESS))
        limit = jnp.where(contested | is_flat, len(starts), _UNANIMOUS_STARTS)
        needed = jnp.int32(jnp.minimum(needed, limit))
        return _Progress(best, state.tried + 1, needed, trail, contested)

    trail = None
    if not fallback and (hint is None or not _is_linear(problem)):
        trail = empty_trail(_FIT_TRAIL if hint is None else _REPLICATE_TRAIL, starts.shape[1])
    first = _Progress(unevaluated(starts[0]), jnp.int32(0), jnp.int32(1), trail, jnp.array(False))
    return lax.while_loop(lambda state: state.tried < state.needed, descend, first)[:2]


@jax.custom_jvp
def stationary(objective: Partial, space: Space, point: Array) -> Array:
    """`point`, with the derivative that it has as a minimiser (the implicit function theorem)."""
    return point


@stationary.defjvp
def _stationary_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (objective, space, _), point = primals, stationary(*primals)
    lower, upper = space.bounds
    hessian = derivatives(objective, point)[2]
    _, change = jax.jvp(lambda moved: jax.grad(moved)(point), (objective,), (tangents[0],))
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
    if hint is not None and hint.rotations is not None and not fallback:
        quicker: Any = hint.rotations.applied(constant.solver.design, constant.y)
        constant = replace(constant, solver=quicker)
    search = _search_grid if count_entries(problem.effects) == 1 else _search_space
    best, starts = search(estimator, constant, hint, rescue if fallback else minimise)
    point = stationary(Partial(objective_at, estimator, problem), problem.space, best.point)
    theta = settle(problem, problem.space.theta(point))
    theta = jnp.where(best.status == Status.NOT_FINITE, jnp.nan, theta)
    return Estimate(theta, best.status, starts)
