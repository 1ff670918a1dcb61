"""Simulation-based calibration of NUTS for the bivariate and the dynamic model.

Parameters are drawn from the prior as the 2018 paper prints it, then data from the model. If the
posterior is right, the rank of each true value among its posterior draws is uniform.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import parser, quietly, show
from scipy import stats

import jaxsae

AREAS, PERIODS = 15, 4
RANKS, THINNING, BINS = 100, 5, 10

# A model of synthetic data, its true parameters and its true cells.
World = tuple[Any, list[float], np.ndarray]


def observe(effects: np.ndarray, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The coefficients may be fixed: under their flat prior no rank depends on them."""
    area, cell = np.indices(effects.shape).reshape(2, -1)
    x, se = np.cos(area + 2.0 * cell), 0.4 + area / AREAS
    truth = 1 + x + effects.ravel()
    columns = {"area": area, "cell": cell, "x": x, "se": se, "y": rng.normal(truth, se)}
    return pd.DataFrame(columns), truth


def bivariate(rng: np.random.Generator) -> World:
    xi = rng.normal(size=2)
    G = np.outer(xi, xi) * stats.invwishart(3, np.eye(2)).rvs(random_state=rng)
    table, truth = observe(rng.multivariate_normal([0, 0], G, AREAS), rng)
    model = jaxsae.MultivariateFayHerriot("y ~ x", table, area="area", outcome="cell", se="se")
    return model, [G[0, 0], G[1, 1], G[0, 1] / np.sqrt(G[0, 0] * G[1, 1])], truth


def dynamic(rng: np.random.Generator) -> World:
    innovation, first = np.abs(rng.standard_cauchy(2))
    rho = rng.uniform(0, 1.2)
    effects = rng.normal(size=(AREAS, PERIODS)) * [first, *[innovation] * (PERIODS - 1)]
    for t in range(1, PERIODS):
        effects[:, t] += rho * effects[:, t - 1]
    table, truth = observe(effects, rng)
    model = jaxsae.Dynamic("y ~ x", table, area="area", time="cell", se="se", rho_bounds=(0, 1.2))
    return model, [innovation**2, first**2, rho], truth


def ranks(world: World, seed: int) -> dict[str, int]:
    model, parameters, cells = world
    with quietly():
        settings = {"chains": 1, "draws": (RANKS - 1) * THINNING, "warmup": 300, "seed": seed}
        fit = model.fit("nuts", prior_scale=1.0, progress=False, **settings)
    draws = {name: values[0, ::THINNING] for name, values in fit.draws.items()}
    below = (draws["variance_parameters"] < parameters).sum(0)
    change = draws["estimates"][:, -1] - draws["estimates"][:, -2]
    return dict(zip(fit.variance_parameters.index, below, strict=True)) | {
        "slope": (draws["coefficients"][:, 1] < 1).sum(),
        "first cell": (draws["estimates"][:, 0] < cells[0]).sum(),
        "last area's contrast": (change < cells[-1] - cells[-2]).sum(),
    }


def calibrate(make: Callable[[np.random.Generator], World], count: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    found = pd.DataFrame([ranks(make(rng), number) for number in range(count)])
    rows = []
    for quantity, values in found.items():
        counts = np.bincount(values * BINS // RANKS, minlength=BINS)
        covered = 100 * values.between(0.05 * RANKS, 0.95 * RANKS - 1).mean()
        p_value = stats.chisquare(counts).pvalue
        rows.append([make.__name__, quantity, f"{covered:.1f}", f"{p_value:.2f}"])
    return pd.DataFrame(rows, columns=["model", "quantity", "in 90% interval", "uniformity p"])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=0, help="of the synthetic data")
    arguments = options.parse_args()
    count = 40 if arguments.quick else 300
    models = [bivariate] if arguments.quick else [bivariate, dynamic]
    table = pd.concat([calibrate(make, count, arguments.seed) for make in models])
    show(table, title=f"{count} synthetic data sets a model", name="calibration", out=arguments.out)


if __name__ == "__main__":
    main()
