"""What a model makes of each new sample from a population: `build_table`, inside compiled code."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import InputError
from jaxsae._results.original_scale import scale_of_sample
from jaxsae._results.specification import Specification
from jaxsae._survey.population import DRAWN_TOTALS, Universe
from jaxsae._tables import AreaTable, name_rows
from jaxsae._tables.columns import parse_numbers
from jaxsae._tables.count_columns import read_sizes_of
from jaxsae._tables.messages import Floats, show
from jaxsae._tables.variance_fits import Rows, fit_variances
from jaxsae._tables.variance_functions import Smoother, smoothing_covariates
from jaxsae.core._data import AreaData
from jaxsae.core._effects.effects import Effects
from jaxsae.core._engines.choosing import build_engine
from jaxsae.core._engines.engine import Engine
from jaxsae.core._latent.linked import Linked
from jaxsae.core._linalg import diagonal, square_root
from jaxsae.core._sampling import Surveyed

_SINGULAR = 1e-6
_ROUNDED = 1e-3  # how far a table that went through a file may differ from the one drawn


class Intake(NamedTuple):
    """A model with one sample. `is_valid` is false where its constructor would have refused."""

    engine: Engine
    is_valid: Any = True
    exact: Any = 0  # how many estimates it takes as exact although they are not
    scale: Any = None  # from a fitted `Sample` to its `Scale`, if the truth is on the data's
    indicator: Any = None  # or to its estimate of an indicator, with the MSE and an interval


class _Following(NamedTuple):
    """A column that goes with the sample size n, as factor n + shift."""

    factor: Any
    shift: Any

    def at(self, drawn: Surveyed) -> Array:
        return jnp.where(drawn.sizes > 0, self.factor * drawn.sizes + self.shift, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Smoothing:
    covariates: Any  # (m T, q)
    population: Any  # (m, T), infinite without a correction
    outcomes: Any  # for each, which cells are its own
    bases: tuple[float | None, ...] = field(metadata={"static": True})  # None unless of rates
    has_variances: bool = field(metadata={"static": True})

    def __call__(self, rows: Rows, *, relative: bool) -> tuple[Array, Array]:
        """The variances, and the values at which a transform's slope is taken."""
        outside, shape = (1 - rows.sizes / self.population).ravel(), rows.direct.shape
        rows = jax.tree.map(jnp.ravel, rows)._replace(covariates=self.covariates)
        variances, centres = rows.variances, rows.direct
        for own, base in zip(self.outcomes, self.bases, strict=True):
            options = {"has_variances": self.has_variances, "relative": relative}
            found = fit_variances(
                rows._replace(sampled=rows.sampled & own), outside, base, **options
            )
            variances = jnp.where(own, found.variances, variances)
            centres = jnp.where(own, base * found.rates, centres) if base else centres
        return variances.reshape(shape), centres.reshape(shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Resurvey:
    data: AreaData
    rest: tuple[Any, Any, Any, Any]  # the other arguments of `build_engine`, but for the last
    law: Any
    present: Any
    directions: Any  # (m, T, p): an orthonormal basis of the design
    is_census: Any
    held: Any  # variances that are not the sample's
    sizes: _Following | None  # for smoothing, a transform or the law
    smoothing: _Smoothing | None
    effects: Effects = field(metadata={"static": True})
    transform: Any = field(metadata={"static": True})
    drops_exact: bool = field(metadata={"static": True})

    footprint = 1

    def __call__(self, drawn: Surveyed) -> Intake:
        sampled, law = self.present & (drawn.sizes > 0), self.law
        direct, sizes = jnp.where(sampled, drawn.direct, 0.5), self.sizes and self.sizes.at(drawn)
        variances, centres = drawn.variances if self.held is None else self.held, direct
        is_valid, exact = jnp.array(True), jnp.zeros_like(sampled)
        if isinstance(law, Linked):
            law = replace(law, sizes=sizes[:, 0])  # type: ignore[index]
            is_valid = (sampled & (direct > 0) & (direct < law.limits[1])).any()
        elif self.smoothing is not None:
            rows = Rows(direct, variances, sizes, None, sampled)
            variances, centres = self.smoothing(rows, relative=self.transform is not None)
            sizes = None
        elif law is not None and law.error_df is not None:
            law, sizes = replace(law, error_df=jnp.maximum(sizes[:, 0], 1)), None  # type: ignore[index]
        if self.smoothing is None and sizes is None:
            exact = sampled & (variances == 0)
            sampled &= ~(exact & self.drops_exact)
        if self.transform is not None:
            variances = self.transform.forward(centres, jnp.sqrt(variances), sizes)[1] ** 2
            direct = self.transform.forward(direct, variances, None)[0]
        is_valid &= (jnp.isfinite(direct + variances) | ~sampled).all()
        gram = jnp.einsum("it,itp,itq->pq", 1.0 * sampled, self.directions, self.directions)
        is_valid &= (sampled.sum() > len(gram)) & is_regular(gram)
        data = self.data._replace(direct=jnp.where(sampled, direct, jnp.nan), sampling=variances)
        engine = build_engine(self.effects, data, *self.rest, observations=law)
        scale = self.transform and partial(scale_of_sample, transform=self.transform)
        return Intake(engine, is_valid, (exact & sampled & ~self.is_census).sum(), scale)


def is_regular(gram: Array) -> Array:
    """Whether some of the rows of an orthonormal basis, with this Gram matrix, span it."""
    return (diagonal(square_root(gram)) > _SINGULAR).all()


def require_same_domains(table: AreaTable, universe: Universe) -> None:
    layout = universe.layout
    for name in ("areas", "times", "outcomes"):
        own, other = (getattr(it, name) for it in (table, layout))
        if (own is None) != (other is None) or (own is not None and list(own) != list(other)):
            raise InputError(
                f"The fitted model's {name} are not the population's. Build it from all rows of "
                "population.draw(), with the same area=, time= and outcome=; to study fewer, leave "
                "their units out of the Population."
            )
    if (empty := table.present & (universe.sizes == 0)).any():
        raise InputError(f"{table.name_cells(empty)} have no units, and so no true value.")


def _drawn_column(table: AreaTable, name: str) -> Floats:
    """By row; NaN if the model's table lacks it, or shows that it was changed since."""
    if name not in table.source.names:
        return np.full(len(table.index), np.nan)
    column = table.source.get(name, "the population")
    values, total = parse_numbers(column), column.attrs.get(DRAWN_TOTALS, {}).get(name)
    is_as_drawn = total is None or np.isclose(np.nansum(values), total, rtol=_ROUNDED, atol=0)
    return np.where(is_as_drawn, values, np.nan)


def _agree(given: Floats, drawn: Floats, table: AreaTable) -> bool:
    rows = table.layout.usable & ~np.isnan(table.given["direct"])
    return np.allclose(given[rows], drawn[rows], rtol=_ROUNDED, atol=0)


def _following(given: Floats, option: str, table: AreaTable, universe: Universe) -> _Following:
    """`given` is by row."""
    rows, drawn = (
        ~np.isnan(table.given["direct"]) & table.layout.usable,
        _drawn_column(table, "sample_size"),
    )
    first, n = given[rows][0], drawn[rows][0]
    ways = [(first / n, 0.0), (1.0, -1.0)]
    for factor, shift in ways if np.isfinite(n) else ():
        if _agree(given, np.maximum(factor * drawn + shift, shift < 0), table):
            return _Following(factor, shift)
    is_fixed = np.isnan(n) or _agree(table.rows(universe.expected_sizes), drawn, table)
    if universe.design.is_nested and is_fixed:
        return _Following(0.0, table.cells(np.nan_to_num(given)))
    if np.ptp(given[rows]) == 0:
        return _Following(0.0, first)
    raise InputError(
        f"The areas' sample sizes are not always the model's, so {option}= must be the drawn "
        "table's column 'sample_size', or one multiple of it."
    )


def _smoothing(table: AreaTable, options: Smoother) -> _Smoothing:
    assert table.smoothed is not None
    keys, usable = table.keys, table.layout.usable
    covariates = smoothing_covariates(options, table.source, keys, usable)
    by_row = np.zeros((len(keys), covariates.shape[1]))
    by_row[usable], population = covariates, np.full(table.direct.shape, np.inf)
    if options.population_size is not None:
        given = read_sizes_of(table.source, options.population_size, "population_size", keys)
        population = np.where(table.present, table.cells(given), np.inf)
    of_rates = table.cells(np.isfinite(table.smoothed.rates))
    outcomes = np.broadcast_to(table.by_outcome, (len(table.by_outcome), *table.direct.shape))
    bases = tuple(table.smoothed.base if (it & of_rates).any() else None for it in outcomes)
    flat = table.cells(by_row).reshape(table.direct.size, -1), outcomes.reshape(len(bases), -1)
    return _Smoothing(flat[0], population, flat[1], bases, table.error_source is not None)


def _held_variances(table: AreaTable, universe: Universe) -> Floats | None:
    """The model's own, if they are not the ones that were drawn."""
    errors = table.given["direct_se"] if table.smoothed is None else np.sqrt(table.smoothed.given)
    drawn = _drawn_column(table, f"{universe.variable}_se")
    if table.error_source is None or _agree(errors, drawn, table):
        return None
    lacking = np.isnan(errors) & (table.rows(universe.expected_sizes) > 0)
    if lacking.any() and table.smoothed is None:
        raise InputError(
            f"The fitted model's standard errors are not {show(f'{universe.variable}_se')}, so "
            f"they are held fixed; but {name_rows(table.keys, lacking)} can be sampled "
            "and have none."
        )
    return table.cells(np.nan_to_num(errors) ** 2)


def resurvey_of(spec: Specification, universe: Universe) -> Resurvey:
    table, law, variable = spec.table, spec.law, universe.variable
    require_same_domains(table, universe)
    if (reading := table.reading) is None:
        raise InputError("A loaded model cannot be fitted to new samples. Build it from a table.")
    if table.sampling.ndim == 3:
        raise InputError(
            "A Population gives no covariances between its estimates, so the fitted model cannot "
            "have sampling_correlation=, outcome_correlation= or sampling_covariance=."
        )
    if not _agree(table.given["direct"], _drawn_column(table, variable), table):
        raise InputError(
            f"The fitted model's direct estimates must be the column {show(variable)} of "
            f'population.draw(), unchanged. For counts, write "I({variable} * sample_size) ~ ..." '
            'with trials="sample_size". To change the unit, change it in the Population.'
        )
    sizes: tuple[Floats, str] | None = None
    if isinstance(law, Linked):
        sizes = table.rows(law.sizes[:, None]), "trials= or exposure"
    elif table.smoothed is not None:
        sizes = table.smoothed.sizes, "sample_size"
    elif (df := spec.structure.get("error_df")) is not None:
        sizes = table.rows(df[:, None]), "variance_df= or sample_size"
    elif reading.effective_sizes is not None:
        sizes = reading.effective_sizes, "effective_sample_size"
    effects, data, offset, noise, areas, relations, law = spec.engine_arguments(table.direct)
    flat = table.covariates.reshape(table.direct.size, -1)
    return Resurvey(
        data,
        (offset, noise, areas, relations),
        law,
        table.present,
        np.linalg.qr(flat / np.abs(flat).max(0))[0].reshape(table.covariates.shape),
        universe.is_census,
        _held_variances(table, universe),
        sizes and _following(*sizes, table, universe),
        None if reading.smoother is None else _smoothing(table, reading.smoother),
        effects,
        table.transform,
        reading.zero_variance == "unsampled",
    )
