"""Effects w ~ N(0, K) that areas share, given data that add a precision D_i to each area's.

Their covariance is then M = (K^-1 + D)^-1. Columns over the areas are (m, q, c), for q outcomes.
"""

from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._linalg import diagonal, diagonal_matrix, invert, invert_unpivoted, outer
from jaxsae.core._relations import Network, Relations
from jaxsae.core._solvers.banded import (
    Eliminated,
    Sparse,
    crossed_traces,
    eliminate,
    log_determinant,
    solve,
)


class Shared(Protocol):
    @property
    def logdet(self) -> Array:
        """log |I + K D|."""

    def explain(self, scores: Array) -> tuple[Array, Array]:
        """w = M scores, and w'K^-1 w, which is computed without a difference."""

    def times(self, columns: Array) -> Array:
        """M times any columns, while scores are zero where there are no data."""

    def marginals(self) -> Array:
        """The (m, q, q) diagonal blocks of M."""


def _products(left: Array, right: Array) -> Array:
    return jnp.tensordot(left, right, ((0, 1), (0, 1)))


class InRegions(NamedTuple):
    """A region's data amount to one estimate of its effects, whose errors are `sampling`."""

    relations: Relations
    covariance: Array  # (q, q)
    sampling: Array  # (g, q, q)
    inverse: Array  # of their sum
    logdet: Array

    def _summed(self, columns: Array) -> Array:
        return jax.ops.segment_sum(columns, self.relations.region_of_area, len(self.inverse))

    def _covariances(self) -> Array:
        H = self.covariance[None]
        return H - H @ self.inverse @ H

    def explain(self, scores: Array) -> tuple[Array, Array]:
        solved = self.inverse @ (self.sampling @ self._summed(scores))
        effects = self.covariance[None] @ solved
        return effects[self.relations.region_of_area], _products(effects, solved)

    def times(self, columns: Array) -> Array:
        return (self._covariances() @ self._summed(columns))[self.relations.region_of_area]

    def marginals(self) -> Array:
        return self._covariances()[self.relations.region_of_area]


@jax.jit
def in_regions(relations: Relations, covariance: Array, precisions: Array) -> InRegions:
    summed = jax.ops.segment_sum(precisions, relations.region_of_area, len(relations.regions))
    seen = diagonal(summed) > 0
    sampling, logdets = invert(summed + diagonal_matrix(1.0 * ~seen))
    inverse, more = invert(sampling + covariance[None] * outer(seen))
    return InRegions(relations, covariance, sampling, inverse * outer(seen), (logdets + more).sum())


def at_nodes(network: Network, by_area: Array) -> Array:
    return by_area.at[network.area_of_node].get(mode="fill", fill_value=0)


def at_areas(network: Network, by_node: Array) -> Array:
    flat = by_node.reshape(network.area_of_node.size, *by_node.shape[2:])
    return flat.at[network.node_of_area].get(mode="fill", fill_value=0)


def precision_of(network: Network, entries: Array) -> Sparse:
    spare = network.area_of_node >= len(network.node_of_area)
    return Sparse(network.graph.rows, network.graph.columns, entries, 1.0 * spare)


class Bend(NamedTuple):
    """What turns a straight line of the precision Q into one of the covariance, to second order.

    The inverse of Q^-1 - Q^-1 E Q^-1 is Q + E + E Q^-1 E. The last term is dense, but it is needed
    only at the start of the line, where the factors are known. E is `steps` times `slopes`.
    """

    steps: Array  # (k,)
    slopes: Array  # (k, entries)
    start: "OnGraph"
    prior_factors: Eliminated

    def _change(self, entries: Array) -> Sparse:
        return self.start.prior._replace(entries=entries, added=0 * self.start.prior.added)

    def _traces(self, factors: Eliminated) -> Array:
        changes = jax.vmap(lambda it: self._change(it).blocks())(self.slopes)
        return crossed_traces(factors, self.prior_factors, changes)

    def logdet(self) -> Array:
        return self.steps @ self._traces(self.start.factors) @ self.steps

    def marginals(self) -> Array:
        """The slopes of a log determinant in the diagonal are the diagonal of the inverse."""
        posterior = self.start.posterior
        slopes = jax.jacrev(lambda it: self._traces(eliminate(posterior._replace(added=it))))
        return jnp.tensordot(outer(self.steps), slopes(posterior.added), 2)

    def times(self, solved: Array) -> Array:
        change = self._change(self.steps @ self.slopes)
        return change.times(self.prior_factors.solve(change.times(solved)))


class OnGraph(NamedTuple):
    """K = scale Q^-1, so M = scale (Q + scale D)^-1, which is smooth at a scale of zero."""

    network: Network
    scale: Array
    prior: Sparse
    posterior: Sparse
    factors: Eliminated
    bend: Bend | None

    @property
    def logdet(self) -> Array:
        prior, bend = self.prior, self.bend
        if bend is None:
            own = log_determinant(prior, eliminate(prior))
        else:
            mirrored = prior._replace(entries=2 * bend.start.prior.entries - prior.entries)
            own = 2 * bend.prior_factors.logdet - log_determinant(mirrored, eliminate(mirrored))
            own -= bend.logdet()
        return log_determinant(self.posterior, self.factors) - own

    def explain(self, scores: Array) -> tuple[Array, Array]:
        solved = solve(self.posterior, self.factors, at_nodes(self.network, scores[:, 0]))
        bent = jnp.zeros(())
        if self.bend is not None:
            bent = self.bend.times(solved)
            solved -= self.bend.start.factors.solve(bent)
        effects = self.scale * solved
        penalty = _products(effects, self.prior.times(solved) + bent)
        return at_areas(self.network, effects)[:, None], penalty

    def times(self, columns: Array) -> Array:
        return self.explain(columns)[0]

    def marginals(self) -> Array:
        inverse = diagonal(self.factors.inverse_blocks()[0])
        inverse += 0 if self.bend is None else self.bend.marginals()
        return self.scale * at_areas(self.network, inverse)[:, None, None]


def on_graph(
    network: Network, scale: Array, entries: Array, precisions: Array, bend: Bend | None = None
) -> OnGraph:
    prior = precision_of(network, entries)
    posterior = prior._replace(added=prior.added + scale * at_nodes(network, precisions[:, 0, 0]))
    return OnGraph(network, scale, prior, posterior, eliminate(posterior), bend)


class WithColumns(NamedTuple):
    """The covariance of `rest` plus U H U', for a few columns U and a diagonal H."""

    rest: Shared
    precisions: Array
    columns: Array  # U
    left: Array  # what the rest leaves of U
    gain: Array  # (I + U'V^-1 U H)^-1, with the V of the rest
    variances: Array  # H
    logdet: Array

    def explain(self, scores: Array) -> tuple[Array, Array]:
        solved = self.gain @ _products(self.left, scores)
        own = self.variances[:, None] * solved
        fitted = jnp.tensordot(self.columns, own, 1)
        effects, penalty = self.rest.explain(scores - self.precisions * fitted)
        return effects + fitted, penalty + own.T @ solved

    def times(self, columns: Array) -> Array:
        return self.explain(columns)[0]

    def marginals(self) -> Array:
        spread = jnp.tensordot(self.left, self.variances[:, None] * self.gain, 1)
        return self.rest.marginals() + (spread * self.left).sum(-1, keepdims=True)


def with_columns(rest: Shared, columns: Array, variances: Array, precisions: Array) -> WithColumns:
    """A variance may be negative, if the covariance stays valid as each column is added."""
    effects, penalty = rest.explain(precisions * columns)
    left = columns - effects
    products = _products(left, precisions * left) + penalty
    gain, logdet = invert_unpivoted(jnp.eye(len(variances)) + products * variances[None])
    return WithColumns(rest, precisions, columns, left, gain, variances, rest.logdet + logdet)


class Centred(NamedTuple):
    """The pseudo-inverse of a singular precision, with a geometric mean variance of 1 in each
    component: the inverse of `entries`, plus the squares of `raised`, less those of `lowered`."""

    entries: Array
    raised: Array  # (m, 1, c)
    lowered: Array


def centred(network: Network, entries: Array) -> Centred:
    """Tie each component's first area to zero, and then take out the component's mean."""
    members, graph = network.components, network.graph
    flat = members.reshape(-1, members.shape[-1])
    by_entry = partial(jnp.take, indices=graph.rows, mode="clip")
    entries += graph.identity * by_entry((flat * (flat.cumsum(0) == 1)).sum(1))
    factors, sizes = eliminate(precision_of(network, entries)), flat.sum(0, keepdims=True)
    with_mean = factors.solve(members).reshape(flat.shape) / sizes
    of_mean = (with_mean * flat).sum(0, keepdims=True) / sizes
    tied = diagonal(factors.inverse_blocks()[0]).reshape(-1, 1)
    variances = jnp.where(flat > 0, tied - 2 * with_mean + of_mean, 1)
    scales = jnp.exp(jnp.log(variances).sum(0, keepdims=True) / sizes)
    lowered = with_mean * lax.rsqrt(of_mean * scales)
    columns = flat * jnp.sqrt(of_mean / scales) - lowered, lowered
    by_area = (at_areas(network, it.reshape(members.shape))[:, None] for it in columns)
    return Centred(entries * by_entry(1 + flat @ (scales[0] - 1)), *by_area)
