"""The temporal models: a synthetic state panel, and the real city panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

import jaxsae
from benchmarks.case import SHARED, Case, Job, Rival, bootstrap_job, study_job

FORMULA = "y ~ x1 + x2"
TRUTH = {"sigma2_u": 1.0, "sigma2_v": 9.0, "rho": 0.9}


def state_panel(
    name: str = "Dynamic", sampling_correlation: Sequence[float] = (), periods: int = 14, **_: Any
) -> pd.DataFrame:
    """Fay and Diallo's simulation: rho = 0.9, sigma2_u = 1, sigma2_v = 9, variances 0.9 to 90."""
    areas, rng = 51, np.random.default_rng(0)
    effects = rng.normal(size=(periods, areas))
    effects[0] *= 3 if name == "Dynamic" else (1 - 0.9**2) ** -0.5
    for t in range(1, periods):
        effects[t] += 0.9 * effects[t - 1]
    if name == "RaoYu":
        effects += 3 * rng.normal(size=areas)
    variance = np.linspace(0.9, 90, areas).repeat(periods)
    x1, x2, noise = rng.normal(size=(3, areas * periods))
    by_lag = np.pad([1, *sampling_correlation], (0, periods))[:periods]
    noise = (noise.reshape(areas, periods) @ linalg.cholesky(linalg.toeplitz(by_lag))).ravel()
    y = x1 - x2 + effects.T.ravel() + noise * np.sqrt(variance)
    keys = {"area": np.arange(areas).repeat(periods), "year": np.tile(np.arange(periods), areas)}
    return pd.DataFrame({**keys, "y": y, "variance": variance, "x1": x1, "x2": x2})


def state_model(name: str, periods: int = 14, **options: Any) -> Any:
    table = state_panel(name, periods=periods, **options)
    columns = {"area": "area", "time": "year", "variance": "variance"}
    return getattr(jaxsae, name)(FORMULA, table, **columns, **options)


def _long_bootstrap(quick: bool) -> Job:
    """Five years of months: long enough for the Kalman filter."""
    fit = state_model("Dynamic", periods=60).fit()
    return bootstrap_job(fit, 10 if quick else 100, state_panel(periods=60))


def _dynamic_bootstrap(quick: bool) -> Job:
    return bootstrap_job(state_model("Dynamic").fit(), 100 if quick else 500, state_panel())


def study_case(work: str, name: str, replicates: int, target: float, **options: Any) -> Case:
    """A replicate is drawn, fitted by REML and given its MSE for every area and year."""

    def prepare(quick: bool) -> Job:
        count = 50 if quick else replicates
        return study_job(
            state_model(name, **options), "reml", TRUTH, count, state_panel(name, **options)
        )

    return Case(f"{work}-study", prepare, (Rival("sae2", work, target),))


def city_case(name: str) -> Case:
    source = SHARED / "data" / "acs_city_panel.csv"

    def prepare(quick: bool) -> Job:
        table = pd.read_csv(source)
        columns = {"area": "geoid", "time": "year", "se": "median_income_se"}

        def run() -> None:
            fit = getattr(jaxsae, name)("median_income ~ C(year)", table, **columns).fit()
            if not fit.converged:
                raise RuntimeError("the fit failed")

        return Job(run)

    return Case(f"cities-{name.lower()}", prepare, limit=2, needs=source)


CASES = [
    Case("dynamic-bootstrap", _dynamic_bootstrap, limit=0.01),
    Case("dynamic-bootstrap-60", _long_bootstrap),
    study_case("dynamic", "Dynamic", 2000, 20_000),
    study_case("rao-yu", "RaoYu", 500, 10_000, rho_bounds=(0, 0.98)),  # sae2's bounds
    study_case("correlated", "Dynamic", 500, 2000, sampling_correlation=[0.35]),
    city_case("Dynamic"),
    city_case("RaoYu"),
]
