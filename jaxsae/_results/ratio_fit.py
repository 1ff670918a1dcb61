"""The posterior of a nested-error model: quadrature in sigma2_v / sigma2_e, the rest exact.

Given that ratio, sigma2_e is inverse gamma. Each node holds its mean, which makes the posterior
means and variances of the areas exact.
"""

from functools import cached_property
from typing import Any

import numpy as np

from jaxsae._results.fitted import State
from jaxsae._results.quadrature_fit import QuadratureFitted, quantiles_of
from jaxsae._results.specification import Specification

_RATIOS, _FACTORS = 4000, 200  # even quantiles, whose pairs give those of each variance


def _shape(spec: Specification) -> float:
    return (spec.observations - len(spec.table.terms)) / 2


class RatioFitted(QuadratureFitted):
    @classmethod
    def summarise_parameters(
        cls, spec: Specification, state: State, prior: Any, level: float, moments: int
    ) -> Any:
        from scipy.special import gammaincinv

        shape, nodes = _shape(spec), state.details
        squares = nodes["weights"] @ nodes["thetas"] ** 2 * (shape - 1) / max(shape - 2, 1e-300)
        ratios, factors = ((np.arange(it) + 0.5) / it for it in (_RATIOS, _FACTORS))
        pairs = np.multiply.outer(
            (shape - 1) / gammaincinv(shape, factors), quantiles_of(spec, prior, nodes, ratios)
        )
        lower, upper = np.quantile(pairs, [0.5 - level / 2, 0.5 + level / 2], axis=(0, 1))
        return {
            "estimate": np.where([moments > 0, True], state.theta, np.inf),
            "se": np.where([moments > 1, True], np.sqrt(squares - state.theta**2), np.inf),
            "lower": lower,
            "upper": upper,
        }

    @cached_property
    def theta_draws(self) -> np.ndarray:
        means, shape = super().theta_draws, _shape(self.spec)
        gammas = np.random.default_rng([self.options.seed, 2]).gamma(shape, size=means.shape[:2])
        return means * (shape - 1) / gammas[..., None]

    def facts(self) -> dict[str, str]:
        return {"Prior": "flat in sigma2_v / sigma2_e and in the log of sigma2_e"}
