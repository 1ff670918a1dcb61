"""The solver of related areas: their own blocks, and effects shared on a graph or in regions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._draws import Sampler, draw_normal
from jaxsae.core._effects.effects import Effects, layout, unpack
from jaxsae.core._effects.related_effects import Covariances, Related
from jaxsae.core._linalg import pseudo_inverse, square_root
from jaxsae.core._relations import Relations
from jaxsae.core._solvers import shared
from jaxsae.core._solvers.banded import eliminate
from jaxsae.core._solvers.blocks import BlockFactor, BlockSolver, unobserved_limit
from jaxsae.core._solvers.related_factor import RelatedFactor
from jaxsae.core._solvers.solver import MSE, Moments, ParameterError, along_each
from jaxsae.core._targets import Target

# Blocks times their size cubed, from which a Newton step takes about ten milliseconds.
_COSTLY = 1_000_000
_GRAPH_STREAM, _REGION_STREAM = 5, 6
# A precision near singular magnifies its scale, so only a scale of zero leaves it unidentified.
_MAGNIFICATION = 1e7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RelatedSolver:
    """See `Solver`."""

    effects: Effects = field(metadata={"static": True})
    blocks: BlockSolver
    relations: Relations
    centred: shared.Centred | None

    @property
    def _model(self) -> Related:
        assert isinstance(self.effects.covariance, Related)
        return self.effects.covariance

    @property
    def observed(self) -> Array:
        return self.blocks.observed

    @property
    def design(self) -> Array:
        return self.blocks.design

    @property
    def sampling_variances(self) -> Array:
        return self.blocks.sampling_variances

    @property
    def nugget(self) -> Array:
        return self.blocks.nugget

    @property
    def loadings(self) -> np.ndarray:
        return self._model.loadings(self.observed.shape[1])

    @property
    def _band(self) -> tuple[int, int]:
        network = self.relations.network
        return (0, 0) if network is None else network.area_of_node.shape

    @property
    def footprint(self) -> int:
        (count, size), (areas, cells, columns) = self._band, self.design.shape
        return count * size**2 + areas * cells * (cells + columns)

    @property
    def is_costly(self) -> bool:
        return self._band[0] * self._band[1] ** 3 > _COSTLY

    def _parts(self, theta: Array) -> tuple[Covariances, Array | None]:
        """With the entries of the precision."""
        parameters, spatial = unpack(self.effects, theta), self._model.spatial
        entries = None if self.centred is None else self.centred.entries
        if entries is None and spatial is not None and self.relations.network is not None:
            entries = spatial.precision(parameters, self.relations.network.graph)
        return self._model.parts(parameters, self.blocks.times), entries

    def fingerprint(self, theta: Array) -> Array:
        (own, regional, scale), entries = self._parts(theta)
        lasting = [] if regional is None else [self.loadings @ regional @ self.loadings.T]
        spatial = [] if scale is None or entries is None else [scale * entries]
        return jnp.concatenate([it.ravel() for it in (own, *lasting, *spatial)])

    def resolution(self, theta: Array) -> Array:
        (_, regional, _), entries = self._parts(theta)
        own = self.blocks.resolution(theta).ravel()
        spatial = [] if entries is None else [jnp.full(len(entries), _MAGNIFICATION * own.max())]
        return jnp.concatenate([own, *[own] * (regional is not None), *spatial])

    def _given(
        self, parts: Covariances, entries: Any, precisions: Array, bend: shared.Bend | None = None
    ) -> shared.Shared:
        network, regions = self.relations.network, self.relations
        if network is None:
            return shared.in_regions(regions, jnp.asarray(parts.regional), precisions)
        scale, terms = jnp.asarray(parts.spatial), list[tuple[Array, Array]]()
        found = shared.on_graph(network, scale, entries, precisions, bend)
        if parts.regional is not None:
            members = regions.region_of_area[:, None, None] == regions.regions[None, None]
            terms.append((1.0 * members, parts.regional[0, 0]))
        if self.centred is not None:
            terms += [(self.centred.raised, scale), (self.centred.lowered, -scale)]
        if not terms:
            return found
        columns = jnp.concatenate([it for it, _ in terms], -1)
        variances = jnp.concatenate([jnp.full(it.shape[-1], value) for it, value in terms])
        return shared.with_columns(found, columns, variances, precisions)

    def _conditioned(self, own: Array) -> tuple[Array, Array, Array]:
        """B^-1, log |B| and D."""
        inverse, logdets = self.blocks.inverted(own)
        return inverse, logdets.sum(), self.loadings.T[None] @ inverse @ self.loadings[None]

    def _shared_roots(self, parts: Covariances, entries: Any) -> tuple[Any, Array]:
        """For `_shared_draw`; and whether the precision is positive definite."""
        regional = None if parts.regional is None else square_root(parts.regional)
        if self.relations.network is None or parts.spatial is None:
            return (None, None, regional), jnp.array(True)
        factors = eliminate(shared.precision_of(self.relations.network, entries))
        roots = factors.with_roots(), jnp.sqrt(parts.spatial), regional
        return roots, jnp.isfinite(factors.logdet)

    def _factor(self, parts: Covariances, entries: Any, bend: Any = None) -> RelatedFactor:
        inverse, logdet, precisions = self._conditioned(parts.own)
        return RelatedFactor(
            BlockFactor(self.blocks, parts.own),
            self.loadings,
            inverse,
            logdet,
            self._given(parts, entries, precisions, bend),
            partial(self._given, parts, entries, 0 * precisions),
            partial(self._shared_roots, parts, entries),
        )

    def at(self, theta: Array, added: Array | None = None) -> RelatedFactor:
        return self._factor(*self._parts(theta))

    def along(self, theta: Array) -> Callable[[Array], RelatedFactor]:
        (start, entries), tangent = jax.linearize(self._parts, theta)
        network, spatial = self.relations.network, self._model.spatial
        names = spatial.parameters if spatial and self.centred is None else ()
        curved = np.array(
            [at.start for name, kind, at in layout(self.effects) if name in names and kind.size]
        )
        bend = None
        if network is not None and entries is not None and len(curved):
            slopes = jax.vmap(lambda it: tangent(it)[1])(np.eye(len(theta))[curved])
            precisions = self._conditioned(start.own)[2]
            here = shared.on_graph(network, jnp.asarray(start.spatial), entries, precisions)
            bend = shared.Bend(jnp.zeros(len(curved)), slopes, here, eliminate(here.prior))

        def moved(step: Array) -> RelatedFactor:
            parts = jax.tree.map(jnp.add, start, tangent(step)[0])
            if bend is None:
                return self._factor(parts, entries)
            # On the tangent plane, a change of the scale does not multiply that of the precision.
            scale = bend.start.scale
            steps = step[curved] * scale / jnp.where(scale > 0, parts.spatial, 1)
            return self._factor(parts, entries + steps @ bend.slopes, bend._replace(steps=steps))

        return moved

    def moments(self, theta: Array, y: Array) -> Moments:
        return self.at(theta).moments(y)

    def second_order(
        self, theta: Array, error: ParameterError, X: Array, Q: Array, target: Target
    ) -> MSE:
        """On the tangent plane of G, g3 is minus half the curvature of g1, weighted by C.

        That holds the coefficients fixed. Near a singular precision G changes vastly in the mean of
        all areas, which the intercept takes back, as the curvature of g1 + g2 shows.
        """
        moved, root = self.along(theta), square_root(error.covariance)

        def parts(step: Array) -> Array:
            V = moved(step)
            change = (xx := V.moments(0 * self.observed).xx) - lax.stop_gradient(xx)
            covariance = Q - Q @ change @ (Q - Q @ change @ Q)
            return jnp.stack([V.known_error(target), V.coefficient_error(X, covariance, target)])

        values, slopes, curvatures = along_each(parts, root)
        (g1, g2), slopes, limit = jnp.maximum(values, 0), slopes[:, 0], self.g3_limit(theta, target)
        most = jnp.maximum(-curvatures.sum(0), 0) + (g1 + g2) / 2  # which no ordinary g3 reaches
        has_pole = self.relations.network is not None and self.centred is None
        g3 = jnp.clip(-curvatures[0] / 2, 0, jnp.minimum(limit, most) if has_pole else limit)
        total = g1 + g2 + 2 * g3
        if error.bias is not None:
            shares = error.bias @ pseudo_inverse(error.covariance) @ root
            unbiased = total - jnp.clip(jnp.tensordot(shares, slopes, 1), -limit, limit)
            total = jnp.where(unbiased > 0, unbiased, total)
        return MSE(total, g1, g2, g3)

    def g3_limit(self, theta: Array, target: Target) -> Array:
        effects = self.at(theta).variances() - self.sampling_variances
        limit = unobserved_limit(self.blocks, effects, len(theta), target)
        return limit if target.groups is None else jnp.array(jnp.inf)

    def _shared_draw(self, root: tuple[Any, ...], sampler: Sampler, key: Array) -> Array:
        (factors, deviation, regional), network = root, self.relations.network
        shape = len(self.observed), self.loadings.shape[1]
        effects = jnp.zeros(shape)
        if network is not None:
            standard = sampler(jax.random.fold_in(key, _GRAPH_STREAM), shape)
            field = factors.coloured(shared.at_nodes(network, standard))
            members = network.components
            means = (members * field).sum((0, 1)) / members.sum((0, 1))
            field -= (members @ means)[..., None]
            effects += deviation * shared.at_areas(network, field)
        if regional is not None:
            standard = sampler(jax.random.fold_in(key, _REGION_STREAM), shape)
            effects += standard[self.relations.region_of_area] @ regional.T
        return effects @ self.loadings.T

    def draw_effects(self, root: Any, sampler: Sampler, key: Array) -> Array:
        own = self.blocks.draw_effects(root[0], sampler, key)
        return own + self._shared_draw(root[1], sampler, key)

    def draw_departure(self, root: Any, key: Array) -> Array:
        return draw_normal(key, root[0]) + self._shared_draw(root[1], jax.random.normal, key)

    def sampling_times(self, weights: Array) -> Array:
        return self.blocks.sampling_times(weights)

    def scaled(self, factor: Array) -> Self:
        return replace(self, blocks=self.blocks.scaled(factor))

    def with_variances(self, variances: Array) -> Self:
        return replace(self, blocks=self.blocks.with_variances(variances))

    def without(self, area: Array) -> Self:
        return replace(self, blocks=self.blocks.without(area))

    def with_design(self, design: Array) -> Self:
        return replace(self, blocks=self.blocks.with_design(design))


def related_solver(blocks: BlockSolver, relations: Relations) -> RelatedSolver:
    model, centred = blocks.effects.covariance, None
    assert isinstance(model, Related)
    if model.is_centred and model.spatial and (network := relations.network):
        centred = shared.centred(network, model.spatial.precision({}, network.graph))
    return RelatedSolver(blocks.effects, blocks, relations, centred)
