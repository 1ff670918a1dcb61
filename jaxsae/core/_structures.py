"""The covariance structures of the named models."""

import jax.numpy as jnp
from jax import Array

from jaxsae.core._effects import Effects
from jaxsae.core._parameters import Variance


def _independent(parameters: dict[str, Array], times: Array) -> Array:
    return parameters["sigma2_v"] * jnp.eye(len(times))


def fay_herriot() -> Effects:
    """Independent effects with one variance: G = sigma2_v I (Fay and Herriot, 1979)."""
    return Effects(_independent, {"sigma2_v": Variance()})
