"""Every route to a discontinuity, on parallel runs drawn from a population where it is known.

The population is California's schools, stratified by county. The regular survey measures api00 at
24 schools a county; the alternative measures api99 at 4% of them, and at least 6. --quick draws 20
runs in place of 1,000, for HB without the bootstrap.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import optimise_small_fits, options_and_data, panels, quietly, save, show

import jaxsae

COLUMNS = ["county", "api00", "api99", "meals"]
FORMULA = "new ~ old + meals"
REGULAR_SIZE, ALTERNATIVE_SHARE, ALTERNATIVE_MINIMUM = 24, 0.04, 6
RUNS = 1000
BOOTSTRAP = {"uncertainty": "bootstrap", "replicates": 100}
SHORT_CHAIN = {"chains": 1, "warmup": 200, "draws": 400}
ROUTES: dict[str, dict[str, Any]] = {
    "HB, design": {"method": "hb", "uncertainty": "design"},
    "HB, model": {"method": "hb", "uncertainty": "model"},
    "HB, bootstrap": {"method": "hb", **BOOTSTRAP},
    "REML, design": {"method": "reml", "uncertainty": "design"},
    "REML, model": {"method": "reml", "uncertainty": "model"},
    "REML, bootstrap": {"method": "reml", **BOOTSTRAP},
    "bivariate REML": {"route": "bivariate", "method": "reml"},
    "bivariate NUTS": {"route": "bivariate", "method": "nuts", **SHORT_CHAIN},
}


def with_county_sizes(schools: pd.DataFrame) -> pd.DataFrame:
    if schools.isna().any(axis=None):
        raise ValueError("it has missing values")
    schools["schools"] = schools.groupby("county")["county"].transform("size")
    if not schools["schools"].min() >= REGULAR_SIZE:
        raise ValueError(f"every county needs at least {REGULAR_SIZE} schools")
    return schools


def population_of(schools: pd.DataFrame) -> jaxsae.Population:
    """Each survey has its own rows, and so its own sample."""
    sizes = np.maximum(ALTERNATIVE_MINIMUM, (ALTERNATIVE_SHARE * schools["schools"]).round())
    old = schools.assign(survey="old", score=schools["api00"], n=REGULAR_SIZE)
    new = schools.assign(survey="new", score=schools["api99"], n=sizes)
    units = pd.concat([old, new])
    return jaxsae.Population(units, "score", area="county", outcome="survey", sample_size="n")


def parallel_run(population: jaxsae.Population, run: int) -> list[Any]:
    """The direct estimates of two independent samples. Only the small one pools its variances."""
    sample = population.sample(replicate=run)
    old, new = (sample[sample["survey"] == it] for it in ("old", "new"))
    return [
        jaxsae.direct(old, {"old": "api00"}, area="county", stratum_size="schools"),
        jaxsae.direct(new, {"new": "api99"}, area="county", stratum_size="schools", pooled=True),
    ]


def by_direct(samples: list[Any], counties: pd.DataFrame) -> dict[str, Any]:
    old, new = (it.estimates.set_index("county").loc[counties["county"]] for it in samples)
    error = (old["old"] - new["new"]).to_numpy() - counties["truth"].to_numpy()
    se = np.hypot(old["old_se"], new["new_se"]).to_numpy()
    found = {"error": error, "se": se, "covered": np.abs(error) <= 1.959964 * se}
    return found | {"truncated": 0.0, "lost": 0, "failed": False}


def by_model(samples: list[Any], counties: pd.DataFrame, **options: Any) -> dict[str, Any]:
    """One route's errors by county. A refusal or a fit that did not converge is a failure."""
    try:
        # Estimates on a bound and short chains are expected here, and the rest is counted.
        with quietly():
            result = jaxsae.discontinuity(
                FORMULA, counties, area="county", regular="old", samples=samples, **options
            )
    except jaxsae.InputError as error:
        print(f"{options}: {error}", file=sys.stderr)
        return {"failed": True}
    found, truth = result.estimates, counties["truth"]
    return {
        "error": (found["estimate"] - truth).to_numpy(),
        "se": found["se"].to_numpy(),
        "covered": truth.between(found["lower"], found["upper"]).to_numpy(),
        "truncated": found["truncated"].mean(),
        "lost": result.failures,
        "failed": not (result.fit.converged and np.isfinite(found["se"]).all()),
    }


def score(
    population: jaxsae.Population, counties: pd.DataFrame, run: int, routes: list[str]
) -> list[dict[str, Any]]:
    samples = parallel_run(population, run)
    found = {"direct": by_direct(samples, counties)}
    for route in routes:
        found[route] = by_model(samples, counties, seed=run, progress=False, **ROUTES[route])
    return [{"run": run, "route": route} | record for route, record in found.items()]


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """Of (runs, counties). Counties share a fit, so the error comes from the means of runs."""
    return values.mean(), values.mean(1).std(ddof=1) / np.sqrt(len(values))


def summarise(route: str, records: pd.DataFrame) -> dict[str, str]:
    kept = records[~records["failed"]]
    if len(kept) < 2:
        raise SystemExit(f"{route} failed in {len(records) - len(kept)} of {len(records)} runs.")
    error, se, covered = (np.stack(list(kept[it])) for it in ("error", "se", "covered"))
    mse, of_mse = mean_and_error(error**2)
    return {
        "route": route,
        "runs": str(len(records)),
        "failed": str(len(records) - len(kept)),
        "RMSE": f"{np.sqrt(mse):.1f} ({of_mse / (2 * np.sqrt(mse)):.1f})",
        "mean se": "{:.1f} ({:.1f})".format(*mean_and_error(se)),
        "coverage %": "{:.1f} ({:.1f})".format(*mean_and_error(100 * covered)),
        "worst county %": f"{100 * covered.mean(0).min():.0f}",
        "truncated %": f"{100 * kept['truncated'].mean():.2f}",
    }


def tabulate(records: pd.DataFrame) -> pd.DataFrame:
    routes = records.groupby("route", sort=False)
    return pd.DataFrame([summarise(str(route), rows) for route, rows in routes])


def draw(records: pd.DataFrame, out: Path | None) -> None:
    figure, (size, coverage) = panels(2, sharey=True)
    routes = records[~records["failed"]].groupby("route", sort=False)
    for place, (_, rows) in enumerate(routes):
        error, se, covered = (np.stack(list(rows[it])) for it in ("error", "se", "covered"))
        size.plot(np.sqrt((error**2).mean()), place, "o", color="C0")
        size.plot(se.mean(), place, "x", color="C1")
        coverage.plot(100 * covered.mean(0), np.full(se.shape[1], place), "|", color="grey")
        coverage.plot(100 * covered.mean(), place, "o", color="C0")
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
    size.legend(["RMSE", "mean standard error"], **above)
    coverage.legend(["one county", "all counties"], **above)
    coverage.axvline(95, color="black", linewidth=0.8)
    size.set_yticks(range(len(routes)), [route for route, _ in routes])
    size.set(xlabel="API points", xlim=(0, None), ylim=(len(routes) - 0.5, -0.5))
    coverage.set(xlabel="coverage of the 95% interval (%)")
    save(figure, name="known_truth", out=out)


def report(records: pd.DataFrame, out: Path | None) -> None:
    title = "Discontinuities of all counties (Monte Carlo error)"
    show(tabulate(records), title=title, name="known_truth", out=out)
    print(f"Failed bootstrap replicates: {records['lost'].sum():.0f}")
    draw(records, out)


def main() -> None:
    options, schools = options_and_data(__doc__, COLUMNS, with_county_sizes)
    means = schools.groupby("county", as_index=False).mean()
    counties = means[["county", "meals"]].assign(truth=means["api00"] - means["api99"])
    truth = counties["truth"]
    print(f"True discontinuities: mean {truth.mean():.1f}, SD {truth.std():.1f}\n")
    runs, routes = (20, list(ROUTES)[:2]) if options.quick else (RUNS, list(ROUTES))
    records, population = [], population_of(schools)
    optimise_small_fits()
    for run in range(runs):
        records += score(population, counties, run, routes)
        if (run + 1) % 50 == 0:
            print(tabulate(pd.DataFrame(records)).to_string(), file=sys.stderr, flush=True)
    report(pd.DataFrame(records), options.out)


if __name__ == "__main__":
    main()
