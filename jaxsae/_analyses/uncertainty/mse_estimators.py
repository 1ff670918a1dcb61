"""The estimators of MSE and the intervals, written once for every model and method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsae._batch import Averages, batch_size
from jaxsae._errors import InputError
from jaxsae._inference.bootstrap_draw import BootstrapDraw, posterior_risk
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.design_error import design_error
from jaxsae._inference.jackknife import AreaDeleted, DeletedBootstrap, corrected, jackknife_errors
from jaxsae._inference.own_methods import OwnProcedure
from jaxsae._inference.procedures import Procedure
from jaxsae._inference.refits import FittedSample, Sample, World
from jaxsae._results.specification import Specification
from jaxsae._tables import require_choice, require_count
from jaxsae._tables.messages import as_list
from jaxsae.core._engines.engine import SkewedEngine

OwnEstimator = Callable[[FittedSample, Array], Array]
Resamples = Mapping[str, Averages]
_CLEAR_OF_ZERO = 2.0  # standard errors


def _bootstrap(world: World, resamples: Resamples) -> Array:
    return world.unseen + resamples["bootstrap"].means["excess"]


def _butar_lahiri(world: World, resamples: Resamples) -> Array:
    sample, means = world.sample, resamples["bootstrap"].means
    naive = sample.engine.belief(sample.theta, sample.target).variance
    return corrected(jnp, naive, means["naive"] - naive) + means["movement"]


def _hall_maiti(world: World, resamples: Resamples) -> Array:
    first, second = _bootstrap(world, resamples), resamples["bootstrap"].means["inner"]
    return jnp.where(first >= second, 2 * first - second, first * jnp.exp(first / second - 1))


def _jiang_lahiri_wan(world: World, resamples: Resamples) -> Array:
    sample, means = world.sample, resamples["jackknife"].means
    estimate, _ = jackknife_errors(jnp, sample.g1, sample.engine.observed, means)
    return jnp.where(resamples["jackknife"].failures == 0, estimate, jnp.nan)


def _mcjack(world: World, resamples: Resamples) -> Array:
    found = resamples["mcjack"]
    return jnp.where(found.failures == 0, jnp.exp(found.means["log"]), jnp.nan)


def _sumca(world: World, resamples: Resamples) -> Array:
    means = resamples["bootstrap"].means
    return corrected(jnp, posterior_risk(world.sample) + means["excess"], means["risk"])


def _near_a_boundary(world: World, resamples: Resamples) -> Array:
    """On a bound, half of the errors that g3 counts cannot occur, and g1 is biased upward. So both
    count in full only where g1 is clear of zero. The constants are from a simulation."""
    sample, mse = world.sample, world.sample.analytic_mse
    least, reach = mse.g2 + mse.g3 / 2, _CLEAR_OF_ZERO * sample.g1_deviation
    share = jnp.where(mse.g1 > reach, 1, mse.g1 / jnp.where(reach > 0, reach, 1))
    return least + share * (mse.total - least)


def _singh_shukla_kundu(world: World, resamples: Resamples) -> Array:
    return corrected(jnp, world.sample.analytic_mse.total, world.sample.curvature_bias)


def _pivot_interval(world: World, resamples: Resamples, level: Array) -> tuple[Array, Array]:
    tails = jnp.array([0.5 - level / 2, 0.5 + level / 2])
    pivots = resamples["bootstrap"].kept["pivot"]
    ordered, count = jnp.sort(pivots, axis=0), len(pivots) - resamples["bootstrap"].failures
    # The k-th of B draws has on average k / (B + 1) of the distribution below it.
    rank = jnp.clip(tails * (count + 1) - 1, 0, count - 1)
    below, share = jnp.floor(rank).astype(int), (rank % 1)[:, None, None]
    quantiles = (1 - share) * ordered[below] + share * ordered[jnp.ceil(rank).astype(int)]
    lower, upper = world.sample.estimate[None] + quantiles * jnp.sqrt(world.sample.naive_mse)[None]
    return lower, upper


def _reported_interval(world: World, resamples: Resamples, level: Array) -> tuple[Array, Array]:
    sample, mse = world.sample, world.sample.analytic_mse.total
    if not sample.engine.is_normal:
        return cast(SkewedEngine, sample.engine).interval(sample.theta, mse, level)
    margin = ndtri(0.5 + level / 2) * jnp.sqrt(mse)
    return sample.estimate - margin, sample.estimate + margin


class _Formula(NamedTuple):
    compute: Callable[..., Any]
    term: str | None = None  # what it needs from resampling
    needs: "_Need | None" = None


class _Need(NamedTuple):
    what: str
    is_met: Callable[[Specification, Procedure], bool]


_ANALYTIC = _Need('a likelihood method such as "reml"', lambda _, it: it.own_mse == "analytic")
_POSTERIOR = _Need('the method "hb" or "nuts"', lambda _, it: it.own_mse == "posterior")
_BEST = _Need(
    'the model\'s own predictor, which "obp" and your Method replace. Use "sumca" or "mcjack"',
    lambda _, it: not isinstance(it, OwnProcedure),
)
_NORMAL = _Need(Capability.NORMAL.value, lambda spec, _: Capability.NORMAL in spec.capabilities)
_BOTH = _Need(
    f"{_ANALYTIC.what}, and {_NORMAL.what}",
    lambda *it: _ANALYTIC.is_met(*it) and _NORMAL.is_met(*it),
)

MSE_ESTIMATORS = {
    "naive": _Formula(lambda world, _: world.sample.naive_mse),
    "analytic": _Formula(lambda world, _: world.sample.analytic_mse.total, needs=_ANALYTIC),
    "singh": _Formula(_singh_shukla_kundu, needs=_ANALYTIC),
    "boundary": _Formula(_near_a_boundary, needs=_BOTH),
    "bootstrap": _Formula(_bootstrap, "excess"),
    "corrected_bootstrap": _Formula(_butar_lahiri, "bias", _BEST),
    "double_bootstrap": _Formula(_hall_maiti, "inner"),
    "sumca": _Formula(_sumca, "risk"),
    "jackknife": _Formula(_jiang_lahiri_wan, "jackknife", _BEST),
    "mcjack": _Formula(_mcjack, "mcjack"),
    "posterior": _Formula(lambda world, _: world.sample.model_mse, needs=_POSTERIOR),
    "design": _Formula(lambda world, _: design_error(world.sample).unbiased, needs=_NORMAL),
    "design_composite": _Formula(
        lambda world, _: design_error(world.sample).composite, needs=_NORMAL
    ),
}
INTERVALS = {
    "bootstrap": _Formula(_pivot_interval, "pivot"),
    "reported": _Formula(_reported_interval, needs=_ANALYTIC),
    "credible": _Formula(
        lambda world, _, level: world.sample.posterior.interval(level), needs=_POSTERIOR
    ),
}
DELETING = frozenset({"jackknife", "mcjack"})  # the terms that have a scheme of their own


class Scheme(NamedTuple):
    """A kind of resampling: its kernel, how many replicates it takes and their footprint."""

    kernel: BootstrapDraw | AreaDeleted | DeletedBootstrap
    replicates: int
    footprint: int


@dataclass(frozen=True)
class Plan:
    """Which estimators to compute for one method."""

    mse: tuple[tuple[str, OwnEstimator | None], ...]
    intervals: tuple[str, ...]
    replicates: int
    inner_replicates: int

    @property
    def interval_names(self) -> list[str]:
        """There is a normal interval for each estimator of MSE."""
        normal = [f"normal_{name}" for name, _ in self.mse] if "normal" in self.intervals else []
        return normal + [name for name in self.intervals if name != "normal"]

    @property
    def _terms(self) -> frozenset[str]:
        recipes = [MSE_ESTIMATORS[name] for name, own in self.mse if own is None]
        recipes += [INTERVALS[name] for name in self.intervals if name != "normal"]
        return frozenset(recipe.term for recipe in recipes if recipe.term)

    @property
    def has_own_estimator(self) -> bool:
        """A researcher's function must see the real areas alone."""
        return any(own is not None for _, own in self.mse)

    def refits(self, areas: int) -> int:
        inner = 1 + self.inner_replicates * ("inner" in self._terms)
        resampled = self.replicates * inner * bool(self._terms - DELETING)
        resampled += (areas + 1) * self.replicates * ("mcjack" in self._terms)
        return resampled + areas * ("jackknife" in self._terms)

    def schemes(self, sample: Sample) -> dict[str, Scheme]:
        areas, columns, footprint = len(sample.engine.y), sample.engine.width, sample.footprint
        terms, schemes = self._terms, {}
        if terms - DELETING:
            inner = self.inner_replicates if "inner" in terms else 1
            kernel = BootstrapDraw(terms - DELETING - {"excess"}, inner)
            nested = footprint * batch_size(inner, footprint)
            schemes["bootstrap"] = Scheme(kernel, self.replicates, nested)
        if "jackknife" in terms:
            schemes["jackknife"] = Scheme(AreaDeleted(), areas, footprint * columns)
        if "mcjack" in terms:
            nested = footprint * batch_size(self.replicates, footprint)
            schemes["mcjack"] = Scheme(DeletedBootstrap(self.replicates), areas + 1, nested)
        return schemes

    def evaluate(
        self, world: World, resamples: Resamples, level: Array, key: Array
    ) -> tuple[Array, Array]:
        """The MSEs, (estimators, m, c), and intervals less the baseline, (intervals, 2, m, c)."""
        centre = world.sample.estimate
        mse = [
            MSE_ESTIMATORS[name].compute(world, resamples)
            if own is None
            else _call(name, own, world, key)
            for name, own in self.mse
        ]
        margins = [ndtri(0.5 + level / 2) * jnp.sqrt(jnp.maximum(it, 0)) for it in mse]
        ends = [(centre - it, centre + it) for it in margins] if "normal" in self.intervals else []
        ends += [
            INTERVALS[name].compute(world, resamples, level)
            for name in self.intervals
            if name != "normal"
        ]
        return jnp.array(mse).reshape(-1, *centre.shape), jnp.array(ends).reshape(
            -1, 2, *centre.shape
        )


def _call(name: str, function: OwnEstimator, world: World, key: Array) -> Array:
    sample = FittedSample(world.sample)
    values = jnp.asarray(function(sample, jax.random.fold_in(key, 0)), float)
    if values.shape != sample.estimate.shape:
        raise InputError(
            f"The MSE estimator {name!r} must return an array shaped like sample.estimate, "
            f"{sample.estimate.shape}; it returned {values.shape}."
        )
    return values.reshape(world.unseen.shape)


def _read_mse(mse: Any) -> dict[str, OwnEstimator | None]:
    if isinstance(mse, Mapping):
        pairs = list(mse.items())
    else:
        pairs = [
            (getattr(it, "__name__", it if isinstance(it, str) else "own"), it)
            for it in as_list(mse)
        ]
    for name, it in pairs:
        if not callable(it):
            require_choice("mse", it, MSE_ESTIMATORS)
        if name != it and (not callable(it) or name in MSE_ESTIMATORS | INTERVALS):
            raise InputError(f"The built-in estimators keep their names; {name!r} breaks that.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("mse= names an estimator twice. Name your own with a dict of functions.")
    return {str(name): it if callable(it) else None for name, it in pairs}


def make_plans(
    fittings: Sequence[tuple[Specification, Procedure]],
    mse: Any,
    intervals: Any,
    replicates: int,
    inner_replicates: int,
) -> tuple[Plan, ...]:
    """A plan for each method, of the estimators that apply to it. Each must apply to some."""
    wanted = {} if mse is None else _read_mse(mse)
    names = list(dict.fromkeys(as_list(intervals)))
    for name in names:
        require_choice("intervals", name, ["normal", *INTERVALS])
    counts = (
        require_count("bootstrap_replicates", replicates, 2),
        require_count("inner_replicates", inner_replicates, 1),
    )

    needs = {name: it.needs for name, it in (MSE_ESTIMATORS | INTERVALS).items() if it.needs}

    def applies(name: str, fitting: tuple[Specification, Procedure]) -> bool:
        return name not in needs or needs[name].is_met(*fitting)

    for name in [*names, *wanted]:
        if not any(applies(name, it) for it in fittings):
            raise InputError(f"{name!r} needs {needs[name].what}.")
    return tuple(
        Plan(
            ((it[1].own_mse, None),)
            if mse is None
            else tuple((name, own) for name, own in wanted.items() if applies(name, it)),
            tuple(name for name in names if applies(name, it)),
            *counts,
        )
        for it in fittings
    )
