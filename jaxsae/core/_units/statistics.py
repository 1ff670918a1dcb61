"""A sample of units, and the sums by area that are all a nested-error model needs of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class SampledUnits(NamedTuple):
    """By unit, in NumPy or JAX arrays."""

    areas: Any
    design: Any  # (n, p)
    values: Any
    real: Any  # 1, or 0 for an empty slot
    weights: Any  # of the survey, or None
    sizes: Any  # of the households
    shares: Any  # of its area's population, if the unit is known to be part of it; else 0
    known_design: Any  # the covariates that the population's means count it with
    slots: Any  # its place in the census, or beyond; None if no unit is linked


class AreaMeans(NamedTuple):
    """Of the population, by area."""

    design: Any  # (m, p)
    squares: Any  # the sum of its units' squared shares: 1 / N, or 0 if it is infinite


class UnitStatistics(NamedTuple):
    """By area. These names are in saved files.

    Z is the design less its area's mean. With survey weights w it goes on with w / sum(w), and
    with w (x - its weighted mean), both centred too.
    """

    counts: Any
    design: Any  # means
    values: Any
    gram: Any  # Z'Z
    cross: Any  # Z'y
    squares: Any  # of y around its mean
    weights: Any  # their sum, or None
    share: Any  # of the population that was observed
    known: Any  # what those units add to its mean
    known_design: Any
    known_squares: Any


class UnitData(NamedTuple):
    sample: UnitStatistics
    population: AreaMeans


def summed_by_area(values: Any, areas: Any, count: int) -> Any:
    if isinstance(values, jax.Array):
        return jax.ops.segment_sum(values, areas, count)
    columns = [np.bincount(areas, it, count) for it in values.reshape(len(values), -1).T]
    return np.stack(columns, 1).reshape(count, *values.shape[1:])


def statistics_of(units: SampledUnits, count: int) -> UnitStatistics:
    xp = jnp if isinstance(units.values, jax.Array) else np
    X, y, real, shares = map(xp.asarray, (units.design, units.values, units.real, units.shares))

    def total(values: Any) -> Any:
        return summed_by_area(values, units.areas, count)

    def centred(columns: Any) -> tuple[Any, Any]:
        means = total(real[:, None] * columns) / xp.maximum(counts, 1)[:, None]
        return real[:, None] * (columns - means[units.areas]), means

    counts, sums = total(real), None
    (Z, design), (deviations, means) = centred(X), centred(y[:, None])
    if units.weights is not None:
        sums = total(weights := real * units.weights)
        own = (weights / xp.where(sums > 0, sums, 1)[units.areas])[:, None]
        tilted = weights[:, None] * (Z - total(own * Z)[units.areas])
        Z = xp.hstack([Z, centred(own)[0], tilted])
    gram = xp.stack([total(Z * Z[:, place, None]) for place in range(Z.shape[1])], 1)
    of_values = total(xp.hstack([Z * deviations, deviations**2, (shares * y)[:, None]]))
    return UnitStatistics(
        counts,
        design,
        means[:, 0],
        gram,
        of_values[:, :-2],
        of_values[:, -2],
        sums,
        total(shares),
        of_values[:, -1],
        total(shares[:, None] * units.known_design),
        total(shares**2),
    )
