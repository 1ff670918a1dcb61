"""Does the REML search converge, and to the highest mode, on small synthetic data sets?

A sample of the fits is challenged by SciPy's L-BFGS-B, from several starts, on a NumPy likelihood.
--quick does 24 data sets of the bivariate model.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import oracle
import pandas as pd
from common import parser, show
from oracle import PERIODS, Point, Sample
from scipy import optimize

from jaxsae import core
from jaxsae.core._compile import compiled
from jaxsae.core._effects import structures
from jaxsae.core._effects.kinds import Autocorrelation

AREAS = 20
CHALLENGES = 42
RANDOM_STARTS = 8
TARGET = 1e-4

fit = compiled(static=1)(core.fit)


class Case(NamedTuple):
    """A model twice over. The last entry of a point is a correlation or rho, within +-`limit`."""

    effects: core.Effects
    covariance: Callable[[Point], np.ndarray]
    limit: float
    truths: list[Point]


def temporal(
    components: structures.Components, rho: core.Interval | Autocorrelation
) -> core.Effects:
    return structures.temporal(components, tuple(range(PERIODS)), rho)


CASES = {
    "bivariate": Case(
        structures.multivariate("full", 2),
        oracle.bivariate,
        1.0,
        [(1, 1, 0.5), (1, 0.7, 1), (1, 2, -1), (1, 0, 0), (0, 0, 0), (0.3, 3, 0.95)],
    ),
    "Rao-Yu": Case(
        temporal(structures.RAO_YU, Autocorrelation(-0.99, 0.99)),
        oracle.rao_yu,
        0.99,
        [(1, 1, 0.4), (0.1, 1, 0.95), (0.05, 0, 0.99), (0, 1, 0), (0, 0, 0), (0.5, 0, -0.5)],
    ),
    "dynamic": Case(
        temporal(structures.DYNAMIC, core.Interval(-1.5, 1.5)),
        oracle.dynamic,
        1.5,
        [(0.5, 2, 0.9), (0.1, 1, 1), (0.2, 1, 1.1), (0, 1, 0.9), (0.5, 0, 0.5), (0, 0, 0)],
    ),
    "superordinate": Case(
        temporal(structures.SUPERORDINATE, core.Interval(-1.5, 1.5)),
        oracle.superordinate,
        1.5,
        [
            (0.5, 1, 1, 0.5),
            (0.2, 1, 1, 0.98),
            (0.2, 1, 1, 1),
            (0, 1, 1, 1.02),
            (0.3, 0, 2, 0.95),
            (0, 0, 0, 0),
        ],
    ),
}


def draw(generator: np.random.Generator, G: np.ndarray) -> Sample:
    """Sampling variances differ up to a hundredfold between areas and twofold within one."""
    shape = AREAS, len(G)
    variances = 10 ** generator.uniform(-1, 1, (AREAS, 1)) * generator.uniform(0.7, 1.4, shape)
    covariates = np.dstack([np.ones(shape), generator.normal(size=shape)])
    means = covariates.sum(-1) + oracle.draw_effects(generator, G, AREAS)
    return Sample(generator.normal(means, np.sqrt(variances)), covariates, variances)


def point_of(case: Case, solution: core.Solution) -> Point:
    if "rho" in solution.parameters:
        return [float(solution.parameters[name]) for name in case.effects.parameters]
    G = np.asarray(solution.parameters["sigma2_v"])
    deviations = np.sqrt(G.diagonal())
    return [*deviations, np.clip(G[0, 1] / (deviations.prod() or 1), -1, 1)]


def shortfall(case: Case, sample: Sample, ours: Point, generator: np.random.Generator) -> float:
    """How far SciPy gets above our estimate, both judged by the NumPy likelihood."""

    def loss(point: Point) -> float:
        return -oracle.restricted_loglik(case.covariance(point), sample)

    scales = len(ours) - 1
    bounds = [(0, 1e3)] * scales + [(-case.limit, case.limit)]
    starts = [
        [*10 ** generator.uniform(-2, 0.5, scales), last]
        for last in np.linspace(-case.limit, case.limit, RANDOM_STARTS)
    ]
    searches = (
        optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, tol=1e-10)
        for start in [ours, *starts]
    )
    return loss(ours) - min(search.fun for search in searches)


def study(name: str, data_sets: int, challenges: int) -> dict[str, object]:
    case, generator = CASES[name], np.random.default_rng(0)
    truths = [case.truths[index % len(case.truths)] for index in range(data_sets)]
    samples = [draw(generator, case.covariance(truth)) for truth in truths]
    solutions = [fit(case.effects, core.AreaData(*sample)) for sample in samples]
    converged = sum(int(solution.status) == core.Status.CONVERGED for solution in solutions)
    shortfalls = np.array(
        [
            shortfall(case, samples[index], point_of(case, solutions[index]), generator)
            for index in range(challenges)
        ]
    )
    return {
        "model": name,
        "converged": f"{converged} of {data_sets} ({converged / data_sets:.2%})",
        f"beaten by over {TARGET:g}": f"{(~(shortfalls <= TARGET)).sum()} of {challenges}",
        "largest shortfall": f"{shortfalls.max():.1e}",
    }


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--data-sets", type=int, default=2000, metavar="N", help="for each model")
    options = command.parse_args()
    if options.data_sets < 1:
        command.error("--data-sets must be at least 1")
    rows = []
    for name in ["bivariate"] if options.quick else CASES:
        data_sets, challenges = (24, 6) if options.quick else (options.data_sets, CHALLENGES)
        rows.append(study(name, data_sets, min(challenges, data_sets)))
        print(*rows[-1].values(), sep="; ", file=sys.stderr)
    title = f"REML on synthetic data, {AREAS} areas. Targets: 99.9% converge, none is beaten."
    show(pd.DataFrame(rows), title=title, name="optimiser", out=options.out)


if __name__ == "__main__":
    main()
