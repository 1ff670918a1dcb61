"""log |V| and Z'V^-1 Z over all areas' V_i = G + F_i, arranged so that autodiff of them is cheap.

Each is differentiated in G and F through a solve that it is handed. As G is common to the areas,
no area's own derivative of W = V^-1 is then ever formed. Areas lie on the last axis: W and F are
(T, T, m), with W zero in unobserved cells, and the columns Z are (T, q, m).
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsae.core._compile import stored
from jaxsae.core._linalg import row_sums

# With up to this many numbers an area, loops along the areas beat each area's matrix products.
_FEW = 90

Pair = tuple[Array, Array]


def _are_few(columns: Array) -> bool:
    return columns.shape[0] * columns.shape[1] <= _FEW


def _apply(symmetric: Array, columns: Array) -> Array:
    """G, or each area's own matrix, times the columns."""
    if symmetric.ndim == 2:
        return jnp.tensordot(symmetric, columns, 1)
    if not _are_few(columns):
        return jnp.einsum("sti,tqi->sqi", symmetric, columns)
    terms = [rows[:, None] * row[None] for rows, row in zip(symmetric, columns, strict=True)]
    return sum(terms[1:], terms[0])


def _solve(G: Array, F: Array, W: Array, columns: Array) -> Array:
    """W times the columns. W masks the unobserved cells on both sides, so `multiply` need not."""

    def multiply(x: Array) -> Array:
        return _apply(G, x) + _apply(F, x)

    def divide(_: Any, x: Array) -> Array:
        solved = _apply(lax.stop_gradient(W), x)
        return stored(solved) if _are_few(x) else solved

    return lax.custom_linear_solve(multiply, columns, divide, symmetric=True)


def _inner(left: Array, right: Array) -> Array:
    return jnp.einsum("tpi,tqi->pq", left, right)


@jax.custom_jvp
def _gram(rows: Array) -> Array:
    return rows @ rows.T


@_gram.defjvp
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    half = tangents[0] @ primals[0].T
    return _gram(*primals), half + half.T


def _congruence(columns: Array, middle: Array) -> Array:
    """The sum over the areas of columns' middle columns, in the cheapest order."""
    cells, count, areas = columns.shape
    if middle.ndim == 2 and _are_few(columns):
        pairs = _gram(columns.reshape(-1, areas)).reshape(cells, count, cells, count)
        return jnp.einsum("sptq,st->pq", pairs, middle)
    return _inner(columns, _apply(middle, columns))


def _is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


def _change_in_products(solved: Array, changes: tuple[Any, ...]) -> Array:
    """How Z'V^-1 Z moves with G and F, given V^-1 Z."""
    blank = jnp.zeros((solved.shape[1], solved.shape[1]))
    return -sum((_congruence(solved, change) for change in changes if _is_perturbed(change)), blank)


@jax.custom_jvp
def _products(G: Array, F: Array, columns: Array, solved: Array) -> Array:
    """`solved` follows from the other three, so the rule below needs no tangent of it."""
    return _inner(columns, solved)


@partial(_products.defjvp, symbolic_zeros=True)
def _products_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Pair:
    change = _change_in_products(primals[3], tangents[:2])
    if _is_perturbed(tangents[2]):
        half = _inner(primals[3], tangents[2])
        change += half + half.T
    return _products(*primals), change


def weighted_products(G: Array, F: Array, W: Array, columns: Array) -> Array:
    """Z'V^-1 Z."""
    return _products(G, F, columns, _solve(G, F, W, columns))


@jax.custom_jvp
def _summed_inverse(G: Array, F: Array, W: Array) -> Array:
    return row_sums(W)


@partial(_summed_inverse.defjvp, symbolic_zeros=True)
def _summed_inverse_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Pair:
    W, cells = primals[2], len(primals[2])
    if _are_few(W) or _is_perturbed(tangents[1]) or not _is_perturbed(tangents[0]):
        return _summed_inverse(*primals), _change_in_products(W, tangents[:2])
    # With the areas in the middle, the first product comes out as the second needs it.
    moved = tangents[0] @ W.swapaxes(1, 2).reshape(cells, -1)
    return _summed_inverse(*primals), -(W.reshape(cells, -1) @ moved.reshape(-1, cells))


@jax.custom_jvp
def summed_logdet(G: Array, F: Array, W: Array, value: Array) -> Array:
    """`value`, which is the sum of log |V_i|, with its derivative tr(W dV)."""
    return value


@partial(summed_logdet.defjvp, symbolic_zeros=True)
def _summed_logdet_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Pair:
    slope = jnp.zeros(())
    if _is_perturbed(tangents[0]):
        slope += (_summed_inverse(*primals[:3]) * tangents[0]).sum()
    if _is_perturbed(tangents[1]):
        slope += (primals[2] * tangents[1]).sum()
    return summed_logdet(*primals), slope
