"""Calibrated domain means and their design covariances under stratified simple random sampling.

Everything takes a count for each unit, which is 1 in the sample itself and varies in a bootstrap.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._survey.unit_sums import UnitSums, by_group, gram
from jaxsae._tables.microdata import Microdata
from jaxsae.core._linalg import invert


class Calibration(NamedTuple):
    design: Any  # (n, p)
    totals: Any
    gram: UnitSums
    by_part: UnitSums


class Survey(NamedTuple):
    """Units are sorted by stratum. A part is the units of one stratum and one domain."""

    values: Any  # (q, n)
    domain: Any
    first_of_stratum: Any
    stratum_sample: Any  # the size of each unit's stratum, in the sample
    design_weights: Any
    variance_factors: Any  # (1 - f) n / (n - 1), or 0 in a stratum of one unit
    stratum_factors: Any  # (H,): the same over n
    domains: Any  # 0, ..., m - 1
    part_domain: Any
    part_stratum: Any
    by_part: UnitSums
    calibration: Calibration | None

    def by_domain(self, parts: Array) -> Array:
        return jax.ops.segment_sum(parts, self.part_domain, len(self.domains))

    def total(self, values: Array) -> Array:
        """(..., n) to (m, ...)."""
        parts = jax.vmap(self.by_part, out_axes=-1)(values.reshape(-1, len(self.domain)))
        return self.by_domain(parts).reshape(-1, *values.shape[:-1])


def survey_of(data: Microdata, calibration: tuple[np.ndarray, np.ndarray] | None) -> Survey:
    """`calibration` is a design matrix and its population totals."""
    n, N, strata = data.sample_sizes, data.population_sizes, data.stratum
    pairs, part = np.unique(strata * len(data.areas) + data.domain, return_inverse=True)
    part_stratum, part_domain = np.divmod(pairs, len(data.areas))
    factors = (1 - n / N) * n / np.maximum(n - 1, 1) * (n > 1)
    calibrated = None
    if calibration is not None:
        calibrated = Calibration(*calibration, gram(calibration[0]), by_group(part, calibration[0]))
    return Survey(
        values=data.values.T.copy(),
        domain=data.domain,
        first_of_stratum=(np.cumsum(n) - n)[strata],
        stratum_sample=n[strata],
        design_weights=(N / n)[strata],
        variance_factors=factors[strata],
        stratum_factors=factors / n,
        domains=np.arange(len(data.areas)),
        part_domain=part_domain,
        part_stratum=part_stratum,
        by_part=by_group(part, np.ones((len(part), 1))),
        calibration=calibrated,
    )


class DomainEstimates(NamedTuple):
    means: Array  # (m, q), NaN for a domain with no unit
    covariances: Array  # (m, q, q)
    sample_sizes: Array
    population_sizes: Array


def draw_counts(survey: Survey, key: Array) -> Array:
    """How often each unit turns up when every stratum is redrawn with replacement."""
    bits = jax.random.bits(key, survey.domain.shape, jnp.uint32).astype(jnp.int64)
    chosen = survey.first_of_stratum + ((bits * survey.stratum_sample) >> 32)
    return jnp.zeros(len(chosen)).at[chosen].add(1, mode="promise_in_bounds")


def estimate_domains(survey: Survey, counts: Array, *, pooled: bool) -> DomainEstimates:
    weights, inverse = survey.design_weights, None
    if survey.calibration is not None:
        X, totals, gram, _ = survey.calibration
        inverse = invert(gram(counts * weights))[0]
        weights = weights * (1 + X @ (inverse @ (totals - (counts * weights) @ X)))
    sizes, population = survey.total(counts), survey.total(counts * weights)
    means = survey.total((counts * weights)[None] * survey.values) / population[:, None]
    deviations = survey.values - jnp.nan_to_num(means).T[:, survey.domain]
    covariances = _of_totals(survey, counts, weights, deviations, inverse)
    covariances /= population[:, None, None] ** 2
    if pooled:
        covariances = pool(covariances, sizes, population)
    return DomainEstimates(means, covariances, sizes, population)


def _of_totals(survey: Survey, counts: Array, weights: Array, z: Array, inverse: Any) -> Array:
    """The design covariance of each domain's weighted total of z - x'B, over the whole sample.

    Outside the domain z is zero but x'B is not. Expanding the square keeps the cost linear in n.
    """
    squared = counts * survey.variance_factors * weights**2
    squares = survey.total(squared[None, None] * z[:, None] * z[None])
    shape = len(survey.stratum_factors), len(survey.domains), len(z)
    parts = jax.vmap(survey.by_part, out_axes=-1)((counts * weights)[None] * z)[:, 0]
    sums = jnp.zeros(shape).at[survey.part_stratum, survey.part_domain].set(parts)
    if survey.calibration is not None:
        _, _, gram, by_part = survey.calibration

        def with_design(values: Array) -> Array:
            return survey.by_domain(jax.vmap(by_part, out_axes=1)(values))

        slopes = with_design((counts * survey.design_weights)[None] * z) @ inverse
        cross = with_design(squared[None] * z) @ slopes.mT
        squares += slopes @ gram(squared) @ slopes.mT - cross - cross.mT
        by_stratum = jax.ops.segment_sum(by_part(counts * weights), survey.part_stratum, shape[0])
        sums -= jnp.einsum("hp,dqp->hdq", by_stratum, slopes)
    covariances = squares - jnp.einsum("h,hdq,hdr->dqr", survey.stratum_factors, sums, sums)
    return jnp.where(jnp.eye(len(z)), jnp.maximum(covariances, 0), covariances)


def pool(covariances: Any, sample_sizes: Any, population_sizes: Any) -> Array:
    """(1 - f_i) / n_i times the mean of the domains' unit covariances, weighted by n_i - 1."""
    factors = jnp.maximum(1 / sample_sizes - 1 / population_sizes, 0)[:, None, None]
    informative = (sample_sizes[:, None, None] > 1) & (factors > 1e-14) & jnp.isfinite(covariances)
    freedom = jnp.where(informative, sample_sizes[:, None, None] - 1, 0)
    unit_covariances = jnp.where(informative, covariances / factors, 0)
    return factors * (freedom * unit_covariances).sum(0)[None] / freedom.sum(0)[None]
