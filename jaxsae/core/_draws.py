"""Random draws that every model shares."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._errors import InputError
from jaxsae.core._compile import stored
from jaxsae.core._data import CovariateNoise
from jaxsae.core._linalg import square_root

# Independent draws of the given shape, with mean 0 and variance 1.
Sampler = Callable[[Array, tuple[int, ...]], Array]


def checked_sampler(sampler: Sampler) -> Sampler:
    def checked(key: Array, shape: tuple[int, ...]) -> Array:
        if (standard := jnp.asarray(sampler(key, shape))).shape != shape:
            raise InputError(
                f"The sampler of effects was asked for shape {shape} and returned {standard.shape}."
            )
        return standard

    return checked


def draw_normal(key: Array, roots: Array) -> Array:
    """One (m, T) draw from N(0, L_i L_i') for (m, T, T) roots L_i."""
    areas, cells, _ = roots.shape
    standard = stored(jax.random.normal(key, (areas * cells,)))
    return (roots * standard.reshape(areas, 1, cells)).sum(-1)


def draw_design_error(key: Array, noise: CovariateNoise) -> Array:
    """(m, 1, p + 1) errors of the covariates and the offset, on a stream of their own."""
    errors = draw_normal(jax.random.fold_in(key, 4), square_root(noise.covariances))
    return (noise.slopes * errors[:, None]).sum(-1)[:, None]
