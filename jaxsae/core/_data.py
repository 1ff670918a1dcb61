"""The arrays of the one model: y_i = X_i b + u_i + e_i, with a block of cells for each area."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsae._errors import InputError


class AreaData(NamedTuple):
    """Data on m areas with T cells each (times, outcomes or both) and p coefficients.

    Attributes:
        direct: (m, T) direct estimates, NaN where a cell has none; or (m,) when T = 1.
        covariates: (m, T, p) design matrices of full rank; or (m, p) when T = 1.
        sampling: Sampling variances, shaped like `direct`, or (m, T, T) covariances.
        times: What the covariance function receives; by default 0, 1, ..., T - 1.

    Examples:
        >>> import numpy as np
        >>> import jaxsae
        >>> data = jaxsae.core.AreaData(np.zeros(5), np.ones((5, 1)), np.ones(5))
    """

    direct: ArrayLike
    covariates: ArrayLike
    sampling: ArrayLike
    times: ArrayLike | None = None


class CovariateNoise(NamedTuple):
    """The errors of q estimated columns, and what they do to a design of one cell an area."""

    slopes: Any  # (m, p + 1, q): of each term, and then of the offset
    covariances: Any  # (m, q, q)
    terms: Any  # the places of the terms that have a slope


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        raise InputError(
            "jaxsae.core needs float64, and JAX would round your data to float32. Make the "
            "arrays and the call, with any jit around it, inside `with jax.enable_x64(True):`."
        )


def as_blocks(data: AreaData) -> tuple[Array, Array, Array, Array]:
    """The four arrays in float64, with the cell axis that scalar areas may leave out."""
    require_float64()
    direct, covariates, sampling = (jnp.asarray(array, dtype=float) for array in data[:3])
    shapes = direct.shape, covariates.shape, sampling.shape
    if direct.ndim == 1 and covariates.ndim == 2 and sampling.ndim == 1:
        direct, covariates, sampling = direct[:, None], covariates[:, None], sampling[:, None]
    if (
        direct.ndim != 2
        or covariates.shape[:-1] != direct.shape
        or sampling.shape not in (direct.shape, (*direct.shape, direct.shape[1]))
    ):
        raise InputError(
            "direct, covariates and sampling must have shapes (m, T), (m, T, p) and (m, T) or "
            "(m, T, T), or else (m,), (m, p) and (m,); they have {}, {} and {}.".format(*shapes)
        )
    times = jnp.arange(direct.shape[1]) if data.times is None else data.times
    return direct, covariates, sampling, jnp.asarray(times, dtype=float)
