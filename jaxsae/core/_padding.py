"""Size classes, so that data of similar sizes share their compiled programs.

Added areas have no estimate and no covariates, and added columns are zero. They come last, so
every real area keeps its random numbers.
"""

from typing import Any

import numpy as np

from jaxsae.core._data import AreaData, CovariateNoise
from jaxsae.core._targets import Target

_LEAST_AREAS, _LEAST_COLUMNS = 32, 8
# With more cells than this, a spare column costs more time and memory than it is likely to save.
_MANY_CELLS = 2**15


def rounded_up(count: int, classes: int) -> int:
    """To one of so many even steps between two powers of two."""
    step = max(2 ** (count - 1).bit_length() // (2 * classes), 1)
    return -(-count // step) * step


def area_class(areas: int) -> int:
    """32, 64, 128, 192, 256, 384, 512, and from there four to each doubling."""
    return rounded_up(max(areas, _LEAST_AREAS), 1 if areas <= 128 else 2 if areas <= 512 else 4)


def column_class(columns: int, cells: int) -> int:
    """8, 12, 16, 24, 32, and from there four to each doubling."""
    least = _LEAST_COLUMNS if cells <= _MANY_CELLS else _LEAST_COLUMNS // 2
    return rounded_up(max(columns, least), 2 if columns <= 32 else 4)


def padded(array: Any, length: int, axis: int = 0, fill: float = 0) -> np.ndarray:
    array = np.asarray(array)
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)


def padded_data(data: AreaData, areas: int, columns: int) -> AreaData:
    covariates = padded(padded(data.covariates, areas), columns, -1)
    direct = padded(np.asarray(data.direct, float), areas, fill=np.nan)
    return AreaData(direct, covariates, padded(data.sampling, areas), data.times)


def padded_noise(noise: CovariateNoise, areas: int, columns: int) -> CovariateNoise:
    terms, offset = np.split(padded(noise.slopes, areas), [-1], axis=1)
    slopes = np.concatenate([padded(terms, columns, 1), offset], axis=1)
    return CovariateNoise(slopes, padded(noise.covariances, areas), noise.terms)


def padded_target(target: Target, areas: int) -> Target:
    """Added areas have no weight, and totals have size classes too."""
    weights = target.weights
    if weights is not None and weights.ndim == 3:
        weights = padded(weights, areas)
    if target.groups is None:
        return Target(weights)
    return Target(weights, padded(target.groups, areas), np.arange(area_class(len(target.totals))))
