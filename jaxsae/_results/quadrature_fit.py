"""The posterior of a single variance, free of Monte Carlo error."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.priors import Prior
from jaxsae._inference.quadrature import PRECISE, Rule, integrate, thetas_at
from jaxsae._results.figures import Figures
from jaxsae._results.fitted import FitOptions, State
from jaxsae._results.posterior_fit import PosteriorFitted, summaries_ahead, summarised
from jaxsae._results.specification import Specification
from jaxsae.core._compile import compiled

# With this many areas the posterior has no heavy tail, and half the nodes are as precise.
_MANY_AREAS = 5000
_SUBDIVISIONS = 64
# Enough where integrating out the coefficients has its own small error.
_APPROXIMATE = Rule(32, 14.0)

_integrate = compiled(static=1, once=True, loops=True)(integrate)
_thetas_at = compiled(static=0, once=True)(thetas_at)


def _spline(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The not-a-knot cubic spline. Importing SciPy's takes fifty times as long as a fit."""
    widths, inner = np.diff(x), np.arange(1, len(x) - 1)
    slopes, system = np.diff(y) / widths, np.zeros((len(x), len(x)))
    system[inner, inner - 1], system[inner, inner + 1] = widths[:-1], widths[1:]
    system[inner, inner] = 2 * (widths[:-1] + widths[1:])
    system[0, :3] = widths[1], -widths[:2].sum(), widths[0]
    system[-1, -3:] = widths[-1], -widths[-2:].sum(), widths[-2]
    curves = np.linalg.solve(system, np.pad(6 * np.diff(slopes), 1))
    k = np.clip(np.searchsorted(x, at) - 1, 0, len(widths) - 1)
    t = (at - x[k]) / widths[k]
    bend = t * (1 - t) * ((2 - t) * curves[k] + (1 + t) * curves[k + 1]) / 6
    return y[k] + widths[k] * (slopes[k] * t - widths[k] * bend)


def quantiles_of(
    spec: Specification, prior: Prior, nodes: Figures, shares: np.ndarray
) -> np.ndarray:
    """Of sigma2_v, by Simpson's rule on a spline through the log density at the nodes."""
    x, below = nodes["x"], float(nodes["weights"][0])
    log_density = np.maximum(nodes["log_density"] - nodes["log_density"].max(), -10 * PRECISE.depth)
    fine = np.interp(np.linspace(0, len(x) - 1, len(x) * _SUBDIVISIONS), range(len(x)), x)
    ends, middles = (
        np.exp(_spline(x, log_density, it)) for it in (fine, fine[1:] - np.diff(fine) / 2)
    )
    mass = np.append(0, np.cumsum(np.diff(fine) * (ends[:-1] + 4 * middles + ends[1:])))
    levels, first = np.unique(below + (1 - below) * mass / mass[-1], return_index=True)
    return np.asarray(_thetas_at(prior, spec.engine, np.interp(shares, levels, fine[first])))


class QuadratureFitted(PosteriorFitted):
    @classmethod
    def solve(
        cls, spec: Specification, options: FitOptions, procedure: Any, progress: bool | None
    ) -> State:
        rule = Rule(64, PRECISE.depth) if spec.sampled_rows > _MANY_AREAS else PRECISE
        rule = rule if spec.law is None else _APPROXIMATE
        blank = spec.engine_ahead()
        summaries_ahead(blank, _integrate.ahead(rule, procedure.prior, blank).support)
        found = _integrate(rule, procedure.prior, spec.engine)
        moments, weights = int(found.finite_moments), found.support.weights
        if moments < 0 or not np.isfinite(weights).all():
            raise InputError(
                "The posterior of sigma2_v is improper, or lies absurdly far from the scale of the "
                "data. Choose a proper prior in the squared unit of the direct estimates."
            )
        if moments == 0 and Capability.ADDITIVE not in spec.capabilities:
            raise InputError(
                "With so few areas that have cases, sigma2_v has no posterior mean. Use fewer "
                "covariates, or give it a prior with a light tail through priors=."
            )
        if moments == 0 and spec.is_transformed:
            raise InputError(
                "With so few areas, transform= needs a proper prior: give prior_scale=."
            )
        state = summarised(spec, found.support, options.level, has_mean=moments > 0)
        nodes = state.details | {
            "x": np.asarray(found.x),
            "log_density": np.asarray(found.log_density),
        }
        state = state._replace(details=nodes)
        parameters = cls.summarise_parameters(spec, state, procedure.prior, options.level, moments)
        notes = []
        if not found.resolved:
            notes.append("The quadrature did not resolve the posterior. Do not rely on it.")
        if moments == 0:
            notes.append(
                "With so few areas sigma2_v has no posterior mean, and the coefficients and any "
                "unsampled area have infinite variance. Their intervals and the sampled areas are "
                "sound. A proper prior through prior_scale= would cure it."
            )
        converged = bool(found.resolved)
        return state._replace(converged=converged, parameters=parameters, notes=tuple(notes))

    @classmethod
    def summarise_parameters(
        cls, spec: Specification, state: State, prior: Any, level: float, moments: int
    ) -> Any:
        nodes, mean = state.details, state.theta[:1]
        lower, upper = quantiles_of(spec, prior, nodes, np.array([1 - level, 1 + level]) / 2)
        se = np.sqrt(nodes["weights"] @ (nodes["thetas"] - mean) ** 2)
        return {
            "estimate": np.where(moments > 0, mean, np.inf),
            "se": np.where(moments > 1, se, np.inf),
            "lower": lower,
            "upper": upper,
        }

    @cached_property
    def theta_draws(self) -> np.ndarray:
        shape = self.options.chains, self.options.draws
        uniform = np.random.default_rng([self.options.seed, 1]).random(shape).ravel()
        return quantiles_of(self.spec, self.procedure.prior, self.state.details, uniform).reshape(
            *shape, -1
        )

    def facts(self) -> dict[str, str]:
        prior = self.procedure.prior
        default = "flat" if prior.flat else "half-Cauchy on its root"
        return {"Prior of sigma2_v": "your own" if prior.overrides else default}
