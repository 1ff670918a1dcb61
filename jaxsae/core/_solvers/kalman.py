"""The Kalman filter of one series an area: a likelihood in time linear in the number of periods."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._linalg import reciprocal, sum_of_logs

Pair = tuple[Array, Array]


class Series(NamedTuple):
    """Effects v + u_t: Var v = `level`, and u_t = carry_t u_t-1 + N(0, noise_t) from u_0 = 0."""

    level: Array
    carry: Array  # (T,)
    noise: Array  # (T,)


def filter_columns(series: Series, observed: Array, variances: Array, columns: Array) -> Pair:
    """log |V| and Z'V^-1 Z, summed over the areas.

    `observed` and the sampling `variances` are (T, m), and are 0 and 1 in an unobserved cell.
    The columns Z are (T, q, m). The level is one more column to the filter, integrated out after.
    """
    columns = jnp.concatenate([columns, observed[:, None]], axis=1)

    def step(state: Pair, period: tuple[Array, ...]) -> tuple[Pair, Pair]:
        carry, noise, seen, variance, column = period
        mean, spread = carry * state[0], carry**2 * state[1] + noise
        total, innovation = spread * seen + variance, column - mean
        share = spread * reciprocal(total)
        return (mean + (share * seen)[None] * innovation, share * variance), (total, innovation)

    start = jnp.zeros(columns.shape[1:]), jnp.zeros(columns.shape[2])
    periods = series.carry, series.noise, observed, variances, columns
    totals, innovations = lax.scan(step, start, periods)[1]
    weighted = innovations * (observed * reciprocal(totals))[:, None]
    with_level = (weighted * innovations[:, -1:]).sum(0)
    inflation = 1 + series.level * with_level[-1]
    explained = (with_level[:-1] * (series.level * reciprocal(inflation))[None]) @ with_level[:-1].T
    products = jnp.einsum("tpi,tqi->pq", weighted[:, :-1], innovations[:, :-1]) - explained
    return sum_of_logs(totals) + sum_of_logs(inflation), products
