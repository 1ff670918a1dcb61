"""The nested-error model, for a sample of units and a census or register of their covariates."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._models.model import Model
from jaxsae._models.relating import read_related
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae._sentinels import warn_of_codes
from jaxsae._tables import name_labels, name_rows, require_choice
from jaxsae._tables.area_means import read_means
from jaxsae._tables.census_tables import read_census
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.messages import is_number
from jaxsae._tables.unit_tables import (
    UnitColumns,
    UnitReader,
    area_table_of,
    complete_units,
    sample_design,
    unlike_notes,
)
from jaxsae._waiting import announced
from jaxsae.core._compile import compiled
from jaxsae.core._units.scales import LEAST_SHIFT, POWERS, UnitModel, UnitScale
from jaxsae.core._units.statistics import SampledUnits, statistics_of

_TRANSFORMS = {"log": "log", "shifted_log": "log", "box_cox": "box_cox"}


@compiled(static=0, once=True, loops=True)
def _on_its_scale(model: UnitModel, units: SampledUnits) -> tuple[Any, ...]:
    scale, ok = model.scale_of(units)
    return scale, scale.forward(units.values), ok


class NestedError(Model):
    """The unit-level model of Battese, Harter and Fuller (1988). It estimates each area's mean.

        y_ij = x_ij'b + v_i + e_ij,   v_i ~ N(0, sigma2_v),   e_ij ~ N(0, sigma2_e)

    Fit it by "reml", "ml", "hb" or "nuts". With a census, `fit.indicators` predicts poverty rates
    and inequality. The estimates have a row for each area of `means` or `census`.

    Args:
        formula: Such as "income ~ age + C(education)". Its terms are evaluated as Python code.
        sample: A pandas or polars DataFrame with a row for each sampled unit.
        area: The column that names the area, in the sample and in `means` or `census`.
        means: A table with a row for each area and the population's mean of each covariate. The
            share of a factor's level is in a column named as its coefficient.
        population_size: Its column of the numbers of units. Without it they count as infinite.
        census: In place of `means`: a table, or a Parquet file or folder, with a row for each unit
            of the population.
        key: The column that identifies a unit in both, so that sampled values are kept as they are.
            Without it every unit of the census is predicted.
        household_size: The column, in both, of how many persons each unit counts for.
        weights: The sample's column of survey weights, for the pseudo-EBLUP of You and Rao (2002).
        region: The column of `means` or `census` that names larger regions, with their own effects.
        transform: With a census, model the "log" of the response, its "shifted_log" or its
            "box_cox" transform. Results come back on the original scale.
        shift: What is added before that transform. For "shifted_log" it is estimated by default.
        power: Of "box_cox"; by default it is estimated.
        missing_covariates: "error", or "exclude" to leave out sampled units with a missing value.

    Raises:
        InputError: If the sample has a covariate, a level or an area that the population lacks.

    Source:
        The manuals of R's sae, under eblupBHF and ebBHF, and hbsae, under fSAE.Unit.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> census = pd.DataFrame({"area": np.arange(3000) % 30, "x": rng.normal(size=3000)})
        >>> logs = census["x"] / 2 + rng.normal(0, 0.3, 30)[census["area"]]
        >>> units = census.assign(income=rng.lognormal(logs, 0.5))
        >>> options = {"area": "area", "census": census, "transform": "log"}
        >>> fit = jaxsae.NestedError("income ~ x", units[:300], **options).fit()
        >>> table = fit.indicators("poverty_rate", relative_line=0.6, replicates=0)
        >>> table["estimate"].head(3).round(2).tolist()
        [0.34, 0.32, 0.29]
    """

    _kind = UnitSpecification

    @announced("Reading the units")
    def __init__(
        self,
        formula: str,
        sample: Any,
        *,
        area: str,
        means: Any = None,
        population_size: str | float | None = None,
        census: Any = None,
        key: str | None = None,
        household_size: str | None = None,
        weights: str | None = None,
        region: str | None = None,
        transform: str | None = None,
        shift: float | None = None,
        power: float | None = None,
        missing_covariates: str = "error",
    ) -> None:
        require_choice("missing_covariates", missing_covariates, ("error", "exclude"))
        named = {"area": area, "key": key, "household_size": household_size, "region": region}
        for option, name in named.items():
            if not isinstance(name, Hashable):
                raise InputError(f"{option}= takes the name of one column, not {name!r}.")
        of_census = {"key": key, "household_size": household_size, "transform": transform}
        _require_one_population(means, population_size, census, of_census)
        if weights is not None and region is not None:
            raise InputError("The predictor with weights= has no second level. Omit it or region=.")
        scale, parsed = _read_scale(transform, shift, power), parse_formula(formula)
        columns, keys = complete_units(parsed, sample, exclude=missing_covariates == "exclude")
        design, names = (
            sample_design(parsed, columns, keys),
            UnitColumns(area, weights, household_size, key),
        )
        populated = (
            read_means(design, columns, means, area, population_size)
            if census is None
            else read_census(design, census, names, region)
        )
        if (
            weights is not None and census is None
        ):  # as You and Rao, who leave out the sampled share
            populated = populated._replace(
                means=populated.means._replace(squares=0 * populated.means.squares)
            )
        reader = UnitReader(parsed, design, names, populated)
        units = reader.units(columns, keys, design.matrix)
        warn_of_codes(
            [(parsed.response, units.values), *zip(design.terms, design.matrix.T, strict=True)]
        )
        table, notes = area_table_of(formula, reader, units), unlike_notes(reader, units)
        related = read_related(table, region=region)
        structure = {"squares": populated.means.squares, "counts": populated.counts, "notes": notes}
        structure |= {"units": units, "census": populated.census, "reader": reader}
        statistics = statistics_of(units, len(table.areas))
        super().__init__(table, related=related, statistics=statistics, scale=scale, **structure)
        _require_estimable(spec := self._spec)  # type: ignore[arg-type]
        if transform is not None:
            scale, values = _found_scale(spec, units, keys, notes)  # type: ignore[arg-type]
            statistics = statistics_of(units._replace(values=values), len(table.areas))
            super().__init__(
                table, related=related, statistics=statistics, scale=scale, **structure
            )
        for note in notes:
            warn(note)


def _require_one_population(means: Any, size: Any, census: Any, of_census: dict[str, Any]) -> None:
    if (means is None) == (census is None):
        raise InputError(
            "Give the population's covariates once: by area as means=, or by unit as census=."
        )
    if census is None and (
        given := [f"{name}=" for name, it in of_census.items() if it is not None]
    ):
        raise InputError(f"{' and '.join(given)} needs the population's units, as census=.")
    if census is not None and size is not None:
        raise InputError("A census gives the sizes of the areas itself. Omit population_size=.")


def _read_scale(transform: str | None, shift: Any, power: Any) -> UnitScale:
    if transform is not None:
        require_choice("transform", transform, _TRANSFORMS)
    if shift is not None and not (transform and is_number(shift) and math.isfinite(shift)):
        raise InputError("shift= is a number, and goes with transform=.")
    if power is not None and not (
        transform == "box_cox" and is_number(power) and POWERS[0] <= power <= POWERS[1]
    ):
        raise InputError('power= is a number from -1 to 2, and goes with transform="box_cox".')
    estimated = {"shifted_log": shift, "box_cox": power}.get(transform or "", 0) is None
    return UnitScale(
        transform and _TRANSFORMS[transform],
        estimated,
        float(shift or 0),
        float(power or 0),
        np.ones(2),
    )


def _require_estimable(spec: UnitSpecification) -> None:
    own, table = spec.statistics, spec.table
    if spec.observations - spec.sampled_rows - spec.rank_within < 1:
        raise InputError(
            "Too few areas have two or more units to tell an area's effect from a unit's error. "
            "With one row an area, use FayHerriot."
        )
    if spec.spare < 1:
        raise InputError(
            f"The formula can give each of the {spec.sampled_rows} sampled areas its own level, "
            "which leaves nothing for their effects to explain. Drop terms that are constant "
            "within areas."
        )
    terms = slice(len(table.terms))
    gram, cross = own.gram.sum(0)[terms, terms], own.cross.sum(0)[terms]
    scales = np.where(np.diag(gram) > 0, np.sqrt(np.diag(gram)), 1)
    explained = (
        cross
        / scales
        @ np.linalg.lstsq(gram / np.outer(scales, scales), cross / scales, rcond=1e-10)[0]
    )
    if own.squares.sum() - explained <= 1e-12 * own.squares.sum() + 1e-28 * (
        own.counts @ own.values**2
    ):
        raise InputError(
            "The response does not vary within areas, beyond what the covariates explain exactly. "
            "If it is an area's figure, use FayHerriot on one row an area."
        )
    if spec.counts is not None and (short := spec.counts < own.counts).any():
        raise InputError(
            f"The sample has more units than the population in {name_labels(table.areas[short])}."
        )


def _found_scale(
    spec: UnitSpecification, units: SampledUnits, keys: pd.DataFrame, notes: list[str]
) -> tuple[UnitScale, np.ndarray]:
    scale, X = spec.scale, units.design / np.abs(units.design).max(0)
    finds_shift = scale.estimated and scale.name == "log"
    if not finds_shift and (outside := units.values + scale.shift <= 0).any():
        raise InputError(
            f"The response{' plus shift=' * bool(scale.shift)} is not positive in "
            f"{name_rows(keys, outside)} of the sample. Give a shift= above "
            f'{0 - units.values.min():g}, or use transform="shifted_log".'
        )
    if (
        scale.estimated
        and np.abs(X @ np.linalg.lstsq(X, units.real, rcond=None)[0] - 1).max() > 1e-8
    ):
        raise InputError("A transform can be estimated only with an intercept in the formula.")
    found, values, ok = _on_its_scale(spec.model, units)
    if not ok:
        raise InputError(
            "The transform could not be estimated from this sample. Fix its shift= or power=."
        )
    least = units.values.min()
    if finds_shift and least + found.shift < 1.001 * LEAST_SHIFT * (units.values.mean() - least):
        if (ties := (units.values == least).sum()) > 1:
            raise InputError(
                f"{ties:,} units have the response {least:g}, so the likelihood has no best shift. "
                "Give a shift= of the order of a low income, and check the fit with diagnose."
            )
        notes.append(
            f"The shift is on its lower bound, {found.shift:.4g}. Try other values of shift=."
        )
    if values.std() < 1e-10 * np.abs(values).max():
        raise InputError(
            "In this unit the transformed values are equal up to rounding. Rescale the response, "
            "so that it is nearer to 1."
        )
    if found.name == "box_cox" and found.power < 0:
        notes.append(
            f"The Box-Cox power is {found.power:.2g}. Below zero the model has no mean, so "
            "predicted values are held to 20 times the sample's largest. Means and inequality can "
            "depend on that."
        )
    return found, values
