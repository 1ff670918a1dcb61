"""Search coordinates for a likelihood whose coefficients have no closed form."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._effects.effects import count_entries
from jaxsae.core._effects.kinds import Scales
from jaxsae.core._effects.space import Space
from jaxsae.core._linalg import invert_lower
from jaxsae.core._problem import Problem

# For one variance: where estimates usually lie, and then where other modes do.
_QUANTILES = np.array([0.6, 0.15, 1.0, 0.35, 0.8, 0.03, 0.5, 0.25])[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointSpace(Space):
    """Theta is the variance parameters and then the user's coefficients.

    Those are `basis @ (rough + b)` for working coefficients b, of which a step is `unit`.
    """

    basis: Array
    inverse: Array  # of the basis
    rough: Array
    unit: Array

    def split(self, theta: Array) -> tuple[Array, Array]:
        """The variance parameters and the working coefficients."""
        size = count_entries(self.effects)
        return theta[:size], self.inverse @ theta[size:] - self.rough

    def joined(self, variances: Array, working: Array) -> Array:
        return jnp.concatenate([variances, self.basis @ (self.rough + working)])

    def parts(self, coordinates: Array) -> tuple[Array, Array]:
        return super().theta(coordinates), self.unit * coordinates[count_entries(self.effects) :]

    def theta(self, coordinates: Array) -> Array:
        return self.joined(*self.parts(coordinates))

    def coordinates(self, theta: Array) -> Array:
        own = Space(self.effects, self.scales).coordinates(theta)
        return jnp.concatenate([own, self.split(theta)[1] / self.unit])

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        (lower, upper), free = super().bounds, np.full(len(self.rough), np.inf)
        return np.append(lower, -free), np.append(upper, free)

    @property
    def starts(self) -> Array:
        one = count_entries(self.effects) == 1
        starts = jax.vmap(self.start)(jnp.asarray(_QUANTILES)) if one else super().starts
        return jnp.pad(starts, [(0, 0), (0, len(self.rough))])


def joint_space(problem: Problem, scales: Scales, unit: Array | None = None) -> JointSpace:
    """A step of 1 in a coefficient moves the linear predictors by about `unit`.

    By default that is their spread around the regression.
    """
    unit = jnp.sqrt(problem.space.scales.large[0] / 2) if unit is None else unit
    unit /= jnp.sqrt((problem.solver.design**2).sum() / problem.observations / problem.rank)
    basis = problem.basis, invert_lower(problem.basis.T).T, problem.rough
    return JointSpace(problem.effects, scales, *basis, unit)
