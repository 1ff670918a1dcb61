"""A generalised variance function on a table, outside any model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.layout import read_key
from jaxsae._tables.sampling_errors import choose_error_source
from jaxsae._tables.variance_functions import Smoothed, Smoother, smooth


def smooth_variances(
    table: Any,
    *,
    estimate: str,
    sample_size: str,
    se: str | None = None,
    variance: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.90,
    by: str | None = None,
    variance_function: str | None = None,
    variance_covariates: Sequence[str] | None = None,
    population_size: str | None = None,
    rate_base: float | None = None,
) -> pd.DataFrame:
    """Replace noisy sampling variances by a function of the sample size n.

        rates:   psi_i = deff r_i (1 - r_i) / n_i      otherwise:   psi_i = c exp(z_i'a) n_i^k

    Variances that are zero, tiny or missing do not enter the function, and are filled from it.

    Args:
        table: A row for each area.
        estimate: The column of direct estimates. A row without one gets no variance.
        sample_size: The column of sample sizes.
        se: The column of standard errors. Give one of `se`, `variance` and `moe`; for rates from
            simple random samples, none.
        variance: The column of sampling variances.
        moe: The column of margins of error.
        moe_level: The confidence level of those margins.
        by: A column, each of whose values has its own function.
        variance_function: "rate" or "log_linear"; by default "rate" if all estimates lie between
            0 and 1, or with `rate_base`.
        variance_covariates: Columns or formula terms z. For rates they predict r_i by logistic
            regression; without them it is the overall rate.
        population_size: The column of population sizes N, for the factor 1 - n / N.
        rate_base: What a rate of 1 is written as: 100 for percentages.

    Returns:
        With the table's index: `sample_size`; `direct_se`, as given; whether that was `used`; the
        smoothed `se` and `variance`; and for rates the `effective_sample_size`.

    Raises:
        InputError: If a sample size is missing, or too few variances are usable.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> columns = {"estimate": "direct_est", "se": "std_error", "sample_size": "samp_size"}
        >>> jaxsae.smooth_variances(milk, **columns)["se"].head(3).round(2).tolist()
        [0.15, 0.08, 0.08]
    """
    columns = Columns(table)
    keys = pd.DataFrame({"row": np.arange(1, len(columns.index) + 1)})
    direct = read_numbers(columns.get(estimate, "estimate="), keys)
    if not (sampled := ~np.isnan(direct)).any():
        raise InputError("No row has a direct estimate.")
    given = {"se": se, "variance": variance, "moe": moe}
    source = choose_error_source(given, {"moe": moe_level}, required=False)
    groups = {None: sampled}
    if by is not None:
        labels = read_key(columns.get(by, "by="))
        groups = {it: sampled & (labels == it).to_numpy() for it in labels[sampled].unique()}
    options = Smoother(
        sample_size, variance_function, variance_covariates, population_size, rate_base
    )
    variances = None if source is None else source.read(columns, keys)[1]
    return as_table(smooth(options, direct, variances, columns, keys, groups), columns.index)


def as_table(found: Smoothed, index: pd.Index) -> pd.DataFrame:
    columns = {"sample_size": found.sizes, "direct_se": np.sqrt(found.given), "used": found.used}
    columns |= {"se": np.sqrt(found.variances), "variance": found.variances}
    if np.isfinite(found.effective_sizes).any():
        columns["effective_sample_size"] = found.effective_sizes
    return pd.DataFrame(columns, index, copy=True)
