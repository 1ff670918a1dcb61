"""The bivariate model on the real 2013 parallel run of the Current Population Survey."""

from typing import Any

import pandas as pd

import jaxsae
from benchmarks.case import SHARED, Case, Job, Rival, bootstrap_job

SOURCE = SHARED / "data" / "cps_2013_parallel_run_long.csv"


def parallel_run() -> Any:
    formula = "poverty ~ C(mode) * laus_unemployment"
    columns = {"area": "state", "outcome": "mode", "se": "poverty_se"}
    return jaxsae.MultivariateFayHerriot(formula, pd.read_csv(SOURCE), **columns)  # type: ignore[arg-type]


def _bootstrap(quick: bool) -> Job:
    return bootstrap_job(parallel_run().fit(), 1000 if quick else 10_000, pd.read_csv(SOURCE))


def _nuts(quick: bool) -> Job:
    """A replicate here is one effective draw of the worst-mixing parameter."""

    def fit() -> Any:
        return parallel_run().fit(
            "nuts", prior_scale=1.0, draws=500 if quick else 2500, progress=False
        )

    def effective_draws() -> int:
        return int(fit().variance_parameters["ess_bulk"].min())

    return Job(effective_draws, 1, pd.read_csv(SOURCE), lambda: fit().estimates)


CASES = [
    Case("bivariate-bootstrap", _bootstrap, (Rival("metafor", "reml", 1000, 2e-3),), needs=SOURCE),
    Case("bivariate-nuts", _nuts, (Rival("mcmcsae", "gibbs", 30, 0.1),), needs=SOURCE),
]
