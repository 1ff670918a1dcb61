"""A table of discontinuities, and what an office does with it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._analyses.redesign.replicate_means import averaged_over_areas
from jaxsae._errors import InputError
from jaxsae._results.figures import estimate_columns
from jaxsae._results.fits import Fit
from jaxsae._results.summary import Summary, parts_of, spread_of, summarise
from jaxsae._tables import AreaTable, name_labels, name_rows, require_choice
from jaxsae._tables.area_table import beside_keys
from jaxsae._tables.columns import Columns, read_numbers

QUANTITIES = ("regular", "alternative", "discontinuity")


class Levels(NamedTuple):
    """(3, m) estimates and variances, in the order of QUANTITIES."""

    estimates: np.ndarray
    variances: np.ndarray


def levels_of(regular: np.ndarray, alternative: np.ndarray, variances: Any) -> Levels:
    return Levels(np.stack([regular, alternative, regular - alternative]), np.asarray(variances))


class Basis(NamedTuple):
    """What a table of discontinuities was made from."""

    table: AreaTable
    direct: Levels
    modelled: Levels
    facts: dict[str, str]


@dataclass(frozen=True, eq=False)
class Discontinuity:
    """The result of `discontinuity`: the regular survey's level minus the alternative's.

    Attributes:
        estimates: A row for each row of the input. `direct` to `upper` are about the discontinuity;
            `regular` and `alternative`, with their `_se`, are the two levels behind it; `truncated`
            marks a negative variance that was set to zero.
        fit: The fitted model.
        route: "univariate" or "bivariate".
        uncertainty: The kind of standard error.
        failures: How many replicates failed. They are in no average.
        notes: The warnings that were issued.
        bootstrap_means: With `uncertainty="bootstrap"`, a row for each area and `quantity`: the
            `original` estimate, and its `mean` and `se` over the replicates. Otherwise None.
        bootstrap_parameters: Likewise the `original`, `mean` and `median` of sigma2_v and cAIC.
    """

    estimates: pd.DataFrame = field(repr=False)
    fit: Fit
    route: str
    uncertainty: str
    failures: int
    notes: tuple[str, ...] = field(repr=False)
    _basis: Basis = field(repr=False)
    bootstrap_means: pd.DataFrame | None = field(default=None, repr=False)
    bootstrap_parameters: pd.DataFrame | None = field(default=None, repr=False)

    def summary(self) -> Summary:
        """The model and the discontinuities, as text or, in a notebook, HTML."""
        fitted = parts_of(self.fit.summary())
        tables = {name: fitted.tables[name] for name in ("Coefficients", "Variance parameters")}
        tables["Discontinuities"] = spread_of(self.estimates)
        if self.bootstrap_means is not None and self.bootstrap_parameters is not None:
            tables["Bootstrap, averaged over areas"] = averaged_over_areas(self.bootstrap_means)
            tables["Bootstrap of the model"] = self.bootstrap_parameters
        facts = {"Model": fitted.heading, **fitted.facts, **self._basis.facts}
        return summarise("Discontinuities: regular minus alternative", facts, tables, self.notes)

    def compare(self, *others: "Discontinuity", weights: Any = None) -> pd.DataFrame:
        """The direct estimates, this result and others on the same areas, side by side.

        For each level and for the discontinuity the table has the mean estimate and standard
        error; MRD, AMRD and MRDSE in percent of the direct figures, as in van den Brakel and
        Boonstra (2018); and the `national` mean. It covers the areas that both surveys sampled.

        Args:
            *others: Other results, such as the other route's.
            weights: The column of population sizes for the national mean; equal by default.
        """
        for other in others:
            if not isinstance(other, Discontinuity) or not basis_of(other).table.areas.equals(
                self._basis.table.areas
            ):
                raise InputError("Only discontinuities of the same areas can be compared.")
        weights = 1 if weights is None else weights
        shares = self._basis.table.cell_values(weights, "weights=", least=0)[:, 0]
        used = ~np.isnan(self._basis.direct.estimates[2])
        for result in (self, *others):
            used &= basis_of(result).table.present[:, 0]
        named = [("direct", "", "design", self._basis.direct)]
        named += [
            (it.route, it.fit.method, it.uncertainty, basis_of(it).modelled)
            for it in (self, *others)
        ]
        tables = [
            _compared(levels, self._basis.direct, used, shares).assign(
                route=route, method=method, uncertainty=kind
            )
            for route, method, kind, levels in named
        ]
        table = pd.concat(tables, ignore_index=True)
        return table[[*table.columns[-3:], *table.columns[:-3]]]

    def adjust(self, series: Any, *, value: str, se: str, method: str = "additive") -> pd.DataFrame:
        """Move estimates of the regular survey to the level of the alternative one.

        Their errors are taken as independent of the parallel run's, as for earlier periods.

        Args:
            series: A table with this result's area column, and any rows for each area.
            value: Its column of estimates.
            se: Its column of standard errors.
            method: "additive" subtracts the discontinuity; "ratio" multiplies by alternative over
                regular, with a linearised variance.

        Returns:
            The series with `adjusted`, `adjusted_se`, `adjusted_lower` and `adjusted_upper`.
        """
        require_choice("method", method, ("additive", "ratio"))
        columns = Columns(series)
        keys = columns.get(self._basis.table.area, "the discontinuity's area=").to_frame()
        old, errors = (
            read_numbers(columns.get(it, role), keys)
            for it, role in [(value, "value="), (se, "se=")]
        )
        areas = self._basis.table.areas.get_indexer(pd.Index(keys.iloc[:, 0]))
        if (unknown := (areas < 0) | ~self._basis.table.present[areas, 0]).any():
            raise InputError(
                f"No discontinuity was estimated for {name_labels(keys.iloc[unknown, 0].unique())}."
            )
        if (bad := ~np.isnan(old) & ~(errors >= 0)).any():
            raise InputError(f"Column {se!r} is missing or negative in {name_rows(keys, bad)}.")
        levels = Levels(*(part[:, areas] for part in self._basis.modelled))
        bad = ~np.asarray((levels.estimates[:2] > 0).all(0))
        if method == "ratio" and bad.any():
            raise InputError(f"A ratio needs positive levels, which {name_rows(keys, bad)} lack.")
        adjusted = (_by_ratio if method == "ratio" else _by_difference)(old, errors**2, levels)
        found = estimate_columns(*adjusted, self.fit.level)
        added = {"adjusted": found["estimate"]} | {
            f"adjusted_{it}": found[it] for it in ("se", "lower", "upper")
        }
        return beside_keys(columns.frame(), added).set_axis(columns.index)


def basis_of(result: Discontinuity) -> Basis:
    return result._basis  # noqa: SLF001


def _by_difference(
    old: np.ndarray, variance: np.ndarray, levels: Levels
) -> tuple[np.ndarray, np.ndarray]:
    return old - levels.estimates[2], variance + levels.variances[2]


def _by_ratio(
    old: np.ndarray, variance: np.ndarray, levels: Levels
) -> tuple[np.ndarray, np.ndarray]:
    (regular, alternative, _), (of_regular, of_alternative, of_difference) = levels
    ratio, twice_covariance = alternative / regular, of_regular + of_alternative - of_difference
    of_ratio = (of_alternative - ratio * twice_covariance + ratio**2 * of_regular) / regular**2
    return old * ratio, ratio**2 * variance + old**2 * np.maximum(of_ratio, 0)


def _compared(levels: Levels, direct: Levels, used: np.ndarray, shares: np.ndarray) -> pd.DataFrame:
    estimates, reference = levels.estimates[:, used], direct.estimates[:, used]
    se, reference_se = np.sqrt(levels.variances[:, used]), np.sqrt(direct.variances[:, used])
    # Percentages of a direct figure of zero do not exist, and are shown as missing.
    relative = 100 * (1 - estimates / np.where(reference == 0, np.nan, reference))
    gain = 100 * (1 - se / np.where(reference_se == 0, np.nan, reference_se))
    columns = {"quantity": QUANTITIES, "mean": estimates.mean(1), "mean_se": se.mean(1)}
    columns |= {"mrd": relative.mean(1), "amrd": np.abs(relative).mean(1), "mrdse": gain.mean(1)}
    return pd.DataFrame(columns | {"national": estimates @ shares[used] / shares[used].sum()})


def tabulate(
    table: AreaTable, direct: Levels, modelled: Levels, columns: dict[str, np.ndarray]
) -> pd.DataFrame:
    every = {"direct": direct.estimates[2], "direct_se": np.sqrt(direct.variances[2])} | columns
    for place, name in enumerate(QUANTITIES[:2]):
        every |= {name: modelled.estimates[place], f"{name}_se": np.sqrt(modelled.variances[place])}
    every["truncated"] = every.pop("truncated")
    frame = table.frame({name: values[:, None] for name, values in every.items()})
    return frame.assign(truncated=frame["truncated"] == 1)
