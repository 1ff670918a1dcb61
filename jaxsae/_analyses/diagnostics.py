"""Does a model fit? Residuals, influence, and tests that a parametric bootstrap calibrates."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxsae._analyses.unit_checks import unit_residuals, unit_tests
from jaxsae._batch import Execution, Job, Replicate, Tally, compile_ahead, effort_of, retried, run
from jaxsae._errors import InputError, JaxsaeWarning, warn
from jaxsae._inference.refits import World
from jaxsae._models.relating import read_related
from jaxsae._results.figures import two_sided_p
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.fitted import FitOptions, Fitted
from jaxsae._results.methods import fit_specification
from jaxsae._results.run_options import report_failures
from jaxsae._results.summary import Summary, summarise
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae._tables import require_count, require_seed
from jaxsae._tables.area_table import beside_keys
from jaxsae._waiting import announced
from jaxsae.core._compile import compiled
from jaxsae.core._engines.engine import Engine
from jaxsae.core._padding import area_class, padded

# Each test sums the squares of some of the standardised features, by their places.
_TESTS = {
    "goodness_of_fit": [0, 1, 2, 3, 4],
    "normal_residuals": [1, 2],
    "normal_effects": [5, 6],
    "variance_model": [0, 3],
    "linearity": [4],
}
_MORAN, _MORAN_LEVEL = 7, 0.05

Pairs = tuple[Any, Any, Any]  # the two areas of each pair of neighbours, and which pairs are real


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The result of `diagnose`. docs/diagnostics.md explains each figure.

    Attributes:
        rows: For each row of the input: the standardised `residual` and `effect`, `shrinkage`,
            `leverage` and `cv_gain`.
        tests: By test: `statistic` and `p_value`.
        national: For each period and outcome: the weighted `direct` and model `estimate` over the
            sampled areas, `relative_bias`, `z` and `p_value`.
        failures: How many of the bootstrap's replicates failed. They are in no p-value.
        notes: The warnings that were issued.
        units: For a `NestedError`, by sampled unit: its area, the regression's `fitted` value and
            the standardised `residual`. None for another model, or without the microdata.
    """

    rows: pd.DataFrame = field(repr=False)
    tests: pd.DataFrame
    national: pd.DataFrame = field(repr=False)
    failures: int
    notes: tuple[str, ...] = field(repr=False)
    units: pd.DataFrame | None = field(default=None, repr=False)

    def summary(self) -> Summary:
        """The tests and the range of each figure, as text or, in a notebook, HTML."""
        spread = self.rows.iloc[:, -5:].agg(["min", "median", "max", "std"]).T
        tables = {"Tests": self.tests, "National bias": self.national, "Rows": spread}
        return summarise(
            "Diagnostics", {"Failed replicates": str(self.failures)}, tables, self.notes
        )


def _over_root(values: Array, variances: Array) -> Array:
    return jnp.where(variances > 0, values / jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)


class Standardised(NamedTuple):
    """Each is zero where it has no variance."""

    residual: Array
    effect: Array
    free: Array
    leverage: Array
    shrinkage: Array


def standardise(engine: Engine, theta: Array) -> Standardised:
    found = engine.residuals(theta)
    residual = _over_root(found.scores, found.variances * found.free)
    effect = _over_root(found.effects, found.effect_variances * found.free)
    return Standardised(residual, effect, found.free, found.leverage, found.shrinkage)


def _morans_i(z: Array, free: Array, pairs: Pairs) -> Array:
    """Over the pairs of neighbours with a residual in the same period and outcome."""
    z = jnp.where(free, z - jnp.nan_to_num(z.mean(0, where=free))[None], 0)
    first, second, real = pairs
    counted = real[:, None] * free[first] * free[second]
    return (counted * z[first] * z[second]).sum() / counted.sum() / (z**2).mean(where=free)


def _features(engine: Engine, theta: Array, fitted: Array, pairs: Pairs | None) -> Array:
    """Spread, skewness and tails of the residuals; their size against the sampling variance; their
    curvature in the regression; the skewness and tails of the effects; and Moran's I."""
    z, effect, free, *_ = standardise(engine, theta)

    def centred(values: Array) -> Array:
        return jnp.where(free, values - jnp.nan_to_num(values.mean(0, where=free))[None], 0)

    precision = centred(jnp.log(engine.sampling_variances + engine.nugget))
    curve = centred(fitted) ** 2 / jnp.sqrt(
        jnp.where(free, engine.variances(theta) + engine.nugget, 1)
    )
    terms = [z**2, z**3, z**4, z**2 * precision.round(9), z * curve, effect**3, effect**4]
    means = jnp.array([term.sum() for term in terms]) / free.sum()
    return means if pairs is None else jnp.append(means, _morans_i(z, free, pairs))


@dataclass(frozen=True)
class _Features:
    fallback: bool = False

    def __call__(self, shared: tuple[World, Array, Any], index: Array, key: Array) -> Replicate:
        world, fitted, pairs = shared
        replicate, _ = world.with_fallback(self.fallback).redraw(key)
        features = _features(replicate.engine, replicate.theta, fitted, pairs)
        return Replicate(replicate.fit.ok, {}, {"features": features})


@compiled(static=0, once=True)
def _observed_features(engine: Engine, theta: Array, pairs: Pairs | None) -> tuple[Array, Array]:
    fitted = engine.baseline + engine.synthetic(theta)
    return _features(engine, theta, fitted, pairs), fitted


@compiled(static=0, once=True)
def _describe_rows(engine: Engine, theta: Array, weights: Any) -> tuple[Any, Any]:
    cells = jnp.eye(weights.shape[1])[:, None]
    variances = lax.map(lambda cell: engine.discrepancy_variance(theta, weights * cell), cells)
    return standardise(engine, theta), variances


def describe_rows(fitted: Fitted, weights: np.ndarray) -> tuple[Any, Any]:
    """Also the variance of each cell's weighted sum of model minus direct estimates."""
    found, variances = _describe_rows(fitted.engine, fitted.theta, fitted.spec.padded(weights))
    return fitted.spec.trimmed(found), variances


def _pairs(fitted: Fitted, neighbours: Any) -> Pairs | None:
    """Of the graph that was given, or else the model's."""
    table = fitted.table
    related = fitted.spec.related if neighbours is None else read_related(table, neighbours, "sar")
    if related is None or related.edges is None:
        return None
    first, second = related.edges[:2]
    if not (~np.isnan(table.direct[first] + table.direct[second])).any():
        raise InputError("Moran's I needs two neighbours that both have a direct estimate.")
    first, second = first[first < second], second[first < second]
    count = area_class(len(first))
    return padded(first, count), padded(second, count), np.arange(count) < len(first)


def _calibration(
    fitted: Fitted, pairs: Pairs | None, replicates: int, seed: int
) -> tuple[Job, Any]:
    """The bootstrap of the tests, already compiling; and the features of the data."""
    if fitted.support is not None:
        with warnings.catch_warnings(action="ignore", category=JaxsaeWarning):
            fitted = fit_specification(fitted.spec, FitOptions(fitted.spec.default_method))
    effort = effort_of(replicates, fitted.spec.footprint)
    fitted = fitted.for_effort(effort)
    _observed_features.ahead(*(given := (fitted.engine, fitted.theta, pairs)))
    world, (observed, regression) = fitted.world(), _observed_features(*given)
    job = retried(_Features(), (world, regression, pairs), 2 * world.sample.footprint, seed, effort)
    compile_ahead(job, replicates)
    return job, observed


def _tests(tally: Tally, observed: Any) -> tuple[pd.DataFrame, tuple[str, ...]]:
    notes = report_failures(tally)
    # The data are standardised along with the replicates, so that all are exchangeable.
    features = np.vstack([observed, pd.DataFrame(tally.kept["features"]).dropna()])
    spread = features.std(0)
    varies = spread > 1e-4 * np.abs(features).max(0)
    squares = ((features - features.mean(0)) / np.where(varies, spread, np.inf)) ** 2
    sums = {name: squares[:, places].sum(1) for name, places in _TESTS.items()}
    rows = {name: (it[0], np.mean(it >= it[0])) for name, it in sums.items()}
    if len(observed) > _MORAN:  # in one tail: neighbours= models areas that are alike
        rows["morans_i"] = observed[_MORAN], np.mean(features[:, _MORAN] >= observed[_MORAN])
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p_value"])
    return table.rename_axis("test"), notes


def _spatial_notes(fitted: Fitted, tests: pd.DataFrame) -> tuple[str, ...]:
    if not (p_value := tests["p_value"].get("morans_i", 1)) <= _MORAN_LEVEL:
        return ()
    related = fitted.spec.related
    remedy = (
        "Fit the model with neighbours=, or with region= where that is not offered."
        if related is None or related.edges is None
        else "The model's graph does not explain it. Try another spatial=, or add region=."
    )
    note = (
        f"Neighbouring areas have similar residuals: Moran's I is "
        f"{tests['statistic']['morans_i']:.2f}, with p = {p_value:.2g}. {remedy}"
    )
    warn(note)
    return (note,)


def _national(fitted: Fitted, weights: np.ndarray, variance: np.ndarray) -> pd.DataFrame:
    table, sampled = fitted.table.as_given, weights.any(0)
    direct, estimate = (
        (weights * np.nan_to_num(it)).sum(0)[sampled]
        for it in (table.direct, fitted.scale.estimate)
    )
    # With equal weights and variances the two agree by construction, and there is nothing to test.
    testable = variance[sampled] > 1e-12 * (weights**2 * table.variances).sum(0)[sampled]
    z = (estimate - direct) / np.sqrt(np.where(testable, variance[sampled], np.inf))
    relative = (estimate - direct) / np.where(direct == 0, np.nan, np.abs(direct))
    columns = {"direct": direct, "estimate": estimate, "relative_bias": relative}
    axes = [axis for axis in (table.outcomes, table.times) if axis is not None]
    keys = (
        pd.MultiIndex.from_product(axes).to_frame(index=False) if axes else pd.DataFrame(index=[0])
    )
    return beside_keys(
        keys.iloc[np.flatnonzero(sampled)].reset_index(drop=True),
        columns | {"z": z, "p_value": two_sided_p(z)},
    )


@announced("Checking the fit")
def diagnose(
    fit: Fit,
    *,
    weights: Any = None,
    neighbours: Any = None,
    replicates: int = 999,
    seed: int = 0,
    progress: bool | None = None,
) -> Diagnostics:
    """Check a fit: residuals, shrinkage, leverage, the gain in CV, national bias and tests.

    A posterior is described at the mean of its variance parameters, and tested through REML.

    Args:
        fit: A fitted model.
        weights: The column of population sizes for the national bias; equal by default.
        neighbours: A graph for Moran's I of the residuals; by default the model's, if it has one.
        replicates: How many bootstrap replicates calibrate the tests.
        seed: Their seed.
        progress: Whether to show a progress bar; by default only on long interactive runs.

    Returns:
        The figures by row, the tests, and the national bias.

    Raises:
        InputError: If a weight is missing, or no two neighbours both have a direct estimate.

    Source:
        Buelens and van den Brakel (2014).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> list(jaxsae.diagnose(fit).tests.index)
        ['goodness_of_fit', 'normal_residuals', 'normal_effects', 'variance_model', 'linearity']
    """
    fitted = fitted_of(fit, "diagnose")
    fitted.require_plug_in("diagnose")
    table, replicates = fitted.table, require_count("replicates", replicates, 19)
    observed = ~np.isnan(table.direct)
    shares = table.cell_values(1 if weights is None else weights, "weights=", least=0) * observed
    shares /= np.where(shares.any(0), shares.sum(0), 1)
    job, features = _calibration(fitted, _pairs(fitted, neighbours), replicates, require_seed(seed))
    found, variance = describe_rows(fitted, shares * fitted.scale.slopes)
    columns = {
        "residual": np.where(found.free, found.residual, np.nan),
        "effect": np.where(found.free, found.effect, np.nan),
    }
    rows = table.frame(columns | {"shrinkage": found.shrinkage, "leverage": found.leverage})
    direct_cv = (rows["direct_se"] / rows["direct"].abs()).to_numpy()
    gain = 1 - fit.estimates["cv"].to_numpy() / np.where(direct_cv > 0, direct_cv, np.nan)
    tally = run(job, replicates, "Tests", Execution(progress=progress))
    (tests, notes), national = _tests(tally, features), _national(fitted, shares, variance)
    notes += _spatial_notes(fitted, tests)
    units = None
    if isinstance(fitted.spec, UnitSpecification) and fitted.spec.units is not None:
        tests = pd.concat([tests, unit_tests(units := unit_residuals(fitted, "diagnose"))])
    return Diagnostics(rows.assign(cv_gain=gain), tests, national, tally.failures, notes, units)
