"""Studies: samples from California's schools, and the price of reducing the variance."""

from typing import Any

import numpy as np
import pandas as pd

import jaxsae
from benchmarks.case import SHARED, Case, Job, require_no_failures

SCHOOLS = SHARED / "data" / "api_all_schools.csv"


def schools() -> pd.DataFrame:
    """Of the 38 counties with 20 or more; `n` is the size of the county's sample."""
    rows = pd.read_csv(SCHOOLS)
    sizes = rows.groupby("county")["county"].transform("size")
    return rows.assign(low=rows["api00"] < 500, n=(0.08 * sizes).round().clip(5, 60))[sizes >= 20]


def _study(model: Any, replicates: int, **options: Any) -> Job:
    options |= {"replicates": replicates, "progress": False}
    return Job(lambda: require_no_failures(jaxsae.simulate(model, **options)), replicates)


def _design_based(quick: bool) -> Job:
    population = jaxsae.Population(schools(), "low", area="county", sample_size="n")
    options: dict[str, Any] = {
        "se": "low_se",
        "variances": "smoothed",
        "sample_size": "sample_size",
    }
    model = jaxsae.FayHerriot("low ~ meals", population.draw(), area="county", **options)
    return _study(population, 100 if quick else 10_000, fitted=model)


def _model_based(periods: int, *, reduce: bool) -> Case:
    def prepare(quick: bool) -> Job:
        areas = 30 if periods == 1 else 51
        area, year = np.divmod(np.arange(areas * periods), periods)
        table = pd.DataFrame({"area": area, "year": year, "y": 0.0, "x": np.sin(area)})
        table["se"] = np.geomspace(0.7, 1.4, areas)[area]
        model: jaxsae.Model
        if periods == 1:
            model, replicates = jaxsae.FayHerriot("y ~ x", table, area="area", se="se"), 100_000
            truth = {"sigma2_v": 1.0}
        else:
            model = jaxsae.Dynamic("y ~ C(year)", table, area="area", time="year", se="se")
            truth, replicates = {"sigma2_v": 1.0, "sigma2_u": 0.25, "rho": 0.9}, 2000
        return _study(model, 50 if quick else replicates, parameters=truth, reduce_variance=reduce)

    name = "fay-herriot" if periods == 1 else "dynamic"
    return Case(f"study-{name}-{'reduced' if reduce else 'plain'}", prepare)


CASES = [
    Case("study-schools", _design_based, limit=200e-6, needs=SCHOOLS),
    *(_model_based(periods, reduce=it) for periods in (1, 7) for it in (False, True)),
]
