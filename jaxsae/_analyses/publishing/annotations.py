"""The columns that a reader of a table of estimates needs: each area's name, and its quality."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables import AreaTable, name_labels
from jaxsae._tables.messages import is_number, show

CV_THRESHOLD = 0.2


class Names(NamedTuple):
    area: Any  # the column of codes
    column: str
    by_area: pd.Series

    def of(self, area: Any) -> Any:
        """With its code, if the name alone does not tell."""
        name = self.by_area.get(area, area)
        return f"{name} ({area})" if (self.by_area == name).sum() > 1 else name

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """After the areas' codes, if the table has them."""
        if list(table.columns).count(self.area) != 1:
            return table
        place, named = list(table.columns).index(self.area) + 1, table.copy()
        column = f"{self.column}_label" if self.column in table else self.column
        named.insert(place, column, self.by_area.reindex(table[self.area]).to_numpy())
        return named


def read_names(table: AreaTable, label: Any) -> Names | None:
    """From a column of the model's table, by name or as a Series; or from a dict by area."""
    if label is None:
        return None
    if not isinstance(label, Mapping | pd.Series):
        names = table.source.get(label, "label=").set_axis(table.keys[table.area]).dropna()
    elif isinstance(label, pd.Series) and table.is_by_row(label):
        names = label.set_axis(table.keys[table.area]).dropna()
    else:
        names = pd.Series(label).dropna()
    if (several := names.groupby(level=0, observed=True).nunique() > 1).any():
        raise InputError(
            f"label= needs one name for each area, and {name_labels(several.index[several])} has "
            "several."
        )
    if not names.index.isin(table.areas).any():
        raise InputError(f"label= names no area of {show(table.area)}.")
    column = "name" if names.name is None else str(names.name)
    return Names(table.area, column, names[~names.index.duplicated()].astype(object))


def require_threshold(threshold: Any) -> float:
    if not is_number(threshold) or not 0 < threshold <= 1:
        raise InputError(f"cv_threshold= is a fraction, such as 0.2 for 20%, not {threshold!r}.")
    return float(threshold)


def with_quality(table: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """A CV up to the threshold is reliable, and one beyond twice that is not."""
    cv = table["cv"].to_numpy()
    grades = [cv <= threshold, cv <= 2 * threshold, ~np.isnan(cv)]
    quality = np.select(grades, ["reliable", "use with caution", "unreliable"], "")
    graded, names = table.copy(), list(table.columns)
    place = names.index("upper") + 1 if "upper" in names else len(names)
    graded.insert(place, "quality_flag" if "quality" in names else "quality", quality)
    return graded
