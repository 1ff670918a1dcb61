"""The bivariate model on the real 2013 parallel run of the Current Population Survey."""

from typing import Any

import pandas as pd

import jaxsae
from benchmarks.case import SHARED, Case, Job

SOURCE = SHARED / "data" / "cps_2013_parallel_run_long.csv"


def parallel_run() -> Any:
    formula = "poverty ~ C(mode) * laus_unemployment"
    columns = {"area": "state", "outcome": "mode", "se": "poverty_se"}
    return jaxsae.MultivariateFayHerriot(formula, pd.read_csv(SOURCE), **columns)  # type: ignore[arg-type]


def _nuts(quick: bool) -> Job:
    """A replicate here is one effective draw of the worst-mixing parameter."""
    draws = 500 if quick else 2500

    def effective_draws() -> int:
        fit = parallel_run().fit("nuts", prior_scale=1.0, draws=draws, progress=False)
        return int(fit.variance_parameters["ess_bulk"].min())

    return Job(effective_draws, f"4 x {draws:,} draws")


CASES = [Case("bivariate-nuts", _nuts, needs=SOURCE)]
