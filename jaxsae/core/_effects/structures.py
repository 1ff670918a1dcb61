"""The covariance structures of the named models. Cells are ordered by outcome, then by time."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._effects.effects import Effects, Interval, Parameter, Variance
from jaxsae.core._effects.kinds import Bounded, Freedom, Residual
from jaxsae.core._effects.outcome_kinds import (
    CorrelationMatrix,
    CovarianceMatrix,
    RootedVariances,
    Variances,
)
from jaxsae.core._linalg import outer
from jaxsae.core._solvers.kalman import Series

Parameters = dict[str, Array]


def _scalar(parameters: Parameters, times: Array) -> Array:
    return jnp.reshape(parameters["sigma2_v"], (-1, 1)) * jnp.eye(len(times))


def _full(parameters: Parameters, times: Array) -> Array:
    return parameters["sigma2_v"]


def fay_herriot() -> Effects:
    """Independent effects with one variance: G = sigma2_v I (Fay and Herriot, 1979).

    Returns:
        The effects, with the parameter sigma2_v.

    Examples:
        >>> import jaxsae
        >>> list(jaxsae.core.fay_herriot().parameters)
        ['sigma2_v']
    """
    return Effects(_scalar, {"sigma2_v": Variance()})


def nested_error() -> Effects:
    """The solver of units reads sigma2_e, which must stay the last."""
    return Effects(_scalar, {"sigma2_v": Variance(), "sigma2_e": Residual()})


def student(df: float | None) -> Effects:
    """t effects, of which sigma2_v is the squared scale. Beyond 50 degrees they are about normal,
    and towards 2 an unsampled area's variance grows without bound."""
    kind = Freedom(2.5, 50.0) if df is None else Freedom(df, df)
    return Effects(_scalar, {"sigma2_v": Variance(), "df": kind})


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
    return _power(rho, jnp.arange(exponents.max() + 1.0))[exponents.astype(int)]


def _log_size(rho: Array) -> Array:
    """log |rho|, held finite at zero, where a fractional power has no derivative."""
    return jnp.log(jnp.where(jnp.abs(rho) > 1e-40, jnp.abs(rho), 1e-40))


def _decay(rho: Array, distance: np.ndarray, lag: np.ndarray) -> Array:
    """rho ** distance. Between steps a negative rho is the damped wave through its powers."""
    whole = (distance % 1 == 0) & ((distance - lag) % 2 == 0)
    if whole.all():
        return _powers(rho, distance)
    between = jnp.exp(distance * _log_size(rho)) * jnp.where(rho < 0, np.cos(np.pi * lag), 1)
    return jnp.where(whole, _powers(rho, distance), between)


def _gathered(rho: Array, durations: np.ndarray) -> Array:
    """The variance that unit innovations build up: (1 - rho ** (2 t)) / (1 - rho ** 2)."""
    steps, parts = np.divmod(durations, 1)
    ages = np.arange(max(steps.max(), 1))
    total = jnp.dot(ages < steps[:, None], _powers(rho, 2 * ages))
    if not parts.any():
        return total
    rate = 2 * _log_size(rho)
    safe = jnp.where(near_one := jnp.abs(rate) < 1e-7, 1, rate)
    limit = parts * (1 + (parts - 1) * rate / 2)
    share = jnp.where(near_one, limit, jnp.expm1(parts * safe) / jnp.expm1(safe))
    return total + _powers(rho, 2 * steps) * share


# Each pattern is the covariance over time of one kind of effect with unit variance. Time 0 is the
# first period with data; from there the same series runs backwards to any earlier period.
Pattern = Callable[[Array, np.ndarray], Array]


def _constant(rho: Array, times: np.ndarray) -> Array:
    return jnp.ones((len(times), len(times)))


def _carried(rho: Array, times: np.ndarray) -> Array:
    return _decay(rho, abs(times[:, None] - times), abs(times[:, None] - times))


def _stationary(rho: Array, times: np.ndarray) -> Array:
    return _carried(rho, times) / (1 - rho**2)


def _fading(rho: Array, times: np.ndarray) -> Array:
    return _decay(rho, abs(times[:, None]) + abs(times), times[:, None] - times)


def _accumulating(rho: Array, times: np.ndarray) -> Array:
    """An autoregression that starts at zero, with an innovation in every other period."""
    places, ages = np.arange(len(times)), abs(times)
    nearer = np.where(ages[:, None] < ages, places[:, None], places)
    return _carried(rho, times) * _gathered(rho, ages)[nearer] * (times[:, None] * times > 0)


Components = tuple[tuple[str, Pattern], ...]
RAO_YU: Components = (("sigma2_u", _stationary), ("sigma2_v", _constant))
DYNAMIC: Components = (("sigma2_u", _accumulating), ("sigma2_v", _fading))
SUPERORDINATE: Components = (*DYNAMIC[:1], ("sigma2_v", _constant), ("sigma2_v_star", _fading))


@dataclass(frozen=True)
class _Temporal:
    """A sum of components. The grid positions are fixed, as they set the sizes of arrays."""

    components: Components
    positions: tuple[float, ...]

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
        carry = _powers(rho, gaps)
        noise = innovation * _gathered(rho, gaps) + (np.arange(len(gaps)) == 0) * first * carry**2
        return Series(level, carry, noise)


def series_of(effects: Effects) -> Callable[[Parameters], Series] | None:
    """For effects that are one autoregression and a constant, that form of them."""
    covariance = effects.covariance
    if not isinstance(covariance, _Temporal) or "correlation" in effects.parameters:
        return None
    on_grid = all(position >= 0 and position % 1 == 0 for position in covariance.positions)
    return covariance.series if on_grid else None


def temporal(
    components: Components, positions: tuple[float, ...], rho: Interval | Bounded, outcomes: int = 1
) -> Effects:
    """With several outcomes: one rho, variances for each, and one shared correlation matrix."""
    variance = Variance() if outcomes == 1 else RootedVariances(outcomes)
    parameters: dict[str, Parameter] = {name: variance for name, _ in components} | {"rho": rho}
    if outcomes > 1:
        parameters["correlation"] = CorrelationMatrix(outcomes)
    return Effects(_Temporal(components, positions), parameters)
