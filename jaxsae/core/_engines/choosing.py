"""From a model's arrays to its engine."""

import jax.numpy as jnp
from jax import Array

from jaxsae.core._data import AreaData, CovariateNoise
from jaxsae.core._effects.effects import Effects
from jaxsae.core._effects.kinds import Scales
from jaxsae.core._engines.engine import Engine
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._engines.independent import Independent
from jaxsae.core._engines.laplace import Laplace
from jaxsae.core._engines.measurement_error import MeasurementError
from jaxsae.core._engines.unit_level import unit_engine
from jaxsae.core._latent.local import Observations
from jaxsae.core._problem import conditioned
from jaxsae.core._relations import Relations
from jaxsae.core._search.joint import joint_space
from jaxsae.core._units.statistics import UnitData

# On the scale of a link: a variance that matters little, and one that few rates exceed.
_LINKED = Scales(0.1, 3.0)  # type: ignore[arg-type]


def build_engine(
    effects: Effects,
    data: AreaData | UnitData,
    offset: Array | None,
    noise: CovariateNoise | None,
    areas: Array | None = None,
    relations: Relations | None = None,
    observations: Observations | None = None,
) -> Engine:
    """If the arrays are padded, the first `areas` are real."""
    if isinstance(data, UnitData):
        return unit_engine(effects, data, areas, relations)
    if observations is None:
        fields = conditioned(effects, data, offset, areas, relations)
        return Gaussian(**fields) if noise is None else MeasurementError(**fields, noise=noise)
    direct, sampling = jnp.asarray(data.direct), jnp.asarray(data.sampling)
    estimates, variances = observations.pilot(direct[:, 0], sampling[:, 0])
    normal = data._replace(direct=estimates[:, None], sampling=variances[:, None])
    pilot = Gaussian(**conditioned(effects, normal, offset, areas, relations))
    y, scales, unit = pilot.y, pilot.space.scales, None
    if not observations.is_additive:
        y, unit = jnp.nan_to_num(direct), jnp.ones(())
        scales = Scales(*map(jnp.minimum, scales, _LINKED))
    kind = Independent if relations is None else Laplace
    return kind(pilot, observations, joint_space(pilot, scales, unit), y)  # type: ignore[arg-type]
