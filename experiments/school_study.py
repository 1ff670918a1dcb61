"""Rare rates from small samples of a real population: California's schools.

In each county with 20 or more schools, the target is the share whose api00 is below a threshold.
Each sample has 8% of a county's schools, at least 5 and at most 60. The covariate is the share
of subsidised meals: the county's mean, or for a unit-level model the school's own. The model of
the score also has the share of English learners and the school's level.
--quick does 20 samples at one threshold.
"""

from typing import Any

import numpy as np
import pandas as pd
from common import options_and_data, quietly, show

import jaxsae

SMOOTHED = {"variances": "smoothed", "sample_size": "sample_size"}
SCORES = "NestedError of the score"


def candidates(population: jaxsae.Population, units: pd.DataFrame) -> dict[str, Any]:
    """Each model, with the methods and the options of its study."""
    table, sample = population.draw(), population.sample()

    def nested_error(formula: str) -> jaxsae.Model:
        return jaxsae.NestedError(formula, sample, area="county", census=units, key="school")

    def fay_herriot(**options: Any) -> jaxsae.Model:
        return jaxsae.FayHerriot("low ~ meals", table, area="county", se="low_se", **options)

    sizes: dict[str, Any] = {"trials": "sample_size", "population_size": "population_size"}
    binomial = jaxsae.Binomial("I(low * sample_size) ~ meals", table, area="county", **sizes)
    return {
        "zeros as exact": (fay_herriot(), ["reml"]),
        "zeros as unsampled": (fay_herriot(zero_variance="unsampled"), ["hb"]),
        "smoothed": (fay_herriot(**SMOOTHED), ["reml", "hb"]),
        "smoothed and arcsine": (fay_herriot(transform="arcsine", **SMOOTHED), ["hb"]),
        "Binomial, finite population": (binomial, ["ml", "hb"]),
        "NestedError of the indicator": (nested_error("low ~ meals"), ["reml"]),
        SCORES: (nested_error("api00 ~ meals + ell + C(level)"), ["reml"]),
    }


def units_of(schools: pd.DataFrame, threshold: int) -> pd.DataFrame:
    sizes = schools.groupby("county")["county"].transform("size")
    units = schools.assign(low=schools["api00"] < threshold, n=(0.08 * sizes).round().clip(5, 60))
    return units.assign(school=range(len(units)))[sizes >= 20]


def assess(schools: pd.DataFrame, threshold: int, samples: int) -> pd.DataFrame:
    """One seed gives all the same samples. Apart, a sample that one refuses counts for the rest."""
    units, rows = units_of(schools, threshold), dict[str, Any]()
    population = jaxsae.Population(units, "low", area="county", sample_size="n")
    for name, (model, methods) in candidates(population, units).items():
        for method in methods:
            options: dict[str, Any] = {"intervals": "credible" if method == "hb" else "reported"}
            if name == SCORES:  # scores are whole numbers
                options = {"indicator": "poverty_rate", "poverty_line": threshold - 0.5}
                options["bootstrap_replicates"] = 50
            study = jaxsae.simulate(
                population, fitted=model, methods=method, replicates=samples, **options
            )
            direct = study.areas[["direct_mse", "direct_coverage"]].mean()
            rows.setdefault("direct", (0, *direct, np.nan))
            intervals = study.intervals[["coverage", "length"]].mean()
            rows[f"{name}, {method.upper()}"] = (
                study.failures,
                study.areas["mse"].mean(),
                *intervals,
            )
    return pd.DataFrame(
        {
            "below": f"{threshold} ({population.truth['low'].mean():.1%})",
            "method": name,
            "failed": failed,
            "RMSE": f"{np.sqrt(mse):.4f}",
            "of direct": f"{np.sqrt(mse / rows['direct'][1]):.2f}",
            "coverage": f"{100 * coverage:.1f}",
            "length": f"{length:.3f}".replace("nan", ""),
        }
        for name, (failed, mse, coverage, length) in rows.items()
    )


def main() -> None:
    options, schools = options_and_data(__doc__, ["county", "api00", "meals", "ell", "level"])
    thresholds, samples = ([500], 20) if options.quick else ([500, 450], 2000)
    with quietly():
        table = pd.concat([assess(schools, it, samples) for it in thresholds])
    title = f"{samples:,} samples at each threshold. Intervals are of 95%."
    show(table, title=title, name="school_study", out=options.out)


if __name__ == "__main__":
    main()
