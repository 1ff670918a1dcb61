"""Table 1 of Fay and Diallo (2012): the superordinate model's gain in log-likelihood.

Fits `rate ~ C(year)` by ML to the FBI's state crime rates of 1997-2010, with Poisson variances.
--quick does one crime, with DC, and leaves out the Rao-Yu model.
"""

import pandas as pd
from common import options_and_data, quietly, show

import jaxsae

COLUMNS = ["state", "year", "crime", "rate", "variance"]
MODELS = {"dynamic": jaxsae.Dynamic, "Rao-Yu": jaxsae.RaoYu}
# As printed: rho and the gain in log-likelihood, for each of MODELS.
PAPER = {
    "States and DC": {
        "aggravated_assault": ((0.950, 0.85), (0.990, 30.99)),
        "robbery": ((0.976, 17.13), (0.990, 46.33)),
        "rape": ((0.968, 0.00), (0.981, 1.69)),
        "larceny": ((0.926, 0.00), (0.979, 26.66)),
        "burglary": ((0.971, 6.39), (0.987, 10.12)),
        "motor_vehicle_theft": ((0.949, 0.00), (0.976, 9.07)),
    },
    "States without DC": {
        "aggravated_assault": ((0.954, 1.14), (0.989, 19.89)),
        "robbery": ((0.944, 0.99), (0.990, 40.13)),
        "rape": ((0.969, 0.00), (0.982, 1.73)),
        "larceny": ((0.929, 0.00), (0.979, 23.76)),
        "burglary": ((0.974, 4.07), (0.988, 6.83)),
        "motor_vehicle_theft": ((0.937, 0.00), (0.969, 10.72)),
    },
}


def in_the_papers_years(rates: pd.DataFrame) -> pd.DataFrame:
    rates = rates.query("1997 <= year <= 2010")
    if absent := sorted(set(PAPER["States and DC"]) - set(rates["crime"])):
        raise ValueError(f"it has no rows of 1997-2010 for {', '.join(absent)}")
    return rates


def maximise(model: type, rates: pd.DataFrame) -> tuple[float, float]:
    """The ML estimate of rho and the log-likelihood there."""
    built = model("rate ~ C(year)", rates, area="state", time="year", variance="variance")
    with quietly():
        fit = built.fit(method="ml")
    if not fit.converged:
        raise SystemExit(f"{model.__name__} did not converge for {rates['crime'].iloc[0]}.")
    return fit.variance_parameters.loc["rho", "estimate"], fit.loglik


def compare(rates: pd.DataFrame, panel: str, crime: str, models: list[str]) -> dict[str, str]:
    rates = rates[rates["crime"] == crime]
    if panel == "States without DC":
        # Unsampled, DC adds nothing to the likelihood, and the compiled programs are reused.
        rates = rates.assign(
            **{name: rates[name].mask(rates["state"] == "DC") for name in ("rate", "variance")}
        )
    _, highest = maximise(jaxsae.Superordinate, rates)
    printed = dict(zip(MODELS, PAPER[panel][crime], strict=True))
    row = {"crime": crime.replace("_", " ")}
    for name in models:
        rho, loglik = maximise(MODELS[name], rates)
        row[f"{name} rho"] = f"{rho:.3f} ({printed[name][0]:.3f})"
        row[f"{name} gain"] = f"{highest - loglik:z.2f} ({printed[name][1]:.2f})"
    return row


def main() -> None:
    options, rates = options_and_data(__doc__, COLUMNS, in_the_papers_years)
    first = slice(1 if options.quick else None)
    for panel in list(PAPER)[first]:
        crimes = list(PAPER[panel])[first]
        rows = [compare(rates, panel, crime, list(MODELS)[first]) for crime in crimes]
        title, name = f"{panel}: jaxsae (paper)", f"table1_{panel.lower().replace(' ', '_')}"
        show(pd.DataFrame(rows), title=title, name=name, out=options.out)


if __name__ == "__main__":
    main()
