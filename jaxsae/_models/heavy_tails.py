"""Reading the options of t effects and of modelled variances."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsae._errors import InputError
from jaxsae._tables import AreaTable, name_rows, require_choice
from jaxsae._tables.count_columns import read_sizes_of
from jaxsae._tables.messages import is_number, show

HEAVY_TAILED = "distribution", "df", "variance_df"
_AS_GOOD_AS_NORMAL = 1e7  # degrees of freedom, beyond which rounding would show


def has_heavy_tails(options: Mapping[str, Any]) -> bool:
    return options.get("distribution") == "t" or options.get("variances") == "modelled"


def read_distribution(
    distribution: str, df: Any, variance_df: Any, *, modelled: bool
) -> dict[str, Any]:
    require_choice("distribution", distribution, ("normal", "t"))
    if variance_df is not None and not modelled:
        raise InputError('variance_df= goes with variances="modelled".')
    if distribution == "normal":
        if df is not None:
            raise InputError('df= goes with distribution="t". Variances have variance_df=.')
        return {}
    if modelled:
        raise InputError(
            'With distribution="t" and variances="modelled", nothing says whether an outlier is '
            'its effect or its error. Use variances="smoothed" with t effects.'
        )
    if df is not None and not (is_number(df) and 2 < df < np.inf):
        raise InputError(f"df must be a number above 2, for a finite variance, not {show(df)}.")
    return {"t_effects": True, "df": None if df is None else min(float(df), _AS_GOOD_AS_NORMAL)}


def read_error_df(table: AreaTable, variance_df: Any, sample_size: Any) -> np.ndarray:
    if table.error_source is None:
        raise InputError('variances="modelled" needs estimated variances, such as se= gives.')
    if variance_df is None and sample_size is None:
        raise InputError('variances="modelled" needs sample_size= or variance_df=.')
    option, given = (
        ("variance_df", variance_df) if variance_df is not None else ("sample_size", sample_size)
    )
    df = read_sizes_of(table.source, given, option, table.keys) - (variance_df is None)
    if (bad := ~np.isnan(table.rows(table.direct)) & ~(df >= 1)).any():
        raise InputError(
            f"By {option}=, the variance of {name_rows(table.keys, bad)} has less than one degree "
            'of freedom, or none is given. Use variances="smoothed", which fills it.'
        )
    return table.cells(np.clip(np.nan_to_num(df), 1, _AS_GOOD_AS_NORMAL))[:, 0]
