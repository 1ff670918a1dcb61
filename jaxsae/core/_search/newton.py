"""The one optimiser: Newton's method in a trust region, within bounds.

Each pass of the loop evaluates one trial point, so under `vmap` no lane waits for another's line
search. A step that would cross a bound stops on it exactly.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsae.core._likelihood import derivatives
from jaxsae.core._linalg import eigh, outer
from jaxsae.core._search.lanes import queued_while
from jaxsae.core._search.trail import Trail

Objective = Callable[[Array], Array]
Bounds = tuple[np.ndarray, np.ndarray]

_MAX_STEPS = 200
_MAX_RADIUS = 2.0
_NEGLIGIBLE_COORDINATE = 1e-9
# A promised gain this small that a trial cannot deliver is lost in the objective's rounding.
_ROUNDING_GAIN = 1e-6


class Status(IntEnum):
    """How a search ended. Compiled code carries it as an integer.

    It is `CONVERGED`, `STEP_LIMIT`, `STALLED` where no step helped, or `NOT_FINITE`.

    Examples:
        >>> import jaxsae
        >>> jaxsae.core.Status(0).name
        'CONVERGED'
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3


_RUNNING, _ABANDONED = -1, -2


class Minimum(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    hessian: Array
    status: Array
    steps: Array


class _Descent(NamedTuple):
    best: Minimum
    trial: Array
    promised: Array
    radius: Array


class _Spectrum(NamedTuple):
    """The quadratic model along the eigenvectors of the Hessian of the free coordinates."""

    vectors: Array
    slopes: Array
    curvatures: Array
    downhill: Array

    def moves(self, radius: Array | float) -> Array:
        """The exact minimiser of the model in a cube aligned with the eigenvectors."""
        newton = jnp.abs(self.slopes) / jnp.where(self.curvatures > 0, self.curvatures, 1)
        return self.downhill * jnp.where(self.curvatures > 0, jnp.minimum(newton, radius), radius)

    def gains(self, moves: Array) -> Array:
        return -moves * (self.slopes + self.curvatures * moves / 2)

    def step(self, radius: Array | float, tolerance: float) -> Array:
        """Directions in which nothing can be gained, as for an unidentified parameter, rest."""
        longest = self.moves(1.0)
        flat = (self.gains(longest) < tolerance / 10) & (jnp.abs(longest) > 0.01)
        return self.vectors @ jnp.where(flat, 0, self.moves(radius))


def _spectrum(best: Minimum, free: Array, inward: Array) -> _Spectrum:
    curvatures, vectors = eigh(jnp.where(outer(free), best.hessian, jnp.eye(len(free))))
    vectors = vectors * free[:, None]
    slopes = best.gradient @ vectors
    downhill = jnp.where(slopes - 1e-12 * (inward @ vectors) > 0, -1.0, 1.0)
    return _Spectrum(vectors, slopes, curvatures, downhill)


def _feasible_spectrum(best: Minimum, bounds: Bounds, radius: Array, tolerance: float) -> _Spectrum:
    """Hold on its bound each coordinate that the gradient, or else the step, pushes outward."""
    inward = (best.point <= bounds[0]) * 1.0 - (best.point >= bounds[1])
    free = ~(inward * best.gradient > 0)
    if len(free) == 1:
        return _spectrum(best, free, inward)

    def release(state: tuple[_Spectrum, Array, Array]) -> tuple[_Spectrum, Array, Array]:
        spectrum = _spectrum(best, state[1], inward)
        outward = inward * spectrum.step(radius, tolerance) < 0
        return spectrum, state[1] & ~outward, outward.any()

    blank = _Spectrum(best.hessian, inward, inward, inward)
    return lax.while_loop(lambda state: state[2], release, (blank, free, jnp.array(True)))[0]


def _advance(point: Array, step: Array, bounds: Bounds) -> Array:
    """Go along the step as far as the first bound."""
    target = jnp.where(step < 0, bounds[0], bounds[1])
    reach = jnp.where(step == 0, jnp.inf, (target - point) / step)
    length = jnp.minimum(reach.min(), 1)
    return jnp.clip(jnp.where(reach <= length, target, point + length * step), *bounds)


def _judge(state: _Descent, trial: Minimum) -> tuple[Minimum, Array, Array]:
    """Keep the trial if it is no worse, and fit the radius to how well the model foresaw it."""
    finite = jnp.isfinite(trial.value + trial.gradient.sum() + trial.hessian.sum())
    gain = state.best.value - trial.value
    accepted = finite & (gain > -1e-14 * jnp.abs(trial.value))
    length = jnp.abs(trial.point - state.best.point).max()
    shrink = ~accepted | (gain < 0.1 * state.promised - 1e-10)
    grow = gain > 0.7 * state.promised
    radius = jnp.where(grow, jnp.clip(2 * length, state.radius, _MAX_RADIUS), state.radius)
    radius = jnp.where(shrink, jnp.minimum(length, state.radius) / 3, radius)
    best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, state.best)
    return best._replace(steps=trial.steps), radius, accepted


def _iterate(objective: Objective, bounds: Bounds, tolerance: float, state: _Descent) -> _Descent:
    evaluated = derivatives(objective, state.trial)
    trial = Minimum(state.trial, *evaluated, state.best.status, state.best.steps + 1)
    best, radius, accepted = _judge(state, trial)
    spectrum = _feasible_spectrum(best, bounds, radius, tolerance)
    point = _advance(best.point, spectrum.step(radius, tolerance), bounds)
    step = point - best.point
    promised = -step @ (best.gradient + best.hessian @ step / 2)
    attainable = spectrum.gains(spectrum.moves(1.0)).sum()
    endings = [
        (~jnp.isfinite(best.value), Status.NOT_FINITE),
        (attainable < jnp.where(accepted, tolerance, _ROUNDING_GAIN), Status.CONVERGED),
        (radius < 1e-10, Status.STALLED),
        (best.steps >= _MAX_STEPS, Status.STEP_LIMIT),
    ]
    status = jnp.asarray(_RUNNING, jnp.int32)
    for reached, ending in reversed(endings):
        status = jnp.where(reached, jnp.int32(ending), status)
    return _Descent(best._replace(status=status), point, promised, radius)


def unevaluated(point: Array) -> Minimum:
    """A placeholder that any finite point improves on."""
    size = len(point)
    counters = jnp.int32(_RUNNING), jnp.int32(0)
    return Minimum(point, jnp.float64(jnp.inf), jnp.zeros(size), jnp.eye(size), *counters)


def has_ended(minimum: Minimum) -> Array:
    """Rather than been given up."""
    return minimum.status != _ABANDONED


def _first_state(start: Array) -> _Descent:
    return _Descent(unevaluated(start), start, jnp.float64(0), jnp.float64(1))


def _running(state: _Descent) -> Array:
    return state.best.status == _RUNNING


def _with_status(state: _Descent, where: Array, status: int) -> _Descent:
    best = state.best
    return state._replace(
        best=best._replace(status=jnp.where(where, jnp.int32(status), best.status))
    )


def _conclusion(state: _Descent) -> Minimum:
    best = state.best
    short = jnp.abs(state.trial - best.point).max() < 0.02
    point = jnp.where((best.status == Status.CONVERGED) & short, state.trial, best.point)
    return best._replace(point=jnp.where(jnp.abs(point) < _NEGLIGIBLE_COORDINATE, 0, point))


def minimise(objective: Objective, start: Array, bounds: Bounds, tolerance: float) -> Minimum:
    """Descend from `start` until a step promises less than `tolerance`, then take that step.

    Convergence is quadratic, so the last step leaves an error of the order of `tolerance`
    standard errors. The value and derivatives returned are those before it.
    """
    step = partial(_iterate, objective, bounds, tolerance)
    return _conclusion(lax.while_loop(_running, step, _first_state(start)))


def minimise_anew(
    objective: Partial,
    start: Array,
    bounds: Bounds,
    tolerance: float,
    trail: Trail | None,
    wanted: Array,
) -> tuple[Minimum, Trail | None]:
    """`minimise` for one of many starts. It stops where it is not `wanted` or meets the `trail`.

    Such a descent does not count as converged. The trail returned has this descent added.
    """
    Walk = tuple[_Descent, Trail | None]

    def step(data: tuple[Partial, Trail | None], walk: Walk) -> Walk:
        (objective, earlier), (state, own) = data, walk
        state = _iterate(objective, bounds, tolerance, state)
        if earlier is None or own is None:
            return state, None
        repeats = _running(state) & earlier.meets(state.trial, state.best.value)
        return _with_status(state, repeats, _ABANDONED), own.extended(*state.best[:2])

    first = _with_status(_first_state(start), ~wanted, _ABANDONED), trail
    state, longer = queued_while(lambda walk: _running(walk[0]), step, (objective, trail), first)
    # The path of a descent that failed says nothing of where the next would end.
    failed = (state.best.status != Status.CONVERGED) & (state.best.status != _ABANDONED)
    return _conclusion(state), jax.tree.map(partial(jnp.where, failed), trail, longer)
