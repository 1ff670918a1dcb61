"""NumPyro's No-U-Turn sampler on the marginal posterior of theta.

The sampler runs in segments, so that a progress bar needs no callback inside compiled code and
one program serves any number of draws.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae._errors import InputError
from jaxsae._inference.mixture import Support
from jaxsae._inference.priors import Prior, drawn_theta, log_posterior
from jaxsae._progress import ProgressBar
from jaxsae.core._compile import compiled, cores
from jaxsae.core._engines.engine import Engine
from jaxsae.core._linalg import square_root

_SEGMENT = 250
_START_CANDIDATES = 32
_SHORT_WARMUP, _SHORT_DRAWS = 100, 400  # of each of two stages; and after the second
_SETTLING = 25
_TOLERABLE_DIVERGENCE = 0.05


class Settings(NamedTuple):
    chains: int
    draws: int
    warmup: int
    target_accept: float
    seed: int


class Chains(NamedTuple):
    thetas: np.ndarray  # (chains, draws, k)
    diverging: np.ndarray  # (chains, draws)


def _kernels(
    warmup: int, prior: Prior, engine: Engine, target_accept: Array | float
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    from numpyro.infer.hmc import hmc

    initialise, advance = hmc(lambda x: -log_posterior(prior, engine, x), algo="NUTS")
    options = {"dense_mass": True, "target_accept_prob": target_accept, "trajectory_length": None}
    return partial(initialise, num_warmup=warmup, **options), advance


def _start_point(prior: Prior, engine: Engine, key: Array) -> Array:
    """The best of some random points: dispersed, but not in a far-off minor mode."""
    shape = _START_CANDIDATES, len(engine.space.bounds[0])
    candidates = jax.random.uniform(key, shape, minval=-3, maxval=2)
    densities = lax.map(partial(log_posterior, prior, engine), candidates)
    return candidates[jnp.nan_to_num(densities, nan=-jnp.inf).argmax()]


def short_chain(
    prior: Prior, engine: Engine, key: Array, target_accept: float
) -> tuple[Support, Array]:
    """One chain inside compiled code, and whether few enough of its transitions diverged.

    NumPyro's dense mass matrix calls LAPACK. Instead, a first stage of warm-up finds coordinates
    in which the posterior is round, and the second adapts only the length of a step.
    """
    from numpyro.infer.hmc import hmc

    choice, *keys = jax.random.split(key, 3)
    total, size = _SHORT_WARMUP + _SHORT_DRAWS, len(start := _start_point(prior, engine, choice))
    options = {"adapt_mass_matrix": False, "trajectory_length": None}

    def stage(frame: tuple[Array, Array], plan: tuple[Array, Array]) -> tuple[Any, Any]:
        (origin, root), (count, key) = frame, plan
        initialise, advance = hmc(lambda z: -log_posterior(prior, engine, origin + root @ z))
        first = initialise(
            jnp.zeros(size), _SHORT_WARMUP, target_accept_prob=target_accept, rng_key=key, **options
        )
        _, zs, diverging = _recorded(advance, first, count, total)
        xs = origin[None] + zs @ root.T
        covariance = jnp.cov(xs[_SETTLING:_SHORT_WARMUP].T).reshape(size, size)
        frame = xs[_SHORT_WARMUP - 1], square_root(covariance + 1e-4 * jnp.eye(size))
        return frame, (xs, diverging)

    plans = jnp.array([_SHORT_WARMUP, total]), jnp.stack(keys)
    xs, diverging = lax.scan(stage, (start, jnp.eye(size)), plans)[1]
    thetas = jax.vmap(partial(drawn_theta, prior, engine))(xs[1, _SHORT_WARMUP::2])
    support = Support(thetas, jnp.full(len(thetas), 1 / len(thetas)))
    return support, diverging[1, _SHORT_WARMUP:].mean() < _TOLERABLE_DIVERGENCE


def _recorded(advance: Callable[..., Any], state: Any, count: Array, room: int) -> Any:
    """The state after `count` transitions, each one's point, and whether it diverged."""

    def iterate(i: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state = advance(carry[0])
        return state, carry[1].at[i].set(state.z), carry[2].at[i].set(state.diverging)

    blank = jnp.zeros((room, len(state.z))), jnp.zeros(room, bool)
    return lax.fori_loop(0, count, iterate, (state, *blank))


@compiled(static=1, once=True)
def _start(
    warmup: int, prior: Prior, engine: Engine, target_accept: Array, seed: Array, chain: Array
) -> Any:
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), chain)
    initialise, _ = _kernels(warmup, prior, engine, target_accept)
    choice, sampling = jax.random.split(key)
    first = initialise(_start_point(prior, engine, choice), rng_key=sampling)
    return _with_keys(first, jax.random.key_data)


def _with_keys(state: Any, convert: Callable[[Array], Array]) -> Any:
    """Keys cannot become NumPy arrays, so they leave and enter a program as their data."""
    adaptation = state.adapt_state._replace(rng_key=convert(state.adapt_state.rng_key))
    return state._replace(rng_key=convert(state.rng_key), adapt_state=adaptation)


@compiled(static=1)
def _segment(
    warmup: int, prior: Prior, engine: Engine, target_accept: Array, state: Any, count: Array
) -> tuple[Any, Array, Array]:
    initialise, advance = _kernels(warmup, prior, engine, target_accept)
    initialise(state.z)  # NumPyro's `advance` depends on what tracing this sets up.
    state = _with_keys(state, partial(jax.random.wrap_key_data, impl="threefry2x32"))
    state, xs, diverging = _recorded(advance, state, count, _SEGMENT)
    thetas = jax.vmap(partial(drawn_theta, prior, engine))(xs)
    return _with_keys(state, jax.random.key_data), thetas, diverging


def sample(prior: Prior, engine: Engine, settings: Settings, progress: bool | None) -> Chains:
    """Run the chains side by side, a thread each, so that none waits for another's long tree."""
    fixed = settings.warmup, prior, engine, settings.target_accept
    states = [_start(*fixed, np.uint64(settings.seed), chain) for chain in range(settings.chains)]
    if not all(np.isfinite(state.potential_energy) for state in states):
        raise InputError(
            "The posterior density is not finite at any starting value. Check that the priors "
            "suit the unit of the direct estimates."
        )
    _segment(*fixed, states[0], 0)  # compile once, not in every thread
    total, interrupted = settings.warmup + settings.draws, threading.Event()
    # Large problems take shorter segments, to keep the bar moving and Ctrl-C prompt.
    length = int(np.clip(10**7 // engine.footprint, 5, _SEGMENT))

    def run_chain(bar: ProgressBar, state: Any) -> list[np.ndarray]:
        parts = []
        for done in range(0, total, length):
            count = 0 if interrupted.is_set() else min(length, total - done)
            state, *records = _segment(*fixed, state, count)
            parts.append([record[:count] for record in records])
            bar.advance(count)
        return [np.concatenate(record)[settings.warmup :] for record in zip(*parts, strict=True)]

    bar = ProgressBar("NUTS", total * settings.chains, progress)
    with bar, ThreadPoolExecutor(min(cores(), settings.chains)) as pool:
        try:
            chains = list(pool.map(partial(run_chain, bar), states))
        finally:
            interrupted.set()
    return Chains(*map(np.stack, zip(*chains, strict=True)))
