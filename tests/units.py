"""A synthetic census with its sample, and the nested-error model in dense NumPy."""

import numpy as np
import pandas as pd
from scipy import optimize

FORMULA = "y ~ x + C(school)"


def census_and_sample(seed=0, areas=24, unsampled=3, size=60, effect=0.3):
    """`income` is the exponential of `y`. Samples have 1 to 14 units an area."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(size // 2, 2 * size, areas)
    area = np.repeat(np.arange(areas), sizes)
    count = len(area)
    census = pd.DataFrame(
        {
            "id": np.arange(count) + 1000,
            "area": [f"a{it:02d}" for it in area],
            "region": [f"r{it // 3}" for it in area],
            "x": rng.normal(size=count) + 0.4 * rng.normal(size=areas)[area],
            "school": rng.choice(["low", "mid", "top"], count),
            "persons": rng.integers(1, 6, count),
        }
    )
    effects = effect * (rng.normal(size=areas) + rng.normal(size=areas)[np.arange(areas) // 3])
    y = 2 + 0.4 * census["x"] + 0.3 * (census["school"] == "top") + effects[area]
    census["y"] = y + 0.5 * rng.normal(size=count)
    census["income"] = np.exp(census["y"])
    taken = np.append(1, rng.integers(3, 15, areas - unsampled - 1))
    rows = [rng.choice(np.flatnonzero(area == at), n, replace=False) for at, n in enumerate(taken)]
    sample = census.iloc[rng.permutation(np.concatenate(rows))].reset_index(drop=True)
    sample["weight"] = rng.uniform(4, 16, len(sample))
    return census.sample(frac=1, random_state=seed).reset_index(drop=True), sample


def design(units):
    levels = [units["school"] == it for it in ("mid", "top")]
    return np.column_stack([np.ones(len(units)), units["x"], *levels])


def means_table(census):
    names = ["x", "C(school)[T.mid]", "C(school)[T.top]"]
    table = pd.DataFrame(design(census)[:, 1:], columns=names).groupby(census["area"]).mean()
    by_area = census.groupby("area")
    return table.assign(N=by_area.size(), region=by_area["region"].first()).reset_index()


def _same(first, second):
    codes = pd.factorize(pd.concat([first, second]))[0]
    return np.equal.outer(codes[: len(first)], codes[len(first) :])


class Dense:
    """One joint normal vector of all the population's values. Theta ends with sigma2_e.

    Unless `linked`, the sample's units are other ones than the census's.
    """

    def __init__(self, census, sample, *, linked=True, levels=("area",), persons=False, y=None):
        self.X, self.census_X = design(sample), design(census)
        self.y = (sample["y"] if y is None else y).to_numpy()
        names = [*levels, "id"]
        pairs = {"ss": (sample, sample), "cs": (census, sample), "cc": (census, census)}
        self.parts = {
            name: np.array([_same(a[it], b[it]) for it in names], float)
            for name, (a, b) in pairs.items()
        }
        self.parts["cs"][-1] *= linked
        own = pd.get_dummies(census["area"]).to_numpy(float).T
        own = own * (census["persons"].to_numpy() if persons else 1)
        self.A = own / own.sum(1, keepdims=True)

    def covariance(self, name, theta):
        return np.tensordot(theta, self.parts[name], 1)

    def regression(self, theta):
        inverse = np.linalg.inv(self.covariance("ss", theta))
        Q = np.linalg.inv(self.X.T @ inverse @ self.X)
        return inverse, Q, Q @ self.X.T @ inverse @ self.y

    def deviance(self, theta, restricted=True):
        inverse, Q, b = self.regression(theta)
        left = self.y - self.X @ b
        logdet = np.linalg.slogdet(inverse)[1] + restricted * np.linalg.slogdet(Q)[1]
        return left @ inverse @ left - logdet

    def estimate(self, restricted=True):
        start = np.full(len(self.parts["ss"]), -2.0)
        options = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 5000}
        found = optimize.minimize(
            lambda it: self.deviance(np.exp(it), restricted),
            start,
            method="Nelder-Mead",
            options=options,
        )
        return np.exp(found.x)

    def gains(self, theta):
        return self.A @ self.covariance("cs", theta) @ self.regression(theta)[0]

    def predict(self, theta):
        b = self.regression(theta)[2]
        return self.A @ self.census_X @ b + self.gains(theta) @ (self.y - self.X @ b)

    def errors(self, theta):
        """g1 and g2, as matrices over the areas."""
        gains, Q = self.gains(theta), self.regression(theta)[1]
        cross = self.A @ self.covariance("cs", theta)
        left = self.A @ self.census_X - gains @ self.X
        return self.A @ self.covariance("cc", theta) @ self.A.T - gains @ cross.T, left @ Q @ left.T

    def g3(self, theta, covariance):
        steps, V = 1e-6 * np.eye(len(theta)), self.covariance("ss", theta)
        slopes = np.array(
            [(self.gains(theta + it) - self.gains(theta - it)) / 2e-6 for it in steps]
        )
        return np.einsum("jk,jan,kbn->ab", covariance, slopes @ V, slopes)

    def information(self, theta, restricted=False):
        inverse, Q, _ = self.regression(theta)
        P = inverse - restricted * inverse @ self.X @ Q @ self.X.T @ inverse
        scaled = P @ self.parts["ss"]
        return np.einsum("jab,kba->jk", scaled, scaled) / 2

    def units(self, theta):
        """The mean and covariance of the census's values, given the sample and the coefficients."""
        (inverse, _, b), cross = self.regression(theta), self.covariance("cs", theta)
        means = self.census_X @ b + cross @ inverse @ (self.y - self.X @ b)
        return means, self.covariance("cc", theta) - cross @ inverse @ cross.T
