"""The second-order MSEs that no peer package gives, against the empirical MSE on synthetic data.

Every replicate draws new effects and errors and refits. --quick does 40 replicates of a scenario.
"""

from typing import NamedTuple

import numpy as np
import oracle
import pandas as pd
from common import parser, show
from jax import Array

from jaxsae import core
from jaxsae.core import _structures as structures
from jaxsae.core._compile import compiled

AREAS = 30
ESTIMATORS = {"reported": "total", "no bias term": "uncorrected", "g1 + g2": "naive"}


class Scenario(NamedTuple):
    effects: core.Effects
    method: str
    G: np.ndarray
    replicates: int


class Replicate(NamedTuple):
    estimate: Array
    total: Array
    uncorrected: Array
    naive: Array
    status: Array


DYNAMIC = structures.temporal(
    structures.DYNAMIC, tuple(range(oracle.PERIODS)), core.Interval(-1.5, 1.5)
)
FULL = structures.multivariate("full", 2)
SCENARIOS = {
    "dynamic, ML": Scenario(DYNAMIC, "ml", oracle.dynamic((0.5, 2, 0.9)), 500),
    "bivariate, correlation 0.5": Scenario(FULL, "reml", oracle.bivariate((1.5, 1.2, 0.5)), 800),
    "bivariate, correlation 1": Scenario(FULL, "reml", oracle.bivariate((1.5, 1.2, 1)), 800),
}


@compiled(static=2)
def analyse(effects: core.Effects, method: str, data: core.AreaData) -> Replicate:
    solution = core.fit(effects, data, method=method)
    estimate = core.predict(effects, solution.parameters, data)
    total, g1, g2, g3 = core.mse(effects, solution.parameters, data, method=method)
    return Replicate(estimate, total, g1 + g2 + 2 * g3, g1 + g2, solution.status)


def simulate(scenario: Scenario, replicates: int) -> tuple[Replicate, np.ndarray]:
    """The stacked replicates of one fixed design, and their squared errors."""
    generator, cells = np.random.default_rng(0), len(scenario.G)
    variances = np.outer(np.geomspace(0.3, 3, AREAS), np.ones(cells))
    intercepts = np.broadcast_to(np.eye(cells), (AREAS, cells, cells))
    covariates = np.dstack([intercepts, generator.normal(size=(AREAS, cells))])
    results, truths = [], []
    for _ in range(replicates):
        truths.append(covariates.sum(-1) + oracle.draw_effects(generator, scenario.G, AREAS))
        data = core.AreaData(
            generator.normal(truths[-1], np.sqrt(variances)), covariates, variances
        )
        results.append(analyse(scenario.effects, scenario.method, data))
    stacked = Replicate._make(map(np.array, zip(*results, strict=True)))
    return stacked, (np.asarray(stacked.estimate) - truths) ** 2


def relative_bias(estimated: np.ndarray, squared_errors: np.ndarray) -> str:
    """The ratio of the two means less 1, averaged over cells, with its delta-method error."""
    empirical = squared_errors.mean(0)
    ratios = estimated.mean(0) / empirical
    influence = ((estimated - ratios * squared_errors) / empirical).mean((1, 2))
    error = influence.std(ddof=1) / np.sqrt(len(influence))
    return f"{100 * (ratios.mean() - 1):+.1f} ({100 * error:.1f})"


def study(name: str, replicates: int) -> list[dict[str, object]]:
    results, squared_errors = simulate(SCENARIOS[name], replicates)
    kept = np.asarray(results.status) == core.Status.CONVERGED
    groups = {
        "all": slice(None),
        "most precise third": slice(AREAS // 3),
        "least precise third": slice(-AREAS // 3, None),
    }
    return [
        {"scenario": name, "failed": f"{(~kept).sum()} of {replicates}", "areas": group}
        | {
            label: relative_bias(getattr(results, field)[kept, areas], squared_errors[kept, areas])
            for label, field in ESTIMATORS.items()
        }
        for group, areas in groups.items()
    ]


def main() -> None:
    options = parser(__doc__).parse_args()
    rows = []
    for name, scenario in SCENARIOS.items():
        rows += study(name, 40 if options.quick else scenario.replicates)
    title = f"Relative bias of the estimated MSE in percent (Monte Carlo error), {AREAS} areas"
    show(pd.DataFrame(rows), title=title, name="mse_monte_carlo", out=options.out)


if __name__ == "__main__":
    main()
