"""Rare rates from small samples of a real population: California's schools.

In each county with 20 or more schools, the target is the share whose api00 is below a threshold.
Each sample has 8% of a county's schools, at least 5 and at most 60. The covariate is the county's
mean share of subsidised meals. --quick does 20 samples at one threshold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import optimise_small_fits, options_and_data, quietly, show

import jaxsae

SMOOTHED = {"se": "se", "variances": "smoothed", "sample_size": "n"}


def fay_herriot(method: str, **options: Any) -> Callable[[pd.DataFrame], jaxsae.Fit]:
    return lambda it: jaxsae.FayHerriot("rate ~ meals", it, area="county", **options).fit(method)


def binomial(method: str, **options: Any) -> Callable[[pd.DataFrame], jaxsae.Fit]:
    options |= {"area": "county", "trials": "n"}
    return lambda it: jaxsae.Binomial("low ~ meals", it, **options).fit(method)


METHODS = {
    "zeros as unsampled, HB": fay_herriot("hb", se="se", zero_variance="unsampled"),
    "smoothed, REML": fay_herriot("reml", **SMOOTHED),
    "smoothed, HB": fay_herriot("hb", **SMOOTHED),
    "smoothed and arcsine, HB": fay_herriot("hb", transform="arcsine", **SMOOTHED),
    "Binomial, finite population, ML": binomial("ml", population_size="N"),
    "Binomial, finite population, HB": binomial("hb", population_size="N"),
}


def draw(counties: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    n, N, cases = (counties[it].to_numpy() for it in ("n", "N", "cases"))
    rate = (low := rng.hypergeometric(cases, N - cases, n)) / n
    return counties.assign(
        low=low, rate=rate, se=np.sqrt((1 - n / N) * rate * (1 - rate) / (n - 1))
    )


def assess(schools: pd.DataFrame, threshold: int, samples: int) -> pd.DataFrame:
    by_county = schools.assign(low=schools["api00"] < threshold).groupby("county", as_index=False)
    counties = by_county.agg(N=("low", "size"), cases=("low", "sum"), meals=("meals", "mean"))
    counties = counties[counties["N"] >= 20]
    counties["n"] = (0.08 * counties["N"]).round().clip(5, 60).astype(int)
    truth, rng = (counties["cases"] / counties["N"]).to_numpy(), np.random.default_rng(threshold)
    found: dict[str, list[Any]] = {name: [] for name in ["direct", *METHODS]}
    for sample in (draw(counties, rng) for _ in range(samples)):
        found["direct"].append([sample["rate"] + z * sample["se"] for z in (0, -1.96, 1.96)])
        for name, method in METHODS.items():
            try:
                fit = method(sample)
            except jaxsae.InputError:
                continue
            if fit.converged:
                found[name].append(fit.estimates[["estimate", "lower", "upper"]].T)
    rows, direct = [], np.sqrt(np.mean((np.array(found["direct"])[:, 0] - truth) ** 2))
    for name, results in found.items():
        estimate, lower, upper = np.array(results).swapaxes(0, 1)
        rmse = np.sqrt(np.mean((estimate - truth) ** 2))
        covered = (lower - 1e-12 <= truth) & (truth <= upper + 1e-12)
        rows.append(
            {
                "below": f"{threshold} ({truth.mean():.1%})",
                "method": name,
                "failed": samples - len(results),
                "RMSE": f"{rmse:.4f}",
                "of direct": f"{rmse / direct:.2f}",
                "coverage": f"{100 * covered.mean():.1f}",
                "length": f"{np.mean(upper - lower):.3f}",
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    options, schools = options_and_data(__doc__, ["county", "api00", "meals"])
    thresholds, samples = ([500], 20) if options.quick else ([500, 450], 2000)
    optimise_small_fits()
    with quietly():
        table = pd.concat([assess(schools, it, samples) for it in thresholds])
    title = f"{samples:,} samples at each threshold. Intervals are of 95%."
    show(table, title=title, name="school_study", out=options.out)


if __name__ == "__main__":
    main()
