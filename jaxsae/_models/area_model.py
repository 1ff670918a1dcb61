"""A model with a researcher's own covariance function, and the checks that function must pass."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array

from jaxsae._errors import InputError, warn
from jaxsae._models.model import Model, TableOptions
from jaxsae._models.relating import refuse_relating
from jaxsae._results.specification import Specification
from jaxsae._tables import build_table
from jaxsae.core import Effects
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import count_entries, covariance_at, layout
from jaxsae.core._effects.kinds import Bounded, Dependence, Kind, NonNegative, RootedVariance
from jaxsae.core._effects.space import search_space


class _OwnSpec(Specification):
    kind, title = "AreaModel", "Area-level model"

    def set_up(self, effects: Effects, saved: Mapping[str, Any] | None = None) -> None:
        if not isinstance(effects, Effects):
            raise InputError(
                f"effects must be jaxsae.Effects(covariance, parameters), not {effects!r}."
            )
        self.effects = effects
        thetas = self._trial_values()
        self.require_valid(thetas)
        self.effects = self._with_refined_kinds(thetas[0])
        if saved is None:
            self._warn_if_origin_matters(thetas[0])
            return
        same = saved["parameters"] == self._declared() and np.allclose(
            self._evaluate(saved["thetas"])[0],
            saved["matrices"],
            rtol=1e-7,
            atol=1e-9 * np.abs(saved["matrices"]).max(),
        )
        if not same:
            raise InputError(
                "effects= is not the covariance that this fit was saved with: its parameters, "
                f"{saved['parameters']}, or its values differ."
            )

    def _declared(self) -> str:
        return ", ".join(
            f"{name}={it}" for name, it in self.structure["effects"].parameters.items()
        )

    def saved_structure(self, theta: np.ndarray, *, microdata: bool = False) -> dict[str, Any]:
        """A function cannot be stored, so its values stand in, to know it by."""
        thetas = np.stack([theta, self._trial_values()[0]])
        return {
            "parameters": self._declared(),
            "thetas": thetas,
            "matrices": self._evaluate(thetas)[0],
        }

    @classmethod
    def loaded_structure(cls, saved: dict[str, Any], effects: Any) -> dict[str, Any]:
        if effects is None:
            raise InputError(
                "This fit has a covariance function of your own, which no file holds. Pass it "
                f"again as effects=, with the parameters {saved['parameters']}."
            )
        return {"effects": effects, "saved": saved}

    def _trial_values(self) -> np.ndarray:
        direct = self.table.direct
        spread = np.full(direct.shape[1], np.nanvar(direct) or 1.0)
        try:
            return np.asarray(_starts(self.effects, self.times, spread))
        except InputError:
            raise
        except Exception as error:  # the function is the user's code, so it can raise anything
            raise InputError(
                f"The covariance function failed with {type(error).__name__}: "
                f"{str(error).partition(chr(10))[0]} It gets (parameters, times), with parameters "
                f"{list(self.effects.parameters)}, and must use jax.numpy and no `if` on them."
            ) from error

    def _evaluate(self, thetas: np.ndarray, origin: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """G and its derivatives at a few values, one at a time so that one program serves."""
        cells = self.table.direct.shape[1]
        results = [_value_and_slopes(self.effects, cells, at, self.times - origin) for at in thetas]
        return np.array([G for G, _ in results]), np.array([slopes for _, slopes in results])

    def require_valid(self, theta: np.ndarray) -> None:
        thetas = np.atleast_2d(theta)
        for at, G in zip(thetas, self._evaluate(thetas)[0], strict=True):
            if fault := _fault(G):
                places = [(name, at[place]) for name, _, place in layout(self.effects)]
                values = ", ".join(
                    f"{name} = {value[0]:.4g}" for name, value in places if len(value)
                )
                raise InputError(
                    f"The covariance function is not a covariance: at {values} its matrix is "
                    f"{fault}. Correct the function, or narrow the intervals of its parameters."
                )

    def _with_refined_kinds(self, theta: np.ndarray) -> Effects:
        """Tell the engine how the function behaves where each parameter is zero."""
        matrices, slopes = self._evaluate(theta * (1 - np.eye(count_entries(self.effects))))
        smooth = np.isfinite(slopes).all(axis=(1, 2, 3))

        def refined(kind: Kind, place: slice) -> Kind:
            if kind == NonNegative() and not smooth[place].all():
                return RootedVariance()
            valid = smooth[place].all() and not any(map(_fault, matrices[place]))
            return Dependence(kind.lower, kind.upper) if type(kind) is Bounded and valid else kind

        kinds = {name: refined(kind, place) for name, kind, place in layout(self.effects)}
        return Effects(self.effects.covariance, kinds)

    def _warn_if_origin_matters(self, theta: np.ndarray) -> None:
        table = self.table
        if table.times is None or table.grid.surveyed[0]:
            return
        seen = np.ix_(*[~np.isnan(table.direct).all(0)] * 2)
        origins = 0, self.times[table.grid.surveyed.argmax()]
        own, shifted = (self._evaluate(theta[None], it)[0][0][seen] for it in origins)
        if not np.allclose(own, shifted, atol=0):
            warn(
                f"The covariance function depends on where time starts, and {table.times[0]} sets "
                "that although it has no direct estimate. Without its rows the fit would differ."
            )


class AreaModel(Model):
    """Any area-level model, given the covariance of one area's random effects.

        y_i = X_i b + u_i + e_i,   u_i ~ N(0, effects.covariance(parameters, times))

    `times` holds the distinct times in the column's own unit, counted from the first. Without a
    time column it is 0, 1, ... for each outcome. With both, the matrix has a row for each outcome
    and time, as in `jnp.kron(between_outcomes, over_time)`; outcomes are in sorted order.

    Args:
        formula: Such as "y ~ x + C(year)". Its terms are evaluated as Python code.
        table: A row for each area, or each area and time or outcome.
        area: The column that names the area.
        effects: The covariance function and its parameters.
        time: The column of times, which need not be evenly spaced.
        outcome: The column that names the outcome.
        **options: `se`, `variance` or `moe`, and the other options of `RaoYu`.

    Raises:
        InputError: As `FayHerriot` does; and if the function gives no covariance matrix of the
            right shape.

    Source:
        The general linear mixed model in Fay and Diallo (2012).

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> area, year = np.divmod(np.arange(120), 4)
        >>> y = rng.normal(size=(30, 4)).cumsum(1).ravel() + rng.normal(size=120)
        >>> table = pd.DataFrame({"area": area, "year": year, "y": y, "se": 1.0})
        >>> def covariance(parameters, times):
        ...     return parameters["sigma2"] * parameters["rho"] ** abs(times[:, None] - times[None])
        >>> kinds = {"sigma2": jaxsae.Variance(), "rho": jaxsae.Interval(0.01, 0.99)}
        >>> effects = jaxsae.Effects(covariance, kinds)
        >>> keys = {"area": "area", "time": "year", "se": "se"}
        >>> fit = jaxsae.AreaModel("y ~ 1", table, effects=effects, **keys).fit()
        >>> fit.variance_parameters["estimate"].round(2).to_dict()
        {'sigma2': 2.19, 'rho': 0.81}
    """

    _kind = _OwnSpec

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        effects: Effects,
        time: str | None = None,
        outcome: str | None = None,
        **options: Unpack[TableOptions],
    ) -> None:
        refuse_relating(
            options,
            "an AreaModel has independent areas. "
            "For your own effects on a graph, give FayHerriot a jaxsae.Spatial",
        )
        arrays = build_table(formula, table, area=area, time=time, outcome=outcome, **options)
        super().__init__(arrays, effects=effects)


@compiled(static=1, once=True)
def _starts(effects: Effects, times: Array, spread: Array) -> Array:
    space = search_space(effects, times, spread / 100, spread)
    return jax.vmap(space.theta)(space.starts[::-1] if len(space.bounds[0]) == 1 else space.starts)


@compiled(static=2, once=True)
def _value_and_slopes(
    effects: Effects, cells: int, theta: Array, times: Array
) -> tuple[Array, ...]:
    def covariance(at: Array) -> Array:
        return covariance_at(effects, at, times, cells)

    return covariance(theta), jax.jacfwd(covariance)(theta)


def _fault(G: np.ndarray) -> str | None:
    if not np.isfinite(G).all():
        return "not finite"
    scale = np.sqrt(np.maximum(np.abs(np.diag(G)), np.finfo(float).tiny ** 0.5))
    correlations = G / scale[:, None] / scale
    if np.abs(correlations - correlations.T).max() > 1e-6:
        return "not symmetric"
    return "not positive semi-definite" if np.linalg.eigvalsh(correlations)[0] < -1e-6 else None
