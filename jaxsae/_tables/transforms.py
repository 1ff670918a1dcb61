"""The scales on which rates and skewed outcomes are modelled, and the way back from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.arrays import namespace_of, repeated
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.messages import Floats, Mask, is_number, name_rows, require_choice, show

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)


class _Link(NamedTuple):
    """The first and the third take the module of their array too."""

    forward: Callable[[Any, Any], Any]
    slope: Callable[[Any], Any]
    inverse: Callable[[Any, Any], Any]
    curvature: Callable[[Any], Any]  # of the inverse, over its slope


_LINKS = {
    "log": _Link(lambda y, xp: xp.log(y), lambda y: 1 / y, lambda x, xp: xp.exp(x), np.ones_like),
    "logit": _Link(
        lambda p, xp: xp.log(p / (1 - p)),
        lambda p: 1 / (p * (1 - p)),
        lambda x, xp: 1 / (1 + xp.exp(-x)),
        lambda x: -np.tanh(x / 2),
    ),
    "arcsine": _Link(
        lambda p, xp: xp.arcsin(xp.sqrt(p)),
        lambda p: 0.5 / (p * (1 - p)) ** 0.5,
        lambda x, xp: xp.sin(xp.clip(x, 0, math.pi / 2)) ** 2,
        lambda x: 2 / np.tan(2 * x),
    ),
}


@dataclass(frozen=True)
class Transform:
    """`base` is what a rate of 1 is written as, such as 100 for percentages."""

    name: str
    base: float

    def inverse(self, values: Any) -> Floats:
        with np.errstate(over="ignore"):
            return self.base * _LINKS[self.name].inverse(values, namespace_of(values))

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf if self.name == "log" else self.base

    def curvature(self, centre: Floats, variance: Floats) -> Floats:
        """Of the inverse, over its slope. The arcsine's is taken an error away from its poles."""
        if self.name == "arcsine":
            margin = np.clip(np.sqrt(variance), 1e-9, math.pi / 4)
            centre = np.clip(centre, margin, math.pi / 2 - margin)
        return _LINKS[self.name].curvature(centre)

    def _expect(
        self, function: Callable[[Floats], Floats], mean: Floats, variance: Floats
    ) -> Floats:
        """Of a function of the original value, when the transformed one is normal."""
        xp = namespace_of(mean, variance)
        deviation, nodes, weights = (
            xp.sqrt(xp.maximum(variance, 0)),
            *map(xp.asarray, (_NODES, _WEIGHTS)),
        )

        def added(state: tuple[Any, Any]) -> tuple[Any, Any]:
            at, total = state
            return at + 1, total + weights[at] * function(
                self.inverse(mean + nodes[at] * deviation)
            )

        return (
            repeated(len(nodes), added, (0, xp.zeros_like(mean + deviation)), xp)[1]
            / _WEIGHTS.sum()
        )

    def mean(self, mean: Floats, variance: Floats) -> Floats:
        if self.name == "log":  # in closed form, which also takes a negative correction
            return self.inverse(mean + variance / 2)
        return self._expect(lambda value: value, mean, variance)

    def squared_error(self, estimate: Floats, mean: Floats, variance: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            error = self._expect(lambda value: (value - estimate) ** 2, mean, variance)
        xp = namespace_of(error)
        return xp.where(xp.isnan(error) & xp.isinf(variance), np.inf, error)

    def plug_in(self, centre: Floats, mse: Floats, lost_variance: Floats) -> dict[str, Floats]:
        """The estimate and its MSE, for a normal error on the model's scale."""
        estimate = self.mean(centre, lost_variance)
        return {"estimate": estimate, "mse": self.squared_error(estimate, centre, mse)}

    def posterior(
        self, weights: Floats, means: Floats, variances: Floats, sampled: Mask
    ) -> dict[str, Floats]:
        """The same over a mixture of normals; but a heavy-tailed posterior has no mean under exp,
        so under the log transform a cell with no direct estimate is taken as normal."""
        xp = namespace_of(means)
        if self.name == "log":
            mean = xp.tensordot(weights, means, 1)[None]
            variance = xp.tensordot(weights, variances + (means - mean) ** 2, 1)[None]
            means = xp.where(sampled[None], means, mean)
            variances = xp.where(sampled[None], variances, variance)
        estimate = xp.tensordot(weights, self.mean(means, variances), 1)
        errors = self.squared_error(estimate[None], means, variances)
        return {"estimate": estimate, "mse": xp.tensordot(weights, errors, 1)}

    def forward(
        self, direct: Floats, errors: Floats, sizes: Floats | None
    ) -> tuple[Floats, Floats]:
        """The estimates and their standard errors, by the delta method or from sample sizes."""
        link, values = _LINKS[self.name], direct / self.base
        with np.errstate(all="ignore"):
            linearised = errors / self.base * link.slope(values)
            errors = linearised if sizes is None else 0.5 / sizes**0.5
            return link.forward(values, namespace_of(values)), errors

    def require_in_range(
        self, direct: Floats, observed: Mask, keys: pd.DataFrame, *, sized: bool
    ) -> None:
        top = self.limits[1]
        if (outside := observed & ((direct < 0) | (direct > top))).any():
            remedy = "" if self.name == "log" else " For percentages, use rate_base=100."
            raise InputError(
                f'transform="{self.name}" needs estimates between 0 and {top:g}, which they are '
                f"not in {name_rows(keys, outside)}.{remedy}"
            )
        if not sized and (ends := observed & ((direct == 0) | (direct == top))).any():
            raise InputError(
                f'transform="{self.name}" cannot take the estimate of {name_rows(keys, ends)}, '
                "which is at an end of its range. Use the Binomial or Poisson model, or "
                'transform="arcsine" with effective_sample_size= or variances="smoothed"; or make '
                "these estimates missing to have them predicted."
            )


def choose_transform(name: str | None, sizes: str | None, base: float | None) -> Transform | None:
    if sizes is not None and name != "arcsine":
        raise InputError('effective_sample_size= goes with transform="arcsine".')
    if base is not None and (name in (None, "log") or not (is_number(base) and 0 < base < np.inf)):
        raise InputError('rate_base= is a positive number, for the transform "logit" or "arcsine".')
    if name is None:
        return None
    require_choice("transform", name, _LINKS)
    return Transform(name, 1.0 if base is None else float(base))


def read_sizes(columns: Columns, name: str, observed: Mask, keys: pd.DataFrame) -> Floats:
    sizes = read_numbers(columns.get(name, "effective_sample_size="), keys)
    if (bad := observed & ~(sizes > 0)).any():
        raise InputError(
            f"Column {show(name)} (effective_sample_size=) is missing or not positive in "
            f"{name_rows(keys, bad)}."
        )
    return np.where(sizes > 0, sizes, np.nan)
