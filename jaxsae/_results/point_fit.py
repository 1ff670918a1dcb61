"""Predictors at estimated parameters, with the second-order MSE or that of the jackknife."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._batch import retried, run
from jaxsae._errors import InputError
from jaxsae._inference.jackknife import AreaDeleted, jackknife_errors
from jaxsae._inference.model_choice import aic_and_bic
from jaxsae._inference.procedures import Eblup, Refit
from jaxsae._inference.refits import World
from jaxsae._results.figures import Figures, estimate_columns, normal_interval
from jaxsae._results.fitted import FitOptions, Fitted, State, world_at
from jaxsae._results.specification import Specification
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import reported, undefined
from jaxsae.core._engines.engine import Engine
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
    found: Estimate
    estimate: Any
    coefficients: Any
    loglik: Any
    parameters: Any
    on_boundary: Any
    errors: Any


def _errors(estimator: Estimator, engine: Engine, theta: Array) -> _Analytic:
    error = engine.parameter_error(estimator, theta)
    mse, slopes = (
        engine.second_order(theta, error, CELLS),
        jax.jacfwd(partial(reported, engine.effects))(theta),
    )
    unidentified = (slopes != 0) @ error.unidentified | undefined(engine.effects, theta)
    se = jnp.sqrt(jnp.abs((slopes @ error.covariance * slopes).sum(1)))
    limited = mse.g3 > 0.999 * engine.g3_limit(theta)
    return _Analytic(error, mse, se, ~unidentified, engine.mirror_images(theta), limited)


@compiled(static=3, once=True)
def _analyse(
    estimator: Estimator, analytic: bool, fallback: bool, engine: Engine, found: Estimate | None
) -> _Analysis:
    found = engine.estimate(estimator, None, fallback=fallback) if found is None else found
    theta = found.theta
    return _Analysis(
        found,
        engine.baseline + engine.predict(theta),
        engine.coefficients(theta),
        engine.log_likelihood(theta, restricted=estimator.restricted),
        reported(engine.effects, theta),
        engine.space.on_boundary(theta),
        _errors(estimator, engine, theta) if analytic else None,
    )


def _search(estimator: Estimator, engine: Engine, *, analytic: bool) -> tuple[_Analysis, list[str]]:
    """With a second try by the fallback optimiser, and notes on how that went."""
    result, notes = _analyse(estimator, analytic, False, engine, None), []
    if not result.found.converged:
        second = _analyse(estimator, analytic, True, engine, None)
        if np.isfinite(second.loglik) and not second.loglik < result.loglik - 1e-4:
            result = second
            notes.append(
                "Newton's method failed, so the search went on by L-BFGS from "
                f"{result.found.starts} starting values."
            )
    if not result.found.converged:
        reason = _FAILURES[Status(int(result.found.status))]
        notes.append(f"The fit did not converge: {reason}. Do not rely on its results.")
    return result, notes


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
        estimator, engine = procedure.estimator, spec.engine
        result, notes = _search(estimator, engine, analytic=True)
        if result.errors.parameter.unidentified.sum() > 1:
            moved = _along_ridge(engine, result.found.theta)
            if not np.allclose(moved, result.found.theta, rtol=1e-6, atol=0):
                result = _analyse(
                    estimator, True, False, engine, result.found._replace(theta=moved)
                )
        theta, errors = np.asarray(result.found.theta), result.errors
        if not np.isfinite(result.loglik + errors.mse.total.sum()):
            raise InputError(
                "The likelihood or its derivatives are not finite. Check the direct estimates, "
                "their standard errors and the covariates for absurdly large or small numbers."
            )
        spec.require_valid(theta)
        parameters = {"estimate": result.parameters, "se": errors.se}
        parameters |= {"on_boundary": result.on_boundary, "identified": errors.identified}
        if result.on_boundary.any() or not errors.identified.all():
            notes += spec.parameter_notes(parameters)
        if (limited := spec.table.present & errors.limited).any():
            notes.append(
                f"The predictions of {spec.table.name_cells(limited)} rest on a parameter that the "
                "data barely identify. Their g3 is held to about half the variance of the effects."
            )
        estimate, se = result.coefficients[0], np.sqrt(np.diag(result.coefficients[1]))
        p_values = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in estimate / se])
        return State(
            theta,
            bool(result.found.converged),
            float(result.loglik),
            _with_parts(result.estimate, errors.mse, options.level),
            _coefficients(estimate, se, options.level) | {"z": estimate / se, "p_value": p_values},
            parameters,
            {name: it for name, it in errors.parameter._asdict().items() if it is not None},
            (*notes, *spec.sign_notes(errors.either_sign)),
            {},
        )

    def figures(self, target: Target) -> Figures:
        error = ParameterError(*map(self.state.details.get, ParameterError._fields))  # type: ignore[arg-type]
        mse = _second_order(self.engine, self.theta, error, target)
        return _with_parts(target.of(self.state.cells["estimate"]), mse, self.options.level)

    @property
    def criteria(self) -> dict[str, float]:
        parameters = len(self.table.terms) + len(self.theta)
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
    tally = run(retried(AreaDeleted(), world, sample.footprint), len(sample.engine.y), "Jackknife")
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
        engine = spec.engine
        result, notes = _search(procedure.estimator, engine, analytic=False)
        if not result.found.converged:
            raise _inestimable()
        theta = np.asarray(result.found.theta)
        fit = Refit(np.True_, theta, result.estimate - engine.baseline, None)
        mse, variances = _jackknife(world_at(engine, procedure, fit, CELLS))
        se = np.sqrt(variances)
        return State(
            theta,
            True,
            float(result.loglik),
            estimate_columns(result.estimate, mse, options.level),
            _coefficients(theta[1:], se[1:], options.level),
            {"estimate": result.parameters, "se": se[:1], "on_boundary": result.on_boundary},
            {},
            (*notes, *["sigma2_v is estimated at zero."] * bool(result.on_boundary.any())),
            {},
        )

    def figures(self, target: Target) -> Figures:
        mse, _ = _jackknife(world_at(self.engine, self.procedure, self.refit, target))
        return estimate_columns(target.of(self.state.cells["estimate"]), mse, self.options.level)

    def lost_variance(self) -> np.ndarray:
        return self.state.cells["mse"]

    def facts(self) -> dict[str, str]:
        return {"Standard errors": "jackknife"}
