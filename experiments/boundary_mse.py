"""The MSE of a discontinuity when the true correlation is on its bound, or near it.

The truth is the bivariate fit to the 2013 parallel run of the Current Population Survey, whose
correlation is 1, and the same with lower ones. --quick does two correlations without resampling.
"""

from typing import Any

import pandas as pd
from common import options_and_data, percent, quietly, show

import jaxsae

COLUMNS = ["state", "mode", "poverty", "poverty_se", "laus_unemployment"]
FORMULAS = ["analytic", "boundary", "naive"]
RESAMPLED = ["bootstrap", "double_bootstrap", "sumca", "jackknife"]


def main() -> None:
    options, states = options_and_data(__doc__, COLUMNS)
    keys: dict[str, Any] = {"area": "state", "outcome": "mode", "se": "poverty_se"}
    model = jaxsae.MultivariateFayHerriot("poverty ~ C(mode) * laus_unemployment", states, **keys)
    with quietly():
        study = jaxsae.simulate(
            model.fit(),
            parameters={"correlation": [1.0, 0.5] if options.quick else [1.0, 0.9, 0.75, 0.5]},
            contrast={"traditional": 1, "redesign": -1},
            mse=FORMULAS + RESAMPLED * (not options.quick),
            replicates=400 if options.quick else 2000,
            bootstrap_replicates=50,
            inner_replicates=2,
            reduce_variance=True,
            seed=1,  # the constants of "boundary" were chosen on seed 0
        )
    rows: dict[str, dict[str, str]] = {}
    for it in study.overall.to_dict("records"):
        name, value, error = it["estimator"].removeprefix("normal_"), it["value"], it["mc_se"]
        if it["figure"] in ("relative_bias", "coverage"):
            column = f"{it['correlation']}: {it['figure'].removeprefix('relative_')}"
            cell = percent(value, error)
            rows.setdefault(name, {"estimator": name})[column] = (
                cell.lstrip("+") if "cov" in column else cell
            )
    title = f"By true correlation, in percent (Monte Carlo error); {study.failures} failed"
    show(pd.DataFrame(rows.values()), title=title, name="boundary_mse", out=options.out)


if __name__ == "__main__":
    main()
