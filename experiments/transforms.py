"""Bias, MSE and coverage on the original scale, when 50 synthetic areas have real samples.

The direct estimates are binomial rates or means of skewed values, so the transformed model is only
an approximation, as it is in practice.
"""

from typing import Any

import numpy as np
import pandas as pd
from common import parser, percent, quietly, show
from scipy import special, stats

import jaxsae

AREAS = 50
X = np.random.default_rng(0).normal(size=AREAS)
SIZES = np.geomspace(20, 500, AREAS).round()
CASES: list[tuple[str, dict[str, Any]]] = [
    ("rates", {"se": "se"}),
    ("rates", {"se": "se", "transform": "logit"}),
    ("rates", {"effective_sample_size": "n", "transform": "arcsine"}),
    ("skewed means", {"se": "se"}),
    ("skewed means", {"se": "se", "transform": "log"}),
]


def draw(kind: str, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    if kind == "rates":
        truth = special.expit(-1.5 + 0.5 * X + rng.normal(0, 0.3, AREAS))
        y = rng.binomial(SIZES.astype(int), truth) / SIZES
        se = np.sqrt(y * (1 - y) / (SIZES - 1))
    else:  # of exponential values, whose coefficient of variation is 1
        truth = np.exp(0.5 * X + rng.normal(0, 0.3, AREAS))
        y = truth * rng.gamma(SIZES, 1 / SIZES)
        se = y / np.sqrt(SIZES)
    return truth, pd.DataFrame({"area": range(AREAS), "x": X, "n": SIZES, "y": y, "se": se})


def assess(kind: str, options: dict[str, Any], count: int) -> dict[str, str]:
    rng, results = np.random.default_rng(0), []
    for _ in range(count):
        truth, table = draw(kind, rng)
        with quietly():
            model = jaxsae.FayHerriot(
                "y ~ x", table, area="area", zero_variance="unsampled", **options
            )
            found = model.fit().estimates
        error, covered = (
            found["estimate"] / truth - 1,
            (found["lower"] <= truth) & (truth <= found["upper"]),
        )
        results.append(np.mean([error, error**2, found["mse"] / truth**2, covered], axis=1))
    (bias, loss, mse, coverage), errors = np.mean(results, 0), stats.sem(results)
    return {
        "data": kind,
        "transform": options.get("transform", "none"),
        "bias": percent(bias, errors[0]),
        "RMSE": f"{100 * np.sqrt(loss):.1f}",
        "estimated RMSE": f"{100 * np.sqrt(mse):.1f}",
        "coverage": percent(coverage, errors[3]).lstrip("+"),
    }


def main() -> None:
    options = parser(__doc__).parse_args()
    count = 20 if options.quick else 1000
    table = pd.DataFrame([assess(*case, count) for case in CASES])
    title = f"{count} populations; in percent of each true value (Monte Carlo error)"
    show(table, title=title, name="transforms", out=options.out)


if __name__ == "__main__":
    main()
