"""The Fay-Herriot model with covariates that are measured with error."""

from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxsae._batch import Job, Replicate, run
from jaxsae._errors import InputError
from jaxsae._models.columns import estimate_columns, normal_interval, require_level
from jaxsae._models.fit import Fit
from jaxsae._models.model import Model, TableOptions
from jaxsae._models.safeguards import require_bounded_likelihood
from jaxsae._tables import build_table, require_choice
from jaxsae._tables.noisy_covariates import read_noisy_columns, require_in_formula
from jaxsae.core import fay_herriot
from jaxsae.core._compile import compiled
from jaxsae.core._linalg import invert
from jaxsae.core._prediction import corrected

_MAX_ITERATIONS = 2000
_TOLERANCE = 1e-9


class _Data(NamedTuple):
    """In the engine's working basis. An area's C is loadings @ errors @ loadings'.

    The last row of `loadings` is the offset's, whose coefficient is 1.
    """

    y: Any
    X: Any
    psi: Any
    observed: Any
    loadings: Any
    errors: Any

    def noise(self, coefficients: Array) -> Array:
        """b' C_i b."""
        slopes = jnp.append(coefficients, 1) @ self.loadings
        return jnp.einsum("iq,iqr,ir->i", slopes, self.errors, slopes)


class _Solution(NamedTuple):
    converged: Array
    parameters: Array  # the coefficients, then sigma2_v
    estimate: Array
    g1: Array
    variance: Array


def _solve(data: _Data, used: Array) -> _Solution:
    """Iterate the modified least squares and the moment equation on the `used` areas."""
    y, X, psi = data[:3]
    floor = 1e-7 * psi.mean(where=used > 0)

    def update(state: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, *_, steps = state
        noise = jnp.einsum("i,ipq,iqr,isr->ps", weights, data.loadings, data.errors, data.loadings)
        inverse, logdet = invert((X.T * weights) @ X - noise[:-1, :-1])
        coefficients = inverse @ (weights * y @ X)
        bias = noise[:-1] @ jnp.append(coefficients, 1)
        coefficients += inverse @ (weights * (y - X @ coefficients) @ X + bias)
        excess = (y - X @ coefficients) ** 2 - psi - data.noise(coefficients)
        sigma2 = jnp.maximum(used @ excess / (used.sum() - X.shape[1]), 0)
        new = used / jnp.maximum(sigma2 + psi + data.noise(coefficients), floor) + 0 * logdet
        change = jnp.max(jnp.abs(new / weights - 1), where=used > 0, initial=0)
        # Half steps, because whole ones can cycle.
        return jnp.sqrt(new * weights), jnp.append(coefficients, sigma2), change, steps + 1

    first: tuple[Array, ...] = (used / (psi + psi.mean() + 1e-30), jnp.zeros(X.shape[1] + 1))
    first += (jnp.float64(jnp.inf), jnp.int32(0))
    _, parameters, change, _ = lax.while_loop(
        lambda state: (state[2] > _TOLERANCE) & (state[3] < _MAX_ITERATIONS), update, first
    )
    synthetic, prior = X @ parameters[:-1], parameters[-1] + data.noise(parameters[:-1])
    shrinkage = jnp.where(data.observed > 0, jnp.where(psi > 0, psi / (prior + psi), 0), 1)
    estimate = y - shrinkage * (y - synthetic)
    return _Solution(change <= _TOLERANCE, parameters, estimate, prior * shrinkage, prior + psi)


_solve_all = compiled(static=0, once=True)(_solve)


def _without_area(shared: tuple[_Data, _Solution], index: Array, key: Array) -> Replicate:
    data, full = shared
    found = _solve(data, data.observed.at[index].set(0))
    changes = {"estimate": found.estimate - full.estimate, "g1": found.g1 - full.g1}
    return Replicate(found.converged, changes, {"parameters": found.parameters - full.parameters})


class YbarraLohr(Model):
    """Fay-Herriot with covariates that are estimates themselves (Ybarra and Lohr, 2008).

    An area whose covariates have covariance C_i gives its direct estimate the weight

        gamma_i = (sigma2_v + b'C_i b) / (sigma2_v + b'C_i b + psi_i).

    The parameters come from modified least squares and moments, and the MSE from the jackknife.

    Args:
        formula: As for `FayHerriot`. A nonlinear term of a noisy covariate is linearised.
        table: A row for each area.
        area: The column that names the area.
        covariate_se: The column of standard errors of each noisy covariate, such as {"x": "x_se"}.
            These errors must be independent of the direct estimates'.
        covariate_covariance: The column of covariances of a pair, such as {("x", "z"): "xz"}.
        **options: `se`, `variance` or `moe`, and the other options of `FayHerriot`.
    """

    _title = "Ybarra-Lohr model"

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        covariate_se: Mapping[str, str],
        covariate_covariance: Mapping[tuple[str, str], str] | None = None,
        **options: Unpack[TableOptions],
    ) -> None:
        super().__init__(build_table(formula, table, area=area, **options), fay_herriot())
        if not (errors := require_in_formula(self._table, covariate_se)):
            raise InputError("covariate_se= names no covariate. Without any, use FayHerriot.")
        self._noisy = read_noisy_columns(self._table, errors, covariate_covariance)

    def fit(self, method: str = "moment", *, level: float = 0.95) -> Fit:  # type: ignore[override]
        """Estimate the parameters, and predict every row with its jackknife MSE.

        Args:
            method: Only "moment" exists for this model.
            level: The coverage of the intervals.
        """
        require_choice("method", method, ["moment"])
        require_bounded_likelihood(self._table)
        return _JackknifeFit(self, require_level(level))

    def _require_engine(self, analysis: str) -> NoReturn:
        raise InputError(f"{analysis} takes covariates as exact, so it does not accept YbarraLohr.")


class _JackknifeFit(Fit):
    def __init__(self, model: YbarraLohr, level: float) -> None:
        self.model, self.method, self.level = model, "moment", level
        table, problem = model._table, model._problem
        basis, observed = np.asarray(problem.basis), ~np.isnan(table.direct[:, 0])
        y, slopes = np.nan_to_num(table.less_offset[:, 0]), model._noisy.slopes
        loadings = np.concatenate([basis.T @ slopes[:, :-1], slopes[:, -1:]], axis=1)
        arrays = y, problem.covariates[:, 0], table.sampling[:, 0], observed * 1.0
        data = _Data(*arrays, loadings, model._noisy.covariances)
        full = _solve_all(data, data.observed)
        tally = run(
            Job(_without_area, (data, full), data.loadings.size, 0), len(observed), "Jackknife"
        )
        if tally.failures or not full.converged:
            raise InputError(
                "The coefficients cannot be estimated, with all areas or without one of them. "
                "Either a covariate's errors are about as large as its spread over the areas, or "
                "one area alone determines a coefficient. Drop that covariate."
            )
        factor = 1 - 1 / observed.sum()
        mse = corrected(np, full.g1, factor * tally.sums["g1"]) + factor * tally.squares["estimate"]
        estimate = np.asarray(full.estimate)[:, None] + (
            0 if table.offset is None else table.offset
        )
        self._store(estimate_columns(estimate, mse[:, None], level))
        self._tabulate(
            np.asarray(full.parameters), np.sqrt(factor) * tally.kept["parameters"], basis
        )
        squares = (data.y - data.X @ full.parameters[:-1]) ** 2
        variance = np.maximum(full.variance, np.finfo(float).tiny)[observed]
        self.loglik = (
            -float(np.sum(np.log(2 * np.pi * variance) + squares[observed] / variance)) / 2
        )
        self.converged = True
        self._announce(["sigma2_v is estimated at zero."] if full.parameters[-1] == 0 else [])

    def _tabulate(self, parameters: np.ndarray, changes: np.ndarray, basis: np.ndarray) -> None:
        estimate, se = basis @ parameters[:-1], np.linalg.norm(changes[:, :-1] @ basis.T, axis=0)
        columns = {"estimate": estimate, "se": se} | normal_interval(estimate, se, self.level)
        self.coefficients = pd.DataFrame(columns, pd.Index(self.model._table.terms, name="term"))
        self._theta = parameters[-1:]
        variance = {"estimate": self._theta, "se": np.linalg.norm(changes[:, -1])}
        self.variance_parameters = self.model._parameter_table(
            variance | {"on_boundary": self._theta == 0}
        )

    def _facts(self) -> dict[str, str]:
        return {"Standard errors": "jackknife"}
