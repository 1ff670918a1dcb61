"""Whole analyses, on synthetic data."""

from typing import Any

import numpy as np
import pandas as pd

import jaxsae
from benchmarks.case import Case, Job, require_no_failures
from benchmarks.fay_herriot import synthetic


def _double_bootstrap(quick: bool) -> Job:
    fit = jaxsae.FayHerriot(*synthetic(50, 3), area="area", variance="variance").fit()
    counts: dict[str, Any] = {"bootstrap_replicates": 50, "inner_replicates": 50}
    return Job(
        lambda: require_no_failures(jaxsae.uncertainty(fit, mse="double_bootstrap", **counts)),
    )


def _discontinuity_bootstrap(quick: bool) -> Job:
    respondents, districts = jaxsae.datasets.parallel_run()
    totals = {
        f"district[{name}]": size for name, size in districts[["district", "population"]].to_numpy()
    }
    design: dict[str, Any] = {"area": "district", "stratum_size": "stratum_size"}
    design |= {
        "calibrate": "0 + district + over_65",
        "totals": totals | {"over_65": districts["over_65"].sum()},
    }
    samples = [
        jaxsae.direct(rows, {str(survey): "unsafe"}, pooled=survey == "alternative", **design)
        for survey, rows in respondents.groupby("survey")
    ]
    options: dict[str, Any] = {"area": "district", "regular": "regular", "uncertainty": "bootstrap"}
    options |= {"samples": samples, "replicates": 200 if quick else 2000, "progress": False}
    formula = "alternative ~ regular + reported_crime"
    return Job(
        lambda: require_no_failures(jaxsae.discontinuity(formula, districts, **options)),
    )


def selection_case(criterion: str, editions: int, *, limit: float) -> Case:
    """Ten of the 21 candidates matter, to differing degrees."""

    def prepare(quick: bool) -> Job:
        areas, rng = 100 if quick else 400, np.random.default_rng(0)
        X = pd.DataFrame(rng.normal(size=(areas * editions, 21))).add_prefix("x")
        variance = np.tile(np.linspace(0.5, 4.0, areas), editions)
        y = X.to_numpy()[:, :10] @ np.linspace(1, 0.2, 10) + rng.normal(0, np.sqrt(1 + variance))
        year, area = np.divmod(np.arange(len(X)), areas)
        table = X.assign(area=area, year=year, y=y, variance=variance)
        options: dict[str, Any] = {"area": "area", "variance": "variance", "edition": "year"}

        def run() -> None:
            found = jaxsae.select(
                "y ~ 1", table, candidates=list(X.columns), criterion=criterion, **options
            )
            if not quick and len(found.selected) < 8:
                raise RuntimeError(f"only {found.selected} were chosen")

        return Job(run)

    return Case(f"select-{criterion}", prepare, limit=limit)


CASES = [
    selection_case("caic", 4, limit=2),
    selection_case("crv", 1, limit=30),
    Case("double-bootstrap", _double_bootstrap, limit=0.1),
    Case("discontinuity-bootstrap", _discontinuity_bootstrap, limit=5),
]
