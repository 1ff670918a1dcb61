"""The fits that are posteriors, and which kind of fit each method gives."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import warn
from jaxsae._inference.capabilities import Capability
from jaxsae._results import criteria, predictive
from jaxsae._results.criteria import Criterion
from jaxsae._results.fits import Fit, LikelihoodFit
from jaxsae._results.fitted import Fitted
from jaxsae._results.nuts_fit import NutsFitted
from jaxsae._results.point_fit import LikelihoodFitted
from jaxsae._results.posterior_fit import PosteriorFitted
from jaxsae._results.sampling_models import sampling_model
from jaxsae._tables import name_rows

_PARETO_LIMIT = 0.7


class BayesFit(Fit):
    """A posterior. `estimate` is its mean, `mse` its variance, and intervals are equal-tailed.

    `loglik` is the restricted log-likelihood at the posterior mean of the variance parameters.
    See `Fit` for the other attributes.

    Source:
        van den Brakel, Buelens and Boonstra (2013).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit("hb")
        >>> fit.draws["estimates"].shape
        (4, 1000, 43)
    """

    _fitted: PosteriorFitted

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Posterior draws of "variance_parameters", "coefficients" and "estimates".

        Each is (chains, draws, rows), in the row order of the table of that name.
        """
        fitted = self._fitted
        coefficients, cells = fitted.exact_draws
        rows = fitted.table.rows(np.moveaxis(fitted.scale.inverse(cells), 0, -1)).T
        shape = *fitted.theta_draws.shape[:2], -1
        return {
            "variance_parameters": fitted.parameter_draws,
            "coefficients": coefficients.reshape(shape),
            "estimates": rows.reshape(shape),
        }

    def to_arviz(self) -> Any:
        """The draws and the pointwise log-likelihood as a DataTree. Needs the `arviz` extra."""
        try:
            from arviz_base import from_dict
        except ImportError:
            raise ImportError("to_arviz needs arviz-base: pip install arviz-base") from None
        fitted, table = self._fitted, self._fitted.table
        groups: dict[str, Any] = {"posterior": self.draws, "sample_stats": fitted.sample_stats}
        labels: dict[str, Any] = {
            "parameter": list(self.variance_parameters.index),
            "term": table.terms,
        }
        if Capability.AREA_LEVEL in fitted.spec.capabilities:
            model = sampling_model(fitted.spec)
            labels["observed_row"] = rows = np.flatnonzero(table.rows(model.counted) == 1)
            order = table.rows(model.counted.cumsum().reshape(model.counted.shape) - 1)[rows]
            logs = model.pointwise(fitted.mean_draws)[:, order.astype(int)]
            groups["log_likelihood"] = {"direct": logs.reshape(*fitted.theta_draws.shape[:2], -1)}
        axes = {"variance_parameters": "parameter", "coefficients": "term", "estimates": "row"}
        return from_dict(
            {name: group for name, group in groups.items() if group},
            coords=labels,
            dims={name: [axis] for name, axis in (axes | {"direct": "observed_row"}).items()},
        )

    @cached_property
    def waic(self) -> Criterion:
        """Watanabe's criterion, pointwise over direct estimates given the random effects."""
        return criteria.waic(self._fitted.spec, self._fitted.mean_draws)

    @cached_property
    def dic(self) -> Criterion:
        """The deviance information criterion, given the random effects."""
        return criteria.dic(self._fitted.spec, self._fitted.mean_draws)

    @cached_property
    def loo(self) -> Criterion:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling."""
        result = criteria.loo(self._fitted.spec, self._fitted.mean_draws)
        assert result.pointwise is not None
        if (unreliable := result.pointwise["pareto_k"].to_numpy() > _PARETO_LIMIT).any():
            warn(
                f"PSIS-LOO is unreliable: Pareto k exceeds {_PARETO_LIMIT} in "
                f"{name_rows(self._fitted.table.keys, unreliable)}. That is usual where an area's "
                "own estimate dominates its prediction."
            )
        return result

    def predictive_checks(self, contrast: Mapping[Any, float] | None = None) -> pd.DataFrame:
        """Posterior predictive p-values, in a row for each outcome or in one for a contrast.

        T1 is the chi-squared distance, T2 the maximum, T3 the minimum, T4 the mean, T5 the
        variance and T6 the asymmetry. A value near 0 or 1 shows a poor fit in that respect.

        Args:
            contrast: Weights as for `contrast`, to check that in place of each outcome.

        Returns:
            A column of p-values for each statistic.

        Source:
            van den Brakel and Boonstra (2018).
        """
        return predictive.p_values(self._fitted.checks(contrast))


class NutsFit(BayesFit):
    """A sampled posterior. `variance_parameters` also has `r_hat`, `ess_bulk` and `ess_tail`.

    Source:
        The priors are those of van den Brakel and Boonstra (2018).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> bool(model.fit("nuts").variance_parameters["r_hat"].item() < 1.01)
        True
    """

    @property
    def divergences(self) -> int:
        """How many transitions after warm-up diverged."""
        return int(self._fitted.sample_stats["diverging"].sum())


_FACES = {
    NutsFitted: NutsFit,
    PosteriorFitted: BayesFit,
    LikelihoodFitted: LikelihoodFit,
    Fitted: Fit,
}


def face_of(model: Any, fitted: Fitted) -> Fit:
    return next(face for kind, face in _FACES.items() if isinstance(fitted, kind))(model, fitted)
