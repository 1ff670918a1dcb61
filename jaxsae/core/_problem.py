"""A model and its data, conditioned once so that units, offsets and zeros do no harm."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._data import AreaData, as_blocks
from jaxsae.core._effects.effects import Effects
from jaxsae.core._effects.space import Space, search_space
from jaxsae.core._linalg import diagonal, diagonal_matrix, orthonormaliser, outer
from jaxsae.core._relations import Relations
from jaxsae.core._solvers.blocks import BlockSolver
from jaxsae.core._solvers.related import related_solver
from jaxsae.core._solvers.shortcuts import choose_solver
from jaxsae.core._solvers.solver import Solver

# Sampling variances below this share of the typical one are made up by a nugget. The share
# balances the bias of the nugget against the rounding error of the score at G = 0.
_VARIANCE_FLOOR = 1e-7
_SINGULARITY_GUARD = 1e-10


@dataclass(frozen=True)
class Problem:
    """The model y = offset + X b + u + e in working form.

    `covariates` is X @ basis, orthonormal under rough weights. `y` is what is left of the direct
    estimates after the offset and the fit `covariates @ rough`, and zero where there are none.
    """

    effects: Effects = field(metadata={"static": True})
    y: Array
    covariates: Array
    basis: Array
    basis_logdet: Array
    rough: Array
    offset: Array | None
    unused: Array  # (p,), 1 for a column of zeros: padding, which has no coefficient
    areas: Array | None  # how many are real, if the rest are padding
    solver: Solver
    space: Space

    def with_response(self, y: Array) -> Self:
        """The same design with new direct estimates, given as departures from `baseline`."""
        return replace(self, y=y * self.observed)

    def with_design_error(self, error: Array) -> Self:
        """The same direct estimates, with an (m, T, p + 1) error in the covariates and offset."""
        covariates = self.covariates + jnp.tensordot(error[..., :-1], self.basis, 1)
        offset = error[..., -1] + (0 if self.offset is None else self.offset)
        solver = self.solver.with_design(covariates)
        moved = replace(self, covariates=covariates, offset=offset, solver=solver)
        return moved.with_response(self.y + self.baseline - moved.baseline)

    def without(self, area: Array) -> Self:
        """The same problem with that area unsampled."""
        return replace(self, solver=self.solver.without(area)).with_response(self.y)

    @property
    def area_count(self) -> Any:
        return len(self.y) if self.areas is None else self.areas

    @property
    def observed(self) -> Array:
        return self.solver.observed

    @property
    def sampling_variances(self) -> Array:
        return self.solver.sampling_variances

    @property
    def nugget(self) -> Array:
        return self.solver.nugget

    @property
    def baseline(self) -> Array:
        fitted = self.covariates @ self.rough
        return fitted if self.offset is None else fitted + self.offset

    @property
    def footprint(self) -> int:
        return self.solver.footprint

    @property
    def has_exact_cell(self) -> Array:
        return (self.nugget > self.sampling_variances).any()

    @property
    def rank(self) -> Array:
        return len(self.unused) - self.unused.sum()

    @property
    def observations(self) -> Array:
        return self.solver.observed.sum()


def conditioned(
    effects: Effects,
    data: AreaData,
    offset: Array | None,
    areas: Array | None = None,
    relations: Relations | None = None,
) -> dict[str, Any]:
    """The fields of a `Problem`."""
    direct, covariates, sampling, times = as_blocks(data)
    observed = ~jnp.isnan(direct)
    direct = jnp.where(observed, direct if offset is None else direct - offset, 0)
    sampling = _observed_covariance(sampling, observed)
    variances = lax.stop_gradient(diagonal(sampling))
    typical = _typical_variances(variances)

    # Any fixed basis and rough fit give the same fit, so no derivative flows through them.
    weights = observed / (variances + jnp.where(jnp.isnan(typical), 1, typical)[None])
    weighted = lax.stop_gradient(covariates) * jnp.sqrt(weights)[..., None]
    unused = (covariates == 0).all((0, 1)) * 1.0
    basis, basis_logdet = orthonormaliser(weighted.reshape(direct.size, -1), unused)
    covariates = jnp.tensordot(covariates, basis, 1)
    rough = lax.stop_gradient(jnp.einsum("itp,it->p", covariates, weights * direct))
    y = (direct - covariates @ rough) * observed

    spread = _residual_variances(lax.stop_gradient(y), observed, (1 - unused).sum())
    typical = jnp.where(jnp.isnan(typical), jnp.where(spread > 0, spread, 1), typical)
    floor = _VARIANCE_FLOOR * jnp.clip(spread, 1e-6 * typical, typical)
    nugget = jnp.maximum(floor[None] - variances, 0) * observed
    correlated = jnp.ndim(data.sampling) == 3
    if correlated:
        nugget += _SINGULARITY_GUARD * variances
    blocks = effects, times, observed * 1.0, covariates, sampling, nugget
    solver: Solver = (
        choose_solver(effects, covariates.shape, correlated=correlated)(*blocks)
        if relations is None
        else related_solver(BlockSolver(*blocks), relations)
    )
    smallest = jnp.min(variances, axis=0, where=observed, initial=jnp.inf)
    small = jnp.clip(smallest, 1e-3 * typical, typical)
    space = search_space(
        effects, lax.stop_gradient(times), small, 2 * spread + typical, observed.any(0)
    )
    arrays = y, covariates, basis, basis_logdet, rough, offset, unused, areas
    return vars(Problem(effects, *arrays, solver.with_design(covariates), space))


def _observed_covariance(sampling: Array, observed: Array) -> Array:
    if sampling.ndim == 2:
        sampling = diagonal_matrix(jnp.where(observed, sampling, 0))
    sampling = jnp.where(outer(observed), sampling, 0)
    return jnp.where(diagonal(sampling)[..., None] < 0, jnp.nan, sampling)


def _typical_variances(variances: Array) -> Array:
    """The median positive sampling variance of each cell; NaN if there is none at all."""
    counts = (variances > 0).sum(0)
    ordered = jnp.sort(jnp.where(variances > 0, variances, jnp.inf), axis=0)
    medians = ordered[counts // 2, jnp.arange(len(counts))]
    return jnp.where(counts > 0, medians, jnp.exp(jnp.log(medians).mean(where=counts > 0)))


def _residual_variances(y: Array, observed: Array, columns: Array) -> Array:
    counts = observed.sum(0)
    overall = (y**2).sum() / counts.sum()
    by_cell = jnp.where(counts > 1, (y**2).sum(0) / jnp.maximum(counts, 1), overall)
    return by_cell * counts.sum() / (counts.sum() - columns)
