"""Calibrated domain means and their design covariances under stratified simple random sampling.

Everything takes a count for each unit, which is 1 in the sample itself and varies in a bootstrap.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._linalg import invert

_DOMAIN_BATCH_FLOATS = 2**18


class Calibration(NamedTuple):
    design: Any  # (n, p)
    totals: Any  # (p,)
    # The columns' pairwise products that are not all zero, and each pair's place among them.
    products: Any | None
    places: Any | None

    def gram(self, weights: Array) -> Array:
        if self.products is None:
            return (self.design.T * weights) @ self.design
        return jnp.append(weights @ self.products, 0.0)[self.places]


class Survey(NamedTuple):
    """Units are sorted by stratum."""

    values: Any  # (n, q)
    domain: Any  # (n,)
    stratum: Any  # (n,)
    first_unit: Any  # (H,)
    sample_sizes: Any  # (H,)
    population_sizes: Any  # (H,)
    domains: Any  # 0, ..., m - 1
    calibration: Calibration | None


class DomainEstimates(NamedTuple):
    means: Array  # (m, q), NaN for a domain with no unit
    covariances: Array  # (m, q, q)
    sample_sizes: Array
    population_sizes: Array


def draw_counts(survey: Survey, key: Array) -> Array:
    """How often each unit turns up when every stratum is redrawn with replacement."""
    sizes = survey.sample_sizes[survey.stratum]
    bits = jax.random.bits(key, sizes.shape, jnp.uint32).astype(jnp.int64)
    chosen = survey.first_unit[survey.stratum] + ((bits * sizes) >> 32)
    return jnp.zeros(len(sizes)).at[chosen].add(1)


def _calibrated(survey: Survey, counts: Array) -> tuple[Array, Array, Array | None]:
    """Each unit's design weight and final weight, and the inverse that calibrating took."""
    design_weights = (survey.population_sizes / survey.sample_sizes)[survey.stratum]
    if survey.calibration is None:
        return design_weights, design_weights, None
    X, totals = survey.calibration[:2]
    inverse = invert(survey.calibration.gram(counts * design_weights))[0]
    adjustment = 1 + X @ (inverse @ (totals - (counts * design_weights) @ X))
    return design_weights, design_weights * adjustment, inverse


def estimate_domains(survey: Survey, counts: Array, *, pooled: bool) -> DomainEstimates:
    design_weights, weights, inverse = _calibrated(survey, counts)

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, survey.domain, len(survey.domains))

    sizes, population = total(counts), total(counts * weights)
    means = total((counts * weights)[:, None] * survey.values) / population[:, None]
    deviations = (survey.values - means[survey.domain]) / population[survey.domain, None]
    deviations = jnp.where(counts[:, None] > 0, deviations, 0)

    def covariance(domain: Array) -> Array:
        linearised = deviations * (survey.domain == domain)[:, None]
        if survey.calibration is not None:
            X = survey.calibration.design
            linearised -= X @ (inverse @ (X.T @ ((counts * design_weights)[:, None] * linearised)))
        return _stratified_covariance(survey, counts, weights[:, None] * linearised)

    batch = min(max(_DOMAIN_BATCH_FLOATS // deviations.size, 1), len(survey.domains))
    covariances = lax.map(covariance, survey.domains, batch_size=batch)
    if pooled:
        covariances = pool(covariances, sizes, population)
    return DomainEstimates(means, covariances, sizes, population)


def _stratified_covariance(survey: Survey, counts: Array, terms: Array) -> Array:
    """Of the total of (n, q) weighted terms. A stratum of one unit adds nothing."""
    n, N = survey.sample_sizes, survey.population_sizes
    factors = (1 - n / N) * n / jnp.maximum(n - 1, 1) * (n > 1)
    sums = jax.ops.segment_sum(
        counts[:, None] * terms, survey.stratum, len(n), indices_are_sorted=True
    )
    centred = terms - (sums / n[:, None])[survey.stratum]
    return (centred.T * (counts * factors[survey.stratum])) @ centred


def pool(covariances: Any, sample_sizes: Any, population_sizes: Any) -> Array:
    """(1 - f_i) / n_i times the mean of the domains' unit covariances, weighted by n_i - 1."""
    factors = jnp.maximum(1 / sample_sizes - 1 / population_sizes, 0)[:, None, None]
    informative = (sample_sizes[:, None, None] > 1) & (factors > 1e-14) & jnp.isfinite(covariances)
    freedom = jnp.where(informative, sample_sizes[:, None, None] - 1, 0)
    unit_covariances = jnp.where(informative, covariances / factors, 0)
    return factors * (freedom * unit_covariances).sum(0) / freedom.sum(0)
