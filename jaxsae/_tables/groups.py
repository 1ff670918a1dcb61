"""Groups of rows that add up to a total: a region or the nation, in one period and outcome."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.area_table import AreaTable, beside_keys
from jaxsae._tables.layout import read_key, sorted_codes
from jaxsae._tables.messages import Floats, Integers, is_number, name_labels, name_rows, show
from jaxsae._tables.subject import Subject
from jaxsae.core._targets import Target


class Groups(NamedTuple):
    keys: pd.DataFrame  # a row for each group
    of_cell: Integers  # (m, T)
    weights: Floats  # (m, T), zero without a row

    @property
    def labels(self) -> list[Any]:
        """None for a single group without keys, a value for one key, and else a tuple."""
        rows = self.keys.itertuples(index=False, name=None)
        return [row if len(row) > 1 else row[0] for row in rows] if self.keys.shape[1] else [None]

    def total(self, values: Any, power: int = 1) -> np.ndarray:
        terms = self.weights**power * np.where(self.weights == 0, 0, values)
        return np.bincount(self.of_cell.ravel(), terms.ravel(), len(self.keys))

    def frame(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return beside_keys(self.keys, columns)


def read_groups(table: AreaTable, weights: Any, by: str | None, *, mean: bool) -> Groups:
    if (excluded := np.isnan(table.rows(table.present))).any():
        raise InputError(
            f"A total needs an estimate for every row, but {name_rows(table.keys, excluded)} were "
            "excluded for a missing covariate. Fill it in, or drop those rows from the table."
        )
    if not table.present.all():
        warn(
            f"Area {name_labels(table.areas[table.present.min(1) == 0])} has no row for some "
            "periods or outcomes, and is not in their totals. Add such rows, with covariates and "
            "no estimate, to have them predicted."
        )
    keys = table.keys.iloc[:, 1:]
    if by is not None and by not in keys:
        keys.insert(0, by, read_key(table.source.get(by, "by=")))
    codes: np.ndarray = np.zeros(len(keys), np.intp)
    if keys.shape[1]:
        codes = keys.groupby(list(keys), observed=True).ngroup().to_numpy()
    distinct = keys.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    groups = Groups(distinct, table.cells(codes), table.cell_values(weights, "weights=", least=0))
    if ((sums := groups.total(1.0)) == 0).any():
        raise InputError(
            f"All weights are zero for {name_labels(pd.Series(groups.labels)[sums == 0])}."
        )
    return groups._replace(weights=groups.weights / sums[groups.of_cell]) if mean else groups


def totals_of(subject: Subject, groups: Groups, by: str | None) -> tuple[pd.DataFrame, Target]:
    """The keys and the target of the totals; for a contrast, of that contrast of the totals."""
    table, weights = subject.table, groups.weights[:, None]
    if subject.weights is None:
        own = weights * np.eye(weights.shape[-1])
        return groups.keys, Target(own, groups.of_cell, np.arange(len(groups.keys)))
    needed = np.abs(subject.weights).sum(0) > 0
    keys, region = pd.DataFrame(index=[0]), np.zeros(len(weights), np.intp)
    if by is not None and by not in (table.time, table.outcome):
        codes, labels = sorted_codes(read_key(table.source.get(by, "by=")))
        of_cell = np.where(table.present & needed, table.cells(codes), -1)
        keys, region = labels.to_frame(index=False), np.maximum(of_cell.max(1), 0)
        if (moves := (of_cell >= 0) & (of_cell != region[:, None])).any():
            raise InputError(
                f"A contrast needs one {show(by)} for each area; see {table.name_cells(moves)}."
            )
    covered = np.zeros((len(keys), len(needed)))
    np.add.at(covered, region, groups.weights)
    if len(lacking := keys[covered[:, needed].min(1) == 0]):
        raise InputError(
            f"No area of {name_labels(lacking.iloc[:, 0])} has a row that the contrast needs."
        )
    count = len(subject.weights)
    if subject.kept is not None:
        keys = keys.merge(subject.kept.to_frame(index=False), how="cross")
    of_row = region[:, None] * count + np.arange(count)
    return keys, Target(weights * subject.weights, of_row, np.arange(len(keys)))


def _is_column_of_totals(table: AreaTable, groups: Groups, name: str) -> bool:
    if name not in table.source.names or name == table.response:
        return False
    return bool(
        (table.source.get(name, "target=").groupby(table.rows(groups.of_cell)).nunique() <= 1).all()
    )


def read_targets(table: AreaTable, groups: Groups, target: Any) -> Floats:
    """From a number, a dict by group, a column that is constant within groups, or "direct"."""
    labels = groups.labels
    if isinstance(target, str):
        if target == "direct" and not _is_column_of_totals(table, groups, target):
            values = list(groups.total(table.direct))
        else:
            by_row = pd.Series(table.rows(table.cell_values(target, "target="))).groupby(
                table.rows(groups.of_cell)
            )
            if (by_row.nunique() > 1).any():
                raise InputError(f"Column {target!r} (target=) must be constant within each total.")
            values = list(by_row.first())
    elif isinstance(target, Mapping | pd.Series):
        values = [target.get(label) for label in labels]
    else:
        values = [target] if len(labels) == 1 else [None] * len(labels)
    missing = [not (is_number(value) and np.isfinite(value)) for value in values]
    if any(missing):
        where = (
            f" for {' and '.join(map(str, groups.keys))} {name_labels(pd.Series(labels)[missing])}"
        )
        raise InputError(
            f"target= has no finite value{where if groups.keys.shape[1] else ''}. Give a number "
            'for one total, or else a dict or a column; "direct" needs every area sampled.'
        )
    return np.array(values, float)
