"""The block models in plain NumPy, sharing no code with jaxsae: covariances, draws and REML."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

PERIODS = 5
Point = Sequence[float] | np.ndarray

_TIMES = np.arange(PERIODS)
_LAGS = np.abs(_TIMES[:, None] - _TIMES)


class Sample(NamedTuple):
    """Synthetic data: (m, T) direct estimates, (m, T, p) covariates and (m, T) variances."""

    direct: np.ndarray
    covariates: np.ndarray
    variances: np.ndarray


def bivariate(point: Point) -> np.ndarray:
    """From two standard deviations and a correlation."""
    first, second, correlation = point
    covariance = first * second * correlation
    return np.array([[first**2, covariance], [covariance, second**2]])


def rao_yu(point: Point) -> np.ndarray:
    sigma2_u, sigma2_v, rho = point
    return sigma2_v + sigma2_u * rho**_LAGS / (1 - rho**2)


def dynamic(point: Point) -> np.ndarray:
    sigma2_u, sigma2_v, rho = point
    loadings = np.tril(rho**_LAGS)
    return loadings * np.where(_TIMES == 0, sigma2_v, sigma2_u) @ loadings.T


def superordinate(point: Point) -> np.ndarray:
    sigma2_u, sigma2_v, sigma2_v_star, rho = point
    return sigma2_v + dynamic((sigma2_u, sigma2_v_star, rho))


def draw_effects(generator: np.random.Generator, G: np.ndarray, areas: int) -> np.ndarray:
    return generator.multivariate_normal(np.zeros(len(G)), G, areas, method="eigh")


def restricted_loglik(G: np.ndarray, sample: Sample) -> float:
    """Each area is whitened by its own Cholesky factor; least squares does the rest."""
    direct, covariates, variances = sample
    factors = np.linalg.cholesky(G + variances[..., None] * np.eye(len(G)))
    white = np.linalg.solve(factors, np.dstack([covariates, direct])).reshape(direct.size, -1)
    pivots = np.linalg.cholesky(white.T @ white).diagonal()
    logdets = 2 * (np.log(factors.diagonal(axis1=1, axis2=2)).sum() + np.log(pivots[:-1]).sum())
    freedom = direct.size - covariates.shape[-1]
    return -(freedom * np.log(2 * np.pi) + logdets + pivots[-1] ** 2) / 2
