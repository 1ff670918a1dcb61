"""Tables 2 and 3 of Fay and Diallo (2012): REML for the dynamic model in 5,000 populations.

The covariates are the FBI's state rates of rape and robbery, for the 7 or 14 years up to 2010.
--quick draws 20 populations of 7 years.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import options_and_data, panels, percent, save, show

import jaxsae

LAST_YEAR = 2010
TRUTH = {"rho": 0.9, "sigma2_v": 0.003**2, "sigma2_u": 0.001**2}
# As printed: the relative bias in percent, in the order of TRUTH.
TABLE_2 = {7: (0.03, -4.68, 3.22), 14: (-0.51, 1.25, 2.75)}
# As printed: the efficiency with 7 and 14 years, from the smallest state to the largest.
# fmt: off
TABLE_3 = pd.DataFrame({
    "WY": (17.08, 19.95), "DC": (9.03, 12.80), "VT": (16.82, 19.51), "ND": (16.02, 18.77),
    "AK": (14.13, 17.27), "SD": (15.05, 17.81), "DE": (15.35, 17.92), "MT": (15.11, 17.60),
    "RI": (15.19, 17.58), "NH": (14.74, 17.11), "ME": (14.48, 16.78), "HI": (14.41, 16.61),
    "ID": (13.81, 16.03), "NE": (13.51, 15.65), "WV": (13.66, 15.67), "NM": (12.88, 14.97),
    "NV": (12.84, 14.84), "UT": (12.53, 14.48), "KS": (12.20, 14.08), "AR": (11.82, 13.64),
    "MS": (11.88, 13.60), "IA": (11.55, 13.21), "CT": (11.40, 12.98), "OK": (10.93, 12.51),
    "OR": (10.70, 12.20), "KY": (10.46, 11.88), "LA": (10.23, 11.59), "SC": (9.93, 11.24),
    "AL": (9.65, 10.89), "CO": (9.06, 10.33), "MN": (8.97, 10.14), "WI": (8.79, 9.85),
    "MD": (8.39, 9.43), "MO": (8.19, 9.13), "TN": (7.83, 8.74), "AZ": (7.51, 8.35),
    "IN": (7.24, 8.02), "MA": (6.93, 7.65), "WA": (6.56, 7.24), "VA": (6.31, 6.90),
    "NJ": (5.92, 6.48), "NC": (5.63, 6.11), "GA": (5.26, 5.70), "MI": (4.81, 5.23),
    "OH": (4.50, 4.85), "PA": (4.11, 4.41), "IL": (3.67, 3.94), "FL": (3.21, 3.45),
    "NY": (2.69, 2.92), "TX": (2.09, 2.32), "CA": (1.17, 1.55),
}, index=[7, 14]).T
# fmt: on
VARIANCES = pd.Series(np.linspace(10, 0.1, len(TABLE_3)) * TRUTH["sigma2_v"], TABLE_3.index)


def design_of(rates: pd.DataFrame) -> pd.DataFrame:
    """A row for each state and year. A study ignores the response, so it is zero."""
    wide = rates.set_index(["state", "year", "crime"])["rate"].unstack()
    years = range(LAST_YEAR - max(TABLE_2) + 1, LAST_YEAR + 1)
    rows = pd.MultiIndex.from_product([TABLE_3.index, years], names=["state", "year"])
    design = wide.reindex(index=rows, columns=["rape", "robbery"])
    if len(absent := design.index[design.isna().any(axis=1)]):
        raise ValueError(f"it lacks the rate of rape or robbery for {absent[0]}")
    design = design.reset_index()
    return design.assign(y=0.0, variance=design["state"].map(VARIANCES))


def run(design: pd.DataFrame, years: int, populations: int) -> Any:
    rows = design[design["year"] > LAST_YEAR - years]
    model = jaxsae.Dynamic(
        "y ~ rape + robbery", rows, area="state", time="year", variance="variance"
    )
    return jaxsae.simulate(model, parameters=TRUTH, contrast={LAST_YEAR: 1}, replicates=populations)


def parameter_row(study: Any, years: int) -> dict[str, object]:
    found = study.parameters.set_index("parameter")
    row: dict[str, object] = {"years": years, "failed": f"{study.failures} of {study.replicates}"}
    for name, printed in zip(TRUTH, TABLE_2[years], strict=True):
        bias, error = found["relative_bias"][name], found["relative_bias_mc_se"][name]
        row |= {name: percent(bias, error, digits=2), f"{name}, paper": f"{printed:+.2f}"}
    return row


def efficiencies(study: Any, years: int) -> pd.DataFrame:
    """The sampling variance over the mean estimated MSE, as in the paper, and over the true MSE."""
    columns = {
        "estimated": VARIANCES / study.mse.set_index("state")["mean"],
        "paper": TABLE_3[years],
        "empirical": study.areas.set_index("state")["efficiency"],
    }
    return pd.DataFrame(columns).loc[TABLE_3.index]


def difference_row(table: pd.DataFrame, years: int) -> dict[str, object]:
    differences = table["estimated"] / table["paper"] - 1
    largest = differences[differences.abs().nlargest(3).index]
    return {
        "years": years,
        "median": f"{differences.median():+.1%}",
        "within 5%": f"{(differences.abs() <= 0.05).sum()} of {len(table)}",
        "largest": ", ".join(f"{state} {it:+.1%}" for state, it in largest.items()),
    }


def draw(tables: dict[int, pd.DataFrame], out: Path | None) -> None:
    figure, axes = panels(len(tables), sharey=True)
    ranks = np.arange(1, len(TABLE_3) + 1)
    for axis, (years, table) in zip(axes, tables.items(), strict=True):
        axis.plot(ranks, table["paper"], "o", fillstyle="none", color="black", label="paper")
        axis.plot(ranks, table["estimated"], label="jaxsae, estimated MSE")
        axis.plot(ranks, table["empirical"], "--", label="jaxsae, empirical MSE")
        axis.set(title=f"{years} years", xlabel="states, from smallest to largest")
    axes[0].set_ylabel(f"efficiency in {LAST_YEAR}")
    axes[0].legend()
    save(figure, name="fay_diallo_simulation", out=out)


def main() -> None:
    options, design = options_and_data(__doc__, ["state", "year", "crime", "rate"], design_of)
    lengths, populations = ([7], 20) if options.quick else (list(TABLE_2), 5000)
    studies = {years: run(design, years, populations) for years in lengths}
    rows = [parameter_row(study, years) for years, study in studies.items()]
    title = "Table 2: relative bias in percent (Monte Carlo error)"
    show(pd.DataFrame(rows), title=title, name="table2", out=options.out)

    tables = {years: efficiencies(study, years) for years, study in studies.items()}
    wide = pd.concat([it.add_suffix(f", T={years}") for years, it in tables.items()], axis=1)
    wide = wide.map("{:.2f}".format).rename_axis("state").reset_index()
    show(wide, title=f"Table 3: efficiency in {LAST_YEAR}", name="table3", out=options.out)
    rows = [difference_row(table, years) for years, table in tables.items()]
    title = "Table 3: differences from the paper"
    show(pd.DataFrame(rows), title=title, name="table3_differences", out=options.out)
    draw(tables, options.out)


if __name__ == "__main__":
    main()
