"""Fay-Herriot on synthetic data: the bootstrap, many areas and many coefficients."""

import numpy as np
import pandas as pd

import jaxsae
from benchmarks.case import Case, Job, Rival, bootstrap_job, study_job
from benchmarks.rivals import FLOOR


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


def model_of(formula: str, table: pd.DataFrame) -> jaxsae.FayHerriot:
    return jaxsae.FayHerriot(formula, table, area="area", variance="variance")


def bootstrap_case(
    name: str, areas: int, coefficients: int, *rivals: Rival, replicates: int = 10_000
) -> Case:
    def prepare(quick: bool) -> Job:
        formula, table = synthetic(areas, coefficients)
        return bootstrap_job(
            model_of(formula, table).fit(), replicates // (10 if quick else 1), table
        )

    return Case(name, prepare, rivals)


def fit_case(
    name: str, areas: int, coefficients: int, *rivals: Rival, limit: float | None = None
) -> Case:
    """From the table to the estimates and their MSE."""

    def prepare(quick: bool) -> Job:
        formula, table = synthetic(min(areas, 3000) if quick else areas, coefficients)

        def fit() -> pd.DataFrame:
            return model_of(formula, table).fit().estimates

        def run() -> None:
            if not np.isfinite(fit()["mse"]).all():
                raise RuntimeError("the fit failed")

        return Job(run, 1, table, fit, 21 if areas <= 3000 else 3)

    return Case(name, prepare, rivals, limit)


def _hb_study(quick: bool) -> Job:
    formula, table = synthetic(50, 3)
    return study_job(
        model_of(formula, table), "hb", {"sigma2_v": 1}, 1000 if quick else 20_000, table
    )


_SVY, _SAE = Rival("svy-sae", "bootstrap"), Rival("sae", "refit")
CASES = [
    bootstrap_case("fh-bootstrap-50", 50, 3, Rival(FLOOR, "", 1 / 1.5), _SVY, _SAE),
    bootstrap_case("fh-bootstrap-400", 400, 5, Rival(FLOOR, "", 1 / 0.7), _SVY, _SAE),
    bootstrap_case("fh-bootstrap-3000", 3000, 5, Rival(FLOOR, "", 1 / 0.7), _SVY),
    bootstrap_case("fh-bootstrap-50-million", 50, 3, replicates=1_000_000),
    Case("hb-study", _hb_study, (Rival("hbsae", "hb", 2000, 0.02),)),
    fit_case(
        "fh-fit-400",
        400,
        5,
        Rival("sae", "mse", 15),
        *(Rival(it, "mse") for it in ("svy-sae", "samplics")),
        limit=0.01,
    ),
    *(fit_case(f"fh-fit-{areas}", areas, 5) for areas in (3000, 30_000, 300_000)),
    fit_case("fh-fit-150-coefficients", 3000, 150),
]
