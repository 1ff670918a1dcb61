"""The one model in plain, slow NumPy: the oracle that the engine is tested against.

    y = X beta + u + e,   u ~ N(0, I kron G(theta)),   e ~ N(0, blockdiag(R_i))

Every matrix spans all areas, and nothing is shared with jaxsae. The covariance is differentiated
by complex step; all other derivatives are the textbook closed forms.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

_STEP = 1e-30


class Dense:
    """The model for m areas with T cells each.

    `covariance` maps a parameter vector to the (T, T) matrix G. It must accept complex
    parameters and be analytic in them (no abs, no casting to float). `y` is (m, T) with NaN in
    cells without a direct estimate, `X` is (m, T, p), and `R` is (m, T) variances or (m, T, T).
    """

    def __init__(self, covariance, y, X, R):
        y, X, R = (np.asarray(array, dtype=float) for array in (y, X, R))
        self.covariance = covariance
        self.areas, self.cells = y.shape
        self.seen = ~np.isnan(y.ravel())
        self.X_all = X.reshape(y.size, -1)
        self.y, self.X = y.ravel()[self.seen], self.X_all[self.seen]
        self.R = self._seen(np.diag(R.ravel()) if R.ndim == 2 else linalg.block_diag(*R))

    def loglik(self, theta, method):
        """The "ml" or "reml" log-likelihood, with its 2 pi constant."""
        n, p = self.X.shape
        V = self._V(theta)
        beta, Q = self.coefficients(theta)
        residual = self.y - self.X @ beta
        deviance = n * np.log(2 * np.pi) + _logdet(V) + residual @ np.linalg.solve(V, residual)
        correction = {"ml": 0.0, "reml": -p * np.log(2 * np.pi) - _logdet(Q)}[method]
        return -(deviance + correction) / 2

    def score(self, theta, method):
        """The gradient of `loglik`."""
        Py = self._P(theta) @ self.y
        M = self._precision(theta, method)
        return np.array([(Py @ dV @ Py - np.sum(M * dV)) / 2 for dV in self._dV(theta)])

    def coefficients(self, theta):
        """The generalised least squares estimate and its covariance Q."""
        WX = np.linalg.solve(self._V(theta), self.X)
        Q = np.linalg.inv(self.X.T @ WX)
        return Q @ WX.T @ self.y, Q

    def predict(self, theta):
        """The best linear unbiased predictor of every cell, (m, T)."""
        beta, _ = self.coefficients(theta)
        prediction = self.X_all @ beta + self._B(theta) @ (self.y - self.X @ beta)
        return prediction.reshape(self.areas, self.cells)

    def information(self, theta, form):
        """tr(M V_j M V_k) / 2, where M is V^-1 for "ml" and P for "reml"."""
        M = self._precision(theta, form)
        products = [M @ dV for dV in self._dV(theta)]
        return np.array([[np.sum(a * b.T) / 2 for b in products] for a in products])

    def bias(self, theta, information="ml"):
        """The first-order bias of the ML estimate of theta, -C t / 2."""
        _, Q = self.coefficients(theta)
        WX = np.linalg.solve(self._V(theta), self.X)
        t = np.array([np.trace(Q @ WX.T @ dV @ WX) for dV in self._dV(theta)])
        return -self._C(theta, information) @ t / 2

    def mse(self, theta, method, information, weights=None):
        """g1, g2, g3 and the second-order mse: each (m, T), or (m, c) for (c, T) weights.

        The one form of information gives C in both g3 and the ML bias.
        """
        g1, g2, g3 = self._g1(theta), self._g2(theta), self._g3(theta, information)
        correction = {"ml": self._g1_bias, "reml": lambda *_: 0.0}[method](theta, information)
        terms = {"g1": g1, "g2": g2, "g3": g3, "mse": g1 + g2 + 2 * g3 - correction}
        L = self._each_area(np.eye(self.cells) if weights is None else np.asarray(weights))
        return {name: np.diag(L @ g @ L.T).reshape(self.areas, -1) for name, g in terms.items()}

    def maximise(self, method, bounds, starts):
        """The best (theta, loglik) over runs from `starts`; `bounds` holds (low, high) pairs."""
        ends = [self._climb(method, bounds, np.asarray(start, dtype=float)) for start in starts]
        return max(((end, self.loglik(end, method)) for end in ends), key=lambda pair: pair[1])

    def _climb(self, method, bounds, start):
        # L-BFGS-B is not scale-free, so each parameter is measured in units of its start.
        unit = np.where(start == 0, 1.0, np.abs(start))
        limits = np.array(bounds, dtype=float)  # None becomes NaN
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
        result = optimize.minimize(
            lambda z: -self.loglik(z * unit, method),
            start / unit,
            jac=lambda z: -self.score(z * unit, method) * unit,
            method="L-BFGS-B",
            bounds=limits / unit[:, None],
            options={"ftol": 1e-15, "gtol": 1e-9, "maxiter": 1000},
        )
        return np.clip(result.x * unit, *limits.T)

    def _g1(self, theta):
        G = self._G(theta)
        return G - self._B(theta) @ G[self.seen]

    def _g2(self, theta):
        D = self.X_all - self._B(theta) @ self.X
        return D @ self.coefficients(theta)[1] @ D.T

    def _g3(self, theta, information):
        V, C = self._V(theta), self._C(theta, information)
        A, W = self._error_map(theta), np.linalg.inv(V)
        dB = [A @ dG[:, self.seen] @ W for dG in self._dG(theta)]
        return sum(C[j, k] * dB[j] @ V @ dB[k].T for j, k in np.ndindex(C.shape))

    def _g1_bias(self, theta, information):
        """bias' grad g1, where the derivative of g1 is A dG A'."""
        A, bias = self._error_map(theta), self.bias(theta, information)
        return sum(b * A @ dG @ A.T for b, dG in zip(bias, self._dG(theta), strict=True))

    def _error_map(self, theta):
        """A = I - B, with zero weight on the cells that have no direct estimate."""
        identity = np.eye(self.seen.size)
        return identity - self._B(theta) @ identity[self.seen]

    def _B(self, theta):
        return np.linalg.solve(self._V(theta), self._G(theta)[self.seen]).T

    def _C(self, theta, information):
        """The inverse information; a pseudo-inverse where a parameter is unidentified."""
        matrix = self.information(theta, information)
        diagonal = np.diag(matrix)
        unit = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scale = np.outer(unit, unit)
        return np.linalg.pinv(matrix / scale, rcond=1e-12, hermitian=True) / scale

    def _P(self, theta):
        W = np.linalg.inv(self._V(theta))
        WX = W @ self.X
        return W - WX @ np.linalg.solve(self.X.T @ WX, WX.T)

    def _precision(self, theta, form):
        return {"ml": lambda t: np.linalg.inv(self._V(t)), "reml": self._P}[form](theta)

    def _G(self, theta):
        return self._each_area(self.covariance(np.asarray(theta, dtype=float)))

    def _V(self, theta):
        return self._seen(self._G(theta)) + self.R

    def _dG(self, theta):
        nudged = np.asarray(theta) + 1j * _STEP * np.eye(len(theta))
        return [self._each_area(np.imag(self.covariance(point)) / _STEP) for point in nudged]

    def _dV(self, theta):
        return [self._seen(dG) for dG in self._dG(theta)]

    def _each_area(self, block):
        return np.kron(np.eye(self.areas), block)

    def _seen(self, matrix):
        return matrix[np.ix_(self.seen, self.seen)]


def _logdet(matrix):
    return 2 * np.log(np.diag(np.linalg.cholesky(matrix))).sum()


class FayHerriotFit(NamedTuple):
    sigma2_v: float
    beta: np.ndarray
    Q: np.ndarray
    loglik: float  # restricted for "reml", otherwise the full likelihood
    estimate: np.ndarray
    g1: np.ndarray
    g2: np.ndarray
    g3: np.ndarray
    mse: np.ndarray


def fay_herriot(y, X, psi, method="reml", grid_points=400):
    """The Fay-Herriot fit in scalar closed forms, by "reml", "ml" or "moment".

    `y` is (m,) with NaN for unsampled areas, `X` is (m, p), and the sampling variances `psi` of
    the sampled areas are positive. The information has its ML form, as in R's sae.
    """
    y, X, psi = (np.asarray(array, dtype=float) for array in (y, X, psi))
    seen = ~np.isnan(y)
    sample = y[seen], X[seen], psi[seen]
    sigma2 = fay_herriot_variance(*sample, method, grid_points)
    w, beta, Q, residual = _weighted_fit(sigma2, *sample)
    variance, bias = _variance_and_bias(w, X[seen], Q, method)
    weight, estimate = np.zeros(len(y)), X @ beta
    weight[seen] = w
    estimate[seen] += sigma2 * w * residual
    shrinkage = 1 - sigma2 * weight
    g1 = sigma2 * shrinkage
    g2 = shrinkage**2 * _leverage(X, Q)
    g3 = shrinkage**2 * weight * variance
    mse = g1 + g2 + 2 * g3 - bias * shrinkage**2
    loglik = fay_herriot_loglik(sigma2, *sample, method)
    return FayHerriotFit(sigma2, beta, Q, loglik, estimate, g1, g2, g3, mse)


def fay_herriot_variance(y, X, psi, method, grid_points=400):
    """sigma2_v of sampled areas, to a relative 1e-12; the global maximum for a likelihood."""
    # Every estimating equation is negative beyond this.
    upper = 10 * (np.sum((y - X @ np.linalg.lstsq(X, y)[0]) ** 2) + psi.max())
    grid = np.append(0.0, np.geomspace(1e-4 * psi.min(), upper, grid_points))

    def equation(sigma2):
        return _estimating_equation(sigma2, y, X, psi, method)

    rising = np.array([equation(sigma2) > 0 for sigma2 in grid])
    assert not rising[-1]
    falls = np.flatnonzero(rising[:-1] & ~rising[1:])
    roots = [optimize.brentq(equation, *grid[i : i + 2], xtol=1e-300, rtol=1e-13) for i in falls]
    candidates = roots if rising[0] else [0.0, *roots]
    return max(candidates, key=lambda sigma2: fay_herriot_loglik(sigma2, y, X, psi, method))


def fay_herriot_loglik(sigma2, y, X, psi, method):
    """The log-likelihood of sampled areas, restricted if `method` is "reml"."""
    w, _, Q, residual = _weighted_fit(sigma2, y, X, psi)
    deviance = np.sum(np.log(2 * np.pi / w) + w * residual**2)
    if method == "reml":
        deviance -= X.shape[1] * np.log(2 * np.pi) + _logdet(Q)
    return -deviance / 2


def _estimating_equation(sigma2, y, X, psi, method):
    w, _, Q, residual = _weighted_fit(sigma2, y, X, psi)
    if method == "moment":
        return np.sum(w * residual**2) - (X.shape[0] - X.shape[1])
    restriction = {"ml": 0.0, "reml": np.sum(w**2 * _leverage(X, Q))}[method]
    return np.sum((w * residual) ** 2 - w) + restriction


def _variance_and_bias(w, X, Q, method):
    """Of the estimator of sigma2_v; for "moment", those of Datta, Rao and Smith."""
    m, total, squares = len(w), w.sum(), np.sum(w**2)
    if method == "moment":
        return 2 * m / total**2, 2 * (m * squares - total**2) / total**3
    return 2 / squares, {"reml": 0.0, "ml": -np.sum(w**2 * _leverage(X, Q)) / squares}[method]


def _weighted_fit(sigma2, y, X, psi):
    w = 1 / (sigma2 + psi)
    Q = np.linalg.inv(X.T @ (w[:, None] * X))
    beta = Q @ X.T @ (w * y)
    return w, beta, Q, y - X @ beta


def _leverage(X, Q):
    return np.sum(X @ Q * X, axis=1)
