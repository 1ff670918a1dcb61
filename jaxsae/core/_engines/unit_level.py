"""The nested-error model (Battese, Harter and Fuller, 1988). A cell is an area's population mean.

`covariates` are the population's means and the solver's `design` the sample's. Theta ends with
sigma2_e. With survey weights the predictor is You and Rao's (2002), at the same theta.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxsae.core._effects.effects import Effects, count_entries
from jaxsae.core._effects.kinds import Scales
from jaxsae.core._effects.space import Space
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._likelihood import Regression, regress, terms_at
from jaxsae.core._linalg import diagonal, invert, orthonormaliser, square_root
from jaxsae.core._relations import Relations
from jaxsae.core._solvers.blocks import BlockSolver, sandwich
from jaxsae.core._solvers.related import related_solver
from jaxsae.core._solvers.shortcuts import ScalarSolver
from jaxsae.core._solvers.solver import MSE, Factored, ParameterError, Residuals, along_each
from jaxsae.core._solvers.units import UnitSolver
from jaxsae.core._targets import CELLS, Target, of_columns, squared
from jaxsae.core._units.statistics import UnitData

_NO_DIRECTION = 1e-9  # of an area's sum of squares: a pivot that only rounding leaves


class _Unseen(NamedTuple):
    """The units of each area that were not observed."""

    share: Array
    design: Array  # what their covariates add to the area's mean
    squares: Array  # of their shares


class _Means(NamedTuple):
    """The area-level model that predicts the effects."""

    factor: Factored
    y: Array
    design: Array


class UnitParameters(NamedTuple):
    """What predicts a single unit: x'coefficients + its area's effect + an error."""

    coefficients: Array  # the user's
    effects: Array  # by area, given the data
    effect_variances: Array
    variance: Array  # of an error


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitLevel(Gaussian):
    """See `Engine`. `y` is the sample means, less their own rough fit."""

    solver: UnitSolver  # type: ignore[assignment]
    unseen: _Unseen
    known: Array  # what the observed units add to each mean
    weights: Array | None  # each area's sum of survey weights

    @property
    def observations(self) -> Array:
        return self.solver.counts.sum()

    @property
    def unweighted(self) -> Self:
        return replace(self, weights=None)

    def _means(self, theta: Array) -> _Means:
        solver, p = self.solver, self.width
        if self.weights is None:
            return _Means(solver.at(theta).means, self.y, solver.design[:, 0])
        shares = 1 / (solver.freedom + 1) + solver.gram[:, p, p]
        factor = solver.means.with_variances(theta[-1] * shares[:, None]).at(theta)
        return _Means(
            factor, self.y + solver.cross[:, p, None], solver.design[:, 0] + solver.gram[:, p, :p]
        )

    def regression(self, theta: Array) -> Regression:
        plain = regress(self, self.factor(theta))
        if self.weights is None:
            return plain
        (V, y, X), p, gram = self._means(theta), self.width, self.solver.gram
        totals = V.variances()[:, 0]
        loadings = (self.weights * (totals - theta[0]) / jnp.where(self.weights > 0, totals, 1))[
            :, None
        ] * X
        inverse = invert(gram[:, p + 1 :, :p].sum(0) + loadings.T @ X)[0]
        mixed = loadings.T @ gram[:, p, p + 1 :]
        spread = theta[-1] * (gram[:, p + 1 :, p + 1 :].sum(0) + mixed + mixed.T)
        spread += loadings.T @ (totals[:, None] * loadings)
        coefficients = inverse @ (self.solver.cross[:, p + 1 :].sum(0) + y[:, 0] @ loadings)
        return Regression(coefficients, inverse @ spread @ inverse, plain.terms)

    def effects_at(self, theta: Array, coefficients: Array) -> Array:
        V, y, X = self._means(theta)
        return V.effects_given(y - (X @ coefficients)[:, None])[:, 0]

    def unit_parameters(self, theta: Array, coefficients: Array | None = None) -> UnitParameters:
        own = self.regression(theta).coefficients if coefficients is None else coefficients
        variances = jnp.maximum(self._means(theta).factor.known_error(CELLS)[:, 0], 0)
        return UnitParameters(
            self.basis @ (self.rough + own), self.effects_at(theta, own), variances, theta[-1]
        )

    def predict(self, theta: Array, coefficients: Array | None = None) -> Array:
        own = self.regression(theta).coefficients if coefficients is None else coefficients
        rest = self.unseen.design @ own + self.unseen.share * self.effects_at(theta, own)
        return (self.known + rest)[:, None]

    def _g1(self, theta: Array, target: Target) -> Array:
        V, share = self._means(theta).factor, self.unseen.share[:, None]
        own = squared(target).of(theta[-1] * self.unseen.squares[:, None])
        if target.weights is None:
            return own + share**2 * V.known_error(CELLS)
        return own + V.known_error(target._replace(weights=target.weights * share[..., None]))

    def known_error(self, theta: Array, target: Target) -> Array:
        return jnp.maximum(self._g1(theta, target), 0)

    def coefficient_error(self, theta: Array, target: Target) -> Array:
        slopes = jax.jacfwd(lambda it: self.predict(theta, it)[:, 0])(jnp.zeros(self.width))
        return sandwich(of_columns(target, slopes), self.regression(theta).covariance)

    def second_order(self, theta: Array, error: ParameterError, target: Target) -> MSE:
        """All covariances are linear in theta, so g3 is minus half the curvature of g1."""
        root = square_root(error.covariance)
        g1, _, curvature = along_each(lambda step: self._g1(theta + step, target), root)
        g1, g3 = jnp.maximum(g1, 0), jnp.maximum(-curvature / 2, 0)
        total = g1 + (g2 := self.coefficient_error(theta, target)) + 2 * g3
        if error.bias is not None:
            unbiased = total - jax.jvp(lambda it: self._g1(it, target), (theta,), (error.bias,))[1]
            total = jnp.where(unbiased > 0, unbiased, total)
        return MSE(total, g1, g2, g3)

    def curvature_bias(self, theta: Array, error: ParameterError, target: Target) -> Array:
        return jnp.zeros_like(target.of(self.y))

    def g3_limit(self, theta: Array) -> Array:
        return jnp.array(jnp.inf)

    def along_ridge(self, theta: Array) -> Array:
        return theta

    def variances(self, theta: Array) -> Array:
        return self.solver.at(theta).means.variances()

    def is_valid(self, theta: Array) -> Array:
        return (theta >= 0).all()

    def at_ratio(self, ratio: Array) -> Array:
        """Theta with this sigma2_v / sigma2_e, and the posterior mean of sigma2_e given that."""
        theta = jnp.append(ratio, 1) * self.solver.unit
        return theta * terms_at(self, theta).quadratic / (self.observations - self.rank - 2)

    # Drawing

    def generator(self, theta: Array, target: Target) -> tuple[Any, Array]:
        """An area's errors matter along the columns of Z, and elsewhere only by their squares."""
        gram = self.solver.gram
        roots = square_root(gram)
        matters = diagonal(roots) ** 2 > _NO_DIRECTION * diagonal(gram).max(1, keepdims=True)
        matters &= matters.cumsum(1) <= self.solver.freedom[:, None]
        shared = *self.solver.at(theta).means.roots()[:2], roots, matters
        return shared, self.unweighted.known_error(theta, target)

    def redraw(self, theta: Array, shared: Any, key: Array, *, centred: bool) -> tuple[Self, Array]:
        (of_means, _, roots, matters), solver = shared, self.solver
        keys = jax.random.split(key, 3)
        y = solver.means.draw_departure(of_means, keys[0]) * self.observed
        errors = jnp.sqrt(theta[-1]) * jax.random.normal(keys[1], matters.shape) * matters
        left = solver.freedom - matters.sum(1)
        rest = 2 * theta[-1] * jax.random.gamma(keys[2], jnp.maximum(left.sum(), 1) / 2)
        squares = (errors**2).sum(1) + rest * left / jnp.maximum(left.sum(), 1)
        solver = replace(solver, cross=(roots * errors[:, None]).sum(-1), squares=squares)
        known, true = (1 - self.unseen.share) * y[:, 0], jnp.zeros(self.width)
        if not centred:
            true = self.regression(theta).coefficients
            known += (self.covariates[:, 0] - self.unseen.design) @ true
            solver, y = solver.shifted(true), y + solver.design @ true
        drawn = replace(self, y=y, solver=solver, known=known)
        return drawn, drawn.unweighted.predict(theta, true)

    def sample(self, theta: Array, key: Array) -> tuple[Array, Array]:
        keys, (mean, covariance, _) = jax.random.split(key, 4), self.regression(theta)
        coefficients = mean + square_root(covariance) @ jax.random.normal(keys[0], mean.shape)
        _, effect_root, error_roots = self.solver.at(theta).means.roots()
        effects = self.solver.means.draw_effects(effect_root, jax.random.normal, keys[1])
        errors = error_roots[:, 0] * jax.random.normal(keys[2], self.y.shape)
        # Matheron's rule, as in `Gaussian`; then the errors of the units that were not observed.
        rest = self.with_response(self.y - effects - errors).predict(theta, coefficients)
        own = jnp.sqrt(theta[-1] * self.unseen.squares) * jax.random.normal(
            keys[3], self.known.shape
        )
        cells = rest + self.unseen.share[:, None] * effects + own[:, None]
        return self.basis @ (self.rough + coefficients), cells

    # Checking

    def residuals(self, theta: Array) -> Residuals:
        coefficients, covariance, _ = self.unweighted.regression(theta)
        left = self.y - self.solver.design @ coefficients
        return self.solver.at(theta).means.residuals(left, covariance)

    def conditional_fit(self, theta: Array) -> tuple[Array, Array]:
        """Of the units, with the constant, which here depends on theta."""
        along_errors = jnp.zeros_like(theta).at[-1].set(theta[-1])
        slopes = jax.jvp(lambda it: terms_at(self, it), (theta,), (along_errors,))[1]
        constant = self.observations * jnp.log(2 * jnp.pi * theta[-1])
        return constant - slopes.quadratic, self.observations - slopes.logdets(restricted=True)

    def discrepancy_variance(self, theta: Array, weights: Array) -> Array:
        """A sample mean also errs by the covariates that its units happen to have."""
        solver, terms = self.solver, slice(self.width)
        coefficients = self.rough + self.regression(theta).coefficients
        explained = (
            coefficients @ solver.gram.sum(0)[terms, terms] @ coefficients / solver.freedom.sum()
        )
        inverses = self.observed / (solver.freedom + 1)[:, None]
        scaled = weights * self.unseen.share[:, None] * inverses
        V = solver.at(theta)
        loadings = V._replace(within=V.within._replace(xy=0 * V.within.xy, yy=jnp.zeros(())))
        of_errors = regress(self.with_response(theta[-1] * scaled), loadings).terms.quadratic
        return of_errors + explained * (weights * scaled).sum()


def unit_engine(
    effects: Effects,
    data: UnitData,
    areas: Array | None,
    relations: Relations | None,
    rough: Array | None = None,
) -> UnitLevel:
    """In a basis that is orthonormal over the units, and around least squares unless `rough`."""
    sample, population = jax.tree.map(jnp.asarray, data)
    counts, p = sample.counts, sample.design.shape[1]
    observed, freedom = 1.0 * (counts > 0), jnp.maximum(counts - 1, 0).sum()
    rows = jnp.vstack(
        [jnp.sqrt(counts)[:, None] * sample.design, square_root(sample.gram.sum(0)[:p, :p]).T]
    )
    basis, basis_logdet = orthonormaliser(lax.stop_gradient(rows), jnp.zeros(p))
    weights, wide = sample.weights, basis
    if weights is not None:  # scaled to a mean of 1, as their columns go with the others
        scale = counts.sum() / weights.sum()
        weights, wide = scale * weights, block_diag(basis, jnp.ones((1, 1)), scale * basis)
    design, gram, cross = (
        sample.design @ basis,
        wide.T[None] @ sample.gram @ wide[None],
        sample.cross @ wide,
    )
    if rough is None:
        rough = lax.stop_gradient((counts * sample.values) @ design + cross[:, :p].sum(0))
    y = (observed * (sample.values - design @ rough))[:, None]
    within = UnitSolver(None, None, counts, gram, cross, sample.squares).shifted(-rough)  # type: ignore[arg-type]
    unit = lax.stop_gradient(within.squares.sum() / freedom)
    variances = observed * unit / jnp.maximum(counts, 1)
    blocks = (
        effects,
        jnp.zeros(1),
        observed[:, None],
        design[:, None],
        variances[:, None, None],
        0 * observed[:, None],
    )
    means = (
        ScalarSolver(*blocks)
        if relations is None
        else related_solver(BlockSolver(*blocks), relations)
    )
    solver = replace(within, means=means.with_design(design[:, None]), unit=unit)

    typical, is_error = (
        variances.sum() / observed.sum(),
        jnp.arange(k := count_entries(effects)) == k - 1,
    )
    large = 2 * lax.stop_gradient(y**2).sum() / observed.sum() + typical
    small = jnp.maximum(unit / counts.max(), 1e-3 * typical)
    space = Space(
        effects, Scales(jnp.where(is_error, unit, small), jnp.where(is_error, 2 * unit, large))
    )
    covariates, known_design = population.design @ basis, sample.known_design @ basis
    squares = jnp.maximum(population.squares - sample.known_squares, 0)
    unseen = _Unseen(jnp.maximum(1 - sample.share, 0), covariates - known_design, squares)
    problem = (
        y,
        covariates[:, None],
        basis,
        basis_logdet,
        rough,
        None,
        jnp.zeros(p),
        areas,
        solver,
        space,
    )
    return UnitLevel(effects, *problem, unseen, sample.known - known_design @ rough, weights)
