"""Empirical best prediction over a census (Molina and Rao, 2010), and its bootstrap."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxsae._batch import Replicate, average
from jaxsae._inference.refits import Sample
from jaxsae.core._compile import stored
from jaxsae.core._engines.unit_level import UnitLevel, UnitParameters
from jaxsae.core._targets import CELLS
from jaxsae.core._units.census import Census
from jaxsae.core._units.indicators import POVERTY, Indicator, Ranked, expected_power
from jaxsae.core._units.scales import UnitModel, UnitScale
from jaxsae.core._units.statistics import SampledUnits, summed_by_area

_HALVINGS = 50


class Given(NamedTuple):
    """A fit, as the census needs it."""

    parameters: UnitParameters
    scale: UnitScale
    units: SampledUnits
    line: Array


def _unobserved_shares(census: Census, units: SampledUnits) -> Array:
    shares = census.weights * census.spread(1 / census.totals(census.weights))
    return shares if units.slots is None else shares.at[units.slots].set(0, mode="drop")


def _observed_part(values: Array, units: SampledUnits, areas: int) -> Any:
    return 0 if units.slots is None else summed_by_area(units.shares * values, units.areas, areas)


def _normals(key: Array, count: int) -> Array:
    """In single precision, which is twice as fast and far finer than Monte Carlo error."""
    return stored(jax.random.normal(key, (count,), jnp.float32)).astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Predictor:
    """Values are (areas or groups, indicators)."""

    census: Census
    line: Any  # the poverty line, or its share of the median
    groups: Any  # each area's group and its share of that, and the groups' numbers; or None
    indicators: tuple[Indicator, ...] = field(metadata={"static": True})
    is_relative: bool = field(metadata={"static": True})
    draws: int = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        return len(self.census.weights)

    def given(
        self, engine: UnitLevel, theta: Array, scale: UnitScale, units: SampledUnits
    ) -> Given:
        line = self.line
        if self.is_relative:
            weights = units.real * units.sizes * (1 if units.weights is None else units.weights)
            line *= Ranked(units.values, weights).quantile(0.5)
        return Given(engine.unit_parameters(theta), scale, units, line)

    def drawn(self, scale: UnitScale) -> tuple[Indicator, ...]:
        return tuple(it for it in self.indicators if not it.has_closed_form(scale))

    def estimates(self, given: Given, from_draws: Array | None) -> Array:
        """`from_draws` is the mean of `ConditionalDraw`, if any indicator needs it."""
        (own, scale, units, line), census = given, self.census
        means = census.design @ own.coefficients + census.spread(own.effects)
        errors = census.spread(jnp.sqrt(own.effect_variances + own.variance))
        shares = _unobserved_shares(census, units)
        others = iter(() if from_draws is None else from_draws.T)
        columns = [
            census.totals(shares * it.expected(scale, means, errors, line))
            + _observed_part(it.of_units(units.values, line), units, len(own.effects))
            if it.has_closed_form(scale)
            else next(others)
            for it in self.indicators
        ]
        return self.grouped(jnp.stack(columns, 1))

    def predict(self, given: Given, key: Array) -> Array:
        """Inside a replicate."""
        if not self.drawn(given.scale):
            return self.estimates(given, None)
        found = average(ConditionalDraw(), (self, given), key, self.draws, self.footprint)
        return self.estimates(given, jnp.where(found.failures == 0, found.means["values"], jnp.nan))

    def grouped(self, by_area: Any) -> Any:
        if self.groups is None:
            return by_area
        codes, shares, numbers = self.groups
        return summed_by_area(shares[:, None] * by_area, codes, len(numbers))

    def population(self, given: Given, effects: Array, errors: Array) -> Array:
        """By slot, with the sample's own values where it is linked."""
        census, units = self.census, given.units
        values = given.scale.inverse(
            census.design @ given.parameters.coefficients + census.spread(effects) + errors
        )
        return (
            values if units.slots is None else values.at[units.slots].set(units.values, mode="drop")
        )

    def measured(self, indicators: tuple[Indicator, ...], values: Array, line: Array) -> Array:
        def of_area(values: Array, weights: Array) -> Array:
            area = Ranked(values, weights)
            return jnp.stack([it.of_area(area, line) for it in indicators])

        return self.census.each(of_area, values, self.census.weights)

    def truth(self, values: Array) -> Array:
        line = self.line * (self._median(values) if self.is_relative else 1)
        return self.grouped(self.measured(self.indicators, values, line))

    def _median(self, values: Array) -> Array:
        """By bisection, which is much cheaper than a sort of the whole census."""
        weights = self.census.weights

        def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_low = 2 * jnp.where(values <= middle, weights, 0).sum() < weights.sum()
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        return lax.fori_loop(0, _HALVINGS, halved, (values.min(), values.max()))[1]

    def steadied(self, values: Any, scale: UnitScale, *, back: bool = False) -> Array:
        """On scales where an error hardly depends on the value, and from them `back`."""

        def column(indicator: Indicator, value: Array) -> Array:
            if indicator.kind == "poverty_rate" or (
                indicator.kind in (*POVERTY, "gini") and scale.name
            ):
                # A shift admits negative values, whose gaps exceed 1; so go on in a straight line.
                if back:
                    return jnp.sin(jnp.clip(value, 0, jnp.pi / 2)) ** 2 + (
                        indicator.kind != "poverty_rate"
                    ) * jnp.maximum(value - jnp.pi / 2, 0)
                return jnp.arcsin(jnp.sqrt(jnp.clip(value, 0, 1))) + jnp.maximum(value - 1, 0)
            if indicator.kind in POVERTY:
                return jnp.maximum(value, 0) ** (2 if back else 0.5)
            if indicator.kind in ("mean", "quantile") and scale.name:
                return jnp.exp(value) - scale.shift if back else jnp.log(value + scale.shift)
            return value

        return jnp.stack([column(it, values[:, at]) for at, it in enumerate(self.indicators)], 1)

    def interval(
        self, estimates: Array, steadied_mse: Array, scale: UnitScale, level: Any
    ) -> Array:
        centre, margin = (
            self.steadied(estimates, scale),
            ndtri(0.5 + level / 2) * jnp.sqrt(steadied_mse),
        )
        return jnp.stack([self.steadied(centre + it * margin, scale, back=True) for it in (-1, 1)])


@dataclass(frozen=True)
class ConditionalDraw:
    """The indicators without a closed form, in one population drawn given the sample."""

    def __call__(self, shared: tuple[Predictor, Given], index: Array, key: Array) -> Replicate:
        (predictor, given), keys = shared, jax.random.split(key)
        own = given.parameters
        # Each draw has its own slice of the effects' distribution, which removes most of the noise.
        shares = (index + jax.random.uniform(keys[0], own.effects.shape)) / predictor.draws
        effects = own.effects + jnp.sqrt(own.effect_variances) * ndtri(shares)
        errors = jnp.sqrt(own.variance) * _normals(keys[1], predictor.footprint)
        values = predictor.population(given, effects, errors)
        return Replicate(
            jnp.array(True),
            {"values": predictor.measured(predictor.drawn(given.scale), values, given.line)},
        )


class IndicatorWorld(NamedTuple):
    """A fit as the truth of a bootstrap."""

    predictor: Predictor
    model: UnitModel
    sample: Sample
    given: Given


def _standardised(values: Array, counted: Array) -> Array:
    centred = values - counted @ values / counted.sum()
    spread = jnp.sqrt(counted @ centred**2 / counted.sum())
    return centred / jnp.where(spread > 0, spread, 1)


@dataclass(frozen=True)
class IndicatorDraw:
    """A new population and sample; then the scale, the fit and the predictions anew.

    With `from_residuals`, effects and errors are drawn from the fit's own, at their variances.
    """

    from_residuals: bool = False
    fallback: bool = False

    def _random_parts(self, world: IndicatorWorld, key: Array) -> tuple[Array, Array]:
        engine, theta, (own, scale, units, _) = (
            cast(UnitLevel, world.sample.engine),
            world.sample.theta,
            world.given,
        )
        keys, count = jax.random.split(key), world.predictor.footprint + len(units.areas)
        root, sampler = engine.solver.at(theta).means.roots()[1], cast(Any, jax.random.normal)
        if not self.from_residuals:
            errors = _normals(keys[1], count)
        else:
            left = (
                scale.forward(units.values)
                - units.design @ own.coefficients
                - own.effects[units.areas]
            )
            errors = _resampled(keys[1], _standardised(left, units.real), units.real, count)
            found, seen = engine.residuals(theta), engine.observed[:, 0]
            of_areas = _standardised(
                found.scores[:, 0] * lax.rsqrt(jnp.where(found.free, found.variances, 1))[:, 0],
                seen,
            )

            def sampler(key: Array, shape: tuple[int, ...]) -> Array:
                return _resampled(key, of_areas, seen, shape[0])[:, None]

        return engine.solver.means.draw_effects(root, sampler, keys[0])[:, 0], jnp.sqrt(
            own.variance
        ) * errors

    def __call__(self, world: IndicatorWorld, index: Array, key: Array) -> Replicate:
        (predictor, model, sample, given), keys = world, jax.random.split(key, 3)
        (effects, errors), units = self._random_parts(world, keys[0]), given.units
        of_sample, of_census = jnp.split(errors, [len(units.areas)])
        values = given.scale.inverse(
            units.design @ given.parameters.coefficients + effects[units.areas] + of_sample
        )
        units = units._replace(values=values)
        truth = predictor.truth(
            predictor.population(given._replace(units=units), effects, of_census)
        )
        model, engine, ok = model.taking(units)
        # On another scale the variances are in another unit.
        start = engine.space.theta(sample.engine.space.coordinates(sample.theta))
        refit = sample.with_fallback(self.fallback).refitted(
            engine, keys[1], sample.hint._replace(theta=start)
        )
        estimates = predictor.predict(
            predictor.given(engine, refit.theta, model.scale, units), keys[2]
        )
        gap = predictor.steadied(estimates, given.scale) - predictor.steadied(truth, given.scale)
        summed = {"loss": (estimates - truth) ** 2, "steadied": gap**2}
        return Replicate(ok & refit.fit.ok, summed)


def _resampled(key: Array, values: Array, counted: Array, count: int) -> Array:
    pool = values[jnp.argsort(counted == 0, stable=True)]
    return pool[jax.random.randint(key, (count,), 0, counted.sum().astype(int), jnp.int32)]


def original_means(
    engine: UnitLevel,
    theta: Array,
    mse: Array,
    census: Census,
    scale: UnitScale,
    units: SampledUnits,
) -> dict[str, Array]:
    """The best predictor of each area's mean under a transform, and its MSE by the delta method.

    `mse` is that on the model's scale; what it has beyond g1 + g2 carries over by the slope.
    """
    own, shares = engine.unit_parameters(theta), _unobserved_shares(census, units)
    means, g1 = (
        census.design @ own.coefficients + census.spread(own.effects),
        census.spread(own.effect_variances),
    )

    def value(means: Array, variances: Array) -> Array:
        return expected_power(scale, means, variances, 1)

    at, ones = (means, g1 + own.variance), jnp.ones_like(means)
    values, slopes = jax.jvp(value, at, (ones, 0 * ones))
    bends = 2 * jax.jvp(value, at, (0 * ones, ones))[1]
    of_errors = expected_power(scale, *at, 2) - values**2 - g1 * slopes**2 - (g1 * bends) ** 2 / 2
    slope, bend, g1 = (
        census.totals(shares * slopes),
        census.totals(shares * bends),
        own.effect_variances,
    )
    found = (
        g1 * slope**2 + (g1 * bend) ** 2 / 2 + census.totals(shares**2 * jnp.maximum(of_errors, 0))
    )
    tilted = census.each(jnp.matmul, shares * slopes, census.design) @ engine.basis
    moved = jax.jacfwd(lambda it: engine.effects_at(theta, it))(jnp.zeros(engine.width))
    by_coefficients = tilted + slope[:, None] * moved
    found += (by_coefficients @ engine.regression(theta).covariance * by_coefficients).sum(1)
    found += (bend * own.variance) ** 2 / (2 * engine.solver.freedom.sum())
    extra = jnp.maximum(mse - engine.belief(theta, CELLS).variance, 0)[:, 0]
    found += jnp.where(slope > 0, slope / engine.unseen.share, 0) ** 2 * extra
    estimates = census.totals(shares * values) + _observed_part(units.values, units, len(g1))
    return {"estimate": estimates[:, None], "mse": found[:, None]}
