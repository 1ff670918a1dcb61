"""The units' own level of a nested-error model: their residuals, and tests of them."""

import numpy as np
import pandas as pd
from jax import Array

from jaxsae._results.fitted import Fitted
from jaxsae._results.unit_specification import units_of
from jaxsae.core._compile import compiled
from jaxsae.core._units.scales import UnitModel
from jaxsae.core._units.statistics import SampledUnits, summed_by_area

_ENOUGH = 20  # units, for the tests' approximations


@compiled(static=0, once=True)
def _residuals(model: UnitModel, units: SampledUnits, theta: Array) -> tuple[Array, Array]:
    engine = model.engine_of(units).unweighted
    own, found, counts = (
        engine.unit_parameters(theta),
        engine.residuals(theta),
        engine.solver.counts,
    )
    fitted = units.design @ own.coefficients
    left = model.scale.forward(units.values) - fitted
    within = left - (summed_by_area(left, units.areas, len(counts)) / counts)[units.areas]
    of_areas = (found.scores * found.precision**-0.5)[:, 0] * counts**-0.5
    return fitted, within / own.variance**0.5 + of_areas[units.areas]


def unit_residuals(fitted: Fitted, what: str) -> pd.DataFrame:
    """As Fuller and Battese transform them: about independent and standard normal."""
    spec = units_of(fitted.spec, what)
    units = spec.require_microdata(what)
    values, residuals = _residuals(spec.model, units, fitted.state.theta)
    areas = spec.table.areas[units.areas].to_frame(index=False)
    return pd.concat([areas, pd.DataFrame({"fitted": values, "residual": residuals})], axis=1)


def unit_tests(units: pd.DataFrame) -> pd.DataFrame:
    """D'Agostino and Pearson's of normality, and Koenker's of a variance that follows the mean."""
    from scipy import stats

    (fitted, residuals), rows = units.iloc[:, -2:].to_numpy().T, {}
    if len(units) >= _ENOUGH:
        rows["normal_units"] = tuple(stats.normaltest(residuals))
        if np.ptp(fitted) > 1e-9 * np.abs(fitted).max():
            statistic = len(units) * np.corrcoef(fitted, residuals**2)[0, 1] ** 2
            rows["equal_unit_variances"] = statistic, stats.chi2.sf(statistic, 1)
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="test"), ["statistic", "p_value"], float
    )
