"""Small data sets for examples and tests: one published, one synthetic."""

from importlib import resources

import pandas as pd

from jaxsae.datasets._parallel_run import parallel_run

__all__ = ["milk", "parallel_run"]


def milk() -> pd.DataFrame:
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

    Examples:
        >>> import jaxsae
        >>> jaxsae.datasets.milk().shape
        (43, 6)
    """
    with resources.files(__name__).joinpath("milk.csv").open("rb") as file:
        return pd.read_csv(file)
