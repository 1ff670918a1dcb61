"""Fay and Diallo's open question: ML's estimated MSE is smaller than REML's, but is its true MSE?

Both methods fit the same synthetic populations from the dynamic model of their simulation, 51 areas
by 7 years, and predict the last year. --quick draws 20 populations, with 3 coefficients.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import panels, parser, percent, relative_difference, save, show, uncorrected, with_loss

import jaxsae

AREAS, YEARS = 51, 7
TRUTH = {"sigma2_u": 1.0, "sigma2_v": 9.0, "rho": 0.9}
CASES = {"3 coefficients": "y ~ x + z", "21 coefficients": "y ~ C(year) * (x + z)"}
# Each comparison is a ratio of two means over the same populations.
COMPARISONS = {
    "ML against REML": {
        "true MSE": (("ml", "loss"), ("reml", "loss")),
        "estimated MSE": (("ml", "mse_analytic"), ("reml", "mse_analytic")),
        "estimated, no bias term": (("ml", "mse_uncorrected"), ("reml", "mse_analytic")),
    },
    "Estimated against true MSE": {
        "REML": (("reml", "mse_analytic"), ("reml", "loss")),
        "ML": (("ml", "mse_analytic"), ("ml", "loss")),
        "ML, no bias term": (("ml", "mse_uncorrected"), ("ml", "loss")),
    },
}


def model(formula: str) -> jaxsae.Dynamic:
    """The covariates, like crime rates, differ more between areas than between years."""
    generator = np.random.default_rng(0)
    area, year = np.indices((AREAS, YEARS)).reshape(2, -1)
    x, z = generator.normal(size=(2, AREAS))[:, area] + 0.3 * generator.normal(size=(2, len(area)))
    variance = TRUTH["sigma2_v"] * np.linspace(0.1, 10, AREAS)[area]
    table = pd.DataFrame({"area": area, "year": year, "x": x, "z": z, "y": 0.0, "v": variance})
    return jaxsae.Dynamic(formula, table, area="area", time="year", variance="v")


def run(case: str, populations: int) -> list[dict[str, Any]]:
    study = jaxsae.simulate(
        model(CASES[case]),
        parameters=TRUTH,
        methods=["reml", "ml"],
        mse=["analytic", uncorrected],
        contrast={YEARS - 1: 1},
        replicates=populations,
        keep=True,
    )
    print(f"{case}: {study.failures} of {populations} failed", file=sys.stderr, flush=True)
    kept = {method: with_loss(it) for method, it in study.kept[0].items()}
    rows = []
    for table, comparisons in COMPARISONS.items():
        for name, pair in comparisons.items():
            value, error = relative_difference(*(kept[method][field] for method, field in pair))
            rows.append({"table": table, "case": case, "name": name, "value": value, "se": error})
            print(f"  {table}, {name}: {percent(value, error, digits=2)}", file=sys.stderr)
    return rows


def draw(results: pd.DataFrame, out: Path | None) -> None:
    figure, axes = panels(len(COMPARISONS), height=2.8)
    for axis, (title, names) in zip(axes, COMPARISONS.items(), strict=True):
        cases = results[results["table"] == title].groupby("case", sort=False)
        for place, (case, rows) in enumerate(cases):
            heights = np.arange(len(names)) + 0.2 * place - 0.1
            axis.errorbar(100 * rows["value"], heights, xerr=196 * rows["se"], fmt="o", label=case)
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_yticks(range(len(names)), list(names))
        axis.set(title=title, xlabel="difference (%), 95% interval", ylim=(len(names) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, name="ml_versus_reml", out=out)


def main() -> None:
    options = parser(__doc__).parse_args()
    cases, populations = (list(CASES)[:1], 20) if options.quick else (list(CASES), 2000)
    results = pd.DataFrame([row for case in cases for row in run(case, populations)])
    pairs = zip(results["value"], results["se"], strict=True)
    results["shown"] = [percent(value, error, digits=2) for value, error in pairs]
    for title, names in COMPARISONS.items():
        rows = results[results["table"] == title]
        table = rows.pivot(index="case", columns="name", values="shown").loc[cases, list(names)]
        heading = f"{title}: difference in percent (Monte Carlo error)"
        name = title.lower().replace(" ", "_")
        show(table.reset_index(), title=heading, name=name, out=options.out)
    draw(results, options.out)


if __name__ == "__main__":
    main()
