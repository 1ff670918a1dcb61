"""Every estimator of MSE and every interval, on synthetic data.

Fay-Herriot has twelve scenarios: 15, 30 or 100 areas, even or uneven sampling variances, normal or
skewed effects. The Rao-Yu, bivariate and spatial models have one each. Each study runs until the
Monte Carlo errors of its overall figures are under half a point, or it reaches its limit.
--quick does 20 populations of 15 areas with normal effects, by REML with two estimators.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import panels, parser, quietly, save, show

import jaxsae

SCENARIO = ["effects", "model", "case"]
SPREADS = {"even": 1.0, "uneven": 5.0}  # sampling variances run from 1 / spread to spread
CASES = ["15", "30", "100", "rao-yu", "bivariate", "spatial"]
FORMULAS = ["naive", "analytic", "singh", "boundary", "design", "design_composite", "jackknife"]
RESAMPLED = ["bootstrap", "corrected_bootstrap", "double_bootstrap", "sumca"]
# All have one seed, so they see the same populations. The last is for Fay-Herriot alone.
STUDIES: list[dict[str, Any]] = [
    {"mse": FORMULAS, "replicates": 200_000},
    {"mse": RESAMPLED, "intervals": ["normal", "bootstrap"], "bootstrap_replicates": 59},
    {"mse": "mcjack", "bootstrap_replicates": 10},
    {"methods": ["adjusted_reml", "prasad_rao", "hb"], "intervals": ["normal", "credible"]},
]
# McJack refits ten times for each area that it leaves out, so it has limits of its own.
MCJACK_LIMITS = {"spatial": 768, "100": 8192}
FULL: dict[str, Any] = {
    "precision": {"overall": 0.005},
    "replicates": 100_000,
    "inner_replicates": 2,
}
QUICK: dict[str, Any] = {"effects": ["normal"], "replicates": 20, "mse": ["naive", "analytic"]}
METHODS = {"reml": "REML", "adjusted_reml": "adjusted REML", "prasad_rao": "Prasad-Rao", "hb": "HB"}
# The title and the format of each table.
FIGURES = {
    "relative_bias": ("Relative bias of the estimated MSE in percent", "+z.0f"),
    "relative_rmse": ("Relative RMSE of the estimated MSE in percent", ".0f"),
    "coverage": ("Coverage of 95% intervals in percent", ".1f"),
    "relative_length": ("Length of the intervals in percent of sqrt(g1 + g2) at the truth", ".0f"),
    "relative_mse": ("True MSE in percent of g1 + g2 at the truth", ".0f"),
}


def synthetic(areas: int, spread: float, cells: int = 1) -> pd.DataFrame:
    """A study ignores the response, so it is zero."""
    area, cell = np.divmod(np.arange(areas * cells), cells)
    x, variances = (
        np.random.default_rng(0).normal(size=len(area)),
        np.geomspace(1 / spread, spread, areas),
    )
    return pd.DataFrame({"area": area, "cell": cell, "y": 0.0, "x": x, "variance": variances[area]})


def scenarios(case: str) -> dict[str, Any]:
    keys: dict[str, Any] = {"area": "area", "variance": "variance"}
    if case.isdigit():
        models = {
            name: jaxsae.FayHerriot("y ~ x", synthetic(int(case), it), **keys)
            for name, it in SPREADS.items()
        }
        return {"model": models, "parameters": {"sigma2_v": 1.0}, "effects": ["normal", "skewed"]}
    model: jaxsae.Model
    if case == "rao-yu":
        model = jaxsae.RaoYu("y ~ x", synthetic(30, 2, 5), time="cell", **keys)
        parameters = {"sigma2_u": 1.0, "sigma2_v": 1.0, "rho": 0.4}
    elif case == "bivariate":
        model = jaxsae.MultivariateFayHerriot(
            "y ~ C(cell) + x", synthetic(30, 2, 2), outcome="cell", **keys
        )
        parameters = {"sigma2_v": 1.0, "correlation": 0.5}
    else:
        grid = np.random.default_rng(0).permutation(36).reshape(6, 6)
        edges = pd.DataFrame(
            {"a": np.append(grid[1:], grid[:, 1:]), "b": np.append(grid[:-1], grid[:, :-1])}
        )
        model = jaxsae.FayHerriot("y ~ x", synthetic(36, 2), neighbours=edges, **keys)
        parameters = {"sigma2_v": 2.0, "spatial_rho": 0.5}
    return {"model": {case: model}, "parameters": parameters, "effects": ["normal"]}


def run(case: str, options: dict[str, Any]) -> pd.DataFrame:
    """The figures averaged over areas, one a row."""
    if options.get("mse") == "mcjack":
        options = options | {"replicates": MCJACK_LIMITS.get(case, 50_000)}
    with quietly():
        study = jaxsae.simulate(**scenarios(case) | options, reduce_variance=True)
    done = f"up to {study.replicates:,} replicates, {study.failures} failed"
    print(
        f"{case}, {options.get('mse') or options['methods']}: {done}", file=sys.stderr, flush=True
    )
    # The mean of the areas' Monte Carlo errors is an upper bound for the error of their mean.
    rmse = study.mse.groupby(["model", "effects", "method", "estimator"], sort=False).agg(
        value=("relative_rmse", "mean"), mc_se=("relative_rmse_mc_se", "mean")
    )
    parts = [study.overall, rmse.reset_index().assign(figure="relative_rmse")]
    return pd.concat(parts).assign(case=case)


def caption(case: str) -> str:
    return f"{case} areas" if case.isdigit() else case


def label(method: str, estimator: str) -> str:
    name = estimator.replace("normal_", "normal, ").replace("_", " ")
    return f"{METHODS[method]}: {name}".removesuffix(": ")


def by_scenario(results: pd.DataFrame, figure: str) -> pd.DataFrame:
    """A figure in percent, with a row for each estimator and a column for each scenario."""
    rows = results[results["figure"] == figure]
    table = rows.pivot_table("value", "label", SCENARIO).reindex(rows["label"].unique())
    return 100 * table


def report(results: pd.DataFrame, case: str, out: Path | None) -> None:
    for figure, (title, style) in FIGURES.items():
        error = 100 * results.loc[results["figure"] == figure, "mc_se"].max()
        table = by_scenario(results, figure).map(f"{{:{style}}}".format)
        table = table.set_axis([", ".join(scenario[:2]) for scenario in table.columns], axis=1)
        heading = f"{caption(case)}. {title} (Monte Carlo error at most {error:.1f})"
        table = table.rename_axis("estimator").reset_index()
        show(table, title=heading, name=f"{figure}_{case}", out=out)


def draw(results: pd.DataFrame, out: Path | None) -> None:
    figure, axes = panels(2, height=6.5)
    shown = [("relative_bias", 0, "bias of the MSE (%)"), ("coverage", 95, "coverage (%)")]
    for axis, (name, ideal, title) in zip(axes, shown, strict=True):
        table = by_scenario(results, name)
        for place, case in enumerate(results["case"].unique()):
            values = table.loc[:, table.columns.get_level_values("case") == case].to_numpy()
            heights = np.repeat(np.arange(len(table)) + 0.12 * (place - 2.5), values.shape[1])
            axis.plot(values.ravel(), heights, "os^x+*"[place % 6], ms=3.5, label=caption(case))
        axis.axvline(ideal, color="black", linewidth=0.8)
        axis.set_yticks(range(len(table)), table.index, fontsize=8)
        axis.set(xlabel=title, ylim=(len(table) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    save(figure, name="mse_estimators", out=out)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--cases", nargs="+", default=CASES, help="numbers of areas, or models")
    options, done = command.parse_args(), []
    for case in CASES[:1] if options.quick else options.cases:
        studies = [QUICK] if options.quick else [FULL | it for it in STUDIES[: 3 + case.isdigit()]]
        results = pd.concat([run(case, it) for it in studies], ignore_index=True)
        results["label"] = list(map(label, results["method"], results["estimator"]))
        report(results, case, options.out)
        done.append(results)
        draw(pd.concat(done, ignore_index=True), options.out)


if __name__ == "__main__":
    main()
