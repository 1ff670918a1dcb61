"""Direct and GREG estimates of domain means from microdata, and the pooling of their variances."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._survey.greg import DomainEstimates, Survey, estimate_domains, pool, survey_of
from jaxsae._tables import name_labels, require_choice
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.messages import as_list, name_rows, numbered
from jaxsae._tables.microdata import Microdata, read_calibration, read_microdata
from jaxsae._waiting import announced
from jaxsae.core._compile import compiled


class Respondents(NamedTuple):
    """What a bootstrap needs to estimate again."""

    variables: tuple[str, ...]
    survey: Survey
    pooled: bool


@dataclass(frozen=True, eq=False)
class DirectEstimates:
    """The result of `direct`. Pass it in `discontinuity(samples=)` to bootstrap the microdata.

    Attributes:
        estimates: A row for each sampled area: `sample_size`, `population_size`, and for each
            variable its mean, `<name>_se` and `<name>_cov_<other>`.
    """

    estimates: pd.DataFrame = field(repr=False)
    _respondents: Respondents = field(repr=False)


def respondents_of(sample: DirectEstimates) -> Respondents:
    return sample._respondents  # noqa: SLF001


@compiled(static=1)
def _estimate(pooled: bool, survey: Survey) -> DomainEstimates:
    return estimate_domains(survey, jnp.ones(len(survey.domain)), pooled=pooled)


def _require_variances(data: Microdata, *, pooled: bool) -> None:
    lone = (data.sample_sizes == 1) & (data.population_sizes > 1)
    strata_are_areas = (
        len(set(zip(data.stratum, data.domain, strict=True))) == len(data.strata) == len(data.areas)
    )
    if lone.any() and not (pooled and strata_are_areas):
        raise InputError(
            f"A stratum with one respondent gives no variance: {name_labels(data.strata[lone])}. "
            "Merge it with a similar stratum or, if the strata are the areas, use pooled=True."
        )
    single = np.bincount(data.domain) == 1
    if single.all() or (single.any() and not (pooled or strata_are_areas)):
        raise InputError(
            f"An area with one respondent gives no variance: {name_labels(data.areas[single])}. "
            "Use pooled=True, which needs some areas with more."
        )


@announced("Computing the direct estimates")
def direct(
    microdata: Any,
    variables: str | Sequence[str] | Mapping[str, str],
    *,
    area: str,
    stratum_size: str,
    stratum: str | None = None,
    calibrate: str | None = None,
    totals: Any = None,
    pooled: bool = False,
    nonresponse: str = "error",
) -> DirectEstimates:
    """Estimate each area's means from a stratified simple random sample without replacement.

    Variances are by linearisation, with the finite population correction.

    Args:
        microdata: A pandas or polars DataFrame with a row for each respondent.
        variables: The columns to estimate, or a dict from the names to give them to the columns.
        area: The column that names the area.
        stratum_size: The column that holds the population size of the respondent's stratum.
        stratum: The column that names the stratum; by default the strata are the areas.
        calibrate: The right side of a formula, such as "0 + C(county) + age", for the GREG
            estimator.
        totals: The population totals of its columns, by name; or a table of the whole population.
        pooled: Smooth the variances and covariances as `pool_variances` does.
        nonresponse: "error"; or "drop" to take the respondents who answered every variable as
            their stratum's sample, which assumes that answers are missing at random within it.

    Returns:
        The estimates, with what a bootstrap of the respondents needs.

    Raises:
        InputError: If an answer is missing, a stratum has one respondent, or a total of the
            calibration is lacking.

    Source:
        van den Brakel, Buelens and Boonstra (2013); the manual of R's survey, under calibrate.

    Examples:
        >>> import jaxsae
        >>> respondents, _ = jaxsae.datasets.parallel_run()
        >>> rows = respondents.query("survey == 'regular'")
        >>> found = jaxsae.direct(rows, "unsafe", area="district", stratum_size="stratum_size")
        >>> list(found.estimates)
        ['district', 'sample_size', 'population_size', 'unsafe', 'unsafe_se']
    """
    require_choice("nonresponse", nonresponse, ("error", "drop"))
    named = (
        dict(variables) if isinstance(variables, Mapping) else {it: it for it in as_list(variables)}
    )
    if (calibrate is None) != (totals is None):
        raise InputError("The GREG estimator needs both calibrate= and totals=.")
    keys = area, area if stratum is None else stratum, stratum_size
    data = read_microdata(microdata, list(named.values()), *keys, drop=nonresponse == "drop")
    _require_variances(data, pooled=pooled)
    calibration = (
        None if calibrate is None else read_calibration(calibrate, microdata, data.rows, totals)
    )
    survey = survey_of(data, calibration)
    found = DomainEstimates(*_estimate(bool(pooled), survey))
    return DirectEstimates(
        _table(data.areas, list(named), found), Respondents(tuple(named), survey, bool(pooled))
    )


def _table(areas: pd.Index, names: list[str], found: DomainEstimates) -> pd.DataFrame:
    columns: list[tuple[Any, Any]] = [(areas.name, areas)]
    columns += [
        ("sample_size", found.sample_sizes.astype(int)),
        ("population_size", found.population_sizes),
    ]
    for j, name in enumerate(names):
        columns += [(name, found.means[:, j]), (f"{name}_se", np.sqrt(found.covariances[:, j, j]))]
    for (j, name), (k, other) in itertools.combinations(enumerate(names), 2):
        columns.append((f"{name}_cov_{other}", found.covariances[:, j, k]))
    if len(dict(columns)) < len(columns):
        raise InputError(
            f"Two columns of the result would share a name: {[name for name, _ in columns]}. Give "
            "the variables other names with a dict."
        )
    return pd.DataFrame(dict(columns))


_pool = compiled(static=0, once=True)(pool)


def pool_variances(
    table: Any, *, se: str, sample_size: str, population_size: str | None = None
) -> pd.Series:
    """Standard errors smoothed on the assumption that units vary equally in all areas.

        psi_i = (1 - n_i / N_i) / n_i * S2,   S2 = sum (n_i - 1) S2_i / sum (n_i - 1)

    An area whose standard error is missing adds nothing to S2 and still gets a smoothed one.

    Args:
        table: A row for each area.
        se: The column of standard errors.
        sample_size: The column of sample sizes.
        population_size: The column of population sizes; without it they count as infinite.

    Returns:
        The smoothed standard errors with the table's index, NaN where the sample is empty.

    Raises:
        InputError: If a column is absent, or no area has a standard error from two or more units.

    Source:
        van den Brakel, Buelens and Boonstra (2013).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> pooled = jaxsae.pool_variances(milk, se="std_error", sample_size="samp_size")
        >>> pooled.head(3).round(2).tolist()
        [0.15, 0.08, 0.09]
    """
    columns = Columns(table)
    keys = numbered(len(columns.index))
    errors = read_numbers(columns.get(se, "se="), keys)
    n = read_numbers(columns.get(sample_size, "sample_size="), keys)
    N = np.full(len(n), np.inf)
    if population_size is not None:
        N = read_numbers(columns.get(population_size, "population_size="), keys)
    if (bad := (errors < 0) | ~((n >= 0) & (n <= N))).any():
        raise InputError(
            f"In {name_rows(keys, bad)} the standard error is negative, or the sample size is "
            "missing, negative or above the population size."
        )
    variances = np.asarray(_pool(errors[:, None, None] ** 2, n, N))[:, 0, 0]
    if not np.isfinite(variances[n > 0]).all():
        raise InputError("Pooling needs an area with a standard error and a sample of two or more.")
    return pd.Series(np.where(n > 0, np.sqrt(variances), np.nan), columns.index, name=se)
