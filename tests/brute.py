"""Models that are not normal, by sums over fine grids in NumPy, and synthetic data for them."""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, gammaln, softmax, xlog1py, xlogy

STEPS = np.linspace(-9, 9, 1201)


def counts(size=30, sigma=0.7, level=-2.0, seed=0):
    """Two areas are unsampled, and many have no cases."""
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=size), rng.integers(4, 40, size)
    chance = expit(level + 0.5 * x + sigma * rng.normal(size=size))
    rows = pd.DataFrame({"area": [f"a{i:02}" for i in range(size)], "x": x, "n": n, "N": 4.0 * n})
    rows = rows.assign(y=1.0 * rng.binomial(n, chance), region=np.arange(size) * 7 % 6)
    rows.loc[[3, 11], "y"] = np.nan
    return rows


def binomial(y, n, eta):
    ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
    return ways + xlogy(y, expit(eta)) + xlog1py(n - y, -expit(np.minimum(eta, 35)))


def poisson(y, n, eta):
    return y * (np.log(n) + eta) - n * np.exp(eta) - gammaln(y + 1)


class Brute:
    """`density(eta)` is the log-likelihood of each area, for (m, points) linear predictors.

    Theta is sigma2_v, any df, and then the intercept and the slope.
    """

    def __init__(self, density, rows, inverse=lambda eta: eta, steps=STEPS):
        self.density, self.inverse, self.steps = density, inverse, steps
        self.x, self.sampled = rows["x"].to_numpy(), rows["y"].notna().to_numpy()

    def joint(self, theta):
        """The points, and the joint density of each with the data."""
        prior = stats.norm if len(theta) == 3 else stats.t(theta[1])
        eta = (theta[-2] + theta[-1] * self.x)[:, None] + np.sqrt(theta[0]) * self.steps
        likelihood = np.where(self.sampled[:, None], np.exp(self.density(eta)), 1)
        return eta, likelihood * prior.pdf(self.steps) * np.gradient(self.steps)

    def loglik(self, theta):
        return np.log(self.joint(theta)[1].sum(1))[self.sampled].sum()

    def moments(self, theta):
        eta, joint = self.joint(theta)
        values, weights = self.inverse(eta), joint / joint.sum(1, keepdims=True)
        mean = (weights * values).sum(1)
        return mean, (weights * (values - mean[:, None]) ** 2).sum(1)

    def posterior(self, log_prior, deviations, intercepts, slopes, points):
        """Each area's probabilities of evenly spaced linear predictors; and the mean of theta."""
        likelihood = np.exp(self.density(np.tile(points, (len(self.x), 1))))
        likelihood = np.where(self.sampled[:, None], likelihood, 1)
        a, b = (it.ravel() for it in np.meshgrid(intercepts, slopes))
        place = (a[:, None] + b[:, None] * self.x - points[0]) / (points[1] - points[0])
        low, areas = np.floor(place).astype(int), np.arange(len(self.x))
        logs, marginals, means = [], [], []
        for deviation in deviations:
            kernel = softmax(-((points[:, None] - points) ** 2) / deviation**2 / 2, axis=1)
            table = np.log(likelihood @ kernel.T + 1e-300)
            own = table[areas, low] * (low + 1 - place) + table[areas, low + 1] * (place - low)
            weights, cavity = softmax(own.sum(1)), np.zeros_like(likelihood)
            for at, share in [(low, low + 1 - place), (low + 1, place - low)]:
                np.add.at(cavity, (areas, at), weights[:, None] * share / np.exp(own))
            marginal = cavity @ kernel * likelihood
            marginals.append(marginal / marginal.sum(1, keepdims=True))
            logs.append(own.sum(1).max() - np.log(weights.max()) + log_prior(deviation))
            means.append([deviation**2, weights @ a, weights @ b])
        return np.tensordot(softmax(logs), marginals, 1), softmax(logs) @ means


def slopes(function, theta, step=1e-4, chosen=slice(None)):
    """By central differences, along a last axis."""
    moves = step * np.eye(len(theta))[chosen]
    return np.stack([function(theta + it) - function(theta - it) for it in moves], -1) / (2 * step)


def theta_of(fit):
    return np.append(fit.variance_parameters["estimate"], fit.coefficients["estimate"])


def maximum(loglik, start, bounds=None):
    options = {"ftol": 1e-14, "gtol": 1e-8}
    return optimize.minimize(lambda it: -loglik(it), start, bounds=bounds, options=options).x


def summary(values, probabilities):
    """The mean, the standard deviation and the 95% interval of each area."""
    mean = probabilities @ values
    below = probabilities.cumsum(1) - probabilities / 2
    ends = np.array([np.interp([0.025, 0.975], it, values) for it in below])
    se = np.sqrt(probabilities @ values**2 - mean**2)
    return pd.DataFrame({"estimate": mean, "se": se, "lower": ends[:, 0], "upper": ends[:, 1]})


def assert_within(found, expected, errors):
    """Each column of `expected`, in its standard errors."""
    gaps = (
        (found[expected.columns] - expected.to_numpy()).abs().div(expected["se"].to_numpy(), axis=0)
    )
    assert gaps.max().max() < errors, gaps.max()


def laplace(density, rows, G, mean):
    """The dense approximation for a canonical link, with the mode and its covariance."""
    sampled, effects = rows["y"].notna().to_numpy(), np.zeros(len(G))

    def each(eta):
        return np.where(sampled, density(eta), 0)

    for _ in range(30):
        around = [each(mean + effects + it) for it in (-1e-3, 0, 1e-3)]
        score, weights = (around[2] - around[0]) / 2e-3, -np.diff(around, 2, axis=0)[0] / 1e-6
        system = np.eye(len(G)) + G * weights
        effects = np.linalg.solve(system, G @ (weights * effects + score))
    value = around[1].sum() - (score @ effects + np.linalg.slogdet(system)[1]) / 2
    return value, mean + effects, np.linalg.solve(system, G)
