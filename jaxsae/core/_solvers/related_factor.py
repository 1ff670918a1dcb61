"""The covariance of related areas at one theta: V = B + Z K Z'.

B holds each area's own effects and sampling errors, and Z gives a cell its area's shared effect.
Given those effects the areas are independent, so each result is the blocks' own plus a term in M.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._linalg import diagonal, row_sums
from jaxsae.core._solvers.blocks import BlockFactor, sandwich, split
from jaxsae.core._solvers.shared import Shared
from jaxsae.core._solvers.solver import Moments, Residuals, is_free
from jaxsae.core._targets import CELLS, Target

_TOTALS_AT_ONCE = 32


def _each(matrices: Array, columns: Array) -> Array:
    """Each area's matrix times its columns."""
    return matrices * columns if matrices.shape[-1] == 1 else matrices @ columns


class RelatedFactor(NamedTuple):
    """See `Factored`."""

    own: BlockFactor
    loadings: np.ndarray  # (T, q), each area's block of Z
    inverse: Array  # of B
    own_logdet: Array
    given: Shared
    prior: Callable[[], Shared]  # the same without data
    shared_roots: Callable[[], Any]

    def _lasting(self, rows: Array) -> Array:
        """(m, c, T) rows times Z."""
        return rows if len(self.loadings) == 1 else jnp.tensordot(rows, self.loadings, 1)

    def _unshared(self, columns: Array) -> tuple[Array, Array]:
        """(m, T, c) columns less the shared effects that they predict, and the price of those."""
        effects, penalty = self.given.explain(_each(self._lasting(self.inverse).mT, columns))
        return columns - effects.repeat(len(self.loadings) // effects.shape[1], 1), penalty

    def _solved(self, columns: Array) -> Array:
        return _each(self.inverse, self._unshared(columns)[0])

    def moments(self, y: Array) -> Moments:
        rest, penalty = self._unshared(jnp.concatenate([self.own.solver.design, y[..., None]], -1))
        products = jnp.tensordot(rest, _each(self.inverse, rest), ((0, 1), (0, 1))) + penalty
        return split(self.own_logdet + self.given.logdet, products)

    def solve(self, y: Array) -> Array:
        return self._solved(y[..., None])[..., 0]

    def effects_given(self, y: Array) -> Array:
        rest = self._unshared(y[..., None])[0][..., 0]
        return y - rest + self.own.effects_given(rest * self.own.solver.observed)

    def variances(self) -> Array:
        return self.own.variances() + diagonal(self.prior().marginals()) @ self.loadings.T

    def known_error(self, target: Target) -> Array:
        S = self.own.synthetic(target, self.inverse)
        own, exposed = target.added_up(self.own.g1(S, target)), self._lasting(S)
        if target.groups is None:
            return own + sandwich(exposed, self.given.marginals())

        def of_total(total: Array) -> Array:
            column = (exposed * (target.groups == total)[..., None]).sum(1)[..., None]
            return (column * self.given.times(column)).sum()

        return own + lax.map(of_total, target.totals, batch_size=_TOTALS_AT_ONCE)[:, None]

    def _synthetic(self, X: Array, target: Target) -> Array:
        """S X."""
        return target.added_up(
            _each(self.own.synthetic(target, self.inverse), self._unshared(X)[0])
        )

    def coefficient_error(self, X: Array, Q: Array, target: Target) -> Array:
        return sandwich(self._synthetic(X, target), Q)

    def lost_variance(self, X: Array, Q: Array) -> Array:
        own = X - self._synthetic(X, CELLS)
        return self.known_error(CELLS) - sandwich(X, Q) + sandwich(own, Q)

    def residuals(self, y: Array, Q: Array) -> Residuals:
        X, M = self.own.solver.design, self.given.marginals()
        pull, S = self._lasting(self.inverse), self.own.synthetic(CELLS, self.inverse)
        precision, solved = diagonal(self.inverse) - sandwich(pull, M), self._solved(X)
        variances = precision - sandwich(solved, Q)
        explained = self.variances() - self.own.solver.sampling_variances - self.known_error(CELLS)
        return Residuals(
            self.solve(y),
            variances,
            precision,
            self.effects_given(y),
            explained - sandwich(X - self._synthetic(X, CELLS), Q),
            row_sums(jnp.tensordot(solved, Q, 1) * X),
            diagonal(S) - row_sums(self._lasting(S) @ M * pull),
            is_free(variances, precision),
        )

    def is_valid(self) -> Array:
        return self.own.is_valid() & self.shared_roots()[1]

    def roots(self) -> tuple[Any, Any, Array]:
        (total, effects, errors), shared = self.own.roots(), self.shared_roots()[0]
        return (total, shared), (effects, shared), errors
