"""Reading the minima of an objective off its values on an even grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A minimum that lies this far above the best deviance cannot hide the higher mode.
HOPELESS = 10.0
_STENCIL = 7


def dips(values: Array, *, spike_at_zero: Array | None) -> Array:
    """Which points lie below both neighbours, and could be nearest to the lowest minimum.

    A cell without sampling error gives ML a spike at zero, which counts only if it stands alone.
    """
    padded = jnp.pad(values, 1, constant_values=jnp.inf)
    found = (padded[:-2] - values > 0) & (padded[2:] - values >= 0)
    if spike_at_zero is not None:
        found = found.at[0].set(found[0] & ~(spike_at_zero & found[1:].any()))
    return found & (values < jnp.min(values, where=found, initial=jnp.inf) + HOPELESS)


def offset(values: Array, index: Array, *, precise: bool | Array) -> Array:
    """How many grid steps the minimum lies beyond the dip at `index`.

    A parabola gives that roughly. A `precise` offset is that of a polynomial, and is so close that
    Newton's method usually has only to confirm it.
    """
    left, centre, right = lax.dynamic_slice(
        jnp.pad(values, 1, constant_values=np.inf), [index], [3]
    )
    rough = (left - right) / (2 * (left + right - 2 * centre))
    rough = jnp.where(jnp.isfinite(rough), rough, 0)
    if precise is False:
        return rough
    first = jnp.clip(index - _STENCIL // 2, 0, len(values) - _STENCIL)
    nodes = np.arange(_STENCIL) - _STENCIL // 2
    stencil = lax.dynamic_slice(values, [first], [_STENCIL]) - centre
    polynomial = np.linalg.inv(np.vander(nodes)) @ stencil
    slope, curvature = jnp.polyder(polynomial), jnp.polyder(polynomial, 2)
    dip = index - first - _STENCIL // 2

    def improve(_: int, at: Array) -> Array:
        step = jnp.polyval(slope, at) / jnp.abs(jnp.polyval(curvature, at))
        return jnp.clip(jnp.clip(at - step, dip - 0.75, dip + 0.75), nodes[0], nodes[-1])

    close = lax.fori_loop(0, 2, improve, dip + rough) - dip
    return jnp.where(precise & jnp.isfinite(close), close, rough)
