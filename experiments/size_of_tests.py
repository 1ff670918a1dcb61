"""How often the 5% tests of `jaxsae.diagnose` reject true and wrong Fay-Herriot models."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from common import parser, quietly, show

import jaxsae

AREAS = 30
X = np.random.default_rng(0).normal(size=(2, AREAS))
VARIANCES = np.geomspace(0.2, 5, AREAS)
Effects = Callable[[np.random.Generator], np.ndarray]
WORLDS: dict[str, Effects] = {
    "true, sigma2_v = 1": lambda rng: rng.normal(size=AREAS),
    "true, sigma2_v = 0": lambda _: np.zeros(AREAS),
    "one area 8 too high": lambda rng: rng.normal(size=AREAS) + 8 * (np.arange(AREAS) == 15),
    "a missing square term": lambda rng: rng.normal(size=AREAS) + X[0] ** 2,
}


def p_values(effects: Effects, seed: int) -> pd.Series:
    rng = np.random.default_rng(seed)
    y = 3 * X[0] + effects(rng) + rng.normal(0, np.sqrt(VARIANCES))
    table = pd.DataFrame({"area": range(AREAS), "y": y, "x": X[0], "z": X[1], "v": VARIANCES})
    with quietly():
        fit = jaxsae.FayHerriot("y ~ x + z", table, area="area", variance="v").fit()
    found = jaxsae.diagnose(fit, replicates=199, seed=seed)
    return pd.concat([found.tests["p_value"], found.national["p_value"].set_axis(["national"])])


def main() -> None:
    options = parser(__doc__).parse_args()
    count = 100 if options.quick else 1000
    shares = {
        name: (pd.DataFrame([p_values(effects, seed) for seed in range(count)]) <= 0.05).mean()
        for name, effects in WORLDS.items()
    }
    table = (100 * pd.DataFrame(shares).T).round(1).rename_axis("model").reset_index()
    error = 100 * np.sqrt(0.05 * 0.95 / count)
    title = f"Percent rejected of {count} synthetic data sets (Monte Carlo error {error:.1f} at 5)"
    show(table, title=title, name="rejections", out=options.out)


if __name__ == "__main__":
    main()
