"""The four strategies of selection on the state poverty rates of the Current Population Survey.

It takes 2008 to 2017, the years with an unemployment rate. --quick takes four of them.
"""

from common import options_and_data, show

import jaxsae

CANDIDATES = ["laus_unemployment", "age_over_65_2010", "hispanic_2010", "white_not_hispanic_2010"]
CANDIDATES += ["population_thousands"]
WEIGHTS = "population_thousands"


def main() -> None:
    columns = ["state", "year", "poverty", "poverty_se", *CANDIDATES]
    options, rows = options_and_data(__doc__, columns)
    rows = rows[rows["year"].between(2008, 2011 if options.quick else 2017)]
    selection = jaxsae.select(
        "poverty ~ 1", rows, candidates=CANDIDATES, area="state", se="poverty_se", edition="year"
    )
    compared = selection.compare(weights=WEIGHTS)
    compared["national_bias"] = compared["national_bias"].abs()
    by_strategy = compared.drop(columns="edition").groupby("strategy", sort=False)
    means = by_strategy.mean(numeric_only=True).round(3)
    models = by_strategy["terms"].agg(lambda it: len({frozenset(t.split(" + ")) for t in it}))
    means.insert(0, "models", models)
    title = "Means over the years; the bias is absolute"
    show(means.reset_index(), title=title, name="strategies", out=options.out)
    title = "Step at which a candidate enters the averaged choice (0: never)"
    show(selection.settling().reset_index(), title=title, name="settling", out=options.out)


if __name__ == "__main__":
    main()
