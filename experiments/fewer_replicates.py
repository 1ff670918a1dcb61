"""What reduce_variance=True gains, and whether its figures and their errors can be trusted.

Many small studies with their own seeds are compared with each other, and with one long plain study.
The data are synthetic. --quick does 20 studies of the Fay-Herriot model.
"""

from typing import Any

import numpy as np
import pandas as pd
from common import parser, quietly, show

import jaxsae

REPLICATES = 500
FIGURES = {"mse": "areas", "relative_bias": "mse", "coverage": "intervals"}


def cases() -> dict[str, tuple[int, int, dict[str, Any]]]:
    """The number of small studies, the replicates of the long one, and the options."""
    rng, keys = np.random.default_rng(0), dict[str, Any](area="area", variance="variance")
    areas = pd.DataFrame({"area": range(30), "y": 0.0, "x": rng.normal(size=30)})
    areas["variance"] = np.geomspace(0.5, 2, 30)
    plain = {"model": jaxsae.FayHerriot("y ~ x", areas, **keys), "parameters": {"sigma2_v": 1.0}}
    without = {"fitted": jaxsae.FayHerriot("y ~ 1", areas, **keys), "coefficients": [0, 0.5]}
    years = areas.merge(pd.DataFrame({"year": range(7)}), how="cross")
    dynamic = jaxsae.Dynamic("y ~ C(year)", years, time="year", **keys)
    truth = {"sigma2_v": 1.0, "sigma2_u": 0.25, "rho": 0.9}
    return {
        "Fay-Herriot": (400, 2_000_000, plain),
        "skewed effects": (400, 2_000_000, plain | {"effects": "skewed"}),
        "a missing covariate": (400, 2_000_000, plain | without),
        "dynamic": (100, 100_000, {"model": dynamic, "parameters": truth}),
    }


def figures(**options: Any) -> dict[str, np.ndarray]:
    with quietly():
        study = jaxsae.simulate(**options)
    return {
        it: getattr(study, table)[[it, f"{it}_mc_se"]].to_numpy().T for it, table in FIGURES.items()
    }


def assess(case: str, studies: int, long: int, options: dict[str, Any]) -> list[dict[str, str]]:
    """Variances are those seen over the seeds, and each cell is the median over the rows."""
    runs = [
        figures(replicates=REPLICATES, reduce_variance=True, seed=it + 1, **options)
        for it in range(studies)
    ]
    rows = []
    for figure, (expected, error) in figures(replicates=long, **options).items():
        values, errors = np.array([it[figure] for it in runs]).swapaxes(0, 1)
        variance = values.var(0, ddof=1)
        gains, z = error**2 * long / REPLICATES / variance, values.mean(0) - expected
        z /= np.sqrt(error**2 + variance / studies)
        own = np.abs(values - values.mean(0)) < 1.96 * errors
        honesty = np.sqrt(variance / (errors**2).mean(0))
        rows.append(
            {
                "case": case,
                "figure": figure,
                "variance, plain over reduced": f"{np.median(gains):.0f} (least {gains.min():.0f})",
                "spread over stated error": f"{np.median(honesty):.2f}",
                "within 1.96 errors, %": f"{100 * own.mean():.1f}",
                "RMS of z against plain": f"{np.sqrt(np.mean(z**2)):.2f}",
            }
        )
    return rows


def main() -> None:
    options, chosen = parser(__doc__).parse_args(), cases()
    if options.quick:
        chosen = {"Fay-Herriot": (20, 5000, chosen["Fay-Herriot"][2])}
    table = pd.DataFrame([row for case, it in chosen.items() for row in assess(case, *it)])
    show(
        table, title=f"Studies of {REPLICATES} replicates", name="fewer_replicates", out=options.out
    )


if __name__ == "__main__":
    main()
