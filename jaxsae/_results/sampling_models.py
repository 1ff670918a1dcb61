"""The direct estimates given their means: densities and replicates for draws of a posterior."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._inference.capabilities import Capability
from jaxsae._inference.mixture import each
from jaxsae._results.specification import Specification
from jaxsae.core._compile import compiled
from jaxsae.core._engines.engine import SkewedEngine
from jaxsae.core._padding import padded

_REPLICATE_STREAM = 2**32 - 2


class NormalSampling(NamedTuple):
    """y ~ N(theta, R) over the cells that count: those with an estimate and a sampling error."""

    counted: np.ndarray  # (m, T)
    direct: np.ndarray  # (m, T), zero elsewhere
    covariance: np.ndarray  # (m, T, T), an identity elsewhere

    def _errors(self, cells: np.ndarray) -> np.ndarray:
        return (self.direct - cells) * self.counted

    def pointwise(self, cells: np.ndarray) -> np.ndarray:
        """(S, n) log densities of each estimate given theta and the area's other estimates."""
        precision = np.linalg.inv(self.covariance)
        scores = np.einsum("itu,siu->sit", precision, self._errors(cells), optimize=True)
        own = np.einsum("itt->it", precision)[self.counted]
        return (np.log(own / (2 * np.pi)) - scores[:, self.counted] ** 2 / own) / 2

    def log_determinants(self) -> np.ndarray:
        """(m,) of 2 pi R, which an engine's `conditional_fit` leaves out."""
        return self.counted.sum(1) * np.log(2 * np.pi) + np.linalg.slogdet(self.covariance)[1]

    def deviance(self, cells: np.ndarray) -> np.ndarray:
        """(S,) minus twice the joint log density."""
        errors, precision = self._errors(cells), np.linalg.inv(self.covariance)
        constant = self.log_determinants().sum()
        return constant + np.einsum("sit,itu,siu->s", errors, precision, errors, optimize=True)

    def noise(self, cells: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """New sampling errors, and their (1 or S, m, T, T) covariances."""
        normals = np.random.default_rng(seed).normal(size=cells.shape)
        roots = np.linalg.cholesky(self.covariance)
        return np.einsum("itu,siu->sit", roots, normals, optimize=True), self.covariance[None]

    def replicates(self, cells: np.ndarray, seed: int) -> Iterator[np.ndarray]:
        """New (S, T) estimates of one area at a time, as all of them can fill the memory."""
        generator = np.random.default_rng(seed)
        roots = np.linalg.cholesky(self.covariance) * self.counted[..., None]
        for area, root in enumerate(roots):
            yield cells[:, area] + generator.normal(size=cells[:, area].shape) @ root.T


@compiled(static=0)
def _pointwise(engine: SkewedEngine, means: Array) -> Array:
    return each(lambda it: engine.pointwise(it - engine.baseline), means, engine)


@compiled(static=0)
def _noise(engine: SkewedEngine, means: Array, seed: Array) -> tuple[Array, Array]:
    stream = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), _REPLICATE_STREAM)

    def draw(index: Array) -> tuple[Array, Array]:
        centre = means[index] - engine.baseline
        direct, variances = engine.replicate(centre, jax.random.fold_in(stream, index))
        return direct - centre, variances

    return each(draw, jnp.arange(len(means)), engine)


class OtherSampling(NamedTuple):
    """The same for an engine that is not normal."""

    counted: np.ndarray
    direct: np.ndarray
    spec: Specification

    def _given(self, means: np.ndarray) -> tuple[Any, np.ndarray]:
        return self.spec.engine, padded(means, self.spec.sizes[0], 1, fill=0.5)

    def pointwise(self, means: np.ndarray) -> np.ndarray:
        return np.asarray(_pointwise(*self._given(means)))[:, : len(self.direct)][:, self.counted]

    def log_determinants(self) -> np.ndarray:
        return np.zeros(len(self.direct))

    def deviance(self, means: np.ndarray) -> np.ndarray:
        return -2 * self.pointwise(means).sum(1)

    def noise(self, means: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        found = _noise(*self._given(means), np.uint64(seed))
        errors, variances = (np.asarray(it)[:, : len(self.direct)] for it in found)
        return errors * self.counted, variances[..., None]

    def replicates(self, means: np.ndarray, seed: int) -> Iterator[np.ndarray]:
        return iter((means + self.noise(means, seed)[0]).swapaxes(0, 1))


SamplingModel = NormalSampling | OtherSampling


def sampling_model(spec: Specification) -> SamplingModel:
    spec.require(Capability.AREA_LEVEL, "Judging a fit by its direct estimates")
    table = spec.table
    counted = ~np.isnan(table.direct) & ~table.exact
    direct = np.where(counted, table.direct, 0)
    if spec.law is not None:
        return OtherSampling(counted, direct, spec)
    identity = np.eye(table.direct.shape[1])
    R = table.sampling if table.sampling.ndim == 3 else table.sampling[..., None] * identity
    pairs = counted[..., None] & counted[:, None]
    # The same slight inflation as in the engine keeps a singular R invertible.
    return NormalSampling(counted, direct, np.where(pairs, R * (1 + 1e-10 * identity), identity))
