"""The extension point: how the random effects of an area covary."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsae._errors import InputError
from jaxsae.core._parameters import Parameter

Covariance = Callable[[dict[str, Array], Array], Array]


@dataclass(frozen=True, init=False)
class Effects:
    """Random effects u_i ~ N(0, G), with G = covariance(parameters, times).

    The likelihood, its derivatives, the predictor and the MSE all follow from this function.

    Args:
        covariance: A JAX function of a dict of parameter values and an array of times that
            returns the (T, T) covariance matrix of one area's effects.
        parameters: The kind of each parameter, by name: `Variance()` or `Interval(lower, upper)`.

    Example:
        >>> def covariance(parameters, times):
        ...     distance = jnp.abs(times[:, None] - times)
        ...     return parameters["sigma2"] * jnp.exp(-distance / parameters["length"])
        >>> effects = Effects(covariance, {"sigma2": Variance(), "length": Interval(0.1, 50.0)})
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
        if not any(kind._size for kind in parameters.values()):
            raise InputError("The effects need at least one parameter that is not fixed.")
        object.__setattr__(self, "covariance", covariance)
        object.__setattr__(self, "_kinds", tuple(parameters.items()))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The kind of each parameter, by name."""
        return dict(self._kinds)


def layout(effects: Effects) -> Iterator[tuple[str, Parameter, slice]]:
    """Each parameter with its place in theta, the vector of all estimated entries."""
    start = 0
    for name, kind in effects.parameters.items():
        yield name, kind, slice(start, start + kind._size)
        start += kind._size


def count_entries(effects: Effects) -> int:
    return sum(kind._size for kind in effects.parameters.values())


def unpack(effects: Effects, theta: Array) -> dict[str, Array]:
    return {name: kind._value(theta[place]) for name, kind, place in layout(effects)}


def pack(effects: Effects, values: Mapping[str, ArrayLike]) -> Array:
    estimated = {name: kind for name, kind in effects.parameters.items() if kind._size}
    if not estimated.keys() <= values.keys() <= effects.parameters.keys():
        raise InputError(f"The parameters must be {list(estimated)}; got {list(values)}.")
    return jnp.concatenate(
        [kind._entries_of(jnp.asarray(values[name], float)) for name, kind in estimated.items()]
    )


def labels(effects: Effects, outcomes: Sequence[str]) -> list[str]:
    kinds = effects.parameters.items()
    return [label for name, kind in kinds for label in kind._labels(name, outcomes)]


def report(effects: Effects, theta: Array) -> Array:
    """The parameters as a table shows them, in the order of `labels`."""
    return jnp.concatenate([kind._report(theta[place]) for _, kind, place in layout(effects)])


def undefined(effects: Effects, theta: Array) -> Array:
    return jnp.concatenate([kind._undefined(theta[place]) for _, kind, place in layout(effects)])


def covariance_at(effects: Effects, theta: Array, times: Array, cells: int) -> Array:
    matrix = jnp.asarray(effects.covariance(unpack(effects, theta), times), float)
    if matrix.shape != (cells, cells):
        raise InputError(
            f"The covariance function must return a {cells} by {cells} matrix, one row for each "
            f"cell of an area; it returned shape {matrix.shape}."
        )
    return matrix
