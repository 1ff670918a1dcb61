"""Fay-Herriot on synthetic data: the bootstrap, many areas and many coefficients."""

import numpy as np
import pandas as pd

import jaxsae
from benchmarks.case import Case, Floor, Job, bootstrap_job


def synthetic(areas: int, coefficients: int) -> tuple[str, pd.DataFrame]:
    """The design of the C yardstick: variances 0.5 to 4, sigma2_v = 1, normal covariates."""
    rng = np.random.default_rng(0)
    names = [f"x{j}" for j in range(1, coefficients)]
    X = np.column_stack([np.ones(areas), rng.normal(size=(areas, len(names)))])
    variance = np.linspace(0.5, 4.0, areas)
    y = rng.normal(scale=np.sqrt(1 + variance))
    table = pd.DataFrame(X[:, 1:], columns=names)
    keys = pd.DataFrame({"area": np.arange(areas), "y": _with_unit_variance(y, X, variance)})
    return "y ~ " + " + ".join(names), pd.concat([keys, table], axis=1).assign(variance=variance)


def _with_unit_variance(y: np.ndarray, X: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Rescale y so that the REML score is zero at sigma2_v = 1.

    A bootstrap draws from the fitted variance, and the yardstick draws from exactly 1.
    """
    w = 1 / (1 + variance)
    WX = w[:, None] * X
    H = np.linalg.solve(X.T @ WX, WX.T)
    Py = w * (y - X @ (H @ y))
    return y * np.sqrt((w.sum() - np.trace(H @ WX)) / (Py @ Py))


def bootstrap_case(areas: int, coefficients: int, *, target: float) -> Case:
    def prepare(quick: bool) -> Job:
        replicates = 1_000 if quick else 10_000
        formula, table = synthetic(areas, coefficients)
        fit = jaxsae.FayHerriot(formula, table, area="area", variance="variance").fit()
        return bootstrap_job(fit, f"{areas:,} x {coefficients}", replicates)

    return Case(f"fh-bootstrap-{areas}", prepare, Floor(areas, coefficients, target))


def fit_case(name: str, areas: int, coefficients: int) -> Case:
    """From the table to the estimates and their MSE."""

    def prepare(quick: bool) -> Job:
        rows = areas // 10 if quick else areas
        formula, table = synthetic(rows, coefficients)

        def run() -> None:
            fit = jaxsae.FayHerriot(formula, table, area="area", variance="variance").fit()
            if not (fit.converged and np.isfinite(fit.estimates["mse"]).all()):
                raise RuntimeError("the fit failed")

        return Job(run, f"{rows:,} x {coefficients}")

    return Case(name, prepare)


CASES = [
    bootstrap_case(50, 3, target=17),
    bootstrap_case(400, 5, target=5),
    bootstrap_case(3_000, 5, target=5),
    fit_case("fh-many-areas", 200_000, 5),
    fit_case("fh-many-coefficients", 3_000, 150),
]
