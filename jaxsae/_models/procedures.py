"""Ways of fitting, as pure functions that a replicate can call under `vmap`."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from jaxsae._bayes.mixture import Support, cell_mixture
from jaxsae._bayes.nuts import short_chain
from jaxsae._bayes.priors import Prior
from jaxsae._bayes.quadrature import QUICK, integrate
from jaxsae.core._estimators import Estimator
from jaxsae.core._prediction import blup
from jaxsae.core._problem import Problem
from jaxsae.core._search import Hint, estimate


class Refit(NamedTuple):
    """The estimate of theta and of every cell, less the baseline; for HB also theta's posterior."""

    ok: Array
    theta: Array
    estimate: Array
    support: Support | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Eblup:
    estimator: Estimator = field(metadata={"static": True})
    cost: ClassVar[int] = 1  # in footprints of the problem

    def refit(
        self, problem: Problem, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        found = estimate(self.estimator, problem, hint, fallback=fallback)
        return Refit(found.converged, found.theta, blup(problem, found.theta), None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HierarchicalBayes:
    prior: Prior
    cost: ClassVar[int] = QUICK.nodes // 2

    def refit(
        self, problem: Problem, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        quadrature = integrate(QUICK, self.prior, problem)
        support = quadrature.support
        ok = quadrature.resolved & (quadrature.finite_moments > 0)
        theta = support.weights @ support.thetas
        return Refit(ok, theta, cell_mixture(problem, support).mean, support)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShortChain:
    """NUTS, with one chain that is short enough to run for every replicate."""

    prior: Prior
    cost: ClassVar[int] = 64

    def refit(
        self, problem: Problem, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        support, ok = short_chain(self.prior, problem, key, 0.99 if fallback else 0.85)
        theta = support.weights @ support.thetas
        return Refit(ok, theta, cell_mixture(problem, support).mean, support)


Procedure = Eblup | HierarchicalBayes | ShortChain
