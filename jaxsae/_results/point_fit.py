"""Predictors at estimated parameters, with the second-order MSE or that of the jackknife."""

import math
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._batch import effort_of, retried, run
from jaxsae._errors import InputError
from jaxsae._inference.jackknife import AreaDeleted, jackknife_errors
from jaxsae._inference.model_choice import aic_and_bic
from jaxsae._inference.procedures import Eblup, Refit
from jaxsae._inference.refits import World
from jaxsae._results.figures import Figures, estimate_columns, normal_interval, two_sided_p
from jaxsae._results.fitted import FitOptions, Fitted, State, world_at
from jaxsae._results.specification import Specification
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import count_entries, reported, undefined
from jaxsae.core._engines.engine import Engine, SkewedEngine
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.newton import Status
from jaxsae.core._search.starts import Estimate
from jaxsae.core._solvers.solver import MSE, ParameterError
from jaxsae.core._targets import CELLS, Target

_FAILURES = {
    Status.STEP_LIMIT: "it ran out of steps",
    Status.NOT_FINITE: "the likelihood is not finite",
    Status.STALLED: "no step improved the likelihood, although it is not at a maximum",
}


class _Analytic(NamedTuple):
    parameter: ParameterError
    mse: MSE
    se: Array  # of the reported parameters, by the delta method
    identified: Array
    either_sign: Array
    limited: Array


class _Analysis(NamedTuple):
    estimate: Any
    coefficients: Any
    loglik: Any
    parameters: Any
    on_boundary: Any
    errors: Any
    interval: Any  # unless it is the normal one


def _errors(estimator: Estimator, engine: Engine, theta: Array) -> _Analytic:
    error = engine.parameter_error(estimator, theta)
    mse = engine.second_order(theta, error, CELLS)
    slopes = jax.jacfwd(partial(reported, engine.effects))(theta[: len(error.covariance)])
    unidentified = (slopes != 0) @ error.unidentified | undefined(engine.effects, theta)
    se = jnp.sqrt(jnp.abs((slopes @ error.covariance * slopes).sum(1)))
    limited = mse.g3 > 0.999 * engine.g3_limit(theta)
    return _Analytic(error, mse, se, ~unidentified, engine.mirror_images(theta), limited)


def _estimate(fallback: bool, estimator: Estimator, engine: Engine) -> Estimate:
    return engine.estimate(estimator, None, fallback=fallback)


_search_areas = compiled(static=1, once=True, loops=True)(_estimate)
_search_long = compiled(static=1)(_estimate)  # which repays optimising, however small


@compiled(static=1, once=True)
def _analyse(
    analytic: bool, estimator: Estimator, engine: Engine, theta: Array, level: Array
) -> _Analysis:
    errors, interval = _errors(estimator, engine, theta) if analytic else None, None
    if errors is not None and not engine.is_normal:
        ends = cast(SkewedEngine, engine).interval(theta, errors.mse.total, level)
        interval = [engine.baseline + it for it in ends]
    return _Analysis(
        engine.baseline + engine.predict(theta),
        engine.coefficients(theta),
        engine.log_likelihood(theta, restricted=estimator.restricted),
        reported(engine.effects, theta),
        engine.space.on_boundary(theta),
        errors,
        interval,
    )


def _search(
    estimator: Estimator, spec: Specification, level: float, *, analytic: bool
) -> tuple[Estimate, _Analysis, list[str]]:
    """With a second try by the fallback optimiser, and notes on how that went."""
    blank = spec.engine_ahead()
    is_long = spec.law is not None or (spec.related and spec.related.network)
    search = _search_long if is_long else _search_areas
    _analyse.ahead(analytic, estimator, blank, search.ahead(False, estimator, blank).theta, level)

    def attempt(*, fallback: bool) -> tuple[Estimate, _Analysis]:
        found = search(fallback, estimator, spec.engine)
        return found, _analyse(analytic, estimator, spec.engine, found.theta, level)

    (found, result), notes = attempt(fallback=False), []
    if not found.converged:
        rescued, second = attempt(fallback=True)
        if np.isfinite(second.loglik) and not second.loglik < result.loglik - 1e-4:
            found, result = rescued, second
            notes.append(
                "Newton's method failed, so the search went on by L-BFGS from "
                f"{found.starts} starting values."
            )
    if not found.converged:
        reason = _FAILURES[Status(int(found.status))]
        notes.append(f"The fit did not converge: {reason}. Do not rely on its results.")
    return found, result, notes


@compiled(static=0, once=True)
def _along_ridge(engine: Engine, theta: Array) -> Array:
    return engine.along_ridge(theta)


@compiled(static=0, once=True)
def _second_order(engine: Engine, theta: Array, error: ParameterError, target: Target) -> MSE:
    return engine.second_order(theta, error, target)


def _with_parts(estimate: np.ndarray, mse: MSE, level: float) -> Figures:
    total, g1, g2, g3 = map(np.asarray, mse)
    return estimate_columns(estimate, total, level) | {"g1": g1, "g2": g2, "g3": g3}


def _coefficients(estimate: np.ndarray, se: np.ndarray, level: float) -> Figures:
    return {"estimate": estimate, "se": se, **normal_interval(estimate, se, level)}


class LikelihoodFitted(Fitted):
    """By REML, ML or moments."""

    procedure: Eblup

    @classmethod
    def solve(
        cls, spec: Specification, options: FitOptions, procedure: Any, progress: bool | None
    ) -> State:
        estimator = procedure.estimator.as_data()
        found, result, notes = _search(estimator, spec, options.level, analytic=True)
        theta = np.asarray(found.theta)
        if result.errors.parameter.unidentified.sum() > 1:
            moved = np.asarray(_along_ridge(spec.engine, theta))
            if not np.allclose(moved, theta, rtol=1e-6, atol=0):
                theta, result = moved, _analyse(True, estimator, spec.engine, moved, options.level)
        errors, columns = result.errors, len(spec.table.terms)
        predicted, mse, limited = spec.trimmed((result.estimate, errors.mse, errors.limited))
        if not np.isfinite(result.loglik + mse.total.sum()):
            raise InputError(
                "The likelihood or its derivatives are not finite. Check the direct estimates, "
                "their standard errors and the covariates for absurdly large or small numbers."
            )
        spec.require_valid(theta)
        parameters = {"estimate": result.parameters, "se": errors.se}
        parameters |= {"on_boundary": result.on_boundary, "identified": errors.identified}
        if result.on_boundary.any() or not errors.identified.all():
            notes += spec.parameter_notes(parameters)
        if (limited := spec.table.present & limited).any():
            notes.append(
                f"The predictions of {spec.table.name_cells(limited)} rest on a parameter that the "
                "data barely identify. Their g3 is held to about half the variance of the effects."
            )
        estimate, covariance = (it[:columns] for it in result.coefficients)
        se = np.sqrt(np.diag(covariance))
        p_values = two_sided_p(estimate / se)
        ends = dict(zip(("lower", "upper"), spec.trimmed(result.interval or ()), strict=False))
        return State(
            spec.trimmed_theta(theta),
            bool(found.converged),
            float(result.loglik),
            _with_parts(predicted, mse, options.level) | ends,
            _coefficients(estimate, se, options.level) | {"z": estimate / se, "p_value": p_values},
            parameters,
            {name: it for name, it in errors.parameter._asdict().items() if it is not None},
            (*notes, *spec.sign_notes(errors.either_sign)),
            {},
        )

    def figures(self, target: Target) -> Figures:
        details: dict[str, Any] = {
            "bias": np.zeros(count_entries(self.spec.effects)),
            **self.state.details,
        }
        error = ParameterError(*(details[name] for name in ParameterError._fields))
        mse = _second_order(self.engine, self.theta, error, self.spec.padded_target(target))
        mse = self.spec.trimmed(mse, target)
        return _with_parts(target.of(self.state.cells["estimate"]), mse, self.options.level)

    @property
    def criteria(self) -> dict[str, float]:
        parameters = len(self.table.terms) + count_entries(self.spec.effects)
        return aic_and_bic(math, self.state.loglik, parameters, self.spec.observations)

    def facts(self) -> dict[str, str]:
        restricted = self.procedure.estimator.restricted
        return {
            "Restricted log-likelihood"
            if restricted
            else "Log-likelihood": f"{self.state.loglik:.3f}",
            "AIC, BIC": "{aic:.3f}, {bic:.3f}".format(**self.criteria),
            "Converged": "yes" if self.state.converged else "NO",
        }


@compiled(static=0, once=True)
def _g1(world: World) -> Array:
    return world.sample.g1


def _jackknife(world: World) -> tuple[np.ndarray, np.ndarray]:
    sample = world.sample
    areas = len(sample.engine.y)
    job = retried(AreaDeleted(), world, sample.footprint, effort=effort_of(areas, sample.footprint))
    tally = run(job, areas, "Jackknife")
    if tally.failures:
        raise _inestimable()
    return jackknife_errors(np, _g1(world), sample.engine.observed, tally.means)


def _inestimable() -> InputError:
    return InputError(
        "The coefficients cannot be estimated, with all areas or without one of them. Either a "
        "covariate's errors are about as large as its spread over the areas, or one area alone "
        "determines a coefficient. Drop that covariate."
    )


class JackknifeFitted(Fitted):
    """For an engine whose theta is one variance and then the coefficients."""

    @classmethod
    def solve(
        cls, spec: Specification, options: FitOptions, procedure: Any, progress: bool | None
    ) -> State:
        found, result, notes = _search(procedure.estimator, spec, options.level, analytic=False)
        if not found.converged:
            raise _inestimable()
        fit = Refit(np.True_, found.theta, result.estimate - spec.engine.baseline, None)
        mse, variances = _jackknife(world_at(spec.engine, procedure, fit, CELLS))
        real = slice(1 + len(spec.table.terms))
        theta, se = np.asarray(found.theta)[real], np.sqrt(variances[real])
        return State(
            theta,
            True,
            float(result.loglik),
            estimate_columns(*spec.trimmed((result.estimate, mse)), options.level),
            _coefficients(theta[1:], se[1:], options.level),
            {"estimate": result.parameters, "se": se[:1], "on_boundary": result.on_boundary},
            {},
            (*notes, *["sigma2_v is estimated at zero."] * bool(result.on_boundary.any())),
            {},
        )

    def figures(self, target: Target) -> Figures:
        world = world_at(self.engine, self.procedure, self.refit, self.spec.padded_target(target))
        mse = self.spec.trimmed(_jackknife(world)[0], target)
        return estimate_columns(target.of(self.state.cells["estimate"]), mse, self.options.level)

    def lost_variance(self) -> np.ndarray:
        return self.state.cells["mse"]

    def facts(self) -> dict[str, str]:
        return {"Standard errors": "jackknife"}
