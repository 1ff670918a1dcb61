"""Small dense linear algebra in plain JAX operations.

Batched LAPACK calls can deadlock under `vmap` and are slow on small matrices, so none is used.
Every loop here is rolled: compile time does not grow with the size of a matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_JACOBI_MAX_SWEEPS = 12
_RANK_TOLERANCE = 1e-11
PANEL = 16  # pivots at once, in a large matrix


def diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Array) -> Array:
    return entries[..., None] * lax.broadcast_to_rank(jnp.eye(entries.shape[-1]), entries.ndim + 1)


def outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def row_sums(values: Array) -> Array:
    """The sum over the last axis, as a product: XLA is slow to reduce batches of short rows."""
    return values @ jnp.ones(values.shape[-1])


# These two rules differentiate with products alone, where JAX's own would divide again.
@jax.custom_jvp
def reciprocal(values: Array) -> Array:
    return 1 / values


@jax.custom_jvp
def sum_of_logs(values: Array) -> Array:
    return row_sums(jnp.log(values).ravel())


reciprocal.defjvps(lambda change, result, _: -change * result * result)
sum_of_logs.defjvps(lambda change, _, values: row_sums((change * reciprocal(values)).ravel()))


def _sweep(matrices: Array) -> tuple[Array, Array]:
    """Gauss-Jordan inverse and pivots of (n, n, batch) matrices with a unit diagonal."""
    size = matrices.shape[0]
    identity = jnp.eye(size)[..., None]

    def pivot_terms(swept: Array, k: Array | int) -> tuple[Array, Array, Array]:
        row = swept[k] - identity[k]
        return row, row / swept[k, k][None], swept[k, k]

    # The next pivot row is carried, or XLA recomputes its division for every matrix entry.
    def step(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        swept, row, scaled_row, pivot = carry
        swept = swept - row[:, None] * scaled_row[None]
        return (swept, *pivot_terms(swept, jnp.minimum(k + 1, size - 1))), pivot

    first: tuple[Array, ...] = (matrices, *pivot_terms(matrices, 0))
    (swept, *_), pivots = lax.scan(step, first, jnp.arange(size))
    return 2 * identity - swept, pivots


def _sweep_panels(matrix: Array) -> tuple[Array, Array]:
    """The same for one large matrix, by matrix products; with its log determinant."""
    identity = jnp.eye(len(matrix))

    def step(swept: Array, start: Array) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(swept, start, PANEL)
        inverse, logdet = invert(lax.dynamic_slice_in_dim(rows, start, PANEL, 1))
        rows -= lax.dynamic_slice_in_dim(identity, start, PANEL)
        return swept - rows.T @ (inverse @ rows), logdet

    swept, logdets = lax.scan(step, matrix, jnp.arange(0, len(matrix), PANEL))
    return 2 * identity - swept, logdets.sum()


@jax.custom_jvp
def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log determinants of (..., n, n) matrices; NaN unless positive definite."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / matrices, jnp.log(matrices[..., 0, 0])
    if matrices.ndim == 2 and size > 2 * PANEL and size % PANEL == 0:
        scales = outer(lax.rsqrt(diagonal(matrices)))
        inverse, logdet = _sweep_panels(matrices * scales)
        return (inverse + inverse.T) * scales / 2, logdet + jnp.log(diagonal(matrices)).sum()
    stack = jnp.moveaxis(matrices.reshape(-1, size, size), 0, -1)
    entries = diagonal(matrices).reshape(-1, size).T
    scale = lax.rsqrt(entries)
    inverse, pivots = _sweep(stack * scale[:, None] * scale[None])
    inverse = jnp.moveaxis(inverse * scale[:, None] * scale[None], -1, 0)
    logdet = jnp.log(pivots * entries).sum(0)
    return inverse.reshape(matrices.shape), logdet.reshape(matrices.shape[:-2])


@invert.defjvp
def _invert_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, logdet = invert(*primals)
    (change,) = tangents
    return (inverse, logdet), (-inverse @ change @ inverse, (inverse * change).sum((-2, -1)))


@jax.custom_jvp
def invert_unpivoted(matrix: Array) -> tuple[Array, Array]:
    """`invert` for one unsymmetric matrix whose leading minors are positive."""
    identity, scales = jnp.eye(len(matrix)), jnp.abs(diagonal(matrix))

    def step(swept: Array, k: Array) -> tuple[Array, Array]:
        row, column = swept[k] - identity[k], swept[:, k] - identity[k]
        return swept - jnp.outer(column, row / swept[k, k]), swept[k, k]

    swept, pivots = lax.scan(step, matrix / scales[None], jnp.arange(len(matrix)))
    return (2 * identity - swept) / scales[:, None], jnp.log(pivots * scales).sum()


@invert_unpivoted.defjvp
def _unpivoted_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, logdet = invert_unpivoted(*primals)
    moved = inverse @ tangents[0]
    return (inverse, logdet), (-moved @ inverse, jnp.trace(moved))


def square_root(matrices: Array) -> Array:
    """Lower triangular L with L L' equal to each positive semi-definite (..., n, n) matrix."""
    size = matrices.shape[-1]
    if size == 1:
        return jnp.sqrt(jnp.maximum(matrices, 0))
    negligible = 1e-13 * diagonal(matrices)

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = rest[..., k, k]
        usable = pivot > negligible[..., k]
        factor = jnp.where(usable, lax.rsqrt(jnp.where(usable, pivot, 1)), 0)
        below = lax.broadcast_to_rank(jnp.arange(size) >= k, rest.ndim - 1)
        column = rest[..., k] * factor[..., None] * below
        return rest - outer(column), column

    return jnp.moveaxis(lax.scan(step, matrices, jnp.arange(size))[1], 0, -1)


def _round_robin(size: int) -> np.ndarray:
    """Each index's partner in every round of a tournament; an idle index meets itself."""
    rounds = size - 1 + size % 2
    partners = (np.arange(rounds)[:, None] - np.arange(rounds)) % rounds
    if size % 2:
        return partners
    idle = partners == np.arange(rounds)
    return np.column_stack([np.where(idle, rounds, partners), idle.argmax(1)])


def _rotate(pair: tuple[Array, Array], pairing: Array) -> tuple[tuple[Array, Array], None]:
    """Apply the Jacobi rotations that clear the entries marked in `pairing`."""
    matrix, vectors = pair
    entries = diagonal(matrix)
    coupling = (pairing * (matrix + matrix.T)).sum(1)
    gap = entries - (pairing * entries[None]).sum(1)
    tie_break = (jnp.triu(pairing) - jnp.tril(pairing)).sum(1)
    reach = jnp.abs(gap) + jnp.sqrt(gap**2 + coupling**2)
    tangent = jnp.where(gap == 0, tie_break, jnp.sign(gap)) * coupling / (reach + 1e-300)
    rotation = (jnp.eye(len(matrix)) + pairing * tangent[None]) * lax.rsqrt(1 + tangent**2)[None]
    return (rotation.T @ matrix @ rotation, vectors @ rotation), None


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Unordered eigenvalues and eigenvectors (columns) of one small symmetric matrix."""
    size = len(matrix)
    identity = jnp.eye(size)
    if size <= 1:
        return diagonal(matrix), identity
    pairings = np.eye(size)[_round_robin(size)] * (1 - np.eye(size))

    def unfinished(state: tuple[tuple[Array, Array], int]) -> Array:
        (rotated, _), sweeps = state
        remainder = jnp.sum((rotated * (1 - identity)) ** 2)
        return (remainder > 1e-29 * jnp.sum(rotated**2)) & (sweeps < _JACOBI_MAX_SWEEPS)

    def sweep(state: tuple[tuple[Array, Array], int]) -> tuple[tuple[Array, Array], int]:
        return lax.scan(_rotate, state[0], jnp.asarray(pairings))[0], state[1] + 1

    (rotated, vectors), _ = lax.while_loop(unfinished, sweep, ((matrix, identity), 0))
    return diagonal(rotated), vectors


def _scaled_spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The spectrum on the correlation scale, where a rank does not depend on units."""
    entries = diagonal(matrix)
    scale = jnp.where(entries > 0, lax.rsqrt(entries), 0)
    values, vectors = eigh(matrix * outer(scale))
    return values, vectors, scale


@jax.custom_jvp
def pseudo_inverse(matrix: Array) -> Array:
    """A generalised inverse of one positive semi-definite matrix."""
    values, vectors, scale = _scaled_spectrum(matrix)
    reciprocals = jnp.where(values <= _RANK_TOLERANCE, 0, 1 / values)
    return (vectors * reciprocals[None]) @ vectors.T * outer(scale)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = pseudo_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def in_null_space(matrix: Array) -> Array:
    """Which coordinates take part in the null space of a positive semi-definite matrix."""
    values, vectors, _ = _scaled_spectrum(lax.stop_gradient(matrix))
    return vectors**2 @ (values <= _RANK_TOLERANCE) > 1e-6


def orthonormaliser(columns: Array, unused: Array) -> tuple[Array, Array]:
    """M such that `columns @ M` is orthonormal, `unused` zero columns aside, and log |det M|.

    Cholesky QR, repeated. The ridge of the first pass lets it cope with a condition number
    whose square is beyond float64.
    """
    identity = jnp.eye(columns.shape[1])

    def refine(basis: Array, ridge: Array) -> tuple[Array, Array]:
        transformed = columns @ basis
        gram = transformed.T @ transformed + identity * unused[None]
        root = square_root(gram * (1 + ridge * identity))
        return basis @ invert_lower(root).T, -jnp.log(diagonal(root)).sum()

    basis, logdets = lax.scan(refine, identity, jnp.array([1e-11, 0.0]))
    return basis, logdets.sum()


def invert_lower(lower: Array) -> Array:
    identity = jnp.eye(len(lower))

    def substitute(k: Array, inverse: Array) -> Array:
        return inverse.at[k].set((identity[k] - lower[k] @ inverse) / lower[k, k])

    return lax.fori_loop(0, len(lower), substitute, jnp.zeros_like(lower))
