"""What every model shares: a table of arrays, a covariance structure and the ways to fit them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, TypedDict, overload

import numpy as np
import pandas as pd

from jaxsae._bayes.nuts import Settings
from jaxsae._bayes.priors import Prior, make_prior
from jaxsae._errors import InputError
from jaxsae._models.bayes_fit import BayesFit
from jaxsae._models.columns import require_level
from jaxsae._models.fit import Fit
from jaxsae._models.likelihood_fit import LikelihoodFit
from jaxsae._models.nuts_fit import NutsFit
from jaxsae._models.procedures import Eblup, HierarchicalBayes, Procedure, ShortChain
from jaxsae._models.quadrature_fit import QuadratureFit
from jaxsae._models.safeguards import require_bounded_likelihood
from jaxsae._tables import AreaTable, require_choice, require_count, require_seed
from jaxsae._tables.messages import is_number
from jaxsae.core import AreaData, Effects
from jaxsae.core._compile import compiled
from jaxsae.core._effects import labels, layout
from jaxsae.core._estimators import (
    FAY_HERRIOT_METHODS,
    LIKELIHOOD_METHODS,
    Estimator,
    choose_estimator,
)
from jaxsae.core._problem import Problem, prepare
from jaxsae.core._structures import is_fay_herriot

prepared = compiled(static=1, once=True)(prepare)


class TableOptions(TypedDict, total=False):
    """The options that every model shares with `FayHerriot`, and those for correlated errors."""

    se: str | None
    variance: str | None
    moe: str | None
    moe_level: float
    limits: Sequence[str] | None
    limits_level: float
    time_step: float | str | None
    missing_covariates: str
    zero_variance: str
    transform: str | None
    effective_sample_size: str | None
    rate_base: float | None
    sampling_correlation: Sequence[float] | float | None
    outcome_correlation: float | str | pd.DataFrame | None
    sampling_covariance: Mapping[Any, pd.DataFrame] | pd.DataFrame | None


def read_prior_scale(scale: Any, methods: Sequence[str]) -> float | None:
    if scale is None:
        return None
    if not {"hb", "nuts"} & set(methods):
        raise InputError('prior_scale= needs the method "hb" or "nuts".')
    if not is_number(scale) or not 0 < scale < np.inf:
        raise InputError(f"prior_scale must be a positive number, not {scale!r}.")
    return float(scale)


class Model:
    """The base of all models. Constructing a model checks its table; `fit` does the rest."""

    _title: str

    def __init__(self, table: AreaTable, effects: Effects) -> None:
        self._table = table
        self._effects = effects

    @property
    def formula(self) -> str:
        """The formula of the fixed part."""
        return self._table.formula

    @cached_property
    def _problem(self) -> Problem:
        return self._problem_for(self._table.direct)

    def _problem_for(self, direct: np.ndarray) -> Problem:
        table = self._table
        data = AreaData(direct, table.covariates, table.sampling, self._times)
        return prepared(self._effects, data, table.offset)

    @property
    def _scalar_problem(self) -> Problem:
        """For a Fay-Herriot model: the problem with one cell an area."""
        return self._problem

    @property
    def _times(self) -> np.ndarray:
        """What the covariance function gets: time since the first period, or else the cells."""
        if self._table.time is None:
            return np.arange(self._table.direct.shape[1], dtype=float)
        return self._table.grid.elapsed

    @property
    def _observations(self) -> int:
        return int(np.count_nonzero(~np.isnan(self._table.direct)))

    @property
    def _is_fay_herriot(self) -> bool:
        return is_fay_herriot(self._effects, self._table.direct.shape[1])

    @overload
    def fit(self, method: Literal["hb", "nuts"], **options: Any) -> BayesFit: ...
    @overload
    def fit(self, method: str = "reml", **options: Any) -> LikelihoodFit: ...
    def fit(  # type: ignore[misc]
        self,
        method: str = "reml",
        *,
        level: float = 0.95,
        information: str | None = None,
        prior_scale: float | None = None,
        priors: Mapping[str, Any] | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 500,
        target_accept: float = 0.85,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Fit:
        """Estimate the parameters, predict every row and say how wrong each prediction may be.

        Args:
            method: "reml", "ml" or "nuts"; for Fay-Herriot also "moment", "prasad_rao",
                "adjusted_reml", and "hb" for Bayes by quadrature.
            level: The coverage of the intervals.
            information: The form of the information in the MSE: "ml" for
                tr(V^-1 V_j V^-1 V_k) / 2, or "reml" for the same with P. The default is "ml" for
                Fay-Herriot and otherwise follows `method`.
            prior_scale: The scale of the half-Cauchy or half-t prior of each standard deviation,
                in the unit of the estimates. By default it comes from the data, except that
                Fay-Herriot has a flat prior on sigma2_v.
            priors: NumPyro distributions by parameter name, in place of the defaults.
            chains: How many chains NUTS runs.
            draws: How many draws a chain keeps. Under "hb" only `draws` and what is computed from
                them depend on this.
            warmup: How many draws a chain spends on adapting.
            target_accept: Raise this towards 1 if transitions diverge.
            seed: The seed of the draws.
            progress: Whether to show a progress bar; by default only on long interactive runs.
        """
        require_choice("method", method, self._methods)
        level = require_level(level)
        require_bounded_likelihood(self._table)
        if method not in ("hb", "nuts"):
            if prior_scale is not None or priors is not None:
                raise InputError(f'A prior needs method="hb" or method="nuts", not {method!r}.')
            return LikelihoodFit(self, method, self._estimator(method, information), level)
        if information is not None:
            raise InputError(f"information= applies to 'reml' and 'ml', not to {method!r}.")
        prior = self._prior(read_prior_scale(prior_scale, [method]), priors)
        shape = require_count("chains", chains, 1), require_count("draws", draws, 10)
        if method == "hb":
            return QuadratureFit(self, prior, level, require_seed(seed), shape)
        warmup = require_count("warmup", warmup, 1)
        target_accept = require_level(target_accept, "target_accept")
        settings = Settings(*shape, warmup, target_accept, require_seed(seed))
        return NutsFit(self, prior, level, settings, progress)

    def _estimator(self, method: str, information: str | None = None) -> Estimator:
        spare = self._observations - len(self._table.terms)
        if method == "adjusted_reml" and spare <= 2:
            raise InputError("Adjusted REML needs three more sampled areas than coefficients.")
        return choose_estimator(method, information, fay_herriot=self._is_fay_herriot)

    def _prior(self, scale: float | None, priors: Mapping[str, Any] | None = None) -> Prior:
        prior = make_prior(self._effects, scale, priors, flat=self._is_fay_herriot)
        areas, coefficients = self._observations, len(self._table.terms)
        if prior.flat and not prior.overrides and areas <= coefficients + 2:
            raise InputError(
                f"With a flat prior on sigma2_v the posterior is improper: {coefficients} "
                f"coefficient(s) need more than {coefficients + 2} sampled areas, and there are "
                f"{areas}. Use fewer covariates, or a proper prior through prior_scale= or priors=."
            )
        return prior

    def _procedure(self, method: str, prior_scale: float | None = None) -> Procedure:
        """A method as replicates apply it."""
        require_choice("method", method, self._methods)
        if method in ("hb", "nuts"):
            return (HierarchicalBayes if method == "hb" else ShortChain)(self._prior(prior_scale))
        return Eblup(self._estimator(method))

    @property
    def _methods(self) -> tuple[str, ...]:
        if self._is_fay_herriot:
            return (*FAY_HERRIOT_METHODS, "hb", "nuts")
        return (*LIKELIHOOD_METHODS, "nuts")

    def _facts(self) -> dict[str, str]:
        table = self._table
        usable, rows = int(table.present.sum()), len(table.keys)
        counts = [f"{self._observations:,} with a direct estimate"]
        if usable > self._observations:
            counts.append(f"{usable - self._observations:,} predicted without one")
        if rows > usable:
            counts.append(f"{rows - usable:,} excluded for a missing covariate")
        axes = {"Areas": table.areas, "Times": table.times, "Outcomes": table.outcomes}
        sizes = {name: f"{len(axis):,}" for name, axis in axes.items() if axis is not None}
        if table.grid.step != 1:
            sizes["Time step"] = table.grid.step_in_words
        return {
            "Formula": self.formula,
            **({} if table.transform is None else {"Scale": table.transform.name}),
            **sizes,
            "Rows": ", ".join(counts),
        }

    def _require_engine(self, analysis: str) -> None:
        """Refuse an analysis that needs the one general model, if this is another kind."""

    def _require_valid(self, theta: np.ndarray) -> None:
        """Refuse estimates at which the covariance function misbehaves. Named models never do."""

    def _extrapolation_notes(self, wide: np.ndarray) -> list[str]:
        """What predictions assume beyond the data. `wide` marks the cells with a huge MSE."""
        return []

    def _sign_notes(self, ambiguous: np.ndarray) -> list[str]:
        """`ambiguous` marks the entries of theta that fit as well with the other sign."""
        names = [name for name, _, place in layout(self._effects) if ambiguous[place].any()]
        return [
            f"The data do not identify the sign of {name}, as when estimates are always an even "
            "number of steps apart. The positive is taken; predictions between them rest on it."
            for name in names
        ]

    @property
    def _parameter_labels(self) -> pd.Index:
        outcomes = self._table.outcomes
        names = [] if outcomes is None else [str(outcome) for outcome in outcomes]
        return pd.Index(labels(self._effects, names), name="parameter")

    def _parameter_table(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(columns, self._parameter_labels)

    def _parameter_notes(self, parameters: pd.DataFrame) -> list[str]:
        notes = []
        bound = parameters[parameters["on_boundary"] & parameters["identified"]]
        if len(bound):
            values = ", ".join(f"{name} = {value:.4g}" for name, value in bound["estimate"].items())
            notes.append(
                f"An estimate lies on the boundary of its range ({values}). The fit is valid, but "
                "the second-order MSE is rougher there, and so are the parameters' standard errors."
            )
        if len(unidentified := parameters.index[~parameters["identified"]]):
            notes.append(
                f"The data do not identify {', '.join(unidentified)}: other values fit equally "
                "well, so any correlation is put as near zero as they allow. Those standard "
                "errors mean nothing, and rows without an estimate may rest on the choice."
            )
        return notes

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r}, {len(self._table.areas):,} areas)"
