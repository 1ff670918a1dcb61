"""The 2013 parallel run of the Current Population Survey, by both routes.

The traditional and the redesigned income questions went to separate subsamples. The discontinuity
of a state is traditional minus redesign. --quick does poverty, by univariate HB alone.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import options_and_data, panels, quietly, save, show

import jaxsae

# The title of each variable, and the decimals to show.
VARIABLES = {"poverty": ("Poverty rate (%)", 2), "median_income": ("Median income ($)", 0)}
COVARIATE = "laus_unemployment"
SUFFIXES = ["traditional", "se_traditional", "redesign", "se_redesign"]
COLUMNS = ["state", COVARIATE, *(f"{name}_{it}" for name in VARIABLES for it in SUFFIXES)]
ROUTES: dict[str, dict[str, Any]] = {
    "HB, design": {"method": "hb", "uncertainty": "design"},
    "HB, model": {"method": "hb", "uncertainty": "model"},
    "REML, design": {"method": "reml", "uncertainty": "design"},
    "bivariate REML": {"route": "bivariate", "method": "reml"},
    "bivariate NUTS": {"route": "bivariate", "method": "nuts"},
}
DRAWN = ["HB, design", "bivariate NUTS"]


def estimate(states: pd.DataFrame, variable: str, route: str) -> Any:
    # The warnings are kept in the result's notes, and printed under the route's name.
    with quietly():
        result = jaxsae.discontinuity(
            f"{variable}_redesign ~ {variable}_traditional + {COVARIATE}",
            states,
            area="state",
            se=f"{variable}_se_redesign",
            regular=f"{variable}_traditional",
            regular_se=f"{variable}_se_traditional",
            **ROUTES[route],
        )
    for note in result.notes:
        print(f"{variable}, {route}: {note}\n", flush=True)
    return result


def comparison(results: dict[str, Any], digits: int) -> pd.DataFrame:
    """The levels' relative differences, and the discontinuity, whose own would mean little."""
    first, *others = results.values()
    compared = first.compare(*others).groupby("quantity")
    redesign, gap = (compared.get_group(it) for it in ("alternative", "discontinuity"))
    tables = [it.estimates for it in results.values()]
    clear = [(first.estimates["direct"].abs() > 1.959964 * first.estimates["direct_se"]).sum()]
    clear += [((it["lower"] > 0) | (it["upper"] < 0)).sum() for it in tables]
    columns = {
        "route": ["direct", *results],
        "mean": [f"{it:z.{digits}f}" for it in gap["mean"]],
        "mean se": [f"{it:.{digits}f}" for it in gap["mean_se"]],
        "MRDSE": [f"{it:z.1f}" for it in gap["mrdse"]],
        "redesign MRD": [f"{it:z.1f}" for it in redesign["mrd"]],
        "redesign AMRD": [f"{it:.1f}" for it in redesign["amrd"]],
        "exclude 0": clear,
        "truncated": [0, *(it["truncated"].sum() for it in tables)],
    }
    return pd.DataFrame(columns)


def draw(results: dict[str, dict[str, Any]], out: Path | None) -> None:
    figure, axes = panels(len(results), height=8)
    for axis, (variable, routes) in zip(axes, results.items(), strict=True):
        first = routes[DRAWN[0]].estimates
        order, heights = np.argsort(first["direct_se"].to_numpy()), np.arange(len(first))
        axis.plot(first["direct"].iloc[order], heights, "x", color="grey", label="direct")
        for place, route in enumerate(it for it in DRAWN if it in routes):
            rows, shifted = routes[route].estimates.iloc[order], heights + 0.36 * place - 0.18
            axis.hlines(shifted, rows["lower"], rows["upper"], color=f"C{place}", linewidth=1)
            axis.plot(rows["estimate"], shifted, ".", color=f"C{place}", label=route)
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_yticks(heights, first["state"].iloc[order], fontsize=7)
        axis.set(title=VARIABLES[variable][0], xlabel="traditional minus redesign, 95% interval")
        axis.set_ylim(len(first), -1)
        axis.locator_params(axis="x", nbins=5)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, name="cps_parallel_run", out=out)


def main() -> None:
    options, states = options_and_data(__doc__, COLUMNS)
    first, results = slice(1 if options.quick else None), {}
    for variable, (title, digits) in list(VARIABLES.items())[first]:
        results[variable] = {it: estimate(states, variable, it) for it in list(ROUTES)[first]}
        show(comparison(results[variable], digits), title=title, name=variable, out=options.out)
    draw(results, options.out)


if __name__ == "__main__":
    main()
