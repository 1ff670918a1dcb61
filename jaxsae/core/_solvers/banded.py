"""Sparse symmetric matrices that are block tridiagonal once their rows are in a good order.

Vectors are (n, b, c): c columns over n blocks of b rows. Work is linear in n and cubic in b.
A program uses each function many times, and `jit` has it traced only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._linalg import diagonal, diagonal_matrix, invert, square_root


class Sparse(NamedTuple):
    """`entries` at (`rows`, `columns`), both triangles listed, plus a diagonal `added`, (n, b).

    An entry beyond the last row is padding.
    """

    rows: Array
    columns: Array
    entries: Array
    added: Array

    @jax.jit
    def times(self, x: Array) -> Array:
        flat = x.reshape(self.added.size, -1)
        terms = self.entries[:, None] * flat.at[self.columns].get(mode="fill", fill_value=0)
        sums = jax.ops.segment_sum(terms, self.rows, len(flat), indices_are_sorted=True)
        return sums.reshape(x.shape) + self.added[..., None] * x

    def _slots(self, rows: Array, columns: Array) -> Array:
        """Places in an (n, 2, b, b) array of each block row's diagonal block and the one before."""
        size = self.added.shape[1]
        block, before = rows // size, rows // size - columns // size
        slots = ((2 * block + before) * size + rows % size) * size + columns % size
        return jnp.where(before >= 0, slots, 2 * size * self.added.size)

    @jax.jit
    def blocks(self) -> tuple[Array, Array]:
        count, size = self.added.shape
        flat = jnp.zeros(2 * count * size**2)
        flat = flat.at[self._slots(self.rows, self.columns)].add(self.entries, mode="drop")
        on, before = flat.reshape(count, 2, size, size).swapaxes(0, 1)
        return on + diagonal_matrix(self.added), before

    @jax.jit
    def picked(self, on: Array, before: Array) -> Array:
        """The entries of another symmetric matrix at this one's places."""
        slots = self._slots(jnp.maximum(*self[:2]), jnp.minimum(*self[:2]))
        return jnp.stack([on, before], 1).ravel().at[slots].get(mode="fill", fill_value=0)


class Eliminated(NamedTuple):
    """L S L' with unit L. `multipliers[k]` is the block of L that leads from k - 1 to k."""

    inverses: Array  # of the blocks of S
    multipliers: Array
    logdet: Array

    @property
    def _onward(self) -> Array:
        return jnp.roll(self.multipliers, -1, 0)  # the first is zero

    @jax.jit
    def back_substituted(self, x: Array) -> Array:
        def step(later: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            return (own := block[0] - block[1].T @ later), own

        return lax.scan(step, jnp.zeros_like(x[0]), (x, self._onward), reverse=True)[1]

    @jax.jit
    def solve(self, x: Array) -> Array:
        def step(earlier: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            own = block[0] - block[1] @ earlier
            return own, block[2] @ own

        blocks = x, self.multipliers, self.inverses
        return self.back_substituted(lax.scan(step, jnp.zeros_like(x[0]), blocks)[1])

    @jax.jit
    def inverse_blocks(self) -> tuple[Array, Array]:
        """The blocks of the inverse where the matrix has its own (Takahashi's recursion)."""

        def step(later: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            below = -later @ block[1]
            return (own := block[0] - block[1].T @ below), (own, below)

        blank, blocks = jnp.zeros_like(self.inverses[0]), (self.inverses, self._onward)
        on, below = lax.scan(step, blank, blocks, reverse=True)[1]
        return on, jnp.roll(below, 1, 0)

    def with_roots(self) -> "Eliminated":
        """For `coloured`. Upper triangular roots make a draw the same for any size of block."""
        flipped = square_root(self.inverses[:, ::-1, ::-1])
        return self._replace(inverses=flipped[:, ::-1, ::-1])

    def coloured(self, standard: Array) -> Array:
        """Values whose covariance is the inverse of the matrix."""
        return self.back_substituted(self.inverses @ standard)


@jax.jit
def eliminate(matrix: Sparse) -> Eliminated:
    def step(earlier: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        multiplier = blocks[1] @ earlier
        inverse, logdet = invert(blocks[0] - multiplier @ blocks[1].T)
        return inverse, (inverse, multiplier, logdet)

    blocks = matrix.blocks()
    inverses, multipliers, logdets = lax.scan(step, jnp.zeros_like(blocks[0][0]), blocks)[1]
    return Eliminated(inverses, multipliers, logdets.sum())


# These two are differentiated through the sparse matrix, which is far cheaper than its factors.
@jax.jit
def solve(matrix: Sparse, factors: Eliminated, x: Array) -> Array:
    fixed = lax.stop_gradient(factors)
    return lax.custom_linear_solve(matrix.times, x, lambda _, it: fixed.solve(it), symmetric=True)


@jax.custom_jvp
def log_determinant(matrix: Sparse, factors: Eliminated) -> Array:
    return factors.logdet


@log_determinant.defjvp
def _log_determinant_jvp(
    primals: tuple[Sparse, Eliminated], tangents: tuple[Sparse, Eliminated]
) -> tuple[Array, Array]:
    (matrix, factors), change = primals, tangents[0]
    on, before = factors.inverse_blocks()
    slope = matrix.picked(on, before) @ change.entries + (diagonal(on) * change.added).sum()
    return log_determinant(*primals), slope


@jax.jit
def crossed_traces(first: Eliminated, second: Eliminated, changes: tuple[Array, Array]) -> Array:
    """tr(A E_j B E_k), for the inverses A and B and the stacked blocks of k symmetric matrices E.

    In F = L_A^-1 E L_B^-T every block outside the three diagonals is a multiple of one inside.
    """

    def step(earlier: Array, blocks: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        on, before, left, right = blocks
        lower, upper = before - left @ earlier, before.T - earlier @ right.T
        own = on - left @ before.T - lower @ right.T
        return own, (own, lower, upper)

    def transformed(on: Array, before: Array) -> tuple[Array, ...]:
        blocks = on, before, first.multipliers, second.multipliers
        return lax.scan(step, jnp.zeros_like(on[0]), blocks)[1]

    def traces(left: Array, F: Array, right: Array) -> Array:
        return jnp.tensordot(jax.vmap(lambda it: left @ it @ right)(F), F, ((1, 2, 3),) * 2)

    own, lower, upper = jax.vmap(transformed)(*changes)
    return (
        traces(first.inverses, own, second.inverses)
        + traces(first.inverse_blocks()[0], lower, jnp.roll(second.inverses, 1, 0))
        + traces(jnp.roll(first.inverses, 1, 0), upper, second.inverse_blocks()[0])
    )
