"""Under a true binomial model, how good are the errors of areas and of the national rate?

The data are synthetic: samples of 10 to 40, rates of 5% on average, one covariate, and effects with
a standard deviation of 0.5 on the logit scale. --quick does 40 data sets of 100 areas.
"""

from typing import Any

import numpy as np
import pandas as pd
from common import optimise_small_fits, parser, percent, quietly, relative_difference, show

import jaxsae

COLUMNS = ["estimate", "mse", "lower", "upper"]


def fits(table: pd.DataFrame) -> dict[str, jaxsae.Fit]:
    binomial = jaxsae.Binomial("y ~ x", table, area="area", trials="n")
    arcsine = jaxsae.FayHerriot(
        "I(y / n) ~ x", table, area="area", transform="arcsine", effective_sample_size="n"
    )
    return {
        "Binomial, ML": binomial.fit("ml"),
        "Binomial, HB": binomial.fit("hb"),
        "arcsine, REML": arcsine.fit("reml"),
    }


def assess(areas: int, count: int) -> list[dict[str, Any]]:
    rng, found = np.random.default_rng(areas), dict[tuple[str, str], list[Any]]()
    table = pd.DataFrame({"area": range(areas), "x": rng.normal(size=areas)})
    table = table.assign(n=rng.integers(10, 41, areas), people=rng.uniform(1, 5, areas))
    for _ in range(count):
        truth = 1 / (1 + np.exp(3.13 - 0.4 * table["x"] - 0.5 * rng.normal(size=areas)))
        nation = np.average(truth, weights=table["people"], keepdims=True)
        for name, fit in fits(table.assign(y=rng.binomial(table["n"], truth))).items():
            total = jaxsae.aggregate(fit, weights="people", mean=True)
            for level, result, true in [("areas", fit.estimates, truth), ("nation", total, nation)]:
                found.setdefault((name, level), []).append([true, *result[COLUMNS].to_numpy().T])
    rows = []
    for (name, level), results in found.items():
        truth, estimate, mse, lower, upper = np.array(results).swapaxes(0, 1)
        rows.append(
            {
                "areas": areas,
                "model": name,
                "of": level,
                "bias of the MSE": percent(*relative_difference(mse, (estimate - truth) ** 2)),
                "coverage": f"{100 * np.mean((lower <= truth) & (truth <= upper)):.1f}",
            }
        )
    return rows


def main() -> None:
    options = parser(__doc__).parse_args()
    sizes, count = ([100], 40) if options.quick else ([400], 1000)
    optimise_small_fits()
    with quietly():
        table = pd.DataFrame([row for areas in sizes for row in assess(areas, count)])
    title = f"{count:,} data sets. Figures are in percent, and intervals of 95%."
    show(table, title=title, name="rare_rates", out=options.out)


if __name__ == "__main__":
    main()
