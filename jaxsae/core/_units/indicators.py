"""Indicators of poverty and inequality: of given values, and their means for normal ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae._errors import InputError
from jaxsae.core._units.scales import UnitScale

POVERTY = {"poverty_rate": 0, "poverty_gap": 1, "poverty_severity": 2}  # Foster, Greer, Thorbecke
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_TIE = 1e-12


class Ranked:
    """One area's values and weights, sorted once for all indicators that need it."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, self.weights = values, weights

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """XLA sorts one array of integers far faster than a pair, so each value's last bits give
        way to its place."""
        bits, places = (
            lax.bitcast_convert_type(self.values, jnp.int64),
            2 ** len(self.values).bit_length() - 1,
        )
        keys = jnp.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits) & ~places
        order = lax.sort(keys | jnp.arange(len(keys)), is_stable=False) & places
        shares = self.weights[order] / self.weights.sum()
        return self.values[order], shares, _running_sums(shares)

    def quantile(self, share: float) -> Array:
        """Midway between two values where the share falls between them, as Eurostat has it."""
        values, _, below = self._sorted
        return (values[(below < share - _TIE).sum()] + values[(below <= share + _TIE).sum()]) / 2

    def gini(self) -> Array:
        values, shares, below = self._sorted
        return (shares * values) @ (2 * below - shares) / (shares @ values) - 1

    def quintile_share(self) -> Array:
        """A unit that lies across a quintile counts in part."""
        values, shares, below = self._sorted
        return (
            jnp.clip(below - 0.8, 0, shares)
            @ values
            / (jnp.clip(0.2 - below + shares, 0, shares) @ values)
        )


def _below(z: Array) -> Array:
    """The normal distribution function, with half the work of JAX's own."""
    return lax.erfc(-z / np.sqrt(2)) / 2


def _running_sums(values: Array) -> Array:
    """In short stretches, by a product: XLA's own takes many passes."""
    width = 32
    rows = jnp.pad(values, (0, -len(values) % width)).reshape(-1, width) @ np.tri(width).T
    before = jnp.cumsum(rows[:, -1]) - rows[:, -1]
    return (rows + before[:, None]).ravel()[: len(values)]


@dataclass(frozen=True)
class Indicator:
    name: str
    kind: str  # "mean", one of POVERTY, "quantile", "gini", "quintile_share" or "own"
    share: float = 0.0  # of a quantile
    function: Callable[[Array, Array], Array] | None = None

    @property
    def is_mean(self) -> bool:
        """Of a value that each unit has."""
        return self.kind == "mean" or self.kind in POVERTY

    def has_closed_form(self, scale: UnitScale) -> bool:
        return self.is_mean and (scale.name != "box_cox" or POVERTY.get(self.kind, 0) == 0)

    def of_units(self, values: Any, line: Any) -> Any:
        """For one that `is_mean`, in NumPy or JAX arrays."""
        if self.kind == "mean":
            return values
        return (values < line) * (1 - values / line) ** POVERTY[self.kind]

    def of_area(self, area: Ranked, line: Array) -> Array:
        if self.is_mean:
            return area.weights @ self.of_units(area.values, line) / area.weights.sum()
        if self.function is None:
            return (
                area.quantile(self.share) if self.kind == "quantile" else getattr(area, self.kind)()
            )
        try:
            value = jnp.asarray(self.function(area.values, area.weights), float)
        except (
            AttributeError,
            IndexError,
            TypeError,
        ) as error:  # JAX's errors of tracing among them
            raise InputError(
                f"The indicator {self.name!r} failed: {str(error).partition(chr(10))[0]} It gets "
                "(values, weights), and must use jax.numpy and no `if` or mask on them."
            ) from error
        if value.shape:
            raise InputError(
                f"The indicator {self.name!r} must return one number, not {value.shape}."
            )
        return value

    def expected(self, scale: UnitScale, means: Array, errors: Array, line: Array) -> Array:
        """Of `of_units`, for values that are normal on the scale with these deviations."""
        variances = errors**2
        if self.kind == "mean":
            return expected_power(scale, means, variances, 1)
        order = POVERTY[self.kind]
        z = (scale.forward(line) - means) / errors
        if order == 0:
            return _below(z)
        if scale.name is None:
            density = jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            tail = z * _below(z) + density if order == 1 else (1 + z**2) * _below(z) + z * density
            return jnp.maximum(tail, 0) * (errors / line) ** order
        top = line + scale.shift
        first, second = (
            jnp.exp(k * means + k**2 * variances / 2) * _below(z - k * errors) for k in (1, 2)
        )
        tail = (
            top * _below(z) - first if order == 1 else top**2 * _below(z) - 2 * top * first + second
        )
        return jnp.maximum(tail, 0) / line**order


def expected_power(scale: UnitScale, means: Array, variances: Array, power: int) -> Array:
    """The mean of a value or of its square, if it is normal on the scale."""
    if scale.name == "log":
        first = jnp.exp(means + variances / 2)
        return (
            first - scale.shift
            if power == 1
            else (first - scale.shift) ** 2 + first**2 * jnp.expm1(variances)
        )
    if scale.name is None:
        return means if power == 1 else means**2 + variances

    def added(total: Array, node: Any) -> tuple[Array, None]:
        return total + node[1] * scale.inverse(means + node[0] * jnp.sqrt(variances)) ** power, None

    return lax.scan(added, jnp.zeros_like(means), (_NODES, _WEIGHTS / _WEIGHTS.sum()))[0]
