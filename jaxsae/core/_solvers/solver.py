"""What a solver offers. Only a solver knows the covariance G of the effects, or how to store it.

V = G + R is the covariance of the direct estimates. Vectors are (m, T), with zeros in the cells
that have no estimate, and S = I - G V^-1 is the weight that a prediction gives the regression.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._draws import Sampler
from jaxsae.core._targets import Target

# A cell whose P is this small a share of its V^-1 is fitted exactly by the coefficients.
_FULL_LEVERAGE = 1e-9


class Moments(NamedTuple):
    """All that a likelihood needs: log |V|, X'V^-1 X, X'V^-1 y and y'V^-1 y."""

    logdet: Array
    xx: Array
    xy: Array
    yy: Array


class ParameterError(NamedTuple):
    """The asymptotic covariance and bias of an estimator of theta; None for no bias."""

    covariance: Array
    bias: Array | None
    unidentified: Array


class MSE(NamedTuple):
    """An estimated mean squared error: total = g1 + g2 + 2 g3 - bias' grad g1.

    Attributes:
        total: The estimate. The bias term is left out wherever it would make this negative.
        g1: The error that remains when all parameters are known.
        g2: The part due to estimating the coefficients.
        g3: The part due to estimating the variance parameters.
    """

    total: Array
    g1: Array
    g2: Array
    g3: Array


class Residuals(NamedTuple):
    """By cell, with P = V^-1 - V^-1 X Q X' V^-1."""

    scores: Array  # P y
    variances: Array  # of the scores
    precision: Array  # the diagonal of V^-1
    effects: Array  # G P y
    effect_variances: Array
    leverage: Array  # the weight of a direct estimate in its own regression value
    shrinkage: Array  # the diagonal of S
    free: Array  # observed, and not fitted exactly


def is_free(variances: Array, precision: Array) -> Array:
    return variances > _FULL_LEVERAGE * precision


def along_each(function: Callable[[Array], Array], steps: Array) -> tuple[Array, Array, Array]:
    """At zero: the value, its slope along each column of `steps`, and the sum of the curvatures."""

    def along(step: Array) -> tuple[Array, Array, Array]:
        def sloped(at: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (at,), (step,))

        (value, slope), (_, curvature) = jax.jvp(sloped, (jnp.zeros(len(step)),), (step,))
        return value, slope, curvature

    values, slopes, curvatures = jax.vmap(along, 1)(steps)
    return values[0], slopes, curvatures.sum(0)


class Factored(Protocol):
    """V at one theta. X is the design of every cell, and Q the coefficients' covariance."""

    def moments(self, y: Array) -> Moments: ...

    def solve(self, y: Array) -> Array:
        """V^-1 y."""

    def effects_given(self, y: Array) -> Array:
        """G V^-1 y, for every cell."""

    def variances(self) -> Array:
        """The diagonal of V."""

    def known_error(self, target: Target) -> Array:
        """g1."""

    def coefficient_error(self, X: Array, Q: Array, target: Target) -> Array:
        """g2."""

    def lost_variance(self, X: Array, Q: Array) -> Array:
        """The variance of each true value, less that of its predictor."""

    def residuals(self, y: Array, Q: Array) -> Residuals:
        """`y` is what the regression leaves."""

    def is_valid(self) -> Array:
        """Whether G is positive semi-definite."""

    def roots(self) -> tuple[Any, Any, Array]:
        """Square roots of V, G and R, for `draw_departure`, `draw_effects` and `draw_normal`."""


class Solver(Protocol):
    """What depends neither on theta nor on the direct estimates, so that replicates share it."""

    @property
    def observed(self) -> Array:
        """1 or 0."""

    @property
    def design(self) -> Array:
        """(m, T, p)."""

    @property
    def sampling_variances(self) -> Array: ...

    @property
    def nugget(self) -> Array:
        """What keeps V invertible where a sampling variance is zero."""

    @property
    def footprint(self) -> int:
        """Roughly the floats that one refit works on, in units of a scalar area's."""

    @property
    def is_costly(self) -> bool:
        """Whether a search can afford only a few starts."""

    def at(self, theta: Array, added: Array | None = None) -> Factored:
        """With `added`, each cell's effect has that much more variance."""

    def along(self, theta: Array) -> Callable[[Array], Factored]:
        """The same for a step from theta on the tangent plane of G."""

    def moments(self, theta: Array, y: Array) -> Moments:
        """`at(theta).moments(y)`, by the way that is cheapest to differentiate in theta."""

    def second_order(
        self, theta: Array, error: ParameterError, X: Array, Q: Array, target: Target
    ) -> MSE: ...

    def g3_limit(self, theta: Array, target: Target) -> Array:
        """The most that estimating theta can add to an error within an area."""

    def fingerprint(self, theta: Array) -> Array:
        """Numbers that determine G."""

    def resolution(self, theta: Array) -> Array:
        """For each of those: zero if the likelihood ignores it, and else one over its scale."""

    def draw_effects(self, root: Any, sampler: Sampler, key: Array) -> Array:
        """With covariance G."""

    def draw_departure(self, root: Any, key: Array) -> Array:
        """Normal, with covariance V."""

    def sampling_times(self, weights: Array) -> Array:
        """R w."""

    def scaled(self, factor: Array) -> Self:
        """With R times a number."""

    def with_variances(self, variances: Array) -> Self:
        """With these positive sampling variances, (m, T), and no nugget."""

    def without(self, area: Array) -> Self: ...

    def with_design(self, design: Array) -> "Solver": ...
