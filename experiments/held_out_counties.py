"""How much better do related areas predict a county that has no direct estimate?

Each of ten folds of the counties in turn loses its uninsured rate, and the model is refitted.
It reads us_county_adjacency.csv from the folder of the table.
--quick does three folds of Georgia and its neighbours, with the states' effects.
"""

from typing import Any

import numpy as np
import pandas as pd
from common import options_and_data, quietly, show

import jaxsae

COVARIATES = ["poverty_2010", "hispanic_2010", "bachelors_2010"]
FORMULA = f"uninsured ~ {' + '.join(COVARIATES)}"
FOLDS = 10


def fit(table: pd.DataFrame, options: dict[str, Any]) -> jaxsae.Fit:
    with quietly():
        return jaxsae.FayHerriot(FORMULA, table, area="fips", se="uninsured_se", **options).fit()


def held_out_errors(table: pd.DataFrame, options: dict[str, Any], folds: int) -> pd.DataFrame:
    fold, parts = np.random.default_rng(0).permutation(len(table)) % FOLDS, []
    for hidden in (fold == it for it in range(folds)):
        rest = table.assign(**{it: table[it].mask(hidden) for it in ("uninsured", "uninsured_se")})
        found = fit(rest, options).estimates[hidden]
        error = found["estimate"] - table["uninsured"][hidden]
        variance = found["mse"] + table["uninsured_se"][hidden] ** 2
        parts.append(pd.DataFrame({"error": error, "covered": error**2 < 1.96**2 * variance}))
    return pd.concat(parts)


def main() -> None:
    columns = ["fips", "state", "uninsured", "uninsured_se", *COVARIATES]
    options, table = options_and_data(__doc__, columns)
    models: dict[str, dict[str, Any]] = {"independent": {}, "states": {"region": "state"}}
    if options.quick:
        table = table[table["state"].isin(["AL", "FL", "GA", "NC", "SC", "TN"])]
    else:
        graph = jaxsae.read_neighbours(options.csv.with_name("us_county_adjacency.csv"))
        models |= {it: {"neighbours": graph, "spatial": it} for it in ("sar", "leroux", "bym2")}
        models["states and leroux"] = models["states"] | models["leroux"]
    rows, independent = [], fit(table, {}).loglik
    for name, chosen in models.items():
        found = held_out_errors(table, chosen, 3 if options.quick else FOLDS)
        rows.append(
            {
                "effects": name,
                "fall in REML deviance": f"{2 * (fit(table, chosen).loglik - independent):.0f}",
                "held-out RMSE": f"{np.sqrt((found['error'] ** 2).mean()):.2f}",
                "in 95% interval": f"{100 * found['covered'].mean():.1f}",
            }
        )
    title = f"The uninsured rate of {len(table):,} counties, in percent."
    show(pd.DataFrame(rows), title=title, name="held_out_counties", out=options.out)


if __name__ == "__main__":
    main()
