"""The second-order MSEs that no peer package gives, against the empirical MSE on synthetic data.

Every replicate draws new effects and errors and refits. --quick does 40 bivariate replicates.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import parser, percent, relative_difference, show, uncorrected, with_loss

import jaxsae

AREAS, PERIODS = 30, 5
ESTIMATORS = {"reported": "analytic", "no bias term": "uncorrected", "g1 + g2": "naive"}
GROUPS = {"all": [0, 1, 2], "most precise third": [0], "least precise third": [2]}


class Scenario(NamedTuple):
    model: Any
    method: str
    parameters: dict[str, float]
    replicates: int


def design(cells: int) -> pd.DataFrame:
    """The areas come in order of precision. A study ignores the response, so it is zero."""
    area, cell = np.indices((AREAS, cells)).reshape(2, -1)
    x, variance = np.random.default_rng(0).normal(size=len(area)), np.geomspace(0.3, 3, AREAS)
    return pd.DataFrame({"area": area, "cell": cell, "x": x, "y": 0.0, "v": variance[area]})


def dynamic() -> Scenario:
    table = design(PERIODS)
    model = jaxsae.Dynamic("y ~ C(cell) + x", table, area="area", time="cell", variance="v")
    return Scenario(model, "ml", {"sigma2_u": 0.5, "sigma2_v": 2.0, "rho": 0.9}, 500)


def bivariate(correlation: float) -> Scenario:
    model = jaxsae.MultivariateFayHerriot(
        "y ~ C(cell) + x", design(2), area="area", outcome="cell", variance="v"
    )
    truth = {"sigma2_v[0]": 1.5**2, "sigma2_v[1]": 1.2**2, "correlation": correlation}
    return Scenario(model, "reml", truth, 800)


def study(name: str, scenario: Scenario, replicates: int) -> list[dict[str, str]]:
    found = jaxsae.simulate(
        scenario.model,
        parameters=scenario.parameters,
        methods=scenario.method,
        mse=["analytic", uncorrected, "naive"],
        replicates=replicates,
        keep=True,
    )
    kept = with_loss(found.kept[0][scenario.method])
    thirds = 3 * found.areas["area"].to_numpy() // AREAS
    rows = []
    for group, wanted in GROUPS.items():
        row = {"scenario": name, "failed": f"{found.failures} of {replicates}", "areas": group}
        for label, estimator in ESTIMATORS.items():
            pair = (kept[it][:, np.isin(thirds, wanted)] for it in (f"mse_{estimator}", "loss"))
            row[label] = percent(*relative_difference(*pair))
        rows.append(row)
    return rows


def main() -> None:
    options = parser(__doc__).parse_args()
    scenarios = {} if options.quick else {"dynamic, ML": dynamic()}
    scenarios |= {f"bivariate, correlation {it}": bivariate(it) for it in (0.5, 1)}
    rows = []
    for name, scenario in scenarios.items():
        rows += study(name, scenario, 40 if options.quick else scenario.replicates)
    title = f"Relative bias of the estimated MSE in percent (Monte Carlo error), {AREAS} areas"
    show(pd.DataFrame(rows), title=title, name="mse_monte_carlo", out=options.out)


if __name__ == "__main__":
    main()
