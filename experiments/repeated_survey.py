"""The four strategies of selection on the state poverty rates of the Current Population Survey.

It takes 2008 to 2017, the years with an unemployment rate. --quick takes two of them.
"""

from pathlib import Path

import pandas as pd
from common import parser, show

import jaxsae

CANDIDATES = ["laus_unemployment", "age_over_65_2010", "hispanic_2010", "white_not_hispanic_2010"]
CANDIDATES += ["population_thousands"]
WEIGHTS = "population_thousands"


def main() -> None:
    command = parser(__doc__)
    command.add_argument("panel", type=Path, help="a CSV file with a row for each state and year")
    options = command.parse_args()
    try:
        rows = pd.read_csv(
            options.panel, usecols=["state", "year", "poverty", "poverty_se", *CANDIDATES]
        )
    except (OSError, ValueError) as error:
        command.error(f"cannot use {options.panel}: {error}")
    rows = rows[rows["year"].between(2008, 2009 if options.quick else 2017)]
    selection = jaxsae.select(
        "poverty ~ 1", rows, candidates=CANDIDATES, area="state", se="poverty_se", edition="year"
    )
    compared = selection.compare(weights=WEIGHTS)
    compared["national_bias"] = compared["national_bias"].abs()
    by_strategy = compared.drop(columns="edition").groupby("strategy", sort=False)
    means = by_strategy.mean(numeric_only=True).round(3)
    means.insert(
        0,
        "models",
        by_strategy["terms"].agg(lambda it: len({frozenset(t.split(" + ")) for t in it})),
    )
    show(
        means.reset_index(),
        title="Means over the years; the bias is absolute",
        name="strategies",
        out=options.out,
    )
    title = "Step at which a candidate enters the averaged choice (0: never)"
    show(selection.settling().reset_index(), title=title, name="settling", out=options.out)


if __name__ == "__main__":
    main()
