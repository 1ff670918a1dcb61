"""Effects that areas share: with their neighbours on a graph, and with the rest of their region."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import InputError
from jaxsae.core._effects.effects import Covariance, Effects, Interval, Parameter, Variance
from jaxsae.core._effects.kinds import Autocorrelation, Dependence, Kind
from jaxsae.core._effects.outcome_kinds import RootedVariances, Variances
from jaxsae.core._relations import Graph

Parameters = dict[str, Array]
Precision = Callable[[Parameters, Graph], Array]


@dataclass(frozen=True, init=False)
class Spatial:
    """Area effects on a graph, v ~ N(0, sigma2_v Q^-1), with Q = precision(parameters, graph).

    The likelihood, its derivatives, the predictor and the MSE all follow from this function.

    Args:
        precision: A JAX function that combines the sparse matrices of `graph`, which are
            `identity`, `degree`, `adjacency` and `weights`, entry by entry into a positive
            definite one. `graph.row_sums(matrix)` is the diagonal matrix of a matrix's row sums.
        parameters: The `Interval(lower, upper)` of each of its parameters, by name.

    Raises:
        InputError: From the model, if the precision is not positive definite over the intervals.

    Examples:
        >>> import jaxsae
        >>> def proper_car(parameters, graph):
        ...     return graph.degree - parameters["alpha"] * graph.adjacency
        >>> spatial = jaxsae.Spatial(proper_car, {"alpha": jaxsae.Interval(0, 0.999)})
    """

    precision: Precision
    _kinds: tuple[tuple[str, Parameter], ...]

    def __init__(self, precision: Precision, parameters: Mapping[str, Interval | Kind]) -> None:
        if not callable(precision):
            raise InputError("precision must be a function of (parameters, graph).")
        if not isinstance(parameters, Mapping) or not all(
            isinstance(kind, Interval | Kind) for kind in parameters.values()
        ):
            raise InputError(
                "parameters must map each name to Interval(lower, upper), as sigma2_v already "
                f"scales the effects; got {parameters!r}."
            )
        object.__setattr__(self, "precision", precision)
        object.__setattr__(self, "_kinds", tuple(parameters.items()))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The interval of each parameter, by name."""
        return dict(self._kinds)


def _leroux(parameters: Parameters, graph: Graph) -> Array:
    rho = parameters["spatial_rho"]
    return (1 - rho) * graph.identity + rho * (graph.degree - graph.adjacency)


def _sar(parameters: Parameters, graph: Graph) -> Array:
    """(I - rho W)'(I - rho W)."""
    rho = parameters["spatial_rho"]
    return graph.identity - rho * graph.lagged + rho**2 * graph.lagged_twice


def _intrinsic(parameters: Parameters, graph: Graph) -> Array:
    """Singular. The solver centres and scales it in each component."""
    return graph.degree - graph.adjacency


SPATIAL = {
    "leroux": Spatial(_leroux, {"spatial_rho": Autocorrelation(0.0, 0.999)}),
    "sar": Spatial(_sar, {"spatial_rho": Autocorrelation(-0.999, 0.999)}),
    "bym2": Spatial(_intrinsic, {"spatial_rho": Dependence(0.0, 1.0)}),
}


class Covariances(NamedTuple):
    """The covariances that make up the effects. Those that a model lacks are None."""

    own: Array  # (T, T), independent between areas
    regional: Array | None  # (q, q), over the outcomes
    spatial: Array | None  # the multiple of the inverse of the precision


@dataclass(frozen=True)
class Related:
    """As a covariance function it is about that of one area, which gives the search its scales.

    Shared effects last: they are the same in every period.
    """

    base: Covariance = field(repr=False)
    spatial: Spatial | None
    regional: bool
    outcomes: int

    @property
    def is_centred(self) -> bool:
        return self.spatial == SPATIAL["bym2"]

    def loadings(self, cells: int) -> np.ndarray:
        """(T, q): the outcome of each cell."""
        return np.eye(self.outcomes).repeat(cells // self.outcomes, 0)

    def parts(self, parameters: Parameters, times: Array) -> Covariances:
        regional = spatial = None
        if self.regional:
            value = parameters["sigma2_region"]
            regional = value if value.ndim == 2 else value.reshape(-1, 1) * jnp.eye(self.outcomes)
        if self.spatial is not None:
            total = parameters["sigma2_v"]
            share = parameters["spatial_rho"] if self.is_centred else 1.0
            spatial, parameters = total * share, parameters | {"sigma2_v": total * (1 - share)}
        return Covariances(self.base(parameters, times), regional, spatial)

    def __call__(self, parameters: Parameters, times: Array) -> Array:
        own, regional, spatial = self.parts(parameters, times)
        loadings = self.loadings(len(own))
        own += 0 if regional is None else loadings @ regional @ loadings.T
        return own + (0 if spatial is None else spatial)


def related(base: Effects, spatial: Spatial | None, *, regional: bool, outcomes: int) -> Effects:
    """The graph takes over `sigma2_v`. A region's effects covary over outcomes as an area's do."""
    own, parameters = base.parameters, dict[str, Parameter]()
    if regional:
        rooted = isinstance(own["sigma2_v"], RootedVariances)
        parameters["sigma2_region"] = Variances(outcomes) if rooted else own["sigma2_v"]
    if spatial is not None:
        if taken := [name for name in spatial.parameters if name in {*own, "sigma2_region"}]:
            raise InputError(f"The model already has a parameter {taken[0]!r}. Rename yours.")
        parameters |= {"sigma2_v": Variance(), **spatial.parameters}
    return Effects(Related(base.covariance, spatial, regional, outcomes), parameters | own)
