"""Columns that are themselves survey estimates, and how the design matrix moves with them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsae._errors import InputError
from jaxsae._tables.area_table import AreaTable
from jaxsae._tables.messages import Floats, name_labels, show
from jaxsae.core._data import CovariateNoise

_RELATIVE_STEP = 1e-3


class NoisyColumns(NamedTuple):
    """q estimated columns of a table with one cell an area."""

    names: list[str]
    values: Floats  # (m, q)
    covariances: Floats  # (m, q, q)

    def in_design_of(self, table: AreaTable) -> CovariateNoise:
        """By central differences, as formulas are not JAX. They are exact up to quadratic terms."""
        se = np.sqrt(np.einsum("iqq->iq", self.covariances))
        steps = _RELATIVE_STEP * np.minimum(
            se, np.where(self.values == 0, np.inf, np.abs(self.values))
        )
        each = []
        for name, column, step in zip(self.names, self.values.T, steps.T, strict=True):
            ends = np.stack([column + step, column - step])
            ahead, behind = table.design_with({name: ends})
            each.append((ahead - behind) / np.where(step > 0, ends[0] - ends[1], 1)[:, None])
        if not np.isfinite(slopes := np.stack(each, axis=-1)).all():
            raise InputError(f"The formula must be a smooth function of {name_labels(self.names)}.")
        return CovariateNoise(slopes, self.covariances, np.flatnonzero(slopes[:, :-1].any((0, 2))))


def read_noisy_columns(
    table: AreaTable, errors: Mapping[str, str], covariances: Mapping[tuple[str, str], str] | None
) -> NoisyColumns:
    names = list(errors)
    values = np.hstack([table.cell_values(name, "the covariates with error") for name in names])
    se = np.hstack(
        [table.cell_values(errors[it], f"the error of {show(it)}", least=0) for it in names]
    )
    matrices = se[:, :, None] ** 2 * np.eye(len(names))
    for pair, column in (covariances or {}).items():
        if not isinstance(pair, tuple) or len(pair) != 2 or len({*pair} & {*names}) != 2:
            raise InputError(
                f"covariate_covariance= maps pairs from {names} to columns; {pair!r} is not one."
            )
        j, k = (names.index(name) for name in pair)
        matrices[:, j, k] = matrices[:, k, j] = table.cell_values(column, "covariate_covariance=")[
            :, 0
        ]
    scale = np.where(se > 0, se, 1)
    if (
        bad := np.linalg.eigvalsh(matrices / scale[:, None] / scale[..., None])[:, 0] < -1e-8
    ).any():
        raise InputError(
            f"The covariances of {name_labels(names)} are not positive semi-definite in area "
            f"{name_labels(table.areas[bad])}: a covariance is too large for its standard errors."
        )
    return NoisyColumns(names, values, matrices)


def require_in_formula(table: AreaTable, errors: object) -> dict[str, str]:
    if not isinstance(errors, Mapping):
        raise InputError("covariate_se= must map covariates to their columns of standard errors.")
    if unused := [name for name in errors if name not in table.covariate_names]:
        raise InputError(f"covariate_se= names {name_labels(unused)}, which the formula lacks.")
    return dict(errors)
