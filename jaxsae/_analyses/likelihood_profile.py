"""The profile likelihood of one variance parameter, maximised over the others."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import InputError, warn
from jaxsae._results.point_fit import LikelihoodFitted
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import layout
from jaxsae.core._effects.kinds import Bounded, NonNegative
from jaxsae.core._effects.outcome_kinds import CovarianceMatrix
from jaxsae.core._engines.engine import Engine
from jaxsae.core._search.newton import Status, minimise

_POINTS = 30  # on each side of the estimate
_DOUBLINGS = 12
_TOLERANCE = 1e-7


class _Held(NamedTuple):
    """The entry that is held, in a theta whose entries are exchanged as `order` says."""

    place: int
    order: np.ndarray
    lower: float = 0.0
    upper: float = math.inf


def _outcome_first(kind: CovarianceMatrix, outcome: int) -> np.ndarray:
    """Only a matrix's first variance is a search coordinate, so exchange two outcomes."""
    count = kind.outcomes
    below, swap = np.tril_indices(count, -1), np.arange(count)
    places = np.diag(swap)
    places[below] = places[below[::-1]] = np.arange(count, kind.size)
    swap[[0, outcome]] = outcome, 0
    places = places[np.ix_(swap, swap)]
    return np.append(places.diagonal(), places[below])


def _holdable(fit: LikelihoodFitted) -> dict[str, _Held]:
    found, names = {}, iter(fit.spec.parameter_labels)
    for name, kind, place in layout(fit.spec.effects):
        own = [next(names) for _ in kind.labels(name)]
        for entry, label in enumerate(own[: kind.size]):
            order = np.arange(len(fit.theta))
            if isinstance(kind, NonNegative):
                found[label] = _Held(place.start + entry, order)
            elif isinstance(kind, Bounded):
                found[label] = _Held(place.start, order, kind.lower, kind.upper)
            elif isinstance(kind, CovarianceMatrix) and entry < kind.outcomes:
                order[place] = place.start + _outcome_first(kind, entry)
                found[label] = _Held(place.start, order)
    return found


@compiled(static=0, once=True, loops=True)
def _maximise(
    restricted: Array, engine: Engine, held: _Held, value: Array, theta: Array
) -> tuple[Array, Array, Array]:
    """From `theta`, with one entry at `value`: the log-likelihood, its theta, and success."""
    scales = jax.tree.map(lambda scale: scale[held.order[: len(scale)]], engine.space.scales)
    space = replace(engine.space, scales=scales)
    is_held, theta = jnp.arange(len(theta)) == held.place, theta[held.order]
    start = jnp.where(
        is_held, space.coordinates(jnp.where(is_held, value, theta)), space.coordinates(theta)
    )

    def theta_at(point: Array) -> Array:
        return space.theta(jnp.where(is_held, start, point))[held.order]

    def deviance(point: Array) -> Array:
        # The optimiser takes equal bounds for none, so a spring holds the idle coordinate.
        spring = (is_held * (point - start) ** 2).sum()
        return spring - 2 * engine.log_likelihood(theta_at(point), restricted=restricted)

    if len(theta) == 1:
        return -deviance(start) / 2, theta_at(start), jnp.array(True)
    found = minimise(deviance, start, space.bounds, _TOLERANCE)
    return -found.value / 2, theta_at(found.point), found.status == Status.CONVERGED


def _end(
    is_far: Callable[[float], bool], centre: float, step: float, limits: tuple[float, float]
) -> float:
    """Double the step until the likelihood has fallen far enough or the range ends."""
    for doubling in range(_DOUBLINGS):
        end = float(np.clip(centre + step * 2**doubling, *limits))
        if end in limits or is_far(end):
            break
    return end


def _walk(fit: LikelihoodFitted, held: _Held, values: np.ndarray) -> np.ndarray:
    """Each search starts from its neighbour's result and from the fit's, and the better counts."""
    last, logliks = fit.theta, []
    for value in values:
        trials = [
            _maximise(float(fit.procedure.estimator.restricted), fit.engine, held, value, start)
            for start in (last, fit.theta)
        ]
        found = [trial for trial in trials if trial[2]]
        loglik, last, _ = max(found, key=lambda it: it[0], default=(np.nan, last, False))
        logliks.append(float(loglik))
    return np.array(logliks)


def profile(fit: LikelihoodFitted, parameter: str, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of a parameter and the log-likelihood, until that is `depth` below the fit's."""
    holdable = _holdable(fit)
    if parameter not in holdable:
        raise InputError(f"{parameter} has no profile. These do: {', '.join(holdable)}.")
    held = holdable[parameter]
    centre, se = (
        float(fit.state.parameters[it][fit.spec.parameter_labels == parameter][0])
        for it in ("estimate", "se")
    )
    small = float(fit.engine.space.scales.small[held.order[held.place]])
    step = (se if 0 < se < math.inf else small) / 2

    def is_far(value: float) -> bool:
        return _walk(fit, held, np.array([value]))[0] < fit.state.loglik - depth

    ends = [_end(is_far, centre, sign * step, (held.lower, held.upper)) for sign in (-1, 1)]
    sides = [np.linspace(centre, end, 1 if end == centre else _POINTS) for end in ends]
    values, first = np.unique(np.concatenate(sides), return_index=True)
    logliks = np.concatenate([_walk(fit, held, side) for side in sides])[first]
    if failures := int(np.isnan(logliks).sum()):
        warn(f"The profile of {parameter} has gaps: {failures} of {len(values)} searches failed.")
    return values, logliks
