"""A fixed finite population with a sampling design: the truth of a design-based study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._errors import InputError, warn
from jaxsae._survey.frames import design_of, grouped, inclusion_chances, read_sample_sizes
from jaxsae._tables.columns import Columns, is_numeric, parse_numbers, read_numbers
from jaxsae._tables.layout import Layout, lay_out
from jaxsae._tables.messages import (
    Floats,
    Integers,
    as_list,
    name_rows,
    numbered,
    require_count,
    require_seed,
    show,
)
from jaxsae.core._compile import compiled
from jaxsae.core._sampling import SamplingDesign, Surveyed

DRAWN_TOTALS = "jaxsae.drawn"  # in a table's attrs, by which a study knows an edited column


@compiled(static=0, once=True, loops=True)
def _draw(design: SamplingDesign, seed: Array, replicate: Array) -> Surveyed:
    """With the key that a study gives that replicate's data."""
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), replicate)
    return design.draw(jax.random.split(key)[0])


@dataclass(frozen=True, eq=False)
class Universe:
    """A population as studies see it."""

    units: pd.DataFrame
    variable: str
    layout: Layout  # a row for each domain
    domain: Integers  # of each row of `units`
    design: SamplingDesign
    rows: Integers  # of the design's units, in `units`
    title: str

    def total(self, by_unit: Any) -> np.ndarray:
        """(m, T) sums over the design's units."""
        shape = self.design.shape
        return np.bincount(self.design.cells, by_unit, shape[0] * shape[1]).reshape(shape)

    @cached_property
    def sizes(self) -> Floats:
        return self.total(np.ones(len(self.rows)))

    @cached_property
    def truth(self) -> Floats:
        return self.total(self.design.values) / np.maximum(self.sizes, 1)

    @cached_property
    def expected_sizes(self) -> Floats:
        return self.total(inclusion_chances(self.design))

    @cached_property
    def simple_variances(self) -> Floats:
        """Of the means of simple random samples of the expected sizes; NaN where that is 0."""
        squares = self.total((self.design.values - self.truth.ravel()[self.design.cells]) ** 2)
        drawn = np.where(self.expected_sizes > 0, np.maximum(self.expected_sizes, 1), np.nan)
        return squares / np.maximum(self.sizes - 1, 1) * (1 / drawn - 1 / np.maximum(self.sizes, 1))

    @property
    def is_census(self) -> np.ndarray:
        return self.expected_sizes >= self.sizes - 1e-9

    def by_row(self, cells: Any) -> np.ndarray:
        return self.layout.gather(np.asarray(cells), self.layout.usable)


class Population:
    """A known population and a way to sample it, for studies that assume no model.

    Pass it to `simulate` in place of the true model. The true value of an area is the mean of
    `variable` over its units. Samples are simple random ones without replacement in each stratum:
    of units, or of clusters and then of units within them.

    Args:
        units: A pandas or polars DataFrame with a row for each unit of the population.
        variable: The column to estimate the means of.
        area: The column that names the area.
        sample_size: How many units, or clusters, each stratum gives: a number, a dict by stratum
            or a column. With 0 a stratum is never sampled.
        stratum: The column or columns that name the stratum; by default each area is one.
        cluster: The column that names the cluster within its stratum, for two stages.
        cluster_sample_size: How many units a drawn cluster gives, at most; by default all.
        time: The column of periods. Each period has its own rows, and its own sample.
        outcome: The same for outcomes or surveys.

    Raises:
        InputError: If `variable` is missing for a unit, or a stratum is smaller than its sample.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> census = pd.DataFrame({"area": np.arange(3000) % 30, "x": rng.normal(size=3000)})
        >>> logs = census["x"] / 2 + rng.normal(0, 0.3, 30)[census["area"]]
        >>> units = census.assign(income=rng.lognormal(logs, 0.5))
        >>> population = jaxsae.Population(units, "income", area="area", sample_size=10)
        >>> list(population.draw(seed=0))
        ['area', 'income', 'income_se', 'sample_size', 'population_size', 'x']
    """

    def __init__(
        self,
        units: Any,
        variable: str,
        *,
        area: str,
        sample_size: int | str | Mapping[Any, int] | pd.Series,
        stratum: str | Sequence[str] | None = None,
        cluster: str | None = None,
        cluster_sample_size: int | None = None,
        time: str | None = None,
        outcome: str | None = None,
    ) -> None:
        columns, within = Columns(units), [it for it in (time, outcome) if it is not None]
        values = _read_variable(columns, variable)
        domain, keys = grouped(columns, [area, *within], "area=, time= or outcome=")
        if len({variable, area, *within}) < 2 + len(within):
            raise InputError("variable, area=, time= and outcome= must name different columns.")
        layout = lay_out(keys, time, outcome, np.ones(len(keys), bool))
        by = [*as_list(area if stratum is None else stratum), *within]
        strata = grouped(columns, by, "stratum=")
        counts = read_sample_sizes(sample_size, columns, *strata)
        if cluster_sample_size is not None:
            if cluster is None:
                raise InputError("cluster_sample_size= needs cluster=, the column of clusters.")
            cluster_sample_size = require_count("cluster_sample_size", cluster_sample_size, 1)
        clusters = None if cluster is None else grouped(columns, [*by, cluster], "cluster=")[0]
        cells = (layout.area_of_row * layout.shape[1] + layout.cell_of_row)[domain]
        stages = strata, counts, clusters, cluster_sample_size
        design, rows = design_of(values, cells, layout.shape, *stages)
        title = (
            f"Population({variable!r}, {len(values):,} units in {len(layout.areas):,} areas; "
            f"{counts.sum():,.0f} {'units' if cluster is None else 'clusters'} drawn from "
            f"{np.count_nonzero(counts):,} strata)"
        )
        frame = columns.frame().set_axis(columns.index)
        self._universe = Universe(frame, variable, layout, domain, design, rows, title)
        self._sizes_column = sample_size if isinstance(sample_size, str) else None
        _warn_of_partial_cover(self._universe)

    @property
    def truth(self) -> pd.DataFrame:
        """The keys, the true mean under the variable's name, and `population_size`."""
        own = self._universe
        sizes = own.by_row(own.sizes).astype(int)
        return own.layout.keys.assign(
            **{own.variable: own.by_row(own.truth)}, population_size=sizes
        )

    def draw(self, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """The direct estimates of one sample: a table to build the candidate models from.

        Args:
            seed: The seed of the random numbers.
            replicate: Which of that seed's samples to draw, as `simulate` numbers them.

        Returns:
            A row for each area, sampled or not: the keys; the variable's weighted mean;
            `<variable>_se`, by linearisation, which is 0 for a single unit; `sample_size` and
            `population_size`; the population's mean of every other numeric column; and each
            column that is constant within the areas.
        """
        own, drawn = self._universe, self._drawn(seed, replicate)
        errors = np.where(drawn.sizes > 0, np.sqrt(drawn.variances), np.nan)
        found = {own.variable: own.by_row(drawn.direct), f"{own.variable}_se": own.by_row(errors)}
        sizes = {"sample_size": drawn.sizes, "population_size": own.sizes}
        found |= {name: own.by_row(it).astype(int) for name, it in sizes.items()}
        others = {f"{name}_mean" if name in found else name: it for name, it in self._means.items()}
        table = pd.concat([own.layout.keys, pd.DataFrame(found | others)], axis=1)
        table.attrs[DRAWN_TOTALS] = {name: float(np.nansum(it)) for name, it in found.items()}
        return table

    def sample(self, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """The units of the sample that `draw` summarises, with their design weights.

        Args:
            seed: As for `draw`.
            replicate: As for `draw`.

        Returns:
            Those rows of `units`, in its order, with the column `design_weight`.
        """
        own, drawn = self._universe, self._drawn(seed, replicate)
        if "design_weight" in own.units:
            raise InputError("The units have a column 'design_weight' already. Rename it.")
        weights = np.bincount(own.rows[drawn.units], drawn.weights, len(own.rows))
        return own.units[weights > 0].assign(design_weight=weights[weights > 0])

    def _drawn(self, seed: int, replicate: int) -> Surveyed:
        if require_count("replicate", replicate, 0) >= 2**32:
            raise InputError(f"replicate must be below 2**32, not {replicate:,}.")
        return _draw(self._universe.design, np.int64(require_seed(seed)), np.int64(replicate))

    @cached_property
    def _means(self) -> dict[Any, Any]:
        """A column with a missing value in an area has no mean there."""
        own, found = self._universe, dict[Any, Any]()
        first, sizes = np.unique(own.domain, return_index=True)[1], np.bincount(own.domain)
        for name, column in own.units.items():
            if name in (own.variable, self._sizes_column, *own.layout.keys):
                continue
            try:
                codes = column.factorize()[0]
            except (TypeError, NotImplementedError):  # of lists or shapes, which have no mean
                continue
            if (codes == codes[first][own.domain]).all():
                found[name] = column.iloc[first].reset_index(drop=True)
            elif is_numeric(column):
                found[name] = np.bincount(own.domain, parse_numbers(column)) / sizes
        return found

    def __repr__(self) -> str:
        return self._universe.title


def universe_of(population: Population) -> Universe:
    """The way in for analyses."""
    return population._universe  # noqa: SLF001


def _read_variable(columns: Columns, name: str) -> Floats:
    keys = numbered(len(columns.index))
    values = read_numbers(columns.get(name, "variable"), keys)
    if (missing := np.isnan(values)).any():
        raise InputError(
            f"{show(name)} is missing in {name_rows(keys, missing)}, so the true means are "
            "not known. Fill it in or remove those units."
        )
    if name in ("sample_size", "population_size"):
        raise InputError(f"A drawn table has its own column {name!r}. Rename the variable.")
    return values


def _warn_of_partial_cover(own: Universe) -> None:
    never = own.total(inclusion_chances(own.design) == 0)
    if (partly := own.by_row((never > 0) & (never < own.sizes))).any():
        warn(
            f"Some units of {name_rows(own.layout.keys, partly)} are in strata that are never "
            "sampled, so the direct estimates there are biased."
        )
