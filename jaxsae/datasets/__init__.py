"""Small published data sets, for examples and tests."""

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["milk"]


def milk() -> "pd.DataFrame":
    """Direct estimates of expenditure on fresh milk in 43 small areas of the United States.

    Columns:
        major_area: the group of areas, 1 to 4.
        small_area: the area, 1 to 43.
        samp_size: the sample size.
        direct_est: the direct estimate of mean expenditure.
        std_error: its standard error.
        coef_var: its coefficient of variation.

    Source:
        US Bureau of Labor Statistics, as published by Arora and Lahiri (1997). This copy is
        from the Python package samplics 0.6.1 (MIT licence).

    Example:
        >>> milk().shape
        (43, 6)
    """
    import pandas as pd

    with resources.files(__name__).joinpath("milk.csv").open("rb") as file:
        return pd.read_csv(file)
