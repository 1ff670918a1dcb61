"""Synthetic panels, their covariances as Fay and Diallo (2012) print them, and the dense model."""

import functools
import warnings

import numpy as np
import pandas as pd
from dense import Dense

import jaxsae

FORMULA = "y ~ x"
AREAS = [f"a{i:02}" for i in range(30)]
YEARS = [2010, 2011, 2013, 2014, 2016]  # two gaps; the last year has no direct estimates
STEPS = np.array(YEARS) - YEARS[0]
LAGS = np.abs(STEPS[:, None] - STEPS)
SAMPLING_CORRELATION = [0.4, 0.15]
OVER_TIME = np.select([LAGS == 0, LAGS == 1, LAGS == 2], [1.0, *SAMPLING_CORRELATION])
RHO = 0.6


def gamma_u(rho):
    """Below equation (3.8), where periods count from 1."""

    def entry(i, j):
        return rho ** (j - i) * sum(rho ** (2 * k - 2) for k in range(1, i))

    return np.array([[entry(min(s, t), max(s, t)) for s in STEPS + 1] for t in STEPS + 1])


def gamma_v(rho):
    return rho ** (STEPS[:, None] + STEPS)


def rao_yu(theta, rho=RHO):
    sigma2_u, sigma2_v = theta
    return sigma2_u * rho**LAGS / (1 - rho**2) + sigma2_v


def superordinate(theta):
    sigma2_u, sigma2_v, sigma2_v_star, rho = theta
    return sigma2_u * gamma_u(rho) + sigma2_v + sigma2_v_star * gamma_v(rho)


def two_dynamic(theta):
    def between(variances):
        return np.outer(*[np.sqrt(variances)] * 2) * np.array([[1, theta[5]], [theta[5], 1]])

    rho = theta[4]
    return np.kron(between(theta[:2]), gamma_u(rho)) + np.kron(between(theta[2:4]), gamma_v(rho))


class Panel:
    """A ragged, shuffled table drawn with effects G and sampling errors with `correlation`.

    `axes` lists the labels of an area's cells. Rows keep their place in the (area, cell) grid as
    their index. The first area has no estimates, and the next two each lack their first row.
    """

    def __init__(self, G, correlation, seed=0, **axes):
        rng, shape = np.random.default_rng(seed), (len(AREAS), len(G))
        self.correlation, self.shape = correlation, shape
        keys = pd.MultiIndex.from_product([AREAS, *axes.values()], names=["area", *axes])
        x, se = rng.normal(size=shape), rng.uniform(0.5, 1.2, shape)
        effects, errors = (
            rng.multivariate_normal(np.zeros(len(G)), matrix, len(AREAS), method="cholesky")
            for matrix in (G, correlation)
        )
        y = np.where(rng.random(shape) < 0.08, np.nan, 10 + 2 * x + effects + se * errors)
        y[0] = np.nan
        rows = keys.to_frame(index=False).assign(x=x.ravel(), y=y.ravel(), se=se.ravel())
        if "year" in axes:
            rows.loc[rows["year"] == YEARS[-1], "y"] = np.nan
        rows["se"] = rows["se"].where(rows["y"].notna())
        self.rows = rows.drop([len(G), 2 * len(G)]).sample(frac=1, random_state=seed)

    def grid(self, column):
        return column.reindex(range(np.prod(self.shape))).to_numpy(float).reshape(self.shape)

    def sampling(self, rows):
        se = np.nan_to_num(self.grid(rows["se"]))
        return se[:, :, None] * se[:, None, :] * self.correlation

    def dense(self, covariance, rows=None, *, separate=False):
        """With `separate`, each cell has its own intercept and slope."""
        rows = self.rows if rows is None else rows
        X = np.stack([np.ones(self.shape), np.nan_to_num(self.grid(rows["x"]))], axis=-1)
        if separate:
            X = X[:, :, None, :] * np.eye(self.shape[1])[:, :, None]
        return Dense(covariance, self.grid(rows["y"]), X, self.sampling(rows))


SERIES = Panel(superordinate([1.0, 2.0, 4.0, RHO]), OVER_TIME, year=YEARS)
KEYS = {"area": "area", "time": "year"}
OPTIONS = {**KEYS, "se": "se", "sampling_correlation": SAMPLING_CORRELATION}


def quietly(function, *args, **options):
    """The result of a call that may warn. A fit keeps its warnings in `notes`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsae.JaxsaeWarning)
        return function(*args, **options)


@functools.cache
def rao_yu_fit():
    return jaxsae.RaoYu(FORMULA, SERIES.rows, rho=RHO, **OPTIONS).fit()


def parameters(fit):
    return fit.variance_parameters["estimate"].to_numpy()


def assert_matches_dense(fit, dense, theta):
    """The likelihood, and every row's prediction and terms of the MSE."""
    assert fit.converged
    np.testing.assert_allclose(fit.loglik, dense.loglik(theta, fit.method), atol=1e-6)
    expected = dense.mse(theta, fit.method, fit.method) | {"estimate": dense.predict(theta)}
    for name, values in expected.items():
        rows = values.ravel()[fit.estimates.index]
        np.testing.assert_allclose(fit.estimates[name], rows, rtol=1e-6, atol=1e-9, err_msg=name)


def assert_is_maximum(fit, dense, theta, bounds):
    """SciPy cannot climb from the estimate on the dense likelihood."""
    assert dense.maximise(fit.method, bounds, [theta])[1] < fit.loglik + 1e-6


def assert_contrast_matches_dense(fit, dense, theta, contrast, weights):
    """`weights` is the (c, T) matrix that `contrast` should mean."""
    weights = np.atleast_2d(weights)
    table = quietly(fit.contrast, contrast)
    assert list(table["area"].unique()) == list(fit.estimates["area"].unique())
    table = table.sort_values("area", kind="stable")
    unsampled = ~dense.seen.reshape(len(AREAS), -1) @ (weights != 0).T
    L = np.kron(np.eye(len(AREAS)), weights)[:, dense.seen]
    expected = dense.mse(theta, fit.method, fit.method, weights) | {
        "estimate": dense.predict(theta) @ weights.T,
        "direct": np.where(unsampled.ravel(), np.nan, L @ dense.y),
        "direct_se": np.where(unsampled.ravel(), np.nan, np.sqrt(np.diag(L @ dense.R @ L.T))),
    }
    empty = np.zeros(unsampled.shape, bool)
    empty[1:3] = weights[:, 0] != 0
    for name, values in expected.items():
        rows = np.where(empty.ravel(), np.nan, values.ravel())
        np.testing.assert_allclose(table[name], rows, rtol=1e-6, atol=1e-9, err_msg=name)
    return table


def assert_same_fit(fit, other, unit=1.0, tolerance=1e-5):
    """`fit` is `other` with its rows in `unit`."""
    assert fit.converged
    for name, power in [("estimate", 1), ("mse", 2)]:
        scaled = fit.estimates[name] / unit**power
        np.testing.assert_allclose(scaled, other.estimates[name], rtol=tolerance)


def series(years, rho, seed=0, *, level=1.0, innovation=1.0):
    """A complete Rao-Yu panel, with `rho` from each listed year to the next."""
    rng, shape = np.random.default_rng(seed), (len(AREAS), len(years))
    lags = np.abs(np.arange(len(years))[:, None] - np.arange(len(years)))
    G = level + innovation * rho**lags / (1 - rho**2)
    x, se = rng.normal(size=shape), rng.uniform(0.4, 0.8, shape)
    y = 10 + x + rng.multivariate_normal(np.zeros(len(years)), G, len(AREAS))
    keys = pd.MultiIndex.from_product([AREAS, years], names=["area", "year"]).to_frame(index=False)
    return keys.assign(x=x.ravel(), y=(y + se * rng.normal(size=shape)).ravel(), se=se.ravel())
