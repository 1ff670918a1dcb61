"""Ways of fitting, as pure functions that a replicate can call under `vmap`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._inference.mixture import Support, posterior_at
from jaxsae._inference.nuts import short_chain
from jaxsae._inference.priors import Prior
from jaxsae._inference.quadrature import QUICK, integrate, left_out_errors
from jaxsae.core._compile import traced_once
from jaxsae.core._engines.engine import Engine
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.starts import Hint


class Refit(NamedTuple):
    """The estimate of theta and of every cell, less the baseline; or theta's posterior too."""

    ok: Any
    theta: Any
    estimate: Any
    support: Support | None
    coefficients: Any = None  # the user's, from a method that does not take them from theta


class Procedure:
    cost: ClassVar[int] = 1  # in footprints of the engine
    own_mse: ClassVar[str]  # the estimator that a fit reports
    is_equivariant: ClassVar[bool] = True  # whether its errors are free of the true coefficients

    def as_data(self) -> Self:
        """The same, in a form that shares its programs with related methods, if a little slower."""
        return self

    def refit(
        self, engine: Engine, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        raise NotImplementedError

    def left_out(self, engine: Engine, fit: Refit) -> tuple[Array, Array]:
        """Each area's error in a refit without it, by any shortcut; and which need that refit."""
        return jnp.zeros(len(engine.y)), jnp.ones(len(engine.y), bool)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Eblup(Procedure):
    estimator: Estimator
    own_mse = "analytic"

    def as_data(self) -> Self:
        return replace(self, estimator=self.estimator.as_data())

    def refit(
        self, engine: Engine, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        return (_rescued if fallback else _refitted)(self.estimator, engine, hint)


def _refit(estimator: Estimator, engine: Engine, hint: Hint | None, *, fallback: bool) -> Refit:
    found = engine.estimate(estimator, hint, fallback=fallback)
    return Refit(found.converged, found.theta, engine.predict(found.theta), None)


_refitted, _rescued = (traced_once(partial(_refit, fallback=it)) for it in (False, True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EstimatingEquations(Eblup):
    """For an engine whose estimator has no formula for its error."""

    own_mse = "jackknife"


@dataclass(frozen=True)
class Bayes(Procedure):
    prior: Prior
    own_mse = "posterior"


def _averaged(engine: Engine, support: Support, ok: Array) -> Refit:
    posterior = posterior_at(engine, support)
    return Refit(ok, posterior.theta, posterior.mixture.mean, support)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HierarchicalBayes(Bayes):
    cost = QUICK.nodes // 2

    def refit(
        self, engine: Engine, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        found = integrate(QUICK, self.prior, engine)
        return _averaged(engine, found.support, found.resolved & (found.finite_moments > 0))

    def left_out(self, engine: Engine, fit: Refit) -> tuple[Array, Array]:
        if self.prior.overrides or fit.support is None or not engine.is_normal:
            return super().left_out(engine, fit)
        return left_out_errors(self.prior, engine, fit.support)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShortChain(Bayes):
    """NUTS, with one chain that is short enough to run for every replicate."""

    cost = 64

    def refit(
        self, engine: Engine, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        return _averaged(engine, *short_chain(self.prior, engine, key, 0.99 if fallback else 0.85))
