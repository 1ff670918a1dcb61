"""The temporal models: a synthetic state panel, and the real city panel."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxsae
from benchmarks.case import SHARED, Case, Job, bootstrap_job

FORMULA = "y ~ x1 + x2"
TRUTH = {"sigma2_u": 1.0, "sigma2_v": 9.0, "rho": 0.9}


def state_panel(areas: int = 51, periods: int = 14) -> pd.DataFrame:
    """Fay and Diallo's simulation: rho = 0.9, sigma2_u = 1, sigma2_v = 9, variances 0.9 to 90."""
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(periods, areas))
    effects[0] *= 3
    for t in range(1, periods):
        effects[t] += 0.9 * effects[t - 1]
    variance = np.linspace(0.9, 90, areas).repeat(periods)
    x1, x2, noise = rng.normal(size=(3, areas * periods))
    y = x1 - x2 + effects.T.ravel() + noise * np.sqrt(variance)
    keys = {"area": np.arange(areas).repeat(periods), "year": np.tile(np.arange(periods), areas)}
    return pd.DataFrame({**keys, "y": y, "variance": variance, "x1": x1, "x2": x2})


def state_model(name: str, **options: Any) -> Any:
    columns = {"area": "area", "time": "year", "variance": "variance"}
    return getattr(jaxsae, name)(FORMULA, state_panel(), **columns, **options)


def _dynamic_bootstrap(quick: bool) -> Job:
    return bootstrap_job(state_model("Dynamic").fit(), "51 x 14", 100 if quick else 1000)


def city_case(name: str) -> Case:
    source = SHARED / "data" / "acs_city_panel.csv"

    def prepare(quick: bool) -> Job:
        table = pd.read_csv(source)
        columns = {"area": "geoid", "time": "year", "se": "median_income_se"}

        def run() -> None:
            with warnings.catch_warnings(action="ignore", category=jaxsae.JaxsaeWarning):
                fit = getattr(jaxsae, name)("median_income ~ C(year)", table, **columns).fit()
            if not fit.converged:
                raise RuntimeError("the fit failed")

        return Job(run, "664 x 12")

    return Case(f"cities-{name.lower()}", prepare, needs=source)


CASES = [Case("dynamic-bootstrap", _dynamic_bootstrap), city_case("Dynamic"), city_case("RaoYu")]
