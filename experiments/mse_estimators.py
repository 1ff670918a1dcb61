"""Every estimator of MSE and every interval, on synthetic Fay-Herriot data.

Twelve scenarios: 15, 30 or 100 areas, even or uneven sampling variances, normal or skewed effects.
--quick does 20 populations of 15 areas with normal effects, by REML with two estimators.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import panels, parser, save, show

import jaxsae

SCENARIO = ["effects", "model", "areas"]
SPREADS = {"even": 1.0, "uneven": 5.0}  # sampling variances run from 1 / spread to spread
RESAMPLED = ["bootstrap", "corrected_bootstrap", "double_bootstrap", "jackknife"]
# Both studies have one seed, so they see the same populations.
STUDIES: list[dict[str, Any]] = [
    {"mse": ["naive", "analytic", *RESAMPLED], "intervals": ["normal", "bootstrap"]},
    {"methods": ["adjusted_reml", "prasad_rao", "hb"], "intervals": ["normal", "credible"]},
]
FULL: dict[str, Any] = {"effects": ["normal", "skewed"], "replicates": 1000}
QUICK: dict[str, Any] = {"effects": ["normal"], "replicates": 20, "mse": ["naive", "analytic"]}
METHODS = {"reml": "REML", "adjusted_reml": "adjusted REML", "prasad_rao": "Prasad-Rao", "hb": "HB"}
# The title and the format of each table.
FIGURES = {
    "relative_bias": ("Relative bias of the estimated MSE in percent", "+z.0f"),
    "relative_rmse": ("Relative RMSE of the estimated MSE in percent", ".0f"),
    "coverage": ("Coverage of 95% intervals in percent", ".1f"),
    "relative_length": ("Length of the intervals in percent of sqrt(g1 + g2) at the truth", ".0f"),
    "relative_mse": ("True MSE in percent of g1 + g2 at the truth", ".0f"),
    "on_boundary": ("Estimates of the variance at zero in percent", ".1f"),
}


def model(areas: int, spread: float) -> jaxsae.FayHerriot:
    """A study ignores the response, so it is zero."""
    x = np.random.default_rng(0).normal(size=areas)
    variances = np.geomspace(1 / spread, spread, areas)
    table = pd.DataFrame({"area": range(areas), "y": 0.0, "x": x, "variance": variances})
    return jaxsae.FayHerriot("y ~ x", table, area="area", variance="variance")


def run(areas: int, options: dict[str, Any]) -> pd.DataFrame:
    """The figures averaged over areas, one a row."""
    study = jaxsae.simulate(
        {name: model(areas, spread) for name, spread in SPREADS.items()},
        parameters={"sigma2_v": 1.0},
        bootstrap_replicates=100,
        inner_replicates=4,
        **options,
    )
    methods = ", ".join(study.overall["method"].unique())
    print(f"{areas} areas, {methods}: {study.failures} failed", file=sys.stderr, flush=True)
    # The mean of the areas' Monte Carlo errors is an upper bound for the error of their mean.
    rmse = study.mse.groupby(["model", "effects", "method", "estimator"], sort=False).agg(
        value=("relative_rmse", "mean"), mc_se=("relative_rmse_mc_se", "mean")
    )
    zeros = study.parameters[["model", "effects", "method"]].assign(
        value=study.parameters["on_boundary"], mc_se=study.parameters["on_boundary_mc_se"]
    )
    parts = [study.overall, rmse.reset_index().assign(figure="relative_rmse")]
    parts.append(zeros.assign(estimator="", figure="on_boundary"))
    return pd.concat(parts).assign(areas=areas)


def label(method: str, estimator: str) -> str:
    name = estimator.replace("normal_", "normal, ").replace("_", " ")
    return f"{METHODS[method]}: {name}".removesuffix(": ")


def by_scenario(results: pd.DataFrame, figure: str) -> pd.DataFrame:
    """A figure in percent, with a row for each estimator and a column for each scenario."""
    rows = results[results["figure"] == figure]
    table = rows.pivot_table("value", "label", SCENARIO).reindex(rows["label"].unique())
    return 100 * table


def report(results: pd.DataFrame, areas: int, out: Path | None) -> None:
    for figure, (title, style) in FIGURES.items():
        error = 100 * results.loc[results["figure"] == figure, "mc_se"].max()
        table = by_scenario(results, figure).map(f"{{:{style}}}".format)
        table = table.set_axis([", ".join(scenario[:2]) for scenario in table.columns], axis=1)
        heading = f"{areas} areas. {title} (Monte Carlo error at most {error:.1f})"
        table = table.rename_axis("estimator").reset_index()
        show(table, title=heading, name=f"{figure}_{areas}", out=out)


def draw(results: pd.DataFrame, out: Path | None) -> None:
    figure, axes = panels(2, height=4.2)
    shown = [("relative_bias", 0, "bias of the MSE (%)"), ("coverage", 95, "coverage (%)")]
    for axis, (name, ideal, caption) in zip(axes, shown, strict=True):
        table = by_scenario(results, name)
        for place, areas in enumerate(table.columns.unique("areas")):
            values = table.loc[:, table.columns.get_level_values("areas") == areas].to_numpy()
            heights = np.repeat(np.arange(len(table)) + 0.22 * (place - 1), values.shape[1])
            axis.plot(values.ravel(), heights, "os^"[place % 3], ms=3.5, label=f"{areas} areas")
        axis.axvline(ideal, color="black", linewidth=0.8)
        axis.set_yticks(range(len(table)), table.index, fontsize=8)
        axis.set(xlabel=caption, ylim=(len(table) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save(figure, name="mse_estimators", out=out)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--areas", type=int, nargs="+", default=[15, 30, 100], metavar="M")
    options = command.parse_args()
    sizes, studies = ([15], [QUICK]) if options.quick else (options.areas, STUDIES)
    done = []
    for areas in sizes:
        results = pd.concat([run(areas, FULL | study) for study in studies], ignore_index=True)
        results["label"] = list(map(label, results["method"], results["estimator"]))
        report(results, areas, options.out)
        done.append(results)
        draw(pd.concat(done, ignore_index=True), options.out)


if __name__ == "__main__":
    main()
