"""Areas far from the regression, which t effects allow for and normal ones do not."""

from typing import Any

import numpy as np

from jaxsae._inference.capabilities import Capability
from jaxsae._results.figures import Figures, critical_value
from jaxsae._results.fitted import Fitted, State
from jaxsae._results.specification import Specification
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import has_t_effects

_LIGHT, _FAR = 0.5, 3.0
_FALSE_ALARM = 0.001  # for a whole data set from the normal model


@compiled(static=0, once=True)
def _weights(engine: Any, theta: Any) -> Any:
    return engine.effect_weights(theta)[:, None]


def _residuals(spec: Specification, state: State) -> np.ndarray:
    table = spec.table
    variances = state.parameters["estimate"][0] + table.variances
    errors = table.less_offset - table.covariates @ state.coefficients["estimate"]
    return np.nan_to_num(errors / np.sqrt(np.where(variances > 0, variances, np.inf)))


def find_outliers(spec: Specification, state: State) -> tuple[Figures, list[str]]:
    """For a model that is not normal: the state's details, and warnings."""
    if spec.law is None:
        return {}, []
    if not has_t_effects(spec.effects):
        return {}, tail_notes(spec, state)
    residuals = _residuals(spec, state)
    weights = spec.trimmed(_weights(spec.engine, spec.padded_theta(state.theta)))
    found = (weights < _LIGHT) & (np.abs(residuals) > _FAR)
    note = (
        f"The t effects treat {spec.table.name_cells(found)} as outlying: shrunk little, and with "
        "little pull on the regression. Check those data; fit.outliers lists them."
    )
    return {"residual": residuals, "weight": weights, "outlier": found}, [note] * bool(found.any())


def quiet_notes(fitted: Fitted) -> list[str]:
    """A normal model's are not warned of, which would stop programs that make warnings errors."""
    is_plain = fitted.spec.law is None and not fitted.is_own
    return tail_notes(fitted.spec, fitted.state) if is_plain else []


def tail_notes(spec: Specification, state: State) -> list[str]:
    table = spec.table
    plain = {Capability.ONE_VARIANCE, Capability.ADDITIVE, Capability.LIKELIHOOD}
    if not plain <= spec.capabilities or table.direct.shape[1] > 1:
        return []
    sizes, chance = np.abs(_residuals(spec, state)) * ~table.exact, _FALSE_ALARM / spec.observations
    far, remedy = sizes > critical_value(1 - chance), 'distribution="t"'
    if far.any() and (df := spec.structure.get("error_df")) is not None:
        from scipy.special import stdtr

        far, remedy = 2 * stdtr(df[:, None], -sizes) < chance, f"{remedy} with other variances="
    if not far.any():
        return []
    return [
        f"The estimates of {table.name_cells(far)} lie up to {sizes[far].max():.1f} standard "
        f"deviations from the regression, too far for this model. Check their data, or use "
        f"{remedy}."
    ]
