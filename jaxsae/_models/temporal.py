"""The models of Fay and Diallo (2012) for areas observed over time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._models.model import Model, TableOptions
from jaxsae._models.relating import read_related
from jaxsae._results.specification import Specification
from jaxsae._tables import AreaTable, build_table, name_labels
from jaxsae._tables.messages import is_number, show
from jaxsae.core._effects.kinds import Autocorrelation, Dependence
from jaxsae.core._effects.related_effects import Spatial
from jaxsae.core._effects.structures import DYNAMIC, RAO_YU, SUPERORDINATE, Components, temporal

_MAX_SPAN = 2000
# Beyond this ratio of the last period's variance to the first's, float64 cannot invert V.
_MAX_GROWTH = 1e10
_MAX_DIGITS = 70


class _DynamicSpec(Specification):
    kind, title = "Dynamic", "Dynamic model"
    components: ClassVar[Components] = DYNAMIC

    def set_up(self, bounds: Sequence[float] | None) -> None:
        table, positions = self.table, _grid_positions(self.table)
        span = max(np.array(positions)[table.grid.surveyed].max(), 1)
        self.structure["bounds"] = lower, upper = bounds or self._default_bounds(span)
        _require_finite_growth(table, positions, (lower, upper))
        outcomes = 1 if table.outcomes is None else len(table.outcomes)
        self.effects = temporal(self.components, positions, self._rho_kind(lower, upper), outcomes)

    def _default_bounds(self, span: float) -> tuple[float, float]:
        limit = min(1.5, round(float(_MAX_GROWTH ** (0.5 / span)), 3))
        return -limit, limit

    def _rho_kind(self, lower: float, upper: float) -> Dependence:
        return Dependence(lower, upper)

    def extrapolation_notes(self, wide: np.ndarray) -> list[str]:
        times, grid = self.table.times, self.table.grid
        assert times is not None
        assert grid.positions is not None
        notes = []
        if len(between := times[grid.positions % 1 != 0]):
            notes.append(
                f"The periods with estimates set a step of {grid.step_in_words}, in which rho, "
                "sigma2_u and any lags count; time_step= states another. Within a step, as at "
                f"{name_labels(between)}, the data do not identify the sign of rho: the positive "
                "root is taken, or a damped wave if rho itself is negative."
            )
        return notes + self._backcast_notes(wide)

    def _backcast_notes(self, wide: np.ndarray) -> list[str]:
        """The series starts with the first estimate. An outcome that joins later starts unseen."""
        table = self.table
        by_outcome = ~np.isnan(table.direct).all(0).reshape(-1, len(table.time_values))
        early = table.present & (by_outcome.cumsum(1) == 0).ravel()
        late_outcome = early & np.tile(table.grid.surveyed.cumsum() > 0, len(by_outcome))
        if (absurd := late_outcome & wide).any():
            raise InputError(
                f"The data say too little about {table.name_cells(absurd)}: that outcome has no "
                "estimate yet, and rho is too near zero to trace it back. Remove these rows, or "
                "use RaoYu."
            )
        if not early.any():
            return []
        return [
            f"The model is run backwards to {table.name_cells(early)}, before the first direct "
            "estimate. The data do not identify how much areas differed then."
        ]


class _RaoYuSpec(_DynamicSpec):
    kind, title = "RaoYu", "Rao-Yu model"
    components = RAO_YU

    @cached_property
    def capabilities(self) -> set[Capability]:
        lower, upper = self.structure["bounds"]
        known = lower == upper and "correlation" not in self.effects.parameters and not self.related
        return super().capabilities | {*[Capability.KNOWN_RHO] * known}

    def _default_bounds(self, span: float) -> tuple[float, float]:
        return -0.99, 0.99

    def _backcast_notes(self, wide: np.ndarray) -> list[str]:
        return []  # a stationary series has no start

    def _rho_kind(self, lower: float, upper: float) -> Dependence:
        if not -1 < lower <= upper < 1:
            raise InputError(
                "The Rao-Yu model is stationary, so rho= and rho_bounds= must lie strictly between "
                "-1 and 1. The Dynamic model has no such limit."
            )
        return Autocorrelation(lower, upper)


class _SuperordinateSpec(_DynamicSpec):
    kind, title, components = "Superordinate", "Superordinate model", SUPERORDINATE


def _require_finite_growth(
    arrays: AreaTable, positions: tuple[float, ...], bounds: tuple[float, float]
) -> None:
    if max(map(abs, positions)) * np.log10(max(*map(abs, bounds), 1)) > _MAX_DIGITS:
        raise InputError(
            f"Over the span of {show(arrays.time)}, a rho of {max(map(abs, bounds)):g} would "
            "overflow. Remove the most distant periods, or use rho_bounds=(-1, 1)."
        )


def _grid_positions(arrays: AreaTable) -> tuple[float, ...]:
    positions = arrays.grid.positions
    if arrays.time is None or len(arrays.time_values) < 2:
        raise InputError(
            "time= must name a column with two or more periods. For one, use FayHerriot."
        )
    if positions is None or np.ptp(positions) > _MAX_SPAN:
        raise InputError(
            f"The values of {show(arrays.time)} must lie on a regular grid of at most "
            f"{_MAX_SPAN:,} steps. Number the periods, or use AreaModel with a covariance in "
            "continuous time."
        )
    return tuple(positions.tolist())


def _read_rho(rho: Any, bounds: Any) -> tuple[float, float] | None:
    if rho is not None and bounds is not None:
        raise InputError("Give rho= to fix rho or rho_bounds= to bound it, not both.")
    if rho is None and bounds is None:
        return None
    pair = (rho, rho) if bounds is None else tuple(bounds) if hasattr(bounds, "__len__") else ()
    if len(pair) != 2 or not all(map(is_number, pair)) or not -1e3 < pair[0] <= pair[1] < 1e3:
        raise InputError(
            "rho= must be a finite number, and rho_bounds= two of them, the lower first; got "
            f"{rho if bounds is None else bounds!r}."
        )
    return float(pair[0]), float(pair[1])


class _TemporalModel(Model):
    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        time: str,
        outcome: str | None = None,
        rho: float | None = None,
        rho_bounds: tuple[float, float] | None = None,
        neighbours: Any = None,
        spatial: str | Spatial | None = None,
        region: str | None = None,
        **options: Unpack[TableOptions],
    ) -> None:
        arrays = build_table(formula, table, area=area, time=time, outcome=outcome, **options)
        if neighbours is not None and (self._kind is _DynamicSpec or outcome is not None):
            raise InputError(
                "neighbours= needs one constant effect for each area, as RaoYu and Superordinate "
                "have for a single outcome. region= works in every model over time."
            )
        related = read_related(arrays, neighbours, spatial, region)
        super().__init__(arrays, bounds=_read_rho(rho, rho_bounds), related=related)


class RaoYu(_TemporalModel):
    """A constant area effect plus a stationary autoregression (Rao and Yu, 1994).

        theta_it = x_it'b + v_i + u_it,   u_it = rho u_i,t-1 + eps_it

    `sigma2_v` is the variance of v and `sigma2_u` that of eps. By default |rho| <= 0.99.
    With `rho=` and one outcome, `fit("moment")` is Rao and Yu's own estimator of the variances.

    Args:
        formula: Such as "y ~ x + C(year)". Its terms are evaluated as Python code.
        table: A row for each area and time (and outcome). Rows may be absent. One with
            covariates and no estimate is predicted, which for a future period is a forecast.
        area: The column that names the area.
        time: The column of years or other periods. A skipped period is a gap.
        outcome: The column that names the outcome, if there are several. They share rho and
            one correlation matrix, and each has its own variances.
        rho: Fix rho at this value.
        rho_bounds: Or estimate it between these.
        neighbours: A graph along which the constant area effects are correlated.
        spatial: That correlation, as for `FayHerriot`.
        region: The column of larger regions, each with a constant effect of its own.
        **options: `se`, `variance` or `moe` and the other options of `FayHerriot`;
            `time_step`, such as 1 or "1 year", if the step that rho and the lags count in is
            not that of the periods with estimates;
            `sampling_correlation`, the correlations of the sampling errors at lag 1, 2, ...;
            `outcome_correlation`; or `sampling_covariance`, a labelled matrix for each area.

    Raises:
        InputError: If a column is absent, a value is missing or out of range, or the coefficients
            cannot be estimated. The message names the rows.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> area, year = np.divmod(np.arange(120), 4)
        >>> y = rng.normal(size=(30, 4)).cumsum(1).ravel() + rng.normal(size=120)
        >>> table = pd.DataFrame({"area": area, "year": year, "y": y, "se": 1.0})
        >>> fit = jaxsae.RaoYu("y ~ 1", table, area="area", time="year", se="se").fit()
        >>> len(fit.contrast({3: 1, 2: -1}))
        30
    """

    _kind = _RaoYuSpec


class Dynamic(_TemporalModel):
    """An autoregression that need not be stationary (Fay and Diallo, 2012).

        theta_it = x_it'b + u_it,   u_i1 ~ N(0, sigma2_v),   u_it = rho u_i,t-1 + eps_it

    Period 1 is the first with a direct estimate, and `sigma2_u` is the variance of eps. By default
    |rho| <= 1.5, or less beyond 29 periods.

    It takes the arguments of `RaoYu`, except `neighbours` and `spatial`.

    Raises:
        InputError: If a column is absent, a value is missing or out of range, or the coefficients
            cannot be estimated. The message names the rows.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> area, year = np.divmod(np.arange(120), 4)
        >>> y = rng.normal(size=(30, 4)).cumsum(1).ravel() + rng.normal(size=120)
        >>> table = pd.DataFrame({"area": area, "year": year, "y": y, "se": 1.0})
        >>> fit = jaxsae.Dynamic("y ~ 1", table, area="area", time="year", se="se").fit()
        >>> fit.variance_parameters["estimate"].round(2).to_dict()
        {'sigma2_u': 0.78, 'sigma2_v': 0.93, 'rho': 1.02}
    """

    _kind = _DynamicSpec


class Superordinate(_TemporalModel):
    """The dynamic model plus a constant area effect, which contains both it and Rao-Yu.

    `sigma2_v` is the variance of the constant effect, `sigma2_v_star` that of the series in the
    first period and `sigma2_u` that of its innovations. At rho = 1 only the sum of the first two
    is identified. The default bounds of rho are those of `Dynamic`.

        theta_it = x_it'b + v_i + u_it,   u_i1 ~ N(0, sigma2_v_star),   u_it = rho u_i,t-1 + eps_it

    It takes the arguments of `RaoYu`.

    Raises:
        InputError: If a column is absent, a value is missing or out of range, or the coefficients
            cannot be estimated. The message names the rows.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> area, year = np.divmod(np.arange(120), 4)
        >>> y = rng.normal(size=(30, 4)).cumsum(1).ravel() + rng.normal(size=120)
        >>> table = pd.DataFrame({"area": area, "year": year, "y": y, "se": 1.0})
        >>> fit = jaxsae.Superordinate("y ~ 1", table, area="area", time="year", se="se").fit()
        >>> list(fit.variance_parameters.index)
        ['sigma2_u', 'sigma2_v', 'sigma2_v_star', 'rho']
    """

    _kind = _SuperordinateSpec
