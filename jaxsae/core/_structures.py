"""The covariance structures of the named models. Cells are ordered by outcome, then by time."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._effects import Effects
from jaxsae.core._kalman import Series
from jaxsae.core._linalg import outer
from jaxsae.core._outcome_parameters import (
    CorrelationMatrix,
    CovarianceMatrix,
    RootedVariances,
    Variances,
)
from jaxsae.core._parameters import Interval, Parameter, Variance

Parameters = dict[str, Array]


def _scalar(parameters: Parameters, times: Array) -> Array:
    return parameters["sigma2_v"] * jnp.eye(len(times))


def _full(parameters: Parameters, times: Array) -> Array:
    return parameters["sigma2_v"]


def fay_herriot() -> Effects:
    """Independent effects with one variance: G = sigma2_v I (Fay and Herriot, 1979)."""
    return Effects(_scalar, {"sigma2_v": Variance()})


def is_fay_herriot(effects: Effects, cells: int) -> bool:
    return cells == 1 and effects == fay_herriot()


def multivariate(covariance: str, outcomes: int) -> Effects:
    if covariance == "full":
        return Effects(_full, {"sigma2_v": CovarianceMatrix(outcomes)})
    if covariance == "diagonal":
        return Effects(_scalar, {"sigma2_v": Variances(outcomes)})
    return fay_herriot()


@jax.custom_jvp
def _power(base: Array, exponents: Array) -> Array:
    """For whole exponents. JAX's own second derivative is NaN at a base of zero."""
    return base**exponents


_power.defjvps(lambda change, _, base, n: change * n * _power(base, jnp.maximum(n - 1, 0)), None)


def _powers(rho: Array, exponents: np.ndarray) -> Array:
    return _power(rho, jnp.arange(exponents.max() + 1.0))[exponents]


# Each pattern is the covariance over time of one kind of effect with unit variance.
Pattern = Callable[[Array, np.ndarray], Array]


def _constant(rho: Array, times: np.ndarray) -> Array:
    return jnp.ones((len(times), len(times)))


def _stationary(rho: Array, times: np.ndarray) -> Array:
    return _powers(rho, abs(times[:, None] - times)) / (1 - rho**2)


def _fading(rho: Array, times: np.ndarray) -> Array:
    return outer(_powers(rho, times))


def _accumulating(rho: Array, times: np.ndarray) -> Array:
    """An autoregression that starts at zero, with an innovation in every later period."""
    ages = times[:, None] - np.arange(1, max(times.max(), 1) + 1)
    loadings = _powers(rho, np.maximum(ages, 0)) * (ages >= 0)
    return loadings @ loadings.T


Components = tuple[tuple[str, Pattern], ...]
RAO_YU: Components = (("sigma2_u", _stationary), ("sigma2_v", _constant))
DYNAMIC: Components = (("sigma2_u", _accumulating), ("sigma2_v", _fading))
SUPERORDINATE: Components = (*DYNAMIC[:1], ("sigma2_v", _constant), ("sigma2_v_star", _fading))


@dataclass(frozen=True)
class _Temporal:
    """A sum of components. The grid positions are fixed, as they set the sizes of arrays."""

    components: Components
    positions: tuple[int, ...]

    def __call__(self, parameters: Parameters, times: Array) -> Array:
        def between_outcomes(variances: Array) -> Array:
            if "correlation" not in parameters:
                return variances.reshape(1, 1)
            return outer(jnp.sqrt(variances)) * parameters["correlation"]

        rho, positions = parameters["rho"], np.array(self.positions)
        terms = [
            jnp.kron(between_outcomes(parameters[name]), pattern(rho, positions))
            for name, pattern in self.components
        ]
        return sum(terms[1:], terms[0])

    def series(self, parameters: Parameters) -> Series:
        """The same effects of one outcome, as a filter takes them."""
        rho, gaps = parameters["rho"], np.diff(self.positions, prepend=0)
        variances = {pattern: parameters[name] for name, pattern in self.components}
        level, first, innovation, steady = (
            variances.get(pattern, jnp.zeros(()))
            for pattern in (_constant, _fading, _accumulating, _stationary)
        )
        if _stationary in variances:
            first, innovation = first + steady / (1 - rho**2), innovation + steady
        ages = np.arange(gaps.max())
        carry, gathered = _powers(rho, gaps), (ages < gaps[:, None]) @ _powers(rho, 2 * ages)
        noise = innovation * gathered + (np.arange(len(gaps)) == 0) * first * carry**2
        return Series(level, carry, noise)


def series_of(effects: Effects) -> Callable[[Parameters], Series] | None:
    """For effects that are one autoregression and a constant, that form of them."""
    if isinstance(effects.covariance, _Temporal) and "correlation" not in effects.parameters:
        return effects.covariance.series
    return None


def temporal(
    components: Components, positions: tuple[int, ...], rho: Interval, outcomes: int = 1
) -> Effects:
    """With several outcomes: one rho, variances for each, and one shared correlation matrix."""
    variance = Variance() if outcomes == 1 else RootedVariances(outcomes)
    parameters: dict[str, Parameter] = {name: variance for name, _ in components} | {"rho": rho}
    if outcomes > 1:
        parameters["correlation"] = CorrelationMatrix(outcomes)
    return Effects(_Temporal(components, positions), parameters)
