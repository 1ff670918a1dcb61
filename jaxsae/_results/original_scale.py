"""From results on the scale of the model to the scale on which the data were given."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsae._inference.refits import Sample
from jaxsae._results.figures import Figures, estimate_columns
from jaxsae._tables.arrays import namespace_of
from jaxsae._tables.transforms import Transform
from jaxsae.core._targets import CELLS, Target


@dataclass(frozen=True)
class Scale:
    """A fit's (m, T) estimates and MSEs as published. Without a transform nothing changes."""

    estimate: np.ndarray
    mse: np.ndarray
    slopes: Any  # a published error for each unit of error on the model's scale

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return values

    def linearise(self, target: Target) -> Target:
        """The target on the model's scale that has the error of this published one."""
        return target

    def error(self, mse: np.ndarray, target: Target = CELLS) -> np.ndarray:
        """The published MSE, from that of the cells or of the linearised contrast."""
        return mse

    def end(self, end: np.ndarray, target: Target = CELLS) -> np.ndarray:
        """The same for an end of an interval."""
        return end

    def publish(self, columns: Figures, target: Target = CELLS) -> Figures:
        return columns


@dataclass(frozen=True)
class Rates(Scale):
    """Of a model behind a link, which itself predicts values between 0 and `top`."""

    top: float
    level: float

    def end(self, end: np.ndarray, target: Target = CELLS) -> np.ndarray:
        return np.clip(end, 0, self.top)

    def publish(self, columns: Figures, target: Target = CELLS) -> Figures:
        """A total gets the interval of the beta or gamma distribution with its mean and MSE."""
        if target.groups is None:
            return columns
        from scipy.special import betaincinv, gammaincinv

        mean, mse = columns["estimate"], columns["mse"]
        tails = np.array([1 - self.level, 1 + self.level])[:, None, None] / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            if np.isinf(self.top):
                ends = gammaincinv(mean**2 / mse, tails) * mse / mean
            else:
                most = target.of(np.full_like(self.estimate, self.top))
                size = np.maximum(mean * (most - mean) / mse - 1, 0.1) / most
                ends = most * betaincinv(size * mean, size * (most - mean), tails)
        return columns | {"lower": np.fmin(ends[0], mean), "upper": np.fmax(ends[1], mean)}


@dataclass(frozen=True)
class _Transformed(Scale):
    transform: "Transform | _AroundEstimates"
    centre: np.ndarray
    level: float

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return self.transform.inverse(values)

    def linearise(self, target: Target) -> Target:
        if target.weights is None:
            return target
        weights = target.weights if target.weights.ndim == 3 else target.weights[None]
        return target._replace(weights=weights * self.slopes[:, None])

    def error(self, mse: np.ndarray, target: Target = CELLS) -> np.ndarray:
        return self.slopes**2 * mse if target.weights is None else mse

    def end(self, end: np.ndarray, target: Target = CELLS) -> np.ndarray:
        if target.weights is None:
            return self.inverse(end)
        weights, shift = target.weights, target.of(self.estimate - self.slopes * self.centre)
        ends = self.transform.limits
        xp = namespace_of(end, weights)
        extremes = xp.stack([xp.where(weights == 0, 0, it) * weights for it in ends])
        extremes = extremes.reshape(2, -1, *weights.shape[-2:])
        low, high = (target.added_up(it(extremes, axis=0).sum(-1)) for it in (xp.min, xp.max))
        return xp.clip(end + shift, low, high)

    def publish(self, columns: Figures, target: Target = CELLS) -> Figures:
        mse = self.error(columns["mse"], target)
        published = estimate_columns(target.of(self.estimate), mse, self.level)
        published |= {name: self.end(columns[name], target) for name in ("lower", "upper")}
        parts = {name: part for name, part in columns.items() if name not in published}
        published |= {name: self.error(part, target) for name, part in parts.items()}
        if target.weights is None:
            published |= {"transformed": columns["estimate"], "transformed_mse": columns["mse"]}
        return published


class _AroundEstimates(NamedTuple):
    """In place of a transform, for means over units: log-normal errors of the published size."""

    shift: Any
    estimate: Any
    centre: Any  # on the model's scale, with the next
    errors: Any
    spread: Any  # of the log

    @property
    def limits(self) -> tuple[Any, Any]:
        return -self.shift, np.inf

    def inverse(self, values: Any) -> Any:
        logs = self.spread * ((values - self.centre) / self.errors - self.spread / 2)
        return (self.estimate + self.shift) * namespace_of(logs).exp(logs) - self.shift


def skewed_scale(shift: Any, columns: Figures, original: Figures, level: float = 0.95) -> Scale:
    xp, estimate, mse = namespace_of(original["mse"]), original["estimate"], original["mse"]
    errors = xp.where(columns["mse"] > 0, xp.sqrt(columns["mse"]), np.inf)
    spread = xp.sqrt(xp.log1p(mse / (estimate + shift) ** 2))
    around = _AroundEstimates(shift, estimate, columns["estimate"], errors, spread)
    return transformed_scale(around, columns, estimate, mse, level)


def transformed_scale(
    transform: Transform | _AroundEstimates,
    columns: Figures,
    estimate: np.ndarray,
    mse: np.ndarray,
    level: float = 0.95,
) -> Scale:
    """From the model's `columns`, and their `estimate` and `mse` on the original scale."""
    xp = namespace_of(mse)
    usable = (columns["mse"] > 0) & xp.isfinite(columns["mse"])
    slopes = xp.sqrt(xp.where(usable, mse, 1) / xp.where(usable, columns["mse"], 1))
    return _Transformed(estimate, mse, slopes, transform, columns["estimate"], level)


def scale_of_sample(sample: Sample, transform: Transform) -> Scale:
    """The same for a replicate, inside compiled code."""
    cells, engine = replace(sample, target=CELLS), sample.engine
    columns: Any = {"estimate": cells.baseline + cells.estimate, "mse": cells.model_mse}
    if sample.fit.support is None:
        lost: Any = engine.lost_variance(sample.theta)
        moments = transform.plug_in(columns["estimate"], columns["mse"], lost)
    else:
        mixture: Any = cells.posterior.mixture
        parts: Any = mixture.means + engine.baseline[None], mixture.variances, engine.observed > 0
        moments = transform.posterior(mixture.weights, *parts)
    return transformed_scale(transform, columns, moments["estimate"], moments["mse"])
