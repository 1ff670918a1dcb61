"""The Fay-Herriot posterior by SciPy's adaptive quadrature, independent of jaxsae."""

import numpy as np
from scipy import integrate, optimize, stats


class Posterior:
    """`log_prior` is a density of sigma2_v. Quantities are the areas, then the coefficients."""

    def __init__(self, y, X, psi, log_prior=lambda _: 0.0, upper=70.0):
        self.y, self.X, self.psi, self.log_prior = y, X, psi, log_prior
        coarse = np.arange(-12.0, min(upper, 12.0))
        start = coarse[np.argmax([self._given(u)[0] for u in coarse])]
        bounds = start - 1, min(start + 1, upper)
        self.mode = optimize.minimize_scalar(lambda u: -self._given(u)[0], bounds=bounds).x
        self.peak, self.centre, self.scale = self._given(self.mode)
        reach = 60 if len(y) < 1000 else 0.25
        self.limits = self.mode - reach, min(self.mode + reach, upper)
        self.total = 1.0
        self.total = self.expect(lambda *_: 1.0)

    def _given(self, u):
        """The log density of u = log sigma2_v, and the conditional means and variances."""
        sigma2, X, seen = np.exp(u), self.X, ~np.isnan(self.y)
        w, y = np.where(seen, 1 / (sigma2 + self.psi), 0), np.nan_to_num(self.y)
        Q = np.linalg.inv(X.T @ (w[:, None] * X))
        beta = Q @ (X.T @ (w * y))
        residual, shrinkage = y - X @ beta, np.where(seen, self.psi * w, 1)
        log_likelihood = (np.log(w[seen]).sum() + np.linalg.slogdet(Q)[1] - w @ residual**2) / 2
        variances = sigma2 * shrinkage + shrinkage**2 * (X @ Q * X).sum(1)
        means = np.append(y - shrinkage * residual, beta)
        return log_likelihood + u + self.log_prior(sigma2), means, np.append(variances, np.diag(Q))

    def expect(self, function, upper=None):
        def integrand(u):
            log_density, means, variances = self._given(u)
            return np.exp(log_density - self.peak) * function(np.exp(u), means, variances)

        limits = self.limits[0], self.limits[1] if upper is None else np.log(upper)
        points = [self.mode] if self.mode < limits[1] else None
        return integrate.quad_vec(integrand, *limits, epsrel=1e-9, points=points)[0] / self.total

    def moments(self):
        shift, square = self.expect(
            lambda _, m, v: np.array(
                [(m - self.centre) / np.sqrt(self.scale), (v + (m - self.centre) ** 2) / self.scale]
            )
        )
        return self.centre + shift * np.sqrt(self.scale), (square - shift**2) * self.scale

    def cdf(self, points):
        return self.expect(lambda _, m, v: stats.norm.cdf(points, m, np.sqrt(v)))
