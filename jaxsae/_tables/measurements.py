"""The direct estimates and their sampling errors, as given and on the scale of the model."""

from typing import Any, NamedTuple

import numpy as np

from jaxsae._tables.columns import Columns
from jaxsae._tables.covariance import check_covariances, diagonal_errors, read_covariances
from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Mask
from jaxsae._tables.sampling_errors import ErrorSource


class Measurements(NamedTuple):
    """Estimates and standard errors by row; by cell, the variances or the user's matrices."""

    direct: Floats
    errors: Floats
    spread: Floats

    def rescaled(self, direct: Floats, errors: Floats, layout: Layout) -> "Measurements":
        """On another scale, with the same correlations."""
        if self.spread.ndim == 2:
            return Measurements(direct, errors, layout.scatter(errors**2, 0.0))
        with np.errstate(all="ignore"):
            factors = layout.scatter(np.nan_to_num(errors / self.errors, posinf=0), 0.0)
        matrices = self.spread * factors[..., None] * factors[:, None]
        cells = np.arange(layout.shape[1])
        matrices[:, cells, cells] = layout.scatter(errors**2, 0.0)
        return Measurements(direct, errors, matrices)

    def by_cell(self, sampled: Mask, layout: Layout) -> tuple[Floats, Floats]:
        """The estimates, NaN where unobserved, and the variances or covariances, zero there."""
        direct = np.where(sampled, layout.scatter(self.direct, np.nan), np.nan)
        if self.spread.ndim == 2:
            return direct, np.where(sampled, self.spread, 0.0)
        return direct, check_covariances(self.spread, sampled, layout)


def read_measurements(
    direct: Floats,
    columns: Columns,
    layout: Layout,
    observed: Mask,
    source: ErrorSource | None,
    covariance: Any,
) -> Measurements:
    errors = None
    if source is not None:
        errors, variances = source.read(columns, layout.keys)
        if covariance is None:
            source.require(errors, observed, layout.keys)
            return Measurements(direct, errors, layout.scatter(variances, 0.0))
    matrices = read_covariances(covariance, layout)
    return Measurements(direct, diagonal_errors(matrices, errors, observed, layout), matrices)


def binomial_measurements(
    direct: Floats, sizes: Floats, base: float, layout: Layout
) -> Measurements:
    variances = np.maximum(direct * (base - direct), 0) / sizes
    return Measurements(direct, np.sqrt(variances), layout.scatter(variances, 0.0))
