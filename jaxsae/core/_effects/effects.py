"""The extension point: how the random effects of an area covary."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsae._errors import InputError
from jaxsae.core._effects.kinds import Bounded, Freedom, Kind, Label, NonNegative

Covariance = Callable[[dict[str, Array], Array], Array]


@dataclass(frozen=True)
class Variance:
    """A parameter that is zero or positive, in the squared unit of the direct estimates.

    Examples:
        >>> import jaxsae
        >>> kinds = {"sigma2": jaxsae.Variance()}
    """


@dataclass(frozen=True)
class Interval:
    """A parameter between `lower` and `upper`, both included. Equal bounds fix it.

    Args:
        lower: Its least value.
        upper: Its greatest value.

    Raises:
        InputError: Unless both are finite and in that order.

    Examples:
        >>> import jaxsae
        >>> jaxsae.Interval(0, 0.99).upper
        0.99
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        try:
            lower, upper = float(self.lower), float(self.upper)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not -math.inf < lower <= upper < math.inf:
            raise InputError(
                "An interval needs two finite numbers, the lower first; got "
                f"({self.lower!r}, {self.upper!r}). For a variance use Variance()."
            )
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)


Parameter = Variance | Interval | Kind


@dataclass(frozen=True, init=False)
class Effects:
    """Random effects u_i ~ N(0, G), with G = covariance(parameters, times).

    The likelihood, its derivatives, the predictor and the MSE all follow from this function.

    Args:
        covariance: A JAX function of a dict of parameter values and an array of times that
            returns the (T, T) covariance matrix of one area's effects.
        parameters: The kind of each parameter, by name: `Variance()` or `Interval(lower, upper)`.

    Raises:
        InputError: If a parameter is of neither kind, or all are fixed.

    Examples:
        >>> import jaxsae
        >>> def covariance(parameters, times):
        ...     return parameters["sigma2"] * parameters["rho"] ** abs(times[:, None] - times[None])
        >>> kinds = {"sigma2": jaxsae.Variance(), "rho": jaxsae.Interval(0.01, 0.99)}
        >>> effects = jaxsae.Effects(covariance, kinds)
        >>> list(effects.parameters)
        ['sigma2', 'rho']
    """

    covariance: Covariance
    _kinds: tuple[tuple[str, Parameter], ...]

    def __init__(self, covariance: Covariance, parameters: Mapping[str, Parameter]) -> None:
        if not callable(covariance):
            raise InputError("covariance must be a function of (parameters, times).")
        if not isinstance(parameters, Mapping) or not all(
            isinstance(kind, Parameter) for kind in parameters.values()
        ):
            raise InputError(
                "parameters must map each name to Variance() or Interval(lower, upper); "
                f"got {parameters!r}."
            )
        object.__setattr__(self, "covariance", covariance)
        object.__setattr__(self, "_kinds", tuple(parameters.items()))
        if not count_entries(self):
            raise InputError("The effects need at least one parameter that is not fixed.")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The kind of each parameter, by name."""
        return dict(self._kinds)


def kinds_of(effects: Effects) -> dict[str, Kind]:
    """What the engine makes of each declaration."""

    def kind(given: Parameter) -> Kind:
        if isinstance(given, Interval):
            return Bounded(given.lower, given.upper)
        return NonNegative() if isinstance(given, Variance) else given

    return {name: kind(given) for name, given in effects.parameters.items()}


def layout(effects: Effects) -> Iterator[tuple[str, Kind, slice]]:
    """Each parameter with its place in theta, the vector of all estimated entries."""
    start = 0
    for name, kind in kinds_of(effects).items():
        yield name, kind, slice(start, start + kind.size)
        start += kind.size


def count_entries(effects: Effects) -> int:
    return sum(kind.size for kind in kinds_of(effects).values())


def unpack(effects: Effects, theta: Array) -> dict[str, Array]:
    return {name: kind.value(theta[place]) for name, kind, place in layout(effects)}


def has_t_effects(effects: Effects) -> bool:
    return any(isinstance(kind, Freedom) for kind in effects.parameters.values())


def freedom_of(effects: Effects, theta: Array) -> Array | None:
    """Of t effects."""
    return unpack(effects, theta)["df"] if has_t_effects(effects) else None


def pack(effects: Effects, values: Mapping[str, ArrayLike]) -> Array:
    estimated = {name: kind for name, kind in kinds_of(effects).items() if kind.size}
    if not estimated.keys() <= values.keys() <= effects.parameters.keys():
        raise InputError(f"The parameters must be {list(estimated)}; got {list(values)}.")
    return jnp.concatenate(
        [kind.entries_of(jnp.asarray(values[name], float)) for name, kind in estimated.items()]
    )


def labels(effects: Effects) -> list[Label]:
    return [label for name, kind in kinds_of(effects).items() for label in kind.labels(name)]


def reported(effects: Effects, theta: Array) -> Array:
    """The parameters as a table shows them, in the order of `labels`."""
    return jnp.concatenate([kind.report(theta[place]) for _, kind, place in layout(effects)])


def undefined(effects: Effects, theta: Array) -> Array:
    return jnp.concatenate([kind.undefined(theta[place]) for _, kind, place in layout(effects)])


def covariance_at(effects: Effects, theta: Array, times: Array, cells: int) -> Array:
    matrix = jnp.asarray(effects.covariance(unpack(effects, theta), times), float)
    if matrix.shape != (cells, cells):
        raise InputError(
            f"The covariance function must return a {cells} by {cells} matrix, one row for each "
            f"cell of an area; it returned shape {matrix.shape}."
        )
    return matrix
